"""Wald tests: each kind of standard error, with its degrees of freedom.

n counts the cases that have weight, k the free coefficients of the mean, and G the clusters.

    kind       variance                                                   reference
    model      the information's inverse; for a GLM the expected one,     t on n − k with such a
               times χ²/(n − k) if a dispersion is estimated              dispersion, else normal
    quasi      that, times χ²/(n − k) though the family has none          t on n − k
    robust     the sandwich                                               normal
    HC1        it times n/(n − k), or G/(G − 1)·(n − 1)/(n − k)           t on n − k, or G − 1
    jackknife  see that module                                            t on G − 1

Two-way clustering adds the variances by each factor, and takes away that by their intersection
(Cameron, Gelbach and Miller 2011). Its G is the smaller of the two.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.fitting import (
    Covariance,
    Solution,
    independent_units,
    sandwich_errors,
    vanishing,
)
from jaxinfluence.engine.inference.choice import choose_covariance
from jaxinfluence.engine.inference.jackknife import jackknife
from jaxinfluence.engine.inputs import proportion
from jaxinfluence.errors import InputError, listing, warn


def signed(solution: Solution) -> Bools:
    """The parameters whose bounds let them be negative. The others are not tested against zero."""
    return solution.bounds.low < 0


@dataclass(frozen=True, eq=False)
class Wald:
    """The tests of one fit or refit.

    Attributes:
        theta: The estimates, (p,).
        se: Their standard errors; NaN where there is none, or it was not needed.
        df: Of the t distribution; infinite for the normal.
        obstacle: Why there is no test at all, if so.
        negative: The parameters whose two-way variance is not positive.
    """

    theta: Floats
    se: Floats
    df: float
    obstacle: str = ""
    negative: tuple[int, ...] = ()

    def critical(self, alpha: float) -> float:
        """The multiple of a standard error at which the two-sided test rejects."""
        from scipy.special import stdtrit

        return -float(stdtrit(self.df, alpha / 2))

    def significant(self, alpha: float) -> Bools:
        return np.abs(self.theta) > self.critical(alpha) * self.se

    def columns(self, chosen: Ints, alpha: float) -> dict[str, Floats]:
        """Those of `Fit.summary`."""
        from scipy.special import stdtr

        theta, se = self.theta[chosen], self.se[chosen]
        with np.errstate(all="ignore"):
            statistic, radius = theta / se, self.critical(alpha) * se
        return {
            "estimate": theta,
            "se": se,
            "statistic": statistic,
            "df": np.full(len(chosen), self.df),
            "p_value": 2 * stdtr(self.df, -np.abs(statistic)),
            "low": theta - radius,
            "high": theta + radius,
        }

    def untestable(self, solution: Solution, covariance: Covariance, chosen: Ints) -> str:
        """Why some of the chosen parameters that are free have no test; empty if all have one.

        It raises an `InputError` if none has, or if a variance is not positive.
        """
        free, names = chosen[solution.free[chosen]], solution.layout.names
        if self.obstacle:
            raise InputError(self.obstacle)
        if negative := [names[i] for i in np.intersect1d(np.array(self.negative, int), free)]:
            raise InputError(
                f"The two-way variance of {listing(negative)} is not positive, as can happen when "
                "a factor has few clusters. Cluster by one factor, or name other parameters in "
                "`of`."
            )
        if not covariance.robust or not len(lost := free[np.isnan(self.se[free])]):
            return ""
        reason = vanishing(solution, lost)
        if covariance.kind == "jackknife":
            reason = (
                f"The jackknife has no standard error for {listing([names[i] for i in lost])}, "
                "which some deletion leaves unidentified. Name other parameters in `of`."
            )
        if len(lost) == len(free):
            raise InputError(reason)
        return reason


def _counts(solution: Solution, covariance: Covariance) -> tuple[float, int]:
    """n and k."""
    store, conventions = solution.likelihood.store, covariance.conventions
    present, copies = store.columns[solution.deleting.column] > 0, covariance.frequencies
    own = np.count_nonzero(present) if copies is None or conventions.rows else copies @ present
    counted = None if conventions.every_parameter else solution.model.coefficients
    free = solution.free if counted is None else solution.free[counted]
    return float(store.total(own)) + conventions.idle_rows, int(np.count_nonzero(free))


def _model_based(solution: Solution, covariance: Covariance, spare: float) -> tuple[Floats, bool]:
    """The standard errors, and whether a dispersion was estimated on `spare` degrees of freedom."""
    model, conventions = solution.model, covariance.conventions
    se, scale, estimated = solution.se, conventions.scale, False
    if (family := model.family) is not None:
        se = se if conventions.observed else family.expected_errors(solution)
        if estimated := covariance.kind == "quasi" or family.has_dispersion(solution):
            scale = family.misfit(solution, conventions.deviance).sum() / np.float64(spare)
    if (weights := model.sampling_weights) is not None and not estimated:
        # They have the mean 1 in the fit, and so must in a refit.
        store = solution.likelihood.store
        own = weights[store.columns[solution.deleting.column] > 0]
        scale *= store.total(own.sum()) / store.total(len(own))
    scaled = slice(None) if family is None else model.coefficients
    se = np.array(se)
    se[scaled] *= np.sqrt(scale)
    return se, estimated


def _robust(
    solution: Solution, covariance: Covariance, needed: Ints | None, n: float, k: int
) -> Floats | str:
    """Each variance over the model-based one, (p,), or else why there is none."""
    ratios = np.zeros(len(solution.x))
    for sign, way in covariance.ways():
        if (units := independent_units(solution, way)) < 2:
            return "A robust standard error needs at least two clusters."
        if covariance.kind == "jackknife":
            chosen = np.arange(len(ratios)) if needed is None else needed
            if isinstance(found := jackknife(solution, way, chosen), str):
                return found
            own = np.full(len(ratios), np.nan)
            own[chosen] = found
        else:
            own = (sandwich_errors(solution, way, needed) / solution.se) ** 2
        if covariance.kind == "HC1":
            own *= (n if way.clusters is None else (n - 1) * units / (units - 1)) / np.float64(
                n - k
            )
        ratios += sign * own
    return ratios


@np.errstate(all="ignore")
def wald_test(solution: Solution, covariance: Covariance, needed: Ints | None = None) -> Wald:
    """The tests of a fit or a refit. Standard errors that are not `needed` may be left as NaN."""
    (n, k), kind, theta = _counts(solution, covariance), covariance.kind, solution.theta
    unknown, negative = np.full(len(theta), np.nan), np.empty(0, int)
    if covariance.robust:
        if isinstance(ratios := _robust(solution, covariance, needed, n, k), str):
            return Wald(theta, unknown, np.nan, ratios)
        negative = np.flatnonzero(ratios <= 0)
        se, is_student = (
            solution.se * np.sqrt(np.where(ratios > 0, ratios, np.nan)),
            kind != "robust",
        )
    else:
        se, is_student = _model_based(solution, covariance, n - k)
    df = n - 1 if kind == "jackknife" and not covariance.conventions.unshrunk else n - k
    if covariance.clusters is not None and not covariance.conventions.residual_df:
        df = min(independent_units(solution, way) for _, way in covariance.ways()[:2]) - 1
    if (student := covariance.conventions.student) is None:
        student = is_student
    if n <= k and (kind == "HC1" or (is_student and not covariance.robust) or (student and df < 1)):
        obstacle = (
            f"There are no residual degrees of freedom: {n:,.0f} cases, for {k:,} coefficients. "
            "Drop some terms."
        )
        return Wald(theta, unknown, np.nan, obstacle)
    return Wald(theta, se, float(df) if student else np.inf, negative=tuple(negative.tolist()))


def summarise(solution: Solution, of: Any, cov: Any, cluster: Any, alpha: float) -> pd.DataFrame:
    """The table of `Fit.summary`."""
    with solution.together():
        solution.require_metric()
        chosen, alpha = solution.layout.select(of), proportion(alpha, "alpha")
        covariance = choose_covariance(solution, cov, cluster)
        test = wald_test(solution, covariance, chosen)
        if reason := test.untestable(solution, covariance, chosen):
            warn(reason)
    return pd.DataFrame(test.columns(chosen, alpha), [solution.layout.names[i] for i in chosen])
