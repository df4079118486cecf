"""Case-by-case changes to a likelihood's columns, and the score's derivative in each.

When the change multiplies the weights, that derivative is each case's own score.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from jaxinfluence.engine.arrays import Inputs
from jaxinfluence.engine.likelihood.terms import Terms, along, over_tiles
from jaxinfluence.engine.tracing import kernel

SCALE = "<scale>"
"""An optional input: the amount of each edit for one unit of ω."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Edit:
    """Adds to, multiplies or sets columns, by a matrix of amounts with one row a case."""

    columns: tuple[str, ...] = field(metadata={"static": True})
    kind: str = field(metadata={"static": True})

    def widths(self, inputs: Inputs) -> list[int]:
        """The number of amounts that one case takes in each column."""
        return [math.prod(inputs[name].shape[1:]) for name in self.columns]

    def neutral(self, inputs: Inputs) -> jax.Array:
        """The amounts that change nothing, (cases, amounts in a row)."""
        first = inputs[self.columns[0]]
        if self.kind == "set":
            return first[:, None]
        return jnp.full((len(first), sum(self.widths(inputs))), float(self.kind == "multiply"))

    def __call__(self, amounts: Any, inputs: Inputs) -> dict[str, Any]:
        changed, start = {}, 0
        for name, width in zip(self.columns, self.widths(inputs), strict=True):
            part = amounts[:, start : start + width].reshape(inputs[name].shape)
            if self.kind != "set":
                part = inputs[name] * part if self.kind == "multiply" else inputs[name] + part
            changed[name], start = part, start + width
        return changed


def mixed(loglik: Any, omega: jax.Array, x: jax.Array, basis: jax.Array, footprint: int) -> Any:
    """ΔᵀB for Δ = ∂²L/∂x∂ωᵀ: one forward pass for each column of B, over one reverse pass in ω."""
    return along(lambda x: (jax.grad(loglik, 1)(x, omega), ()), x, basis, footprint)[0]


def edited_rows(terms: Terms, edit: Edit, inputs: Inputs, x: jax.Array, basis: jax.Array) -> Any:
    """ΔᵀB for these rows, as (rows, amounts in a row, columns of B). For use while tracing."""

    def loglik(x: jax.Array, amounts: jax.Array) -> jax.Array:
        return terms(x, {**inputs, **edit(amounts, inputs)})

    amounts = edit.neutral(inputs)
    factor = mixed(loglik, amounts, x, basis, max(terms.footprint(inputs), amounts.size))
    factor = factor * inputs[SCALE][:, :, None] if SCALE in inputs else factor
    return terms.unless_weightless(factor, inputs)


@kernel
def mixed_derivatives(
    terms: Terms, edit: Edit, inputs: Inputs, x: jax.Array, basis: jax.Array
) -> Any:
    """ΔᵀB for a whole block, as (rows, amounts in a row, k), where `basis` is B, (p, k).

    It is taken tile by tile, with nothing to sum over the tiles.
    """
    if basis.shape[1] == 1:  # one tangent fits in the cache as it is
        return edited_rows(terms, edit, inputs, x, basis)
    return over_tiles(
        lambda tile: (None, edited_rows(terms, edit, tile, x, basis)), terms, inputs, len(x)
    )[1]
