"""x̂(ω) as a JAX function, differentiable to any order by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from jaxinfluence.engine.arrays import EPS
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.sensitivity.perturbation import Perturbed
from jaxinfluence.engine.tracing import unbatch_factorisations

_NEWTON_STEPS = 200
_HALVINGS = 50
_SINGULAR = 1e-11  # of the fit's own information
_LONGEST = 1e3  # standard errors in one step


@jax.custom_jvp
def _inverse(matrix: jax.Array) -> jax.Array:
    """One factorisation at a time under `vmap`, and none in any derivative."""
    return sequential_vmap(jnp.linalg.inv)(matrix)


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> Any:
    inverse = _inverse(primals[0])
    return inverse, -inverse @ tangents[0] @ inverse


def _sealed(function: Callable[[jax.Array], jax.Array], order: int = 0) -> Callable[..., Any]:
    """The same function, whose factorisations no outer transformation can batch.

    Its derivative is the sealed Jacobian, so each order costs a factor of the argument's size.
    """
    sealed = jax.custom_jvp(sequential_vmap(unbatch_factorisations(function)))

    @sealed.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        jacobian = (jax.jacfwd if order else jax.jacrev)(function)
        return sealed(*primals), _sealed(jacobian, order + 1)(*primals) @ tangents[0]

    return sealed


def _newton(loglik: Callable[[jax.Array], jax.Array], size: int, tolerance: float) -> jax.Array:
    """The maximum by damped Newton steps from 0, in whitened coordinates; NaN if none is found."""

    def gradient(z: jax.Array) -> Any:
        pair = jax.value_and_grad(loglik)(z)
        return pair[1], pair

    def advance(state: Any) -> Any:
        z, _, _, count = state
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(z)
        values, vectors = jnp.linalg.eigh(-hessian)
        least = _SINGULAR * jnp.maximum(1.0, values[-1])
        step = vectors @ (vectors.T @ slope / jnp.maximum(jnp.abs(values), least))
        length = jnp.linalg.norm(step)
        arrived = length <= 100 * tolerance * (1 + jnp.linalg.norm(z))
        found = arrived & (values[0] > least) & jnp.isfinite(value)
        floor = value - 1e3 * EPS * (1 + jnp.abs(value))
        step *= jnp.minimum(1.0, _LONGEST * (1 + jnp.linalg.norm(z)) / length)

        def refused(halvings: Any) -> jax.Array:
            return ~arrived & (halvings < _HALVINGS) & ~(loglik(z + step * 0.5**halvings) >= floor)

        halvings = jax.lax.while_loop(refused, lambda halvings: halvings + 1, 0.0)
        return z + step * 0.5**halvings, found, arrived | (halvings == _HALVINGS), count + 1

    z, found, _, _ = jax.lax.while_loop(
        lambda state: ~state[2] & (state[3] < _NEWTON_STEPS),
        advance,
        (jnp.zeros(size), False, False, 0),
    )
    return jnp.where(found, z, jnp.nan)


def maximiser(solution: Solution, perturbed: Perturbed) -> Callable[[jax.Array], jax.Array]:
    """Flat ω → x̂(ω).

    The derivative rule calls the function itself and the Hessian at its result. Neither is
    frozen, so the rule differentiates again, correctly, to any order.
    """
    centre, basis = solution.x.copy(), solution.metric.basis[:, solution.free]
    low, high = solution.bounds.low.copy(), solution.bounds.high.copy()
    size, tolerance, inwards = (
        len(solution.moving(np.arange(len(centre)))),
        solution.tolerance,
        solution.inwards,
    )

    def point(z: jax.Array) -> jax.Array:
        return jnp.dot(basis, z) + centre

    def loglik(z: jax.Array, omega: jax.Array) -> jax.Array:
        x = point(z)
        return jnp.where(jnp.all((x > low) & (x < high)), perturbed(x, omega), jnp.nan)

    def search(omega: jax.Array) -> jax.Array:
        z = _newton(lambda z: loglik(z, omega), size, tolerance)
        if inwards is None:
            return z
        still_held = jnp.all(jax.grad(perturbed)(point(z) + inwards, omega) * inwards <= 0)
        return jnp.where(still_held, z, jnp.nan)

    score = jax.grad(lambda z, omega: perturbed(point(z), omega))
    if solution.likelihood.factorises:
        search, plain = unbatch_factorisations(search), score
        joint = _sealed(lambda both: plain(both[:size], both[size:]))
        score = lambda z, omega: joint(jnp.concatenate([z, omega]))  # noqa: E731

    root = jax.custom_jvp(sequential_vmap(search))

    @root.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        z = root(*primals)
        push = jax.jvp(lambda omega: score(z, omega), primals, tangents)[1]
        # A quadratic likelihood's Hessian ignores z, and must not hide a failed search.
        inverse = _inverse(jax.jacfwd(score)(z, *primals)) + 0 * jnp.sum(z)
        return z, -inverse @ push

    return lambda omega: point(root(omega))
