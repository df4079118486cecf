"""x̂(ω) as a JAX function, differentiable to any order by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from jaxinfluence.engine.arrays import EPS
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.sensitivity.box import Box
from jaxinfluence.engine.sensitivity.perturbation import Perturbed
from jaxinfluence.engine.sensitivity.traced_search import traced_maximum
from jaxinfluence.engine.tolerances import FINITE_AT_BOUND
from jaxinfluence.engine.tracing import unbatch_factorisations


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


def maximiser(solution: Solution, perturbed: Perturbed) -> Callable[[jax.Array], jax.Array]:
    """The function from flat ω to x̂(ω), which is NaN where the search fails.

    The search is over the z of a `Box`. The score s(z, ω) of the coordinates that no bound holds
    stays zero, so dẑ = −(∂s/∂z)⁻¹(∂s/∂ω)dω. That rule calls the function itself and the Hessian at
    its result. Both are differentiable, so the rule is right to any order.
    """
    solution.moving(np.arange(len(solution.x)))  # which refuses a fit with nothing free
    box, tolerance = Box.around(solution), solution.tolerance
    size = len(box.start)

    def search(omega: jax.Array) -> jax.Array:
        def vetted(z: jax.Array) -> jax.Array:
            """L must be finite on an active bound. What still has no effect stays as in the fit."""
            if not box.bounded:
                return z
            calm = jnp.where(box.idle, 0.0, z)
            points = jnp.stack([box.inside(z), box.point(z), box.point(calm)])
            near, on, calmed = jax.lax.map(lambda x: perturbed(x, omega), points)
            rounding = 100 * EPS * jnp.abs(on)
            z = jnp.where(jnp.abs(calmed - on) <= rounding, calm, z)
            return jnp.where(jnp.abs(on - near) <= FINITE_AT_BOUND + rounding, z, jnp.nan)

        return traced_maximum(
            lambda z: perturbed(box.inside(z), omega),
            box.low,
            box.high,
            box.start,
            tolerance,
            vetted,
        )

    score = jax.grad(lambda z, omega: perturbed(box.point(z), omega))
    if solution.likelihood.factorises:
        search, plain = unbatch_factorisations(search), score
        joint = _unbatchable(lambda both: plain(both[:size], both[size:]))
        score = lambda z, omega: joint(jnp.concatenate([z, omega]))  # noqa: E731

    root = jax.custom_jvp(sequential_vmap(search))

    @root.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        z = root(*primals)
        score_change = jax.jvp(lambda omega: score(z, omega), primals, tangents)[1]
        free = ~box.held(z)
        hessian = jnp.where(free & free[:, None], jax.jacfwd(score)(z, *primals), jnp.eye(size))
        # Adding 0·z passes on the NaN of a failed search, even if the Hessian does not depend on z.
        inverse = _inverse(hessian) * free + 0 * jnp.sum(z)
        return z, -inverse @ score_change

    return lambda omega: box.point(root(omega))
