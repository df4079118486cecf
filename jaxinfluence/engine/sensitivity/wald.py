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
    coefficients: jax.Array | None,
    *,
    column: str | None,
) -> Any:
    """One block's gradients of vᵀL̈u + Σᵢ cᵢωᵢvᵀΔᵢ, in x and in ω, at ω = 1.

    `moves` is (v, u), c is `coefficients`, and ω multiplies the weights in `column`, if there is
    one. The form is the derivative of vᵀ∂L/∂x along u in x and cω in ω.
    """

    def slope(x: jax.Array, factors: jax.Array) -> jax.Array:
        changed = {**inputs, column: inputs[column] * factors} if column else inputs
        return jax.jvp(lambda x: terms(x, changed), (x,), moves[:1])[1]

    def form(x: jax.Array, factors: jax.Array) -> jax.Array:
        if coefficients is None:
            return jax.jvp(lambda x: slope(x, factors), (x,), moves[1:])[1]
        return jax.jvp(slope, (x, factors), (moves[1], coefficients * factors))[1]

    ones = jnp.ones_like(inputs[column]) if column else jnp.ones(0)
    return terms.unless_weightless(jax.grad(form, (0, 1))(x, ones), inputs)


def form_slope(
    solution: Solution,
    weights: Perturbation,
    moves: tuple[Floats, Floats],
    coefficients: Floats | None,
    linear: Floats,
) -> Floats:
    """The total derivative in the case weights ω of F = vᵀL̈u + Σᵢ cᵢωᵢvᵀΔᵢ + bᵀx̂.

    `moves` is (v, u), c is `coefficients` and b is `linear`; all are held constant. By the adjoint
    method, dF/dω = ∂F/∂ω + ΔᵀA⁻ᵀ∂F/∂x, which takes one solve for all the cases.
    """
    likelihood, x, column = solution.likelihood, solution.x, solution.deleting.column

    def of_block(block: Block) -> tuple[Floats, Floats]:
        rows = len(block.inputs[column])
        cases = block.cases(column)
        own = None if coefficients is None else pad_rows(coefficients[cases], rows)
        in_x, in_weights = _third_derivatives(
            likelihood.terms, block.inputs, x, moves, own, column=column
        )
        return in_x, in_weights[: cases.stop - cases.start]

    in_x, direct = zip(*likelihood.store.map(of_block), strict=True)
    linear = linear + likelihood.store.total(sum(in_x))
    if likelihood.prior is not None:
        linear = linear + _third_derivatives(likelihood.prior, {}, x, moves, None, column=None)[0]
    through_x = weights.finite_factor(x, solution.linearisation.solve_transposed(linear)[:, None])
    return np.concatenate(direct) + through_x[:, 0]


def estimate_slope(solution: Solution, weights: Perturbation, position: int) -> Floats:
    """∂θ̂ⱼ/∂ω = ΔᵀA⁻ᵀ∂θⱼ/∂x, the empirical influence of each case on parameter j."""
    move = solution.response_to(position)
    return weights.finite_factor(solution.x, move[:, None])[:, 0]


def se_slope(solution: Solution, weights: Perturbation, position: int) -> Floats:
    """∂seⱼ/∂ω for a likelihood, whose covariance is A⁻¹ = −L̈⁻¹.

    With a = ∂θⱼ/∂x and v = A⁻¹a, d(se²) = vᵀ·dL̈·v + 2vᵀ·da, and x̂ moves too."""
    move = solution.response_to(position)
    linear = 2 * solution.coordinates.gradient_change(solution.x, position, move)
    return form_slope(solution, weights, (move, move), None, linear) / (2 * solution.se[position])
