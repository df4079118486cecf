"""A fitted regression as the weighted least squares problem that it solves at θ̂."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence import special
from jaxinfluence.engine.arrays import Floats, Inputs
from jaxinfluence.engine.fitting import Coordinates, Fit, Solution, solution_of
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.tracing import trace
from jaxinfluence.errors import InputError
from jaxinfluence.models.glms import PRECISION, RESPONSE, TRIALS, Density, Regression
from jaxinfluence.regression.projection import Projection


def regression_of(solution: Solution, call: str) -> Regression:
    if not isinstance(solution.model, Regression):
        raise InputError(
            f"{call} needs a fit from ji.models.linear or ji.models.glm, not of a "
            f"{solution.model.description}. ji.deletion and ji.local_influence take any fit."
        )
    return solution.model


def _case(density: Density, x: Any, row: Inputs) -> Any:
    """The signed root of the information in η, the two residuals, and the mean over its sd."""
    family, mean, y = density.family, density.mean(x, row), row[RESPONSE]
    if density.response_power:
        y = special.boxcox(y / np.exp(density.log_unit or 0.0), density.response_power(x))
    phi, trials = density.unit_dispersion(x) / row.get(PRECISION, 1.0), row.get(TRIALS, 1.0)
    sd, gap = jnp.sqrt(trials) * family.fitted_sd(mean, phi), family.residual(y, mean, trials)

    def logpdf(eta: Any, y: Any) -> Any:
        return family.logpdf(y, replace(mean, eta=eta), phi, trials)

    # In an exponential family ∂²ℓ/∂η∂y is (∂μ/∂η)/V, which stays accurate where V underflows.
    root = sd * jax.jacfwd(jax.jacfwd(logpdf), 1)(mean.eta, y)
    pearson = jnp.where(gap == 0, 0.0, gap / sd)
    deviance = jnp.copysign(jnp.sqrt(jnp.maximum(family.deviance(y, mean, phi, trials), 0)), gap)
    return jnp.stack([root, pearson, deviance, mean.value / sd])


def _unscaled_coefficients(density: Density, x: Any, inputs: Inputs) -> Any:
    predictor = density.predictor
    return predictor.coefficients(x[: predictor.size], x[density.covariate_powers])


class Working:
    """Residuals and the weighted design, both divided by the root of the fit's own dispersion.

    Every λ, and the negative binomial's dispersion, is held at its estimate. Rows of no weight
    are zero throughout.

    Attributes:
        present: Which cases have weight. `count` is their number, and `size` that of β.
        increasing: +1 where the mean rises with η, and −1 where it falls.
        root: The root of each case's working weight.
        magnitude: The fitted mean on the residuals' scale, which sets their rounding error.
    """

    def __init__(self, solution: Solution, call: str) -> None:
        self.solution, self.labels, self.call = solution, solution.labels, call
        self.model = regression_of(solution, call)
        self.density, self.columns = self.model.density, solution.likelihood.store.columns
        if not solution.free[: self.density.predictor.size].all():
            raise InputError(
                f"{call} needs every coefficient estimated. Leave a fixed term out of the formula, "
                "or pass it as an offset. ji.deletion and ji.local_influence take this fit."
            )
        weights, family = self.columns[WEIGHT], self.density.family
        self.present = (weights > 0) & (self.columns.get(TRIALS, 1.0) > 0)
        if family.weights_are_precisions and np.any(weights[self.present] != 1):
            raise InputError(
                f"{call} estimates the dispersion with one case a row, so it cannot take frequency "
                "or sampling weights. Repeat the rows, or use ji.deletion or ji.changes."
            )
        cases = np.where(self.present[:, None], self.model.by_case(solution, _case), 0.0)
        root, self.pearson, self.deviance, self.magnitude = cases.T * np.sqrt(weights)
        self.increasing, self.root = np.where(root < 0, -1.0, 1.0), np.abs(root)
        covariate_powers = solution.x[self.density.covariate_powers]
        matrix = self.density.predictor.matrix(self.columns, covariate_powers)
        self.projection = Projection(matrix * self.root[:, None])
        self.count, self.size = int(self.present.sum()), self.projection.size
        self.linear = (family.name, self.density.link.name) == ("gaussian", "identity")
        self.estimates_dispersion = (
            family.weights_are_precisions
            and self.density.dispersion.position is not None
            and bool(solution.free[-1])
        )

    @classmethod
    def of(cls, fit: Fit, call: str) -> "Working":
        return cls(solution_of(fit), call)

    def require_linear(self, cure: str = "") -> "Working":
        if not self.linear:
            raise InputError(
                f"{self.call} needs a linear model, not a {self.model.description}. {cure}".strip()
            )
        return self

    def require_spare(self, spare: int, deleted: int = 0) -> None:
        """Refuse data with fewer than `spare` residual degrees of freedom."""
        if self.count - deleted < self.size + spare:
            raise InputError(
                f"{self.call} needs {self.size + spare:,} or more cases for {self.size:,} "
                f"coefficients, and has {self.count - deleted:,}."
            )

    @property
    def dispersion(self) -> float:
        """Pearson's estimate, relative to the fit's own; 1 where the dispersion is known."""
        if not self.estimates_dispersion:
            return 1.0
        return float(self.pearson @ self.pearson) / (self.count - self.size)

    @property
    def unit(self) -> float:
        """The factor from these residuals to R's weighted residuals."""
        density, x = self.density, self.solution.x
        if not density.family.weights_are_precisions:
            return 1.0
        log_scale = density.log_scale(x) if density.response_power else 0.0
        return float(np.sqrt(density.unit_dispersion(x, np)) * np.exp(log_scale))

    def sensitivity(self, any_scale: bool = False) -> Floats:
        """The p × p matrix that takes basisᵀ·(a change in the residuals) to the change in β.

        With `any_scale` each row may be off by a positive factor, which keeps the response's
        units from overflowing.
        """
        solution, coordinates = self.solution, self.solution.coordinates
        unscale = any_scale and not coordinates.linear
        if unscale:
            unscaled = functools.partial(_unscaled_coefficients, self.density)
            coordinates = Coordinates(program=trace(unscaled, len(solution.x), {}))
        jacobian = coordinates.jacobian(solution.x)[: self.size, : self.size]
        if not unscale or not np.isfinite(jacobian).all():
            solution.require_representable(np.arange(self.size))
        return self.projection.coordinates(jacobian)
