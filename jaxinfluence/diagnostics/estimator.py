"""θ̂(ω) as a function for the user's own JAX transformations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxinfluence.engine.fitting import Fit, solution_of
from jaxinfluence.engine.sensitivity import maximiser
from jaxinfluence.errors import InputError
from jaxinfluence.schemes import Scheme, bind
from jaxinfluence.typing import PyTree


def _require_x64() -> None:
    if jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
        raise InputError(
            "ji.estimator runs under your own JAX transformations, so it needs float64 (x64) "
            'globally: call jax.config.update("jax_enable_x64", True) first.'
        )


def estimator(fit: Fit, scheme: Scheme | None = None) -> Callable[[PyTree], PyTree]:
    """The pure function ω → θ̂(ω), for `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    Each call maximises L(θ|ω) by trust-region Newton steps from θ̂, and from six further starts if
    need be. As in any refit, a parameter may reach a bound or leave one. Derivatives come from the
    implicit function theorem, ∂θ̂/∂ωᵀ = −L̈⁻¹Δ, with any parameter on a bound held constant. They
    are right to any order, at any ω; order k needs k + 1 derivatives of L. Where no strict maximum
    is found, the result and its derivatives are NaN. Where there are several, it gives the first
    that it reaches, which need not be the highest. It needs `jax_enable_x64`.
    Where a random effect's standard deviation is 0, its correlations are arbitrary.

    If the likelihood factorises a matrix, the k-th derivative costs O(qᵏ) memory even along one
    direction; `second_order` has no such cost.

    Returns:
        A function of ω, flat or shaped like `omega0`, that gives θ̂(ω) as the fit's pytree.

    Examples:
        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> fit = ji.models.linear("photo ~ obs1", ji.datasets.load("geese"))
        >>> theta = ji.estimator(fit)(jnp.ones(45).at[28].set(0.0))  # without case 29
        >>> print(f"slope {fit.theta['beta'][1]:.3f} becomes {theta['beta'][1]:.3f}")
        slope 0.883 becomes 1.280
    """
    solution = solution_of(fit)
    _require_x64()
    perturbation = bind(scheme, solution)
    solve = maximiser(solution, perturbation.pure("ji.estimator"))
    flat = jax.jit(lambda omega: solution.coordinates(solve(omega)))

    def theta_hat(omega: Any) -> Any:
        _require_x64()
        with jax.transfer_guard("allow"):  # the layout's positions are on the host
            return solution.layout.unflatten(flat(perturbation.domain.flat(omega, "omega", jnp)))

    return theta_hat
