"""A maximisation problem, and the same with its maximum: the engine's view of a fit."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import EPS, Bools, Floats, Ints, norm
from jaxinfluence.engine.fitting.coordinates import Coordinates
from jaxinfluence.engine.inputs import Dataset, Layout
from jaxinfluence.engine.likelihood import WEIGHT, Likelihood
from jaxinfluence.engine.optimise import (
    Arrow,
    Bounds,
    Cone,
    Face,
    Failure,
    Information,
    Levels,
    Linearisation,
    Maximum,
    Names,
    Products,
    Region,
)
from jaxinfluence.engine.response import Distribution
from jaxinfluence.errors import InfluenceError, InputError, listing

MATRIX_FREE_ABOVE = 2_000  # parameters
_FACTOR_WORK = 5e11  # about half a minute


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


@dataclass(frozen=True)
class Deleting:
    """A zero in this input deletes a case. Unless it is a weight, only 0 and 1 have meaning.

    `additive` is false where L is known not to be linear in the weights, as REML's is not.
    `whole` is the user's word that their own ω carries all of each case's data.
    """

    column: str = WEIGHT
    is_weight: bool = True
    additive: bool = True
    whole: bool = False

    def obstacle(self, solution: "Solution") -> str | None:
        """Why a zero there is no deletion after all."""
        return None

    def term_only(self, solution: "Solution") -> bool:
        """Whether a zero there removes a case's term while other terms still read its data."""
        return False


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """`likelihood`, `bounds` and `start` are in the engine's coordinates; `layout` is θ's.

    `omega` is the layout of the user's own ω, if the likelihood has one. `known` holds what has
    been learnt of the likelihood's form, and is shared with every refit. `levels` is a large
    block of x of which no term reads two entries.
    """

    likelihood: Likelihood
    layout: Layout
    bounds: Bounds
    start: Floats
    labels: pd.Index
    model: Model
    coordinates: Coordinates = field(default_factory=Coordinates)
    omega: Layout | None = None
    deleting: Deleting = field(default_factory=Deleting)
    fixed: Face | None = None
    cone: Cone | None = None
    levels: Levels | None = None

    @functools.cached_property
    def region(self) -> Region:
        fixed = self.fixed or Face(self.start, np.empty(0, int))
        return Region(self.bounds, fixed, self.start, self.names, self.cone, self.levels)

    known: dict[str, Any] = field(default_factory=dict)

    def starts(self, likelihood: Likelihood, near: Floats) -> Iterator[Floats]:
        """Where to begin a refit: nearby, and failing that where a new fit would."""
        yield near
        yield self.start
        yield from self.model.fresh_starts(likelihood, self.bounds)

    def error(self, failure: Failure) -> InfluenceError:
        if failure.x is None:
            return failure.error()
        return failure.error(self.layout.unflatten(self.coordinates.values(failure.x[None])[0]))

    @property
    def names(self) -> Names:
        return Names(
            self.layout.names, None if self.coordinates.identity else self.coordinates.jacobian
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution(Problem):
    maximum: Maximum

    @property
    def x(self) -> Floats:
        return self.maximum.x

    @functools.cached_property
    def free(self) -> Bools:
        """Which parameters are neither fixed nor held by a bound."""
        return ~np.isin(np.arange(len(self.x)), self.region.face_at(self.x).held)

    @functools.cached_property
    def inwards(self) -> Floats | None:
        """A small step inside the bounds that hold some parameters, if any do."""
        if not self.region.pinned(self.x).any():
            return None
        with np.errstate(all="ignore"):
            return self.region.inwards(self.likelihood, self.x)[0] - self.x

    def moving(self, chosen: Ints) -> Ints:
        """Those of the chosen parameters that are free, of which there must be one."""
        if not self.free[chosen].any():
            cure = (
                "Name another parameter, or fit again without `fixed`."
                if np.isin(chosen, self.region.fixed.held).all()
                else "ji.deletion shows whether a refit frees it."
            )
            raise InputError(
                f"{listing([self.layout.names[i] for i in chosen])} is held constant in this fit, "
                f"so no small change can move it. {cure}"
            )
        return chosen[self.free[chosen]]

    @functools.cached_property
    def theta(self) -> Floats:
        return self.coordinates.values(self.x[None])[0]

    @property
    def information(self) -> Information:
        return self.require_dense()

    def require_dense(self) -> Information:
        return self.factors.dense

    @property
    def arrow(self) -> Arrow | None:
        return found if isinstance(found := self.maximum.information, Arrow) else None

    def work_along(self, count: int) -> float:
        """Of a pass over the data along so many parameters, and of factorising what that gives."""
        return float(count) ** 2 * (self.likelihood.cases + 10 * len(self.x))

    @property
    def dense_work(self) -> float:
        return self.work_along(len(self.x))

    @property
    def factors(self) -> Information | Arrow:
        """The information in the form that the fit found, which may have no p × p matrix."""
        if self.maximum.information is None:
            raise InputError(
                f"This needs the p × p information, but the fit of {self.layout.size:,} parameters "
                "is matrix-free: it gives the estimates, and c_max, l_max and curvature(l) from "
                'ji.local_influence. method="newton" fits with the dense matrix.'
            )
        return self.maximum.information

    @functools.cached_property
    def tolerance(self) -> float:
        """The distance, in standard errors, within which a refit has converged."""
        rounding = 8 * EPS * norm(self.factors.magnitude(self.x))
        floor = 0.0 if self.likelihood.expensive else 4 * self.maximum.floor
        return 1e-10 * self.maximum.unit + rounding + floor

    @functools.cached_property
    def spread(self) -> Floats:
        """S, such that the covariance of the user's θ is SSᵀ."""
        whitener = self.information.whitener
        with np.errstate(all="ignore"):
            if self.coordinates.identity:
                return whitener
            return np.where(self.free[:, None], self.coordinates.jacobian(self.x) @ whitener, 0.0)

    @functools.cached_property
    def se(self) -> Floats:
        se = self.arrow.se if self.arrow else [norm(row) for row in self.spread]
        return np.where(self.free, se, np.nan)

    def response_to(self, position: int) -> Floats:
        """A⁻¹·∂θⱼ/∂x: a push on the score moves θ̂ⱼ by its product with this."""
        return self.factors.solve(self.coordinates.rows(self.x, np.array([position]))[0])

    @functools.cached_property
    def inverse_jacobian(self) -> Floats:
        """∂x/∂θ, the basis along which derivatives are on the user's scale."""
        self.require_representable(np.arange(self.layout.size))
        return inverse(self.coordinates.jacobian(self.x)) * self.free

    def require_representable(self, chosen: Ints) -> None:
        bad = [i for i in chosen if self.free[i] and not 0 < self.se[i] < np.inf]
        if bad:
            raise InputError(
                f"{listing([self.layout.names[i] for i in bad])} cannot be held in float64 on the "
                "data's own scale. Divide the transformed variable by its mean, and fit again."
            )

    @functools.cached_property
    def linearisation(self) -> Linearisation:
        return self.maximum.information or Products(self.likelihood, self.x, free=self.free)

    def metric_factor(self, chosen: Ints) -> Floats | None:
        chosen = chosen[self.free[chosen]]
        work = self.work_along(len(chosen))
        if self.arrow and len(chosen) > MATRIX_FREE_ABOVE and work > _FACTOR_WORK:
            return None
        if self.arrow or self.coordinates.identity or len(chosen) == np.count_nonzero(self.free):
            return self.linearisation.metric_factor(chosen, None)
        self.require_representable(chosen)
        return self.linearisation.metric_factor(chosen, self.coordinates.jacobian(self.x))


def inverse(jacobian: Floats) -> Floats:
    """The inverse of ∂θ/∂x, whose rows may differ by many orders of magnitude."""
    scale = np.max(np.abs(jacobian), axis=1)
    return np.linalg.inv(jacobian / scale[:, None]) / scale
