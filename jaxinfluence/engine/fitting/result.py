"""The fitted model that users hold."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats, random_stream, read_only
from jaxinfluence.engine.fitting.checks import require_same_function
from jaxinfluence.engine.fitting.groups import by_row
from jaxinfluence.engine.fitting.sandwich import robust_cov
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.inputs import whole_number
from jaxinfluence.errors import InputError, listing
from jaxinfluence.typing import Parameters, PerCase, PyTree

_NOTABLE = 0.1  # a relative difference in a standard error; it takes a p-value of 0.05 to 0.075


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A strict maximum of a likelihood, with the data as they were. Immutable.

    Made by `fit`, `fit_cases`, `fit_latent` and the functions of `ji.models`. It pickles if the
    user's functions do.
    """

    _solution: Solution

    @property
    def theta(self) -> PyTree:
        """θ̂, in the structure of the start, as NumPy float64."""
        return self._solution.layout.unflatten(read_only(self._solution.theta))

    @property
    def params(self) -> pd.Series:
        """θ̂ by flat name."""
        return pd.Series(
            self._solution.theta, self._solution.layout.names, name="estimate", copy=True
        )

    @property
    def se(self) -> pd.Series:
        """Standard errors from the observed information, by flat name. `summary` has the tests."""
        return pd.Series(self._solution.se, self._solution.layout.names, name="se", copy=True)

    @property
    def held(self) -> tuple[str, ...]:
        """Flat names of the parameters that are fixed, or held on a bound.

        Derivatives treat them as constants: their `se` is NaN, and their rows of `cov`, `hessian`
        and Δ are zero. A refit may free one that a bound holds.
        """
        return tuple(self._solution.layout.names[i] for i in np.flatnonzero(~self._solution.free))

    @property
    def loglik(self) -> float:
        """L(θ̂), including any log-prior."""
        return self._solution.maximum.value

    @property
    def hessian(self) -> Floats:
        """The observed Hessian L̈ at θ̂, p × p, in flat order."""
        return read_only(self._solution.hessian)

    @property
    def cov(self) -> Floats:
        """(−L̈)⁻¹, p × p, in flat order."""
        return read_only(self._solution.spread @ self._solution.spread.T)

    @property
    def labels(self) -> pd.Index:
        """The cases' labels; for `fit`, those of ω's entries; for `fit_latent`, the groups'."""
        return self._solution.labels.copy()

    def summary(
        self,
        of: Parameters | None = None,
        *,
        cov: str | None = None,
        cluster: PerCase | list[PerCase] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The Wald tests, by flat name.

        The columns are `estimate`, `se`, `statistic`, `df`, `p_value`, `low` and `high`.
        Below, n counts the cases, k the coefficients of the mean (for your own likelihood, the free
        parameters) and G the clusters. `df` is infinite for a normal reference. A held parameter
        has no test. The jackknife costs one `ji.deletion`, and the others a pass over the data.

        Args:
            of: The parameters to test. By default all.
            cov: `"model"` is what R's `summary` prints for a linear model or a GLM: the expected
                information, and with a dispersion Pearson's estimate and t on n − k. With an
                estimated λ, and for any other fit, it is `cov` and the normal. `"quasi"` is a
                Poisson or binomial model's times Pearson's dispersion, with t on n − k. `"robust"`
                is the sandwich of `robust_cov`, with the normal. `"HC1"` is that times n/(n − k)
                with t on n − k, or times G/(G − 1)·(n − 1)/(n − k) with t on G − 1. `"jackknife"`
                is (G − 1)/G·Σ (θ̂₍g₎ − θ̂)² over exact refits, with t on G − 1. By default it is
                `"model"`, unless the fit's weights or its statsmodels result chose another.
            cluster: A column's name or an array with one entry a case, or a list of two for two-way
                clustering. With no `cov`, it implies `"robust"`.
            alpha: The intervals cover 1 − alpha.

        Raises:
            InputError: There is one cluster, no residual degree of freedom, a two-way variance that
                is not positive, or a refit of the jackknife that fails.

        Examples:
            >>> fit = ji.models.linear("volume ~ diameter + height", ji.datasets.load("trees"))
            >>> fit.summary("height")[["se", "df", "p_value"]].round(4).to_dict("records")
            [{'se': 0.1302, 'df': 28.0, 'p_value': 0.0145}]
        """
        # The jackknife needs refits, which are built on this package.
        from jaxinfluence.engine.inference import summarise

        return summarise(solution_of(self), of, cov, cluster, alpha)

    def _note_on_errors(self) -> str:
        """A line for the printed fit, if `summary` tests by other standard errors than `se`."""
        solution, kind = self._solution, self._solution.model.covariance.kind
        if kind != "model":
            return f'\nThese standard errors are model-based. `summary()` tests by cov="{kind}".'
        if solution.model.family is None:
            return ""
        with contextlib.suppress(InputError):
            ratios = (self.summary()["se"] / self.se).dropna().to_numpy()
            if len(ratios) and abs(ratio := ratios[np.argmax(np.abs(ratios - 1))] - 1) > _NOTABLE:
                return (
                    "\nThese standard errors are by maximum likelihood. Those of `summary()`, "
                    f"which tests as R does, are up to {abs(ratio):.0%} "
                    f"{'larger' if ratio > 0 else 'smaller'}."
                )
        return ""

    def robust_cov(self, groups: PerCase | None = None) -> Floats:
        """The sandwich L̈⁻¹(Σ UUᵀ)L̈⁻¹, p × p, in flat order, with no small-sample factor.

        U is a case's score times its weight, or the sum of those over a cluster, as in R's
        `sandwich`: a weight of 2 is one case that counts double, not two cases, unless the weights
        are frequencies. L̈ is the observed Hessian, with any log-prior's. It
        needs case weights, and costs one pass over the data. It warns of a parameter whose variance
        rests on one case or cluster.

        Args:
            groups: A column's name, or an array with one entry a case. By default each case is
                its own cluster.
        """
        return read_only(robust_cov(solution_of(self), groups))

    @property
    def latent(self) -> pd.DataFrame:
        """For `fit_latent`, the mode of each group's u at θ̂, in the columns `u[0]`, `u[1]`, …"""
        if (latent := self._solution.model.latent) is None:
            raise InputError("This fit has no latent variables. They come from ji.fit_latent.")
        modes = latent.modes(solution_of(self))
        return pd.DataFrame(modes, self.labels, [f"u[{j}]" for j in range(modes.shape[1])])

    @property
    def points(self) -> int | None:
        """For `fit_latent`, the quadrature's nodes on each axis of u. Otherwise None."""
        latent = self._solution.model.latent
        return None if latent is None else latent.points

    def fitted(self) -> pd.Series:
        """Each case's fitted mean, for a fit with `response=`, or from `ji.models` or its `build`.

        Under `boxcox(y)` it is the back-transformed mean, a median of y. For ARIMA it is the
        one-step prediction.
        """
        means = self._solution.model.response.mean(solution_of(self))
        return pd.Series(means, by_row(self._solution).labels.copy(), name="fitted")

    def simulate(self, seed: int = 0) -> pd.Series:
        """A response drawn at θ̂, for a fit with `response=`, or from `ji.models` or its `build`."""
        rng = random_stream(whole_number(seed, "seed", 0))
        response = self._solution.model.response
        drawn = response.simulate(solution_of(self), rng)[str(response.name)]
        return pd.Series(drawn, by_row(self._solution).labels.copy(), name="simulated")

    def quantile_residuals(self, seed: int = 0) -> pd.Series:
        """Φ⁻¹(Fᵢ(yᵢ)), standard normal if the model holds (Dunn and Smyth 1996).

        Fᵢ is case i's fitted distribution function, for a fit with `response=`. For a count it is
        drawn evenly between Fᵢ(yᵢ − 1) and Fᵢ(yᵢ), and `seed` fixes that. It costs two integrals
        a case.
        """
        rng = random_stream(whole_number(seed, "seed", 0), 1)
        scores = self._solution.model.response.quantile_residuals(solution_of(self), rng)
        return pd.Series(scores, self.labels, name="quantile residual")

    def to_frame(self) -> pd.DataFrame:
        """Estimates and standard errors by flat name."""
        return pd.concat([self.params, self.se], axis=1)

    def __repr__(self) -> str:
        solution = self._solution
        table = self.to_frame() if solution.has_metric else self.params.to_frame()
        size = (
            solution.likelihood.cases if solution.likelihood.terms.by_row else len(solution.labels)
        )
        rows = by_row(solution)
        cases = "cases" if rows is solution else f"groups of {len(rows.labels):,} rows in all"
        return (
            f"Fit of a {solution.model.description}: {size:,} {cases}, log-likelihood "
            f"{self.loglik:.8g}\n{table.to_string(max_rows=20, float_format='{:.6g}'.format)}"
            + (f"\nHeld constant: {listing(self.held)}" if self.held else "")
            + self._note_on_errors()
        )


def solution_of(fit: Any, role: str = "fit") -> Solution:
    """A `Fit`'s solution, after checking that nothing that it reads without a copy has changed."""
    if not isinstance(fit, Fit):
        foreign = type(fit).__module__.startswith("statsmodels")
        cure = " Convert it with ji.models.from_statsmodels." if foreign else ""
        raise InputError(
            f"{role} must be a Fit from ji.fit, ji.fit_cases or ji.models, not "
            f"{type(fit).__name__}.{cure}"
        )
    store = fit._solution.likelihood.store
    if store.streamed:
        with fit._solution.together():
            store.check_unchanged()
    require_same_function(fit._solution)
    return fit._solution
