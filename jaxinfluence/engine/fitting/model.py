"""What a fit knows beyond its likelihood."""

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, Protocol

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting.covariance import Covariance
from jaxinfluence.engine.inputs import Dataset
from jaxinfluence.engine.likelihood import Likelihood
from jaxinfluence.engine.optimise import (
    Bounds,
    Failure,
    Maximum,
)
from jaxinfluence.engine.response import Distribution
from jaxinfluence.errors import InputError

if TYPE_CHECKING:
    from jaxinfluence.engine.fitting.solution import Solution


class ExponentialFamily(Protocol):
    """What a GLM's conventional standard errors need, for the fit or any refit."""

    @property
    def counts(self) -> bool:
        """Whether the response is a count."""

    @property
    def may_be_quasi(self) -> bool:
        """Whether it is one whose variance follows from its mean alone."""

    def has_dispersion(self, solution: "Solution") -> bool:
        """Whether a dispersion is estimated, which Pearson's χ² then estimates in a test."""

    def expected_errors(self, solution: "Solution") -> Floats:
        """The standard errors, (p,), with the coefficients' from the expected information."""

    def misfit(self, solution: "Solution", deviance: bool) -> Floats:
        """Each case's term of Pearson's χ², or of the deviance, at the fit's dispersion."""


class Quadrature(Protocol):
    """The first fit's checks of its integrals, for a refit that has moved far from it."""

    def finer(self, likelihood: Likelihood, outcome: "Solution | Failure") -> Likelihood | None:
        """The likelihood by a finer rule, if a search that ended so should be repeated with one."""

    def review(self, refit: "Solution") -> "Solution | Failure":
        """The refit, unless its integrals are much less accurate than the first fit's."""

    def shortfall(self, likelihood: Likelihood, x: Floats) -> float:
        """What the finest rule would add to L(x), if that is enough to matter; otherwise 0."""


@dataclass(frozen=True, eq=False)
class Latent:
    """A normal u for each group, integrated out with so many points on each axis.

    Attributes:
        codes: Each row's group, numbered from 0.
        modes: Gives each group's mode, (groups, dims).
    """

    codes: Ints
    dims: int
    points: int
    modes: Callable[["Solution"], Floats]
    quadrature: Quadrature

    def wanted_by(self, function: Callable[..., Any], others: int) -> bool:
        """Whether a user's function needs u besides so many other arguments."""
        try:
            inspect.signature(function).bind(*range(others))
        except TypeError:
            return True
        return False

    def drawn(self, solution: "Solution", rng: np.random.Generator) -> Floats:
        """A new u for each group, repeated over its rows: (dims, rows)."""
        u = rng.normal(size=(self.codes.max() + 1, self.dims))[self.codes].T
        return u if solution.cone is None else solution.cone.root(solution.x) @ u


def _lacking(solution: "Solution", what: str) -> InputError:
    return InputError(
        f"This {solution.model.description} has no {what}: ji.models.build adds yours, and "
        'ji.fit_cases(..., response="y") derives them from the density. '
        "ji.envelope also takes your own simulate(key, theta, data)."
    )


def _no_mean(solution: "Solution") -> NoReturn:
    raise _lacking(solution, "fitted means")


def _no_sd(solution: "Solution") -> NoReturn:
    raise _lacking(solution, "fitted standard deviations")


def _no_simulator(solution: "Solution", rng: np.random.Generator) -> NoReturn:
    raise _lacking(solution, "simulator")


def _no_residuals(solution: "Solution", rng: np.random.Generator) -> NoReturn:
    raise InputError(
        f"This {solution.model.description} has no quantile residuals. They need a fit from "
        'ji.fit_cases(..., response="y").'
    )


@dataclass(frozen=True, eq=False)
class ResponseModel:
    """What is known of the response's distribution. By default, nothing.

    Each function takes the fit or any refit. One that is left out raises an `InputError`.

    Attributes:
        name: The input that holds the response.
        mean: Each case's fitted mean.
        sd: Each case's fitted standard deviation.
        simulate: New values for the input `name`, and for any that go with it, drawn at θ̂.
        quantile_residuals: Φ⁻¹(Fᵢ(yᵢ)), randomised for a count.
        distribution: The density's integrals, if `response=` declared it whole.
        exact_moments: Whether `mean` and `sd` are our own closed forms for this likelihood.
        trials: The input that holds what a count is out of.
        precision: The input that divides each case's dispersion.
    """

    name: str | None = None
    mean: Callable[["Solution"], Floats] = _no_mean
    sd: Callable[["Solution"], Floats] = _no_sd
    simulate: Callable[["Solution", np.random.Generator], dict[str, Floats]] = _no_simulator
    quantile_residuals: Callable[["Solution", np.random.Generator], Floats] = _no_residuals
    distribution: Distribution | None = None
    exact_moments: bool = False
    trials: str | None = None
    precision: str | None = None

    @property
    def can_simulate(self) -> bool:
        return self.simulate is not _no_simulator


class TimeSeries(Protocol):
    """What the diagnostics need of a model whose cases are the points of one series.

    Attributes:
        observations: The input that holds the series.
        shocks: The input that is added to its innovations.
        steps: The input whose running sum is added to it.
        differencing: The polynomial in the lag that is applied to it before it is modelled.
        variance: The name of the parameter that is the innovations' variance.
    """

    observations: str
    shocks: str
    steps: str
    differencing: tuple[float, ...]
    variance: str

    def residual_count(self, solution: "Solution") -> int:
        """How many points the likelihood describes rather than takes as given."""

    def effects(self, solution: "Solution") -> dict[str, tuple[Floats, Floats]]:
        """A rough size and likelihood ratio for an effect at each point, in each of the inputs
        `observations`, `shocks` and `steps`. They are NaN where there can be none."""

    def misfit(self, solution: "Solution") -> str | None:
        """A warning that the residuals are autocorrelated, for the report to open with."""


class Model:
    """A user's own likelihood: it has data, perhaps, and no notion of a response.

    Attributes:
        formula: The model as the user wrote it, if by a formula.
        covariance: What `cov=None` means.
        coefficients: The positions in θ of the mean's coefficients; None if they are not known.
        family: What a GLM's standard errors need.
        sampling_weights: The cases' weights, if only their ratios have meaning.
        uncalibrated: Why the model's own simulations cannot judge its data, and what would help.
        response: What is known of the response.
        series: The time series, if the cases are its points.
        latent: The latent vectors, if the cases are groups of rows that share one.
        extra_schemes: Those that the report screens by, besides the default.
    """

    description = "user-written likelihood"
    formula = ""
    covariance = Covariance()
    coefficients: Ints | None = None
    family: ExponentialFamily | None = None
    sampling_weights: Floats | None = None
    uncalibrated = ""
    response = ResponseModel()
    series: TimeSeries | None = None
    latent: Latent | None = None
    extra_schemes: Sequence[Any] = ()

    def __init__(self, data: Dataset) -> None:
        self.data = data

    def report_schemes(self) -> list[Any]:
        """The schemes worth showing to an analyst."""
        return [None, *self.extra_schemes]

    def reads(self, likelihood: Likelihood) -> Collection[str]:
        """The data's columns on which the likelihood depends."""
        return likelihood.terms.program.code.reads

    def covariates(self, likelihood: Likelihood) -> list[str]:
        """Those that are not the response."""
        return [
            name
            for name in self.reads(likelihood)
            if name in self.data.numbers and name != self.response.name
        ]

    def expose(self, likelihood: Likelihood, columns: Collection[str]) -> Likelihood:
        """The same likelihood, with these columns of the data among its inputs."""
        return likelihood

    def review(self, outcome: Maximum | Failure) -> Maximum | Failure:
        """The outcome of the first fit, with what the model knows that the engine does not."""
        return outcome

    def fresh_starts(self, likelihood: Likelihood, bounds: Bounds) -> list[Floats]:
        """Starts found anew for changed data, in case the old one leads to another maximum."""
        return []
