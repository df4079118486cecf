"""Decides which steps of a traced program we can read, and opens the others where JAX can.

A step is *plain* if its operation is one of JAX's own and it holds no Python function. What it
computes then follows from its operands and parameters, and nothing else is taken on trust.

Recent JAX traces `custom_root`, `searchsorted` and more as single high-level ("hijax") steps, which
it expands into plain ones only when compiling. We ask for that expansion. What is left, such as a
host callback or another library's primitive, is *opaque*.
"""

import types
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun, primitives

from jaxinfluence.engine.tracing import jaxprs

_EXPORTED = frozenset(
    operation
    for module in (primitives, jax.lax, jax.lax.linalg)
    for name, operation in vars(module).items()
    if isinstance(operation, Primitive)
)
# JAX's public functions emit these too, though it exports no object for them.
_UNEXPORTED = frozenset(
    {"empty", "eval_jaxpr", "geqp3", "geqrf", "platform_index", "reshard", "stage", "zeros_like"}
    | {"random_clone", "random_poisson", "random_unwrap", "random_wrap"}
)
# A mutable reference is indexed in a way that the checks of indices do not follow.
_UNFOLLOWED = frozenset({"get", "swap"})

CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
"""Their Python functions are derivative rules, which `freezing` replaces by traces."""


def _is_python(value: Any) -> bool:
    """Whether a parameter holds code that JAX may run later, with whatever it captures by then."""
    if isinstance(value, tuple):
        return any(map(_is_python, value))
    if isinstance(value, types.FunctionType):
        return bool(value.__closure__) or not value.__module__.startswith("jax.")
    runs = callable(value) or hasattr(value, "call_wrapped")
    return runs and not isinstance(value, type | jax.stages.Wrapped | jax.sharding.Mesh)


def deciding_parameters(equation: JaxprEqn) -> Iterator[tuple[str, Any]]:
    """The parameters that decide the step's value, in order of name.

    A custom rule decides only a derivative, and a checkpoint's policy only the use of memory.
    """
    name = equation.primitive.name
    for key, value in sorted(equation.params.items()):
        if name in CUSTOM_RULES and not jaxprs.is_program(value):
            continue
        if (name, key) != ("remat2", "policy"):
            yield key, value


def is_plain(equation: JaxprEqn) -> bool:
    """Whether the step is one of JAX's own operations, and holds no Python function."""
    operation = equation.primitive
    known = operation in _EXPORTED or operation.name in _UNEXPORTED
    if not known or operation.name in _UNFOLLOWED:
        return False
    return not any(_is_python(value) for _, value in deciding_parameters(equation))


def expansion(equation: JaxprEqn) -> Any | None:
    """The value of a high-level step as a program of lower ones; None for any other step.

    The expansion has none of the step's own derivative rules.
    """
    atoms = [*equation.invars, *equation.outvars]
    if is_plain(equation) or not all(type(a.aval) is jax.core.ShapedArray for a in atoms):
        return None
    traced = jax.jit(jaxprs.as_function(equation)).trace(*jaxprs.specs(equation.invars))
    program = traced.lojax.jaxpr
    steps = jaxprs.equations(jaxprs.body_of(program))
    unchanged = any(step.primitive is equation.primitive for step, _ in steps)
    return None if unchanged else program


def opened(program: Any) -> Any:
    """The same program, with every high-level step expanded.

    It is for reading and evaluating: its derivatives need not be the original's.
    """

    def edit(equation: JaxprEqn) -> JaxprEqn:
        if (expanded := expansion(equation)) is None:
            return equation
        return jaxprs.as_call(equation, jaxpr_as_fun(expanded))

    return program if is_readable(jaxprs.body_of(program)) else jaxprs.rewrite(program, edit)


def is_readable(jaxpr: Jaxpr) -> bool:
    return all(is_plain(equation) for equation, _ in jaxprs.equations(jaxpr))


def is_opaque(equation: JaxprEqn) -> bool:
    """Whether a step of an opened program may compute a value in a way that we cannot read.

    One with no result, such as a print, changes no value.
    """
    return bool(equation.outvars) and not is_plain(equation)


def opaque_steps(jaxpr: Jaxpr) -> set[str]:
    return {step.primitive.name for step, _ in jaxprs.equations(jaxpr) if is_opaque(step)}
