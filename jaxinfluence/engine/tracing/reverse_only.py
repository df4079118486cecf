"""Forward derivatives of any order for a scalar function that has only reverse ones.

A `custom_vjp`, as in `odeint`, has no forward mode. But for a scalar f and a tangent v,

    Df·v = ∇fᵀv,  and  D(∇f)·v = ∇(∇fᵀv),

the second by the symmetry of the Hessian. The right-hand sides need only reverse mode, and ∇fᵀv is
again a scalar, so the rule applies to itself for higher orders.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

Scalar = Callable[..., jax.Array]


def _moving(tangents: Sequence[Any]) -> tuple[tuple[int, ...], list[jax.Array]]:
    """The arguments that have a tangent, and those tangents."""
    moving = tuple(
        i
        for i, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    )
    return moving, [tangents[i] for i in moving]


def _dot(gradients: Sequence[jax.Array], direction: Sequence[jax.Array]) -> Any:
    return sum(jnp.sum(a * b) for a, b in zip(gradients, direction, strict=True))


def _gradient(scalar: Scalar, arguments: tuple[int, ...]) -> Callable[..., Any]:
    """∇f in these arguments, with the forward rule D(∇f)·v = ∇(∇fᵀv)."""
    gradient = jax.custom_jvp(jax.grad(scalar, arguments))

    @functools.partial(gradient.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        (moving, direction), count = _moving(tangents), len(primals)

        def slope(*both: jax.Array) -> Any:
            return _dot(jax.grad(scalar, moving)(*both[:count]), both[count:])

        return gradient(*primals), _gradient(slope, arguments)(*primals, *direction)

    return gradient


def with_forward_mode(scalar: Scalar) -> Scalar:
    """The same function, with the forward rule Df·v = ∇fᵀv."""
    function = jax.custom_jvp(scalar)

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        moving, direction = _moving(tangents)
        return function(*primals), _dot(_gradient(scalar, moving)(*primals), direction)

    return function
