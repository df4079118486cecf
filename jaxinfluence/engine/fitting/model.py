"""What a fit knows beyond its likelihood."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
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


@dataclass(frozen=True, eq=False)
class Covariance:
    """Which standard errors judge significance: the model's, or the sandwich's.

    Attributes:
        clusters: Each case's cluster, numbered from 0; None if each case is its own.
        name: What the clusters are called, if anything.
    """

    robust: bool = False
    clusters: Ints | None = None
    name: str = ""

    @property
    def kind(self) -> str:
        return "robust" if self.robust else "model"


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


class Model:
    """A user's own likelihood: it has data, perhaps, and no notion of a response.

    Attributes:
        formula: The model as the user wrote it, if by a formula.
        unit: What one label names: a "case", or a "point" of a series.
        screened_parameters: Those in which the report looks for curvature; None for all.
        supplied: Functions that stand for `fitted`, `fitted_sd`, `simulate` and
            `quantile_residuals`, by name.
        distribution: What follows from the density, if `response=` declared it whole.
        response: The input that holds the response.
        trials: The input that holds what a count is out of.
        precision: The input that divides each case's dispersion.
        shocks: The input that is added to a time series' innovations.
        steps: The input whose running sum is added to a time series.
        differencing: The polynomial in the lag that is applied to a series before it is modelled.
        covariance: What `cov=None` means.
        latent: The latent vectors, if the cases are groups of rows that share one.
    """

    description = "user-written likelihood"
    formula = ""
    unit = "case"
    screened_parameters: str | None = None
    can_simulate = False
    supplied: Mapping[str, Callable[..., Any]] = MappingProxyType({})
    distribution: Distribution | None = None
    response: str | None = None
    trials: str | None = None
    precision: str | None = None
    shocks: str | None = None
    steps: str | None = None
    differencing: tuple[float, ...] = (1.0,)
    covariance = Covariance()
    latent: Latent | None = None
    extra_schemes: Sequence[Any] = ()

    def __init__(self, data: Dataset) -> None:
        self.data = data

    def default_scheme(self) -> Any:
        """The scheme that `scheme=None` means; None for case weights or the user's ω."""
        return None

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
            if name in self.data.numbers and name != self.response
        ]

    def misfit(self, solution: "Solution") -> str | None:
        """A warning that the model fails a test of its own, for the report to open with."""
        return None

    def expose(self, likelihood: Likelihood, columns: Collection[str]) -> Likelihood:
        """The same likelihood, with these columns of the data among its inputs."""
        return likelihood

    def review(self, outcome: Maximum | Failure) -> Maximum | Failure:
        """The outcome of the first fit, with what the model knows that the engine does not."""
        return outcome

    def fresh_starts(self, likelihood: Likelihood, bounds: Bounds) -> list[Floats]:
        """Starts found anew for changed data, where the old one may lie on the wrong slope."""
        return []

    def fitted(self, solution: "Solution") -> Floats:
        return self._supplied("fitted", "fitted means")(solution)

    def fitted_sd(self, solution: "Solution") -> Floats:
        return self._supplied("fitted_sd", "fitted standard deviations")(solution)

    def simulate(self, solution: "Solution", rng: np.random.Generator) -> dict[str, Floats]:
        """New values for the input `response`, and for any that go with it, drawn at θ̂."""
        return self._supplied("simulate", "simulator")(solution, rng)

    def residual_count(self, solution: "Solution") -> int:
        """For a series, how many points the likelihood describes rather than takes as given."""
        raise NotImplementedError

    def effects(self, solution: "Solution") -> dict[str, tuple[Floats, Floats]]:
        """For a series, a rough size and likelihood ratio for an effect at each point, in each of
        the inputs `response`, `shocks` and `steps`. They are NaN where there can be none."""
        raise NotImplementedError

    def quantile_residuals(self, solution: "Solution", rng: np.random.Generator) -> Floats:
        if "quantile_residuals" not in self.supplied:
            raise InputError(
                f"This {self.description} has no quantile residuals. They need a fit from "
                'ji.fit_cases(..., response="y").'
            )
        return self.supplied["quantile_residuals"](solution, rng)

    def _supplied(self, name: str, what: str) -> Callable[..., Any]:
        if name not in self.supplied:
            raise InputError(
                f"This {self.description} has no {what}: ji.models.build adds yours, and "
                'ji.fit_cases(..., response="y") derives them from the density. '
                "ji.envelope also takes your own simulate(key, theta, data)."
            )
        return self.supplied[name]
