"""How a sandwich standard error moves as cases go.

With a = ∂θⱼ/∂x and v = A⁻ᵀa, case i moves θ̂ⱼ by dᵢ = ωᵢvᵀΔᵢ, and se² = Σ h², where h sums d over a
cluster. With u = A⁻¹·meat·v, and h and v held,

    ½ d(se²) = uᵀ·da + uᵀ·dL̈·v + Σᵢ hᵢ·d(ωᵢvᵀΔᵢ).

Deleting a case takes 2hd − d² from its cluster's h², but the tangent in ωᵢ takes 2hd: twice too
much for a case alone. So the path followed is Σ h² + Σ (1/ωᵢ − 1)dᵢ², the expected meat if each
case stays with probability ωᵢ. It is the sandwich wherever ω is 0 or 1, and linear in between.
"""

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Covariance, Solution, meat, robust_se, standard_errors
from jaxinfluence.engine.sensitivity.perturbation import Perturbation
from jaxinfluence.engine.sensitivity.wald import estimate_slope, form_slope


def robust_se_slope(
    solution: Solution, weights: Perturbation, position: int, clusters: Ints | None
) -> Floats:
    """∂seⱼ/∂ω along that path: through the bread, the meat and θ̂."""
    if (filling := meat(solution, clusters) if solution.affords() else None) is None:
        se = standard_errors(solution, Covariance(True, clusters), np.array([position]))[position]
    else:
        se = robust_se(solution, filling)[position]
    v = solution.response_to(position) / se  # so that no square overflows
    d = estimate_slope(solution, weights, position) / se
    h = d if clusters is None else solution.likelihood.store.by_group(clusters, d)[clusters]
    if filling is None:  # meat·v is Δh
        u = solution.linearisation.solve(weights.pusher(solution.x)(h))
    else:
        u = solution.metric.move(filling.matrix @ (solution.spread[position] / se))
    pull = solution.coordinates.bend(solution.x, position, u) / se
    return se * (form_slope(solution, weights, (v, u), h, pull) - d**2 / 2)
