"""How one estimate and its model-based standard error move with the case weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs, pad_rows
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import Block, Terms
from jaxinfluence.engine.sensitivity.perturbation import Perturbation
from jaxinfluence.engine.tracing import kernel


@kernel
def _third_derivatives(
    terms: Terms,
    inputs: Inputs,
    x: jax.Array,
    moves: tuple[jax.Array, jax.Array],
    shares: jax.Array | None,
    *,
    column: str | None,
) -> Any:
    """Gradients of `form_slope`'s form in x, and in the factors ω of a column of weights."""

    def slope(x: jax.Array, factors: jax.Array) -> jax.Array:
        changed = {**inputs, column: inputs[column] * factors} if column else inputs
        return jax.jvp(lambda x: terms(x, changed), (x,), moves[:1])[1]

    def form(x: jax.Array, factors: jax.Array) -> jax.Array:
        if shares is None:
            return jax.jvp(lambda x: slope(x, factors), (x,), moves[1:])[1]
        return jax.jvp(slope, (x, factors), (moves[1], shares * factors))[1]

    ones = jnp.ones_like(inputs[column]) if column else jnp.ones(0)
    return terms.unless_weightless(jax.grad(form, (0, 1))(x, ones), inputs)


def form_slope(
    solution: Solution,
    weights: Perturbation,
    moves: tuple[Floats, Floats],
    shares: Floats | None,
    pull: Floats,
) -> Floats:
    """The total derivative in ω of vᵀL̈u + Σᵢ sharesᵢ·ωᵢ·vᵀΔᵢ + pullᵀx̂, for moves (v, u)."""
    likelihood, x, column = solution.likelihood, solution.x, solution.deleting.column

    def of_block(block: Block) -> tuple[Floats, Floats]:
        rows = len(block.inputs[column])
        cases = block.cases(column)
        own = None if shares is None else pad_rows(shares[cases], rows)
        in_x, in_weights = _third_derivatives(
            likelihood.terms, block.inputs, x, moves, own, column=column
        )
        return in_x, in_weights[: cases.stop - cases.start]

    in_x, direct = zip(*likelihood.store.map(of_block), strict=True)
    pull = pull + likelihood.store.total(sum(in_x))
    if likelihood.prior is not None:
        pull = pull + _third_derivatives(likelihood.prior, {}, x, moves, None, column=None)[0]
    through_x = weights.finite_factor(x, solution.linearisation.solve_transposed(pull)[:, None])
    return np.concatenate(direct) + through_x[:, 0]


def estimate_slope(solution: Solution, weights: Perturbation, position: int) -> Floats:
    """∂θ̂ⱼ/∂ω."""
    move = solution.response_to(position)
    return weights.finite_factor(solution.x, move[:, None])[:, 0]


def se_slope(solution: Solution, weights: Perturbation, position: int) -> Floats:
    """∂seⱼ/∂ω for a likelihood, whose covariance is A⁻¹ = −L̈⁻¹.

    With a = ∂θⱼ/∂x and v = A⁻¹a, d(se²) = vᵀ·dL̈·v + 2vᵀ·da, and x̂ moves too."""
    move = solution.response_to(position)
    pull = 2 * solution.coordinates.bend(solution.x, position, move)
    return form_slope(solution, weights, (move, move), None, pull) / (2 * solution.se[position])
