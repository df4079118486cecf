"""How a standard error of any kind moves as cases are downweighted.

This only ranks cases, so each kind borrows the slope of log se from the nearest that has a
derivative: the observed information's, or the sandwich's.
"""

import numpy as np

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting import Covariance, Solution
from jaxinfluence.engine.sensitivity import Perturbation, robust_variance_slope, wald


def se_slope(
    solution: Solution, covariance: Covariance, weights: Perturbation, position: int, se: float
) -> Floats:
    """About ∂se/∂ωᵢ, where `se` is the parameter's standard error of this kind."""
    if covariance.robust:
        parts = [
            (sign, *robust_variance_slope(solution, weights, position, way))
            for sign, way in covariance.ways()
        ]
        variance = sum(sign * own for sign, own, _ in parts)
        return np.asarray(se * sum(sign * slope for sign, _, slope in parts) / (2 * abs(variance)))
    relative = wald.se_slope(solution, weights, position) / solution.se[position]
    if covariance.kind == "quasi" and (family := solution.model.family) is not None:
        terms = family.misfit(solution, covariance.conventions.deviance)
        relative += (terms / terms.sum() - 1 / np.count_nonzero(terms)) / 2
    return se * relative
