"""Integrates some parameters β out as well, by Laplace's method in β and every u together.

That adds ½ log|2π I⁻¹| to L, where I = −Σ weight · (h_ββ + h_βu A⁻¹ h_uβ) and A = −h_uu. In a
linear mixed model I is XᵀV⁻¹X, which is free of β, so L is then REML's (Harville 1974) and β̂ the
generalized least squares estimate.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxinfluence.engine.latent.integrand import Integrand
from jaxinfluence.engine.tolerances import ALIASED_PIVOT


def information(
    integrand: Integrand, mode: jax.Array, whitener: jax.Array, weights: jax.Array, chosen: Any
) -> jax.Array:
    """One chunk's share of I, (k, k), for the k parameters at the positions `chosen`.

    It is the Schur complement of the u block in the joint information. As A⁻¹ = WWᵀ, its second
    term is the cross product of Wᵀh_uβ.
    """

    def slopes(move: jax.Array) -> Any:
        def log_integrands(move: jax.Array, u: jax.Array) -> jax.Array:
            return replace(integrand, x=integrand.x.at[chosen].add(move))(u)

        vjp = jax.vjp(log_integrands, move, mode)[1]
        return vjp(weights)[0], vjp(jnp.ones_like(weights))[1]

    h_beta_beta, h_u_beta = jax.jacfwd(slopes)(jnp.zeros(len(chosen)))
    whitened = jnp.sum(whitener[..., None] * h_u_beta[:, None], axis=0)
    return -h_beta_beta - jnp.einsum("g,dgp,dgq->pq", weights, whitened, whitened)


def log_volume(information: jax.Array) -> jax.Array:
    """½ log|2π I⁻¹| = ½ Σ log(2π/pivot), over the pivots of Gaussian elimination on I.

    A parameter that the earlier ones explain is skipped, as an aliased column would be dropped. The
    elimination is written out because batched LAPACK calls can deadlock.
    """

    def eliminate(matrix: jax.Array, axis: jax.Array) -> Any:
        column = matrix @ axis
        pivot = column @ axis
        aliased = jnp.abs(pivot) <= ALIASED_PIVOT * (information @ axis @ axis)
        column, pivot = jnp.where(aliased, 0.0, column), jnp.where(aliased, 2 * jnp.pi, pivot)
        return matrix - jnp.outer(column, column / pivot), pivot

    size = len(information)
    pivots = jax.lax.scan(eliminate, information, jnp.eye(size))[1]
    return jnp.sum(jnp.log(2 * jnp.pi / pivots)) / 2
