"""Compiles the user's functions.

A function becomes a `Program`, whose captured arrays are arguments. A `kernel` is compiled once for
each structure of program, so that new data and new fits compile nothing.

JAX records a traced function as a *jaxpr*: a list of *equations*, here also called steps, each of
which applies one primitive operation. An operand is an *atom*, either a variable or a literal, and
its *aval* is its shape and type. Loops, branches and calls hold inner jaxprs as parameters.
"""

from jaxinfluence.engine.tracing.dataflow import dependence, intermediates
from jaxinfluence.engine.tracing.gram import cross_products, products_of
from jaxinfluence.engine.tracing.indexing import (
    CLAMPED,
    DROPPED,
    DROPPED_CURE,
    ZERO_ROW_CURE,
    Fault,
    ZeroRow,
    clamping_cure,
    matters,
    missing_codes,
    require_in_range,
    warn_of_unchecked_codes,
)
from jaxinfluence.engine.tracing.jaxprs import unbatch_factorisations
from jaxinfluence.engine.tracing.kernels import evaluate, kernel
from jaxinfluence.engine.tracing.narrowing import narrowed, narrowed_footprint
from jaxinfluence.engine.tracing.program import (
    Program,
    looks_up,
    numbers_in,
    require_scalar,
    specs_of,
    trace,
    warn_of_single_precision,
)
from jaxinfluence.engine.tracing.terms import without_term
from jaxinfluence.engine.tracing.user import UserFunction

__all__ = [
    "CLAMPED",
    "DROPPED",
    "DROPPED_CURE",
    "ZERO_ROW_CURE",
    "Fault",
    "Program",
    "UserFunction",
    "ZeroRow",
    "clamping_cure",
    "cross_products",
    "dependence",
    "evaluate",
    "intermediates",
    "kernel",
    "looks_up",
    "matters",
    "missing_codes",
    "narrowed",
    "narrowed_footprint",
    "numbers_in",
    "products_of",
    "require_in_range",
    "require_scalar",
    "specs_of",
    "trace",
    "unbatch_factorisations",
    "warn_of_single_precision",
    "warn_of_unchecked_codes",
    "without_term",
]
