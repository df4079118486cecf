"""Few cases whose removal reverses a conclusion."""

import math
import statistics
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import results
from jaxinfluence.diagnostics.flip_search import (
    FlipSearch,
    Step,
)
from jaxinfluence.engine.arrays import Floats, read_only
from jaxinfluence.engine.fitting import (
    Fit,
    Solution,
    at_level,
    choose_covariance,
    describe_covariance,
    solution_of,
    standard_errors,
    vanishing,
    weight_column,
)
from jaxinfluence.engine.inputs import one_of, proportion
from jaxinfluence.engine.likelihood import ROW_WEIGHT
from jaxinfluence.engine.refitting import Removal
from jaxinfluence.engine.sensitivity import wald
from jaxinfluence.errors import InputError
from jaxinfluence.schemes import bind, case_weights
from jaxinfluence.typing import PerCase


@dataclass(frozen=True, eq=False, repr=False)
class Flip:
    """The outcome of a search for cases whose removal flips a sign or a significance.

    Attributes:
        cases: Labels of the cases, most influential first. Empty if none was found, which is no
            proof that none exists. For a fit that spans processes, these are the process's own.
        achieved: Whether an exact refit without `cases` confirms the flip.
        predicted: The estimate without `cases`, to first order from the full fit.
        refit: The estimate from the exact refit without `cases`.
        refit_se: Its standard error. If nothing was achieved, these three describe the search's
            closest approach.
        estimate: The estimate with all cases.
        se: Its standard error.
        of: The parameter's flat name.
        change: `"sign"` or `"significance"`.
        alpha: The level of the two-sided Wald test.
        most: The most cases that the search could remove.
        total: The number of cases in the fit.
        cov: `"model"` or `"robust"`: the kind of `se`, `refit_se` and the intervals of `path`.
        errors: That in words, with any clusters.
    """

    cases: pd.Index
    achieved: bool
    predicted: float
    refit: float
    refit_se: float
    estimate: float
    se: float
    of: str
    change: str
    alpha: float
    most: int
    total: int
    cov: str
    errors: str
    _effects: Floats
    _path: pd.DataFrame

    @property
    def path(self) -> pd.DataFrame:
        """`estimate`, `lower` and `upper` at the search's refits, by the number removed."""
        return self._path.copy()

    @property
    def _count(self) -> int:
        """How many cases are removed, on all processes."""
        return int(self._path.index[-1]) if self.achieved else 0

    def to_frame(self) -> pd.DataFrame:
        """`effect`: the first-order change in the estimate from removing each of `cases`."""
        return pd.DataFrame({"effect": self._effects}, self.cases)

    def top(self, k: int = 5) -> pd.Series:
        """The k of `cases` with the largest first-order effect on the estimate."""
        return results.top(self._effects, self.cases, k, "effect")

    def __repr__(self) -> str:
        goal = f"the {self.change} of {self.of}"
        goal += f" at the {100 * self.alpha:g}% level" if self.change == "significance" else ""
        before = ("all cases", f"{self.estimate:.4g} (se {self.se:.3g})")
        after = f"{self.refit:.4g} (se {self.refit_se:.3g})"
        if not self.achieved:
            return results.summary(
                f"No set of up to {self.most:,} cases ({self.most / self.total:.1%}) was found "
                f"that flips {goal}.\nThe search is not exhaustive, so this is no proof that none "
                "exists.",
                before,
                ("closest refit", after),
                ("se", self.errors),
            )
        count = self._count
        return results.summary(
            f"Removing {count:,} of {self.total:,} cases ({count / self.total:.2%}) flips {goal}",
            ("cases" if count == len(self.cases) else "cases here", results.cases(self.cases)),
            before,
            ("exact refit", after),
            ("se", self.errors),
        )


def _goals(estimate: float, se: float, z: float, change: str) -> list[tuple[float, float]]:
    side = 1.0 if estimate >= 0 else -1.0
    if change == "sign":
        return [(side, 0.0)]
    # An insignificant estimate can become significant on either side; its own comes first.
    return [(side, -z)] if abs(estimate) > z * se else [(-side, z), (side, z)]


def drop_to_flip(
    fit: Fit,
    of: str,
    *,
    change: str = "sign",
    alpha: float = 0.05,
    max_share: float | None = None,
    cov: str | None = None,
    cluster: PerCase | None = None,
    level: str = "case",
) -> Flip:
    """Find few cases whose removal flips a parameter's sign, or its significance.

    Cases are ranked by the derivative, in their weights, of θ̂ⱼ or of the confidence limit
    θ̂ⱼ ± z·seⱼ (Broderick, Giordano and Meager 2020). The model is refitted part of the way and the
    rest are ranked again, so that masking does not hide a set; then needless cases are put back.
    The answer is always an exact refit, but it may not be the smallest set. Significance is the
    Wald test with a normal quantile, and each refit has its own standard error of the kind that
    `cov` names. It costs some tens of refits.

    For a fit that spans processes, every process makes the call. They exchange the ranks of the
    leading cases, and each lists in `cases` those that it holds.

    Args:
        fit: Any fit with case weights.
        of: One parameter's name.
        change: `"sign"`, or `"significance"`: lose it if the estimate has it, else gain it.
        alpha: The level of the two-sided test.
        max_share: The largest share of the cases to remove. By default a tenth, or five cases
            where that is more, but never above a third. A larger share never gives a larger set.
        cov: `"model"` for `fit.se`, or `"robust"` for the sandwich of `fit.robust_cov`. By default
            the fit's own choice, which is `"model"` unless it carries another.
        cluster: A column's name, or an array with one entry a case, by which to cluster the
            sandwich. It implies `"robust"`. What is removed is still single cases.
        level: For `ji.fit_latent`, whose cases are groups, `"row"` removes rows instead.

    Examples:
        >>> fit = ji.models.linear("seconds ~ distance + climb", ji.datasets.load("hills"))
        >>> flip = ji.drop_to_flip(fit, "climb", change="significance")
        >>> print(flip.achieved, list(flip.cases), f"{flip.estimate:.2f} to {flip.refit:.2f}")
        True [7, 33, 35] 0.66 to 0.26
    """
    solution = at_level(solution_of(fit), level)
    with solution.together():
        return _flip(solution, of, change, alpha, max_share, cov, cluster)


def _flip(
    solution: Solution,
    of: str,
    change: str,
    alpha: float,
    max_share: float | None,
    cov: str | None,
    cluster: PerCase | None,
) -> Flip:
    position = solution.layout.select_one(of)
    one_of(change, ["sign", "significance"], "change")
    z = statistics.NormalDist().inv_cdf(1 - proportion(alpha, "alpha") / 2)
    weight_column(solution, "drop_to_flip")
    removal = Removal(solution, "drop_to_flip", spanning=True, needed=np.array([position]))
    covariance = choose_covariance(solution, cov, cluster)
    if covariance.robust and removal.column == ROW_WEIGHT:
        raise InputError(
            'A group\'s score is not a sum over its rows, so level="row" has no sandwich. Pass '
            'cov="model", or remove whole groups.'
        )
    removal.warn_if_term_only()
    solution.require_representable(solution.moving(np.array([position])))
    total = int(solution.likelihood.store.total(np.count_nonzero(removal.weights)))
    most = max(total // 10, min(5, total // 3), 1)
    if max_share is not None:
        most = math.floor(proportion(max_share, "max_share") * total + 1e-9)
    estimate = float(solution.theta[position])
    if math.isnan(
        se := float(standard_errors(solution, covariance, np.array([position]))[position])
    ):
        raise InputError(vanishing(solution, np.array([position])))
    outcomes, room = [], most
    for side, width in _goals(estimate, se, z, change):
        search = FlipSearch(removal, covariance, position, side, width)
        outcomes.append((state := search.run(room), search))
        # The other side gets as far as this one went, so that no smaller `most` takes it further.
        room = min(room, len(search.visited[-1].cases)) if state.margin <= 0 else room
    flipped = [outcome for outcome in outcomes if outcome[0].margin <= 0]
    state, search = min(flipped, key=lambda found: len(found[0].cases), default=outcomes[0])
    weights = bind(case_weights(), solution)
    effects = -wald.estimate_slope(solution, weights, position)
    cases = search.pool.positions(search.by_gain(state.cases, -1) if flipped else state.cases[:0])
    return Flip(
        cases=solution.labels[cases],
        achieved=bool(flipped),
        predicted=estimate + float(np.sum(search.pool.at(effects, state.cases))),
        refit=float(state.solution.theta[position]),
        refit_se=state.se,
        estimate=estimate,
        se=se,
        of=solution.layout.names[position],
        change=change,
        alpha=alpha,
        most=most,
        total=total,
        cov=covariance.kind,
        errors=describe_covariance(solution, covariance),
        _effects=read_only(effects[cases]),
        _path=_path(
            [*(s for s in search.visited if len(s.cases) < len(state.cases)), state], position, z
        ),
    )


def _path(states: list[Step], position: int, z: float) -> pd.DataFrame:
    estimates = np.array([state.solution.theta[position] for state in states])
    reach = z * np.array([state.se for state in states])
    columns = {"estimate": estimates, "lower": estimates - reach, "upper": estimates + reach}
    return pd.DataFrame(columns, pd.Index([len(state.cases) for state in states], name="removed"))
