"""Few cases whose removal reverses a conclusion."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import results
from jaxinfluence.diagnostics.flip_search import (
    FlipSearch,
    Step,
)
from jaxinfluence.engine.arrays import Floats, Ints, read_only
from jaxinfluence.engine.fitting import (
    Covariance,
    Fit,
    Solution,
    in_units,
    solution_of,
    weight_column,
)
from jaxinfluence.engine.inference import choose_covariance, describe_covariance, wald_test
from jaxinfluence.engine.inputs import counted, one_of, plural, proportion
from jaxinfluence.engine.refitting import Removal
from jaxinfluence.engine.sensitivity import wald
from jaxinfluence.schemes import bind, case_weights
from jaxinfluence.typing import PerCase


@dataclass(frozen=True, eq=False, repr=False)
class Flip:
    """The outcome of a search for cases whose removal flips a sign or a significance.

    Attributes:
        cases: Labels of the cases, or of the groups, most influential first. Empty if none was
            found, which is no proof that none exists. For a fit that spans processes, these are the
            process's own.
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
        cov: The kind of `se`, `refit_se` and the intervals of `path`, as `Fit.summary` names it.
        errors: That in words, with any clusters.
        unit: What is removed, such as `"case"`, `"row"` or `"state"`.
        p_value: That of the test with all cases.
        refit_p_value: That of the exact refit's own test.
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
    unit: str = "case"
    p_value: float = math.nan
    refit_p_value: float = math.nan
    _copies: tuple[int, int] | None = None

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
        units = plural(self.unit)
        before = (f"all {units}", _estimate(self.estimate, self.se, self.p_value))
        after = _estimate(self.refit, self.refit_se, self.refit_p_value)
        if not self.achieved:
            return results.summary(
                f"No set of up to {counted(self.most, self.unit)} ({self.most / self.total:.1%}) "
                f"was found that flips {goal}.\nThe search is not exhaustive, so this is no proof "
                "that none exists.",
                before,
                ("closest refit", after),
                ("se", self.errors),
            )
        count = self._count
        return results.summary(
            f"Removing {count:,} of {self.total:,} {units} ({count / self.total:.2%}) flips {goal}",
            (units if count == len(self.cases) else f"{units} here", results.cases(self.cases)),
            self._copies and ("standing for", "{:,} of {:,} cases".format(*self._copies)),
            before,
            ("exact refit", after),
            ("se", self.errors),
        )


def _estimate(value: float, se: float, p_value: float) -> str:
    return f"{value:.4g}" if math.isnan(se) else f"{value:.4g} (se {se:.3g}, p = {p_value:.3g})"


def _goals(estimate: float, significant: bool, change: str) -> list[tuple[float, float]]:
    side = 1.0 if estimate >= 0 else -1.0
    if change == "sign":
        return [(side, 0.0)]
    # An insignificant estimate can become significant on either side; its own comes first.
    return [(side, -1.0)] if significant else [(-side, 1.0), (side, 1.0)]


def drop_to_flip(
    fit: Fit,
    of: str,
    *,
    change: str = "sign",
    alpha: float = 0.05,
    max_share: float | None = None,
    cov: str | None = None,
    cluster: PerCase | list[PerCase] | None = None,
    level: str = "case",
    groups: PerCase | None = None,
) -> Flip:
    """Find few cases whose removal flips a parameter's sign, or its significance.

    Cases are ranked by the derivative, in their weights, of θ̂ⱼ or of the confidence limit
    θ̂ⱼ ± c·seⱼ (Broderick, Giordano and Meager 2020). The model is refitted part of the way and the
    rest are ranked again, so that masking does not hide a set; then needless cases are put back.
    The answer is always an exact refit, but it may not be the smallest set. Significance is that of
    `Fit.summary` with the same `cov` and `cluster`, which each refit computes anew. It costs some
    tens of refits.

    For a fit that spans processes, every process makes the call. They exchange the ranks of the
    leading cases, and each lists in `cases` those that it holds.

    Args:
        fit: Any fit with case weights.
        of: One parameter's name.
        change: `"sign"`, or `"significance"`: lose it if the estimate has it, else gain it.
        alpha: The level of the two-sided test.
        max_share: The largest share of the cases to remove. By default a tenth, or five cases
            where that is more, but never above a third. A larger share never gives a larger set.
        cov: As for `Fit.summary`.
        cluster: As for `Fit.summary`. It sets the test, and `groups` what is removed.
        level: For `ji.fit_latent`, whose cases are groups, `"row"` removes rows instead.
        groups: A column's name or an array: remove whole clusters, which then count as the cases.

    Examples:
        >>> fit = ji.models.linear("seconds ~ distance + climb", ji.datasets.load("hills"))
        >>> flip = ji.drop_to_flip(fit, "climb", change="significance")
        >>> print(flip.achieved, list(flip.cases), f"{flip.estimate:.2f} to {flip.refit:.2f}")
        True [7, 11, 17] 0.66 to 0.37
    """
    solution = in_units(solution_of(fit), level, groups)
    with solution.together():
        return _flip(solution, of, change, alpha, max_share, cov, cluster)


def _flip(
    solution: Solution,
    of: str,
    change: str,
    alpha: float,
    max_share: float | None,
    cov: str | None,
    cluster: PerCase | list[PerCase] | None,
) -> Flip:
    position = solution.layout.select_one(of)
    one_of(change, ["sign", "significance"], "change")
    alpha, chosen = proportion(alpha, "alpha"), np.array([position])
    weight_column(solution, "drop_to_flip")
    removal = Removal(solution, "drop_to_flip", spanning=True, needed=chosen)
    covariance = choose_covariance(solution, cov, cluster)
    removal.warn_if_term_only()
    solution.require_representable(solution.moving(chosen))
    total = int(solution.likelihood.store.total(np.count_nonzero(removal.weights)))
    most = max(total // 10, min(5, total // 3), 1)
    if max_share is not None:
        most = math.floor(proportion(max_share, "max_share") * total + 1e-9)
    estimate = float(solution.theta[position])
    test = wald_test(solution, covariance, chosen)
    test.untestable(solution, covariance, chosen)  # which raises, as there is only the one
    outcomes, room = [], most
    for side, width in _goals(estimate, test.significant(alpha)[position], change):
        search = FlipSearch(removal, covariance, position, side, width, alpha)
        outcomes.append((state := search.run(room), search))
        # The other side gets as far as this one went, so that no smaller `most` takes it further.
        room = min(room, len(search.visited[-1].cases)) if state.margin <= 0 else room
    flipped = [outcome for outcome in outcomes if outcome[0].margin <= 0]
    state, search = min(flipped, key=lambda found: len(found[0].cases), default=outcomes[0])
    weights = bind(case_weights(), solution)
    effects = -removal.by_unit(wald.estimate_slope(solution, weights, position))
    cases = search.pool.positions(search.by_gain(state.cases, -1) if flipped else state.cases[:0])
    return Flip(
        cases=solution.unit_labels[cases],
        achieved=bool(flipped),
        predicted=estimate + float(np.sum(search.pool.at(effects, state.cases))),
        refit=float(state.solution.theta[position]),
        refit_se=state.se,
        estimate=estimate,
        se=float(test.se[position]),
        of=solution.layout.names[position],
        change=change,
        alpha=alpha,
        most=most,
        total=total,
        cov=covariance.kind,
        errors=describe_covariance(solution, covariance),
        _effects=read_only(effects[cases]),
        _path=_path(
            [*(s for s in search.visited if len(s.cases) < len(state.cases)), state], position
        ),
        unit=solution.unit,
        p_value=search.full.p_value,
        refit_p_value=state.p_value,
        _copies=_copies(removal, covariance, cases),
    )


def _copies(removal: Removal, covariance: Covariance, units: Ints) -> tuple[int, int] | None:
    """With frequencies, how many cases these units stand for, and how many there are in all."""
    if covariance.frequencies is None:
        return None
    copies, store = removal.by_unit(covariance.frequencies), removal.solution.likelihood.store
    return int(store.total(copies[units].sum())), int(store.total(copies.sum()))


def _path(states: list[Step], position: int) -> pd.DataFrame:
    estimates = np.array([state.solution.theta[position] for state in states])
    reach = np.array([state.critical * state.se for state in states])
    columns = {"estimate": estimates, "lower": estimates - reach, "upper": estimates + reach}
    return pd.DataFrame(columns, pd.Index([len(state.cases) for state in states], name="removed"))
