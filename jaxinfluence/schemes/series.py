"""Schemes for a time series."""

from dataclasses import dataclass

from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.sensitivity import Perturbation
from jaxinfluence.errors import InputError
from jaxinfluence.schemes.base import Scheme, edit_by_case


@dataclass(frozen=True)
class Disturbance(Scheme):
    """Adds ω to the input that the model's `TimeSeries` names in its attribute `role`."""

    description: str
    role: str

    def _perturb(self, solution: Solution, reference: Solution) -> Perturbation:
        if (series := solution.model.series) is None:
            raise InputError(
                f"The scheme of {self.description} needs a fit from ji.models.arima. For a "
                "regression, use ji.schemes.response()."
            )
        return edit_by_case(solution, getattr(series, self.role), "add", self.description)


def additive_outliers() -> Scheme:
    """yₜ + ωₜ, with ω₀ = 0: an error in recording one point (Yick 2000, ch. 6). ARIMA's default.

    Examples:
        >>> fit = ji.models.arima(ji.datasets.load("ar1_outliers")["y"], (1, 0, 0), mean=False)
        >>> local = ji.local_influence(fit, ji.schemes.additive_outliers(), of="sigma2")
        >>> print(f"{local.c_max:.2f}", local.top(2).round(2).to_dict())
        4.28 {49: 0.33, 50: 0.21}
    """
    return Disturbance("additive outliers", "observations")


def innovational_outliers() -> Scheme:
    """aₜ + ωₜ, with ω₀ = 0: a shock that the model's dynamics carry into later points.

    Examples:
        >>> fit = ji.models.arima(ji.datasets.load("ar1_outliers")["y"], (1, 0, 0), mean=False)
        >>> local = ji.local_influence(fit, ji.schemes.innovational_outliers(), of="sigma2")
        >>> local.top(2).round(2).to_dict()
        {49: 0.42, 10: 0.18}
    """
    return Disturbance("innovational outliers", "shocks")


def level_shifts() -> Scheme:
    """yₜ + ω₁ + … + ωₜ, with ω₀ = 0: each ωₜ moves every point from t on. Time is linear in n.

    Examples:
        >>> fit = ji.models.arima(ji.datasets.load("ar1_outliers")["y"], (1, 0, 0), mean=False)
        >>> local = ji.local_influence(fit, ji.schemes.level_shifts(), of="sigma2")
        >>> local.top(1).round(2).to_dict()  # the series falls back after its outliers, 49 and 50
        {51: 0.25}
    """
    return Disturbance("level shifts", "steps")
