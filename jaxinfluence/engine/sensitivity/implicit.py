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
from jaxinfluence.engine.tolerances import IMPLICIT_SINGULAR, IMPLICIT_STEP_FACTOR
from jaxinfluence.engine.tracing import unbatch_factorisations

_NEWTON_STEPS = 200
_HALVINGS = 50
_MAX_STEP = 1e3  # standard errors, times 1 + |z|; it caps the step along a flat direction


@jax.custom_jvp
def _inverse(matrix: jax.Array) -> jax.Array:
    """The inverse, one matrix at a time under `vmap`. Its derivative −M⁻¹·dM·M⁻¹ needs no
    LAPACK."""
    return sequential_vmap(jnp.linalg.inv)(matrix)


@_inverse.defjvp
def _inverse_jvp(primals: Any, tangents: Any) -> Any:
    inverse = _inverse(primals[0])
    return inverse, -inverse @ tangents[0] @ inverse


def _unbatchable(function: Callable[[jax.Array], jax.Array], order: int = 0) -> Callable[..., Any]:
    """The same function, but no outer transformation can batch its matrix factorisations.

    Batched LAPACK calls can deadlock on a CPU. So `vmap` becomes a loop, and the derivative is a
    product with the full Jacobian, which is wrapped in the same way. Each order of derivative
    therefore costs a factor of the argument's size. `order` counts the derivatives taken so far:
    the first is by reverse mode, and the rest by forward mode.
    """
    wrapped = jax.custom_jvp(sequential_vmap(unbatch_factorisations(function)))

    @wrapped.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        jacobian = (jax.jacfwd if order else jax.jacrev)(function)
        return wrapped(*primals), _unbatchable(jacobian, order + 1)(*primals) @ tangents[0]

    return wrapped


def _newton(loglik: Callable[[jax.Array], jax.Array], size: int, tolerance: float) -> jax.Array:
    """The maximiser of loglik(z), (size,), from z = 0; NaN unless a strict maximum is found.

    This is Newton's method with eigenvalue modification and step halving (Nocedal and Wright 2006,
    §3.4). Each eigenvalue of the information is replaced by its magnitude, with a floor, so that
    the step always points uphill. z is in the fit's standard errors. The loop's state is (z, found,
    stopped, steps taken).
    """

    def gradient(z: jax.Array) -> Any:
        pair = jax.value_and_grad(loglik)(z)
        return pair[1], pair

    def advance(state: Any) -> Any:
        z, _, _, count = state
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(z)
        values, vectors = jnp.linalg.eigh(-hessian)
        least_eigenvalue = IMPLICIT_SINGULAR * jnp.maximum(1.0, values[-1])
        step = vectors @ (vectors.T @ slope / jnp.maximum(jnp.abs(values), least_eigenvalue))
        length = jnp.linalg.norm(step)
        converged = length <= IMPLICIT_STEP_FACTOR * tolerance * (1 + jnp.linalg.norm(z))
        found = converged & (values[0] > least_eigenvalue) & jnp.isfinite(value)
        # L is a long sum, so a fall of 1000 rounding errors does not reject a step.
        least_value = value - 1e3 * EPS * (1 + jnp.abs(value))
        step *= jnp.minimum(1.0, _MAX_STEP * (1 + jnp.linalg.norm(z)) / length)

        def refused(halvings: Any) -> jax.Array:
            return (
                ~converged
                & (halvings < _HALVINGS)
                & ~(loglik(z + step * 0.5**halvings) >= least_value)
            )

        halvings = jax.lax.while_loop(refused, lambda halvings: halvings + 1, 0.0)
        return z + step * 0.5**halvings, found, converged | (halvings == _HALVINGS), count + 1

    z, found, _, _ = jax.lax.while_loop(
        lambda state: ~state[2] & (state[3] < _NEWTON_STEPS),
        advance,
        (jnp.zeros(size), False, False, 0),
    )
    return jnp.where(found, z, jnp.nan)


def maximiser(solution: Solution, perturbed: Perturbed) -> Callable[[jax.Array], jax.Array]:
    """The function from flat ω to x̂(ω), which is NaN where the search fails.

    The search is over z, with x = x̂ + Bz and B the whitening basis of the free parameters. The
    score s(z, ω) stays zero, so dẑ = −(∂s/∂z)⁻¹(∂s/∂ω)dω. That rule calls the function itself and
    the Hessian at its result. Both are differentiable, so the rule is right to any order.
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
        # The KKT sign condition: L must not rise on a small step inside the active bounds.
        still_held = jnp.all(jax.grad(perturbed)(point(z) + inwards, omega) * inwards <= 0)
        return jnp.where(still_held, z, jnp.nan)

    score = jax.grad(lambda z, omega: perturbed(point(z), omega))
    if solution.likelihood.factorises:
        search, plain = unbatch_factorisations(search), score
        joint = _unbatchable(lambda both: plain(both[:size], both[size:]))
        score = lambda z, omega: joint(jnp.concatenate([z, omega]))  # noqa: E731

    root = jax.custom_jvp(sequential_vmap(search))

    @root.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        z = root(*primals)
        score_change = jax.jvp(lambda omega: score(z, omega), primals, tangents)[1]
        # Adding 0·z passes on the NaN of a failed search, even if the Hessian does not depend on z.
        inverse = _inverse(jax.jacfwd(score)(z, *primals)) + 0 * jnp.sum(z)
        return z, -inverse @ score_change

    return lambda omega: point(root(omega))
