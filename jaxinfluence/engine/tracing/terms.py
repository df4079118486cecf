"""Leaves one term out of a function's derivative, as a derivation by hand may.

Where two operands of a step both vary, its derivative is a sum with a term for each: the sum rule,
or the product rule. Holding one operand constant drops its term, and changes no value.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from jaxinfluence.engine.tracing.jaxprs import as_function, body_of

_SUMS = frozenset({"add", "add_any", "sub"})
_PRODUCTS = frozenset({"mul", "div", "dot_general"})


@jax.custom_jvp
def _held(value: jax.Array, holding: jax.Array) -> jax.Array:
    return value


@_held.defjvp
def _held_jvp(primals: Any, tangents: Any) -> Any:
    value, holding = primals
    return value, jnp.where(holding, jnp.zeros_like(tangents[0]), tangents[0])


def without_term(
    function: Callable[[jax.Array], jax.Array], number: jax.Array, point: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The function's value, whose derivative lacks the term of this number, or none if it is −1.

    With it comes whether each term is of the product rule. The insides of loops, branches and
    custom rules are not searched.
    """
    products: list[bool] = []

    def run(program: Any, operands: Sequence[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
        """Each value goes with whether it depends on the point."""
        body = body_of(program)
        known = {
            var: (const, False)
            for var, const in zip(body.constvars, getattr(program, "consts", ()), strict=True)
        } | dict(zip(body.invars, operands, strict=True))

        def read(atom: Any) -> tuple[Any, bool]:
            return (atom.val, False) if isinstance(atom, Literal) else known[atom]

        for equation in body.eqns:
            name, given = equation.primitive.name, list(map(read, equation.invars))
            values, varying = [value for value, _ in given], [varies for _, varies in given]
            if name == "jit" and any(varying):
                results = run(equation.params["jaxpr"], given)
            else:
                if name in _SUMS | _PRODUCTS and all(varying):
                    values = [_held(v, number == len(products) + i) for i, v in enumerate(values)]
                    products.extend([name in _PRODUCTS] * len(values))
                results = [
                    (value, any(varying) and jnp.issubdtype(value.dtype, jnp.floating))
                    for value in as_function(equation)(*values)
                ]
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, body.outvars))

    ((value, _),) = run(jax.make_jaxpr(function)(point), [(point, True)])
    return value, jnp.array(products, bool)
