"""How a sandwich standard error moves as cases are downweighted.

With a = ∂θⱼ/∂x and v = A⁻ᵀa, case i moves θ̂ⱼ by dᵢ = ωᵢvᵀΔᵢ, and se² = Σ h², where h sums d over a
cluster. With u = A⁻¹·meat·v, and h and v held,

    ½ d(se²) = uᵀ·da + uᵀ·dL̈·v + Σᵢ hᵢ·d(ωᵢvᵀΔᵢ).

Deleting a case takes 2hd − d² from its cluster's h², but the tangent in ωᵢ takes 2hd: twice too
much for a case alone. So the path followed is Σ h² + Σ (1/ωᵢ − 1)dᵢ², the expected meat if each
case stays with probability ωᵢ. It is the sandwich wherever ω is 0 or 1, and linear in between.
Without clusters, a case that stands for f copies has h = d/f, and d²/f in place of d².
"""

from dataclasses import replace

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Sandwich, Solution
from jaxinfluence.engine.sensitivity.perturbation import Perturbation
from jaxinfluence.engine.sensitivity.wald import estimate_slope, form_slope


def robust_se_slope(
    solution: Solution, weights: Perturbation, position: int, clusters: Ints | None
) -> Floats:
    """∂seⱼ/∂ω along the module's path, through the bread, the meat and θ̂.

    v, d, h and u are as above, but divided by se, so ∂se/∂ω is se times the derivative of half
    their variance. The last term, −d²/2, comes from Σ (1/ωᵢ − 1)dᵢ².
    """
    covariance = replace(solution.model.covariance, robust=True, clusters=clusters)
    if whole := solution.affords():
        sandwich = Sandwich.whole(solution, covariance)
    else:
        sandwich = Sandwich.of_few(solution, covariance, np.array([position]))
    se = sandwich.se[position]
    v = solution.response_to(position) / se  # so that no square overflows
    d = own = estimate_slope(solution, weights, position) / se
    if clusters is None and (copies := covariance.frequencies) is not None:
        own = d / np.where(copies > 0, copies, 1)
    h = own if clusters is None else solution.likelihood.store.by_group(clusters, d)[clusters]
    if whole:
        u = solution.metric.move(sandwich.middle.matrix @ (solution.spread[position] / se))
    else:  # meat·v is Δh
        u = solution.linearisation.solve(weights.pusher(solution.x)(h))
    linear = solution.coordinates.gradient_change(solution.x, position, u) / se
    return se * (form_slope(solution, weights, (v, u), h, linear) - own * d / 2)
