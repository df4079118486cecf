"""The derivative of each fitted value in its own response."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxinfluence import schemes, special
from jaxinfluence.engine.arrays import Inputs
from jaxinfluence.engine.fitting import Fit, solution_of
from jaxinfluence.engine.inputs import refuse_cases
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.models.glms import TRIALS, Density
from jaxinfluence.regression.working import regression_of
from jaxinfluence.schemes import bind


def _fitted_gradient(density: Density, x: Any, row: Inputs) -> Any:
    def fitted(x: Any) -> Any:
        mean = density.mean(x, row).value * row.get(TRIALS, 1.0)
        if not density.response_power:
            return mean
        return np.exp(density.log_unit or 0.0) * special.inv_boxcox(mean, density.outer_power(x))

    return jax.grad(fitted)(x)


def generalized_leverage(fit: Fit) -> pd.Series:
    """∂μ̂ᵢ/∂yᵢ = (∂μᵢ/∂θ)ᵀ(−L̈)⁻¹∂²L/∂θ∂yᵢ, where μ̂ is `fit.fitted()` (Wei, Hu and Fung 1998).

    It equals `classical`'s `hat` in a linear model and under a canonical link. Under any other,
    such as the probit, it differs: `hat` uses the expected information, and this the observed.
    Here every estimated parameter moves with yᵢ, λ included, so a value may lie outside [0, 1].
    The cost is O(np²) in time and O(np) in memory.

    Args:
        fit: A fit from `ji.models.linear` or `ji.models.glm`.

    Returns:
        One value a case, by label; 0 for a case of zero weight.

    Examples:
        >>> fit = ji.models.linear("photo ~ boxcox(obs1)", ji.datasets.load("geese"))
        >>> ji.regression.generalized_leverage(fit).nlargest(2).round(2).to_dict()
        {29: 0.72, 28: 0.13}
    """
    solution = solution_of(fit)
    model, basis = regression_of(solution, "generalized_leverage"), solution.metric.basis
    density = model.density
    if density.family.weights_are_precisions and not density.response_power:
        # The means do not depend on the dispersion's estimate. A response near 0 pulls on that as
        # 1/y, which would magnify the rounding in a covariance that is exactly 0.
        basis = basis * (np.arange(len(basis)) != density.dispersion.position)[:, None]
    pull = bind(schemes.response(1.0), solution).finite_factor(solution.x, basis)
    present = solution.likelihood.store.columns[WEIGHT] > 0
    gradients = np.where(present[:, None], model.by_case(solution, _fitted_gradient), 0.0)
    problem = "The fitted mean lies outside the range of the transformation"
    refuse_cases(~np.isfinite(gradients.sum(axis=1)), solution.labels, problem)
    leverage = np.einsum("ij,ij->i", gradients @ basis, pull)
    return pd.Series(leverage, solution.labels.copy(), name="generalized_leverage")
