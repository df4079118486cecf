"""A beam search for jointly influential sets of cases, scored by one Newton step."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import results
from jaxinfluence.engine.arrays import Bools, Floats, Ints, read_only
from jaxinfluence.engine.fitting import Fit, in_units, solution_of
from jaxinfluence.engine.inputs import plural, set_labels, show, whole_number
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import (
    MOST_ESTIMATES,
    Removal,
    displacement,
    quadratic_displacement,
    warn_of_failures,
)
from jaxinfluence.errors import InputError
from jaxinfluence.typing import Label, Parameters, PerCase

Cases = tuple[int, ...]

LARGEST_SET = 10
_BEAM = 100  # sets of each size that are extended by one more case
_CONFIRMED = 24  # sets of each size that are refitted exactly
_MOST_WORK = 2e12  # steps × parameters³
_SYNERGY = 0.5
"""The share of the gain from perfectly aligned cases that a set must show over its subsets. A
heuristic: halfway between extra cases that add nothing and ones that add as much as the rest."""


@dataclass(frozen=True, eq=False, repr=False)
class InfluentialSets:
    """Sets whose joint deletion moves the estimates, and that do not ride on a smaller set.

    Attributes:
        sets: Tuples of labels, by falling displacement.
        displacement: Each set's exact likelihood displacement.
        at_bound: Whether each set's refit holds a parameter on a bound.
        thresholds: The displacement beyond which a set is influential, for sizes 1, 2, ….
        swamped: Sets that pass the threshold only because they contain a smaller one.
        unconverged: Sets without which the model has no maximum, such as the cases that prevent
            separation. These matter too.
        screened: How many sets were scored by one step.
        of: Names of the parameters of interest.
        unit: What the sets are of, such as `"case"`, `"row"` or `"state"`.
    """

    sets: tuple[tuple[Label, ...], ...]
    displacement: Floats
    at_bound: Bools
    thresholds: Floats
    swamped: tuple[tuple[Label, ...], ...]
    unconverged: tuple[tuple[Label, ...], ...]
    screened: int
    of: tuple[str, ...]
    _candidates: pd.DataFrame
    _change: pd.DataFrame
    unit: str = "case"

    @property
    def threshold(self) -> float:
        """That of a single case."""
        return float(self.thresholds[0])

    @property
    def candidates(self) -> pd.DataFrame:
        """Every set that was refitted: its `size`, `displacement` and `verdict`."""
        return self._candidates.copy()

    @property
    def change(self) -> pd.DataFrame:
        """θ̂₍I₎ − θ̂ for each of `sets`."""
        return self._change.copy()

    def to_frame(self) -> pd.DataFrame:
        """`size` and `displacement` of each of `sets`."""
        columns = {"size": [len(cases) for cases in self.sets], "displacement": self.displacement}
        return pd.DataFrame(columns, self._change.index)

    def top(self, k: int = 5) -> pd.Series:
        """The k sets with the largest displacement."""
        return results.top(self.displacement, self._change.index, k, "displacement")

    def __repr__(self) -> str:
        return results.summary(
            "Influential sets" + ("" if self.unit == "case" else f" of {plural(self.unit)}"),
            ("thresholds by size", ", ".join(f"{limit:.4g}" for limit in self.thresholds)),
            results.parameters_row(self.of),
            ("sets", results.leaders(self.top(6)) if self.sets else "none found"),
            ("swamped", f"{len(self.swamped)} sets"),
            ("searched", f"{self.screened:,} sets by one step, {len(self._candidates):,} exactly"),
            ("no maximum without", ", ".join(map(show, self.unconverged)))
            if self.unconverged
            else None,
        )


class _BeamSearch:
    """The state of the search. Sets are sorted tuples of positions.

    Attributes:
        exact: Each refitted set's displacement; NaN if its refit failed.
        refits: Its estimates, in the engine's coordinates; `thetas` has them in the user's.
        screened: How many sets have been scored by one step.
    """

    def __init__(self, removal: Removal, chosen: Ints, thresholds: Floats) -> None:
        self.thresholds = thresholds
        self.removal, self.solution, self.chosen = removal, removal.solution, chosen
        self.exact: dict[Cases, float] = {}
        self.refits: dict[Cases, Floats] = {}
        self.thetas: dict[Cases, Floats] = {}
        self.failures: list[Failure] = []
        self.screened = 0

    def screen(self, sets: Ints) -> list[Ints]:
        """Rankings by one-step displacement of the chosen parameters, of all, and by leverage."""
        self.screened += len(sets)
        xs, _, leverage, _ = self.removal.steps(sets)
        subsets = (self.chosen, np.arange(xs.shape[1]))
        scores = [quadratic_displacement(self.solution, xs, subset) for subset in subsets]
        return [np.argsort(-score, kind="stable") for score in (*scores, leverage)]

    def confirm(self, sets: Iterable[Cases]) -> None:
        """Refit exactly those sets that have not been refitted yet."""
        new = [cases for cases in dict.fromkeys(sets) if cases not in self.exact]
        if new:
            refits = self.removal.refits([np.array(cases) for cases in new])
            drops, failures = displacement(self.solution, refits.xs, self.chosen)
            self.exact.update(zip(new, drops.tolist(), strict=True))
            self.refits.update(zip(new, refits.xs, strict=True))
            thetas = refits.blank(self.solution.coordinates.values(refits.xs))
            self.thetas.update(zip(new, thetas, strict=True))
            self.failures += refits.reasons + failures

    def pool(self, size: int) -> list[int]:
        """Cases worth combining.

        A masked case has little influence while its partner remains, but it holds much of the
        information in some direction, so cases enter by leverage too.
        """
        present = np.flatnonzero(self.removal.weights)
        rankings = np.column_stack(self.screen(present[:, None]))
        return present[pd.unique(rankings[:size].ravel())[:size]].tolist()

    def grow(self, beam: list[Cases], pool: list[int]) -> list[Cases]:
        """The sets one case larger, best first. Supersets of a failed refit's set are skipped."""
        unconverged = [set(cases) for cases, drop in self.exact.items() if math.isnan(drop)]
        larger = {
            tuple(sorted({*cases, new})) for cases in beam for new in pool if new not in cases
        }
        sets = sorted(cases for cases in larger if not any(f.issubset(cases) for f in unconverged))
        return [sets[i] for i in self.screen(np.array(sets))[0]] if sets else []

    def adds_to(self, part: Cases, cases: Cases) -> bool:
        """Whether the other cases are influential in the fit from which `part` is already gone."""
        rest = self.removal.without(np.array(part), self.refits[part])
        if isinstance(rest, Failure):
            return False
        drop = displacement(rest, self.refits[cases][None], self.chosen)[0][0]
        return bool(drop > self.thresholds[len(cases) - len(part) - 1])

    @property
    def strong(self) -> list[Cases]:
        """The refitted sets that pass the threshold for their size."""
        return [c for c, drop in self.exact.items() if drop > self.thresholds[len(c) - 1]]

    def leaders(self, ranked: list[Cases], count: int) -> list[Cases]:
        """The best `count` sets, and the best `count` that contain no strong set.

        The supersets of one strong set would otherwise fill the list.
        """
        strong = list(map(set, self.strong))
        fresh = (cases for cases in ranked if not any(s < set(cases) for s in strong))
        return [*ranked[:count], *itertools.islice(fresh, count)]


def _subsets(cases: Cases) -> list[Cases]:
    """The subsets that are one case smaller, and the single cases."""
    smaller = itertools.combinations(cases, len(cases) - 1) if len(cases) > 1 else ()
    return [*smaller, *((case,) for case in cases if len(cases) > 2)]


def _cover(parts: list[Cases], roots: dict[Cases, float]) -> Iterator[Cases]:
    """A greedy set cover of the parts' cases, so that overlaps are seldom counted twice.

    Ties go to the part with the larger √displacement, which `roots` holds.
    """
    left = {case for part in parts for case in part}
    while left:
        best = max(parts, key=lambda part: (len(left.intersection(part)), roots[part]))
        left.difference_update(best)
        yield best


def _is_swamped(cases: Cases, search: _BeamSearch, kept: list[Cases]) -> bool:
    """Whether a set adds little to a subset, or to its influential parts, which are in `kept`.

    The rules are our own heuristics. They use r = √displacement, which is a length, so m equal and
    aligned cases have m/s times the r of s of them. With c = `_SYNERGY`, a set of m is swamped if:

        1. its r is below 1 + c·(m/s − 1) times that of some refitted subset of s; or
        2. influential parts cover it, and its r is below 1 + c times the sum of theirs; or
        3. they do not cover it, and its other cases are not influential once some part is gone.
    """
    exact = search.exact
    roots = {other: math.sqrt(max(exact[other], 0)) for other in exact if set(other) <= set(cases)}
    own = roots.pop(cases)
    if any(own < (1 + _SYNERGY * (len(cases) / len(s) - 1)) * roots[s] for s in roots):
        return True
    parts = [other for other in kept if other in roots]
    if {case for other in parts for case in other} == set(cases):
        return own < (1 + _SYNERGY) * sum(roots[other] for other in _cover(parts, roots))
    return not all(search.adds_to(part, cases) for part in parts)


def _verdicts(search: _BeamSearch) -> dict[Cases, str]:
    """Each refitted set's verdict. Smaller sets go first, since larger ones depend on them."""
    verdicts: dict[Cases, str] = {}
    kept: list[Cases] = []
    for cases in sorted(search.exact, key=len):
        if math.isnan(search.exact[cases]):
            verdicts[cases] = "unconverged"
        elif search.exact[cases] <= search.thresholds[len(cases) - 1]:
            verdicts[cases] = "not influential"
        elif _is_swamped(cases, search, kept):
            verdicts[cases] = "swamped"
        else:
            verdicts[cases] = "influential"
            kept.append(cases)
    return verdicts


def _require_affordable(removal: Removal, steps: int) -> None:
    """Refuse a search whose Newton steps would pass the limit on memory or on work."""
    size = len(removal.solution.x)
    # The steps of one size are held together, and they are at most a quarter of all.
    held = removal.cost_of_steps(max(len(removal.weights), steps // 4)).estimates
    if held > MOST_ESTIMATES or removal.cost_of_steps(steps).operations > _MOST_WORK:
        raise InputError(
            f"The search would take about {steps:,} Newton steps in {size:,} parameters, which is "
            "past its limit. ji.report and ji.drop_to_flip search for sets at less cost, and "
            "ji.deletion(fit, sets=...) confirms any."
        )


def influential_sets(
    fit: Fit,
    *,
    max_size: int = 3,
    of: Parameters | None = None,
    threshold: float | None = None,
    pool: int = 40,
    level: str = "case",
    groups: PerCase | None = None,
) -> InfluentialSets:
    """Find sets of cases that are influential together (after Kim and Jeong 1992, §3.2).

    Every case is scored by one Newton step. The leaders by influence and by leverage form a pool,
    from which sets grow one case at a time, scored likewise, so that cases which mask each other
    meet. The best of each size are refitted exactly. A set of m is dropped as swamped
    unless its √displacement is at least (1 + m/s)/2 times that of each subset of s, and its other
    cases are influential once any influential subset is gone. The search is not exhaustive: it
    costs O(np³), and some tens of refits for each size.

    Args:
        fit: Any fit that `deletion` accepts.
        max_size: The largest set, at most 10.
        of: The parameters of interest.
        threshold: The displacement that counts as influential. By default a case must move the
            estimates out of their 95% confidence region, and a set of m cases, being the pick of
            many, out of their 1 − 0.05ᵐ region.
        pool: How many cases may be combined.
        level: For `ji.fit_latent`, whose cases are groups, `"row"` removes rows instead.
        groups: A column's name or an array: combine whole clusters, which then count as the cases.

    Examples:
        >>> fit = ji.models.linear("boxcox(y) ~ x", ji.datasets.load("masked_pair"))
        >>> found = ji.influential_sets(fit, max_size=2, of="lambda")
        >>> found.top().round(2).to_dict()
        {(21, 22): 52.9}
    """
    from scipy.special import chdtri

    solution = in_units(solution_of(fit), level, groups)
    chosen = solution.layout.select(of)
    if whole_number(max_size, "max_size", 1) > LARGEST_SET or whole_number(pool, "pool", 1) > 1000:
        raise InputError(
            f"The search's limits are max_size={LARGEST_SET} and pool=1000. For larger sets use "
            "ji.drop_to_flip, or ji.deletion with sets=... taken from l_max."
        )
    if threshold is None:
        thresholds = chdtri(
            len(np.setdiff1d(chosen, solution.region.fixed.held)),
            0.05 ** np.arange(1.0, max_size + 1),
        )
    elif isinstance(threshold, int | float | np.number) and threshold > 0:
        thresholds = np.full(max_size, float(threshold))
    else:
        raise InputError(f"threshold must be a positive number, not {threshold!r}.")
    removal = Removal(solution, "The search for influential sets", needed=chosen)
    removal.warn_if_term_only()
    search = _BeamSearch(removal, chosen, thresholds)
    search.removal.require_screenable()
    _require_affordable(removal, len(removal.weights) + 2 * _BEAM * pool * (max_size - 1))
    members = search.pool(pool)
    beam: list[Cases] = [(case,) for case in members]
    search.confirm(beam)
    for _ in range(1, min(max_size, int(np.count_nonzero(search.removal.weights)) - 1)):
        ranked = search.grow(beam, members)
        search.confirm(search.leaders(ranked, _CONFIRMED))
        beam = search.leaders(ranked, _BEAM)
    # Judging a strong set needs the exact displacements of its subsets.
    while needed := [s for c in search.strong for s in _subsets(c) if s not in search.exact]:
        search.confirm(needed)
    return _result(search)


def _result(search: _BeamSearch) -> InfluentialSets:
    """Label the refitted sets, by falling displacement, and warn of those that failed."""
    solution, verdicts = search.solution, _verdicts(search)
    order = sorted(search.exact, key=lambda cases: -np.nan_to_num(search.exact[cases], nan=-1.0))
    index = set_labels(solution.unit_labels, map(np.array, order))
    columns = {
        "size": list(map(len, order)),
        "displacement": [search.exact[cases] for cases in order],
        "verdict": [verdicts[cases] for cases in order],
    }
    xs = np.array([search.refits[cases] for cases in order])
    at_bound = solution.region.at_bound(xs)
    frame = pd.DataFrame(columns, index)
    kept, swamped, failed = (
        frame["verdict"].to_numpy() == v for v in ("influential", "swamped", "unconverged")
    )
    warn_of_failures(index[failed], len(order), search.failures)
    thetas = np.array([search.thetas[cases] for cases in order])
    return InfluentialSets(
        sets=tuple(index[kept]),
        displacement=read_only(frame["displacement"].to_numpy()[kept]),
        at_bound=read_only(at_bound[kept]),
        thresholds=read_only(search.thresholds),
        swamped=tuple(index[swamped]),
        unconverged=tuple(index[failed]),
        screened=search.screened,
        of=results.interest(solution, search.chosen),
        unit=solution.unit,
        _candidates=frame,
        _change=pd.DataFrame((thetas - solution.theta)[kept], index[kept], solution.layout.names),
    )
