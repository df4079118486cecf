"""How a sandwich standard error moves as cases are downweighted.

With a = ∂θⱼ/∂x and v = A⁻ᵀa, case i moves θ̂ⱼ by dᵢ = ωᵢvᵀΔᵢ, and se² = Σ h², where h sums d over a
cluster. With u = A⁻¹·meat·v, and h and v held,

    ½ d(se²) = uᵀ·da + uᵀ·dL̈·v + Σᵢ hᵢ·d(ωᵢvᵀΔᵢ).

Deleting a case takes 2hd − d² from its cluster's h², but the tangent in ωᵢ takes 2hd: twice too
much for a case alone. So the path followed is Σ h² + Σ (1/ωᵢ − 1)dᵢ², the expected meat if each
case stays with probability ωᵢ. It is the sandwich wherever ω is 0 or 1, and linear in between.
Without clusters, a case that stands for f copies has h = d/f, and d²/f in place of d².
"""

import numpy as np

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting import Covariance, Sandwich, Solution, intersection
from jaxinfluence.engine.sensitivity.perturbation import Perturbation
from jaxinfluence.engine.sensitivity.wald import estimate_slope, form_slope


def robust_variance_slope(
    solution: Solution, weights: Perturbation, position: int, covariance: Covariance
) -> tuple[float, Floats]:
    """A one-way sandwich's variance of θⱼ, and its derivative in ω along the module's path.

    Both are over the model-based variance, as v, d, h and u are over its root, so that no square
    overflows. The last term, −d², comes from Σ (1/ωᵢ − 1)dᵢ². Where whole groups are deleted, it is
    the square of their total within each cluster.
    """
    clusters, store = covariance.clusters, solution.likelihood.store
    if whole := solution.affords():
        sandwich = Sandwich.whole(solution, covariance)
    else:
        sandwich = Sandwich.of_few(solution, covariance, np.array([position]))
    se, variance = solution.se[position], sandwich.ratios[sandwich.chosen == position].item() ** 2
    v = solution.response_to(position) / se
    d = own = estimate_slope(solution, weights, position) / se
    if clusters is None and (copies := covariance.frequencies) is not None:
        own = d / np.where(copies > 0, copies, 1)
    h = own if clusters is None else store.by_group(clusters, d)[clusters]
    if clusters is not None and solution.groups is not None:
        cells = intersection(clusters, solution.groups.codes)
        own = store.by_group(cells, d)[cells]
    if whole:
        u = solution.metric.move(sandwich.middle.matrix @ (solution.spread[position] / se))
    else:  # meat·v is Δh
        u = solution.linearisation.solve(weights.pusher(solution.x)(h))
    linear = solution.coordinates.gradient_change(solution.x, position, u) / se
    return variance, 2 * form_slope(solution, weights, (v, u), h, linear) - own * d
