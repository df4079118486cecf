"""h(u) = Σ logpdf(θ, u, row) − |u|²/2, for each group of one chunk at once.

Groups lie along the last axis of every array, so u is (dims, groups).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jaxinfluence.engine.arrays import Inputs
from jaxinfluence.engine.latent.packing import Packing
from jaxinfluence.engine.likelihood import ROW_WEIGHT, WEIGHT, unperturbed
from jaxinfluence.engine.tracing import Program

LATENT = "<latent>"
"""The input through which a row's program is given u."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Integrand:
    """h as a function of u, with one value a group. `packing` explains runs and chunks.

    Attributes:
        row: One row's log-density.
        x: The parameters.
        columns: The data, each (run length, runs, ...).
        weights: The rows' weights, (run length, runs), which are 0 for padding.
        owners: Each run's group within the chunk, or None if each group is one run.
    """

    row: Program
    x: jax.Array
    columns: dict[str, jax.Array]
    weights: jax.Array
    owners: jax.Array | None

    def __call__(self, u: jax.Array) -> jax.Array:
        def density(u: jax.Array, case: Inputs) -> jax.Array:
            return self.row(self.x, {**case, LATENT: u})

        by_run = u if self.owners is None else u[:, self.owners]
        across = jax.vmap(jax.vmap(density, (1, 0)), (None, 0), axis_size=len(self.weights))
        totals = jnp.sum(self.weights * across(by_run, self.columns), axis=0)
        if self.owners is not None:
            totals = jax.ops.segment_sum(totals, self.owners, u.shape[1], indices_are_sorted=True)
        return totals - jnp.sum(u**2, axis=0) / 2

    def slope(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """∂h/∂u, and h. The groups share no u, so one reverse pass serves them all."""
        values, vjp = jax.vjp(self, u)
        return vjp(jnp.ones_like(values))[0], values

    def expansion(self, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """h, ∂h/∂u and the curvature −∂²h/∂u∂uᵀ, which is (dims, dims, groups)."""

        def moved(move: jax.Array) -> Any:
            slope, values = self.slope(u + move[:, None])
            return -slope, (values, slope)

        curvature, (values, slope) = jax.jacfwd(moved, has_aux=True)(jnp.zeros(len(u)))
        return values, slope, jnp.moveaxis(curvature, -1, 0)


def integrands(row: Program, x: jax.Array, inputs: Inputs) -> Callable[[Packing], Integrand]:
    """The map from a chunk to its integrand.

    0 × NaN is NaN in every derivative, so padding and rows of weight zero read the data of a row
    that has weight: one of their own run if there is any, and otherwise one of the chunk.
    """
    of_group, of_row = (
        inputs.get(unperturbed(name), inputs[name]) != 0 for name in (WEIGHT, ROW_WEIGHT)
    )

    def of_chunk(chunk: Packing) -> Integrand:
        groups = chunk.groups if chunk.owners is None else chunk.groups[chunk.owners]
        weighted = (chunk.rows >= 0) & of_row[chunk.rows] & of_group[groups]
        valid_row = jnp.max(jnp.where(weighted, chunk.rows, -1), axis=0)
        rows = jnp.where(
            weighted, chunk.rows, jnp.where(valid_row < 0, jnp.max(valid_row), valid_row)
        )
        columns = {name: inputs[name][rows] for name in row.code.reads if name != LATENT}
        weights = jnp.where(weighted, inputs[ROW_WEIGHT][rows], 0.0)
        return Integrand(row, x, columns, weights, chunk.owners)

    return of_chunk
