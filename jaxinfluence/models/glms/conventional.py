"""A regression's standard errors as R's `summary` prints them (McCullagh and Nelder 1989, ch. 2).

They differ from the observed information's in two ways. The information is the expected one, and a
dispersion is Pearson's χ² over n − k.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.refitting import completed
from jaxinfluence.models.glms.density import PRECISION, RESPONSE, TRIALS, Density
from jaxinfluence.models.glms.model import Regression

_CANONICAL = {
    "gaussian": "identity",
    "binomial": "logit",
    "poisson": "log",
    "gamma": "inverse",
    "exponential": "inverse",
    "inverse-gaussian": "inverse-squared",
}


def _misfit(density: Density, x: Any, row: Inputs) -> Any:
    """The case's terms of χ² and of the deviance, at the fit's own dispersion."""
    family, mean, y = density.family, density.mean(x, row), row[RESPONSE]
    phi, trials = density.unit_dispersion(x) / row.get(PRECISION, 1.0), row.get(TRIALS, 1.0)
    sd, gap = jnp.sqrt(trials) * family.fitted_sd(mean, phi), family.residual(y, mean, trials)
    return jnp.stack(
        [jnp.where(gap == 0, 0.0, gap / sd) ** 2, family.deviance(y, mean, phi, trials)]
    )


@dataclass(frozen=True)
class Conventional:
    """The `ExponentialFamily` of a linear model or GLM."""

    density: Density

    @property
    def counts(self) -> bool:
        return self.density.family.counts

    @property
    def may_be_quasi(self) -> bool:
        return self.density.family.name in ("binomial", "poisson")

    def _estimates_a_power(self, solution: Solution) -> bool:
        """The λ's lie between the coefficients and any dispersion."""
        return bool(
            solution.free[self.density.predictor.size : self.density.dispersion.position].any()
        )

    def has_dispersion(self, solution: Solution) -> bool:
        position = self.density.dispersion.position
        if position is None or self.density.family.counts or self._estimates_a_power(solution):
            return False
        return bool(solution.free[position])

    def expected_errors(self, solution: Solution) -> Floats:
        """The Hessian in β is linear in y, so its expectation is the Hessian at y = μ̂."""
        family, size = self.density.family, self.density.predictor.size
        if _CANONICAL.get(family.name) == self.density.link.name or self._estimates_a_power(
            solution
        ):
            return solution.se
        columns, x = solution.likelihood.store.columns, solution.x
        means = np.where(
            columns[WEIGHT] > 0, solution.model.response.mean(solution), columns[RESPONSE]
        )
        held = replace(solution, fixed=solution.region.fixed.holding(x, np.arange(len(x)) >= size))
        expected = completed(held, solution.likelihood.replace({RESPONSE: means}), x)
        return np.r_[
            np.full(size, np.nan) if expected is None else expected.se[:size], solution.se[size:]
        ]

    def misfit(self, solution: Solution, deviance: bool) -> Floats:
        weights, model = solution.likelihood.store.columns[WEIGHT], solution.model
        if self.density.family.name == "gaussian" and self.has_dispersion(solution):
            return weights  # only their sum is used, and at the estimate of σ² that is the same
        assert isinstance(model, Regression)
        return weights * np.where(
            weights > 0, model.by_case(solution, _misfit)[:, int(deviance)], 0.0
        )
