"""What deleting cases means for a fit, and the refits without them."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import TERM_ONLY, Solution, deleting_column
from jaxinfluence.engine.likelihood import OMEGA, WEIGHT, Pool, has_shares, power_of_two_within
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting.batch import FEW, Batch
from jaxinfluence.engine.refitting.expansion import Expansion
from jaxinfluence.engine.refitting.level_terms import LevelTerms, level_terms
from jaxinfluence.engine.refitting.limits import Cost, refit_work, require_room
from jaxinfluence.engine.refitting.one_step import Steps, one_step
from jaxinfluence.engine.refitting.outcomes import Refits, Sets, Tier, as_matrix
from jaxinfluence.engine.refitting.planner import refit, refit_at
from jaxinfluence.engine.refitting.settling import delete_shares
from jaxinfluence.engine.refitting.variants import (
    WIDEST_SHARE,
    Deletions,
    Downdates,
    WeightedDeletions,
    zeroed,
)
from jaxinfluence.errors import InputError, warn

_TERM_ELEMENTS = 2**26  # cases × p², that `WeightedDeletions` may hold
_SCREENABLE = 50_000  # cases, if each takes a pass over the data
_STEPPED_ROWS = 2**16  # of deleted groups, whose derivatives are held at once
_WIDEST_BY_LEVEL = 64  # rows; for a larger set, a step with the dense information is cheaper


class Removal:
    """Deletes cases from a fit by zeroing their weights, or by marking them missing.

    If the solution has `groups`, then `changed`, `without`, `refits` and `steps` take those.

    With `spanning`, the fit may span processes. Each then names its own cases, in the same calls
    of `refits`. If `needed` names the parameters of interest, a deletion may leave any others
    unidentified.

    Attributes:
        weights: Each unit's total weight.
        keeps_solutions: Whether `refits` keeps the whole fit of each that takes the full search.
        expansion: The likelihood's Taylor polynomial, once enough deletions have paid for it.
    """

    def __init__(
        self,
        solution: Solution,
        purpose: str = "Deletion",
        max_work: float = np.inf,
        spanning: bool = False,
        needed: Ints | None = None,
    ) -> None:
        if not spanning:
            solution.likelihood.store.require_one_process(purpose)
        self.solution, self.max_work, self.needed = solution, max_work, needed
        self.expansion: Expansion | None = None
        self.column = deleting_column(solution, purpose)
        self._case_weights = solution.likelihood.store.columns[self.column]
        self.weights, self.keeps_solutions = self.by_unit(self._case_weights), False

    @functools.cached_property
    def level_terms(self) -> LevelTerms | None:
        return level_terms(self.solution)

    @property
    def term_only(self) -> bool:
        return self.solution.deleting.term_only(self.solution)

    def warn_if_term_only(self) -> None:
        if self.term_only:
            warn(TERM_ONLY)

    def pool(self, count: int) -> Pool:
        return Pool(self.solution.likelihood.store.placement, count)

    def by_unit(self, values: Floats) -> Floats:
        """The sum of the cases' values over each unit."""
        groups = self.solution.groups
        return (
            values
            if groups is None
            else self.solution.likelihood.store.by_group(groups.codes, values)
        )

    def _cases(self, units: Ints) -> Ints:
        if (groups := self.solution.groups) is None or not len(units):
            return units
        return np.concatenate([groups.members[unit] for unit in units[units >= 0].tolist()])

    def changed(self, cases: Ints) -> dict[str, Floats]:
        return {self.column: zeroed(self._case_weights, self._cases(cases))}

    def without(self, cases: Ints, near: Floats | None = None) -> Solution | Failure:
        """The whole fit without these cases."""
        likelihood = self.solution.likelihood.replace(self.changed(cases))
        return refit_at(self.solution, likelihood, near, self.needed)

    def refits(self, sets: Sets, one_step: bool = False) -> Refits:
        """The maximum without each set, or with `one_step` a Newton step where that is safe."""
        self.solution.require_metric()
        require_room(self.solution, count := self.pool(len(sets)).count)
        if not (self.has_cheap_steps if one_step else self._expand(count)):
            self.require_affordable(count)
        rectangles = self._rectangles(sets)
        parts = [refit(_Job(self, padded, one_step), "Deleting") for _, padded in rectangles]
        if len(parts) == 1:
            return parts[0]
        refits = Refits.all_pending(len(sets), len(self.solution.x))
        for (numbers, _), part in zip(rectangles, parts, strict=True):
            refits.put(numbers, part)
        return refits

    def _rectangles(self, sets: Sets) -> list[tuple[Ints, Ints]]:
        """The sets' numbers and cases, gathered by size and padded with −1 to a power of four."""
        sets = sets if self.solution.groups is None else list(map(self._cases, sets))
        singles = isinstance(sets, np.ndarray) and sets.shape[1] == 1
        sizes = np.array([] if singles else [len(members) for members in sets])
        if not self.pool(len(sizes)).count:
            return [(np.arange(len(sets)), np.asarray(sets))]
        sizes = np.ones(len(sets), int) if singles else sizes
        widths = 4 ** np.ceil(np.log2(np.maximum(sizes, 4)) / 2).astype(int)
        rectangles, own = list[tuple[Ints, Ints]](), np.unique(widths)
        for width in np.unique(self.pool(len(own)).gather(own)):
            numbers = np.flatnonzero(widths == width)
            rectangles.append((numbers, as_matrix(sets, numbers, width)))
        return rectangles

    def _expand(self, count: int) -> Expansion | None:
        """The polynomial, if there is one already or so many deletions pay for it."""
        solution = self.solution
        if self.expansion is None and has_shares(solution.likelihood) and solution.affords():
            self.expansion = Expansion.if_it_pays(solution, count, self.max_work / self._work(1))
        return self.expansion

    def batch(self, sets: Ints, one_step: bool = False, pooled: bool = False) -> Batch:
        """The deletions of each row's cases, with the cheapest first derivatives that will do."""
        if self.solution.likelihood.terms.by_row:
            batch: Batch = Downdates(self.solution, sets, self.needed, pooled)
        else:
            # The user's ω may be a weight without L being linear in it, as one step takes it to be.
            exact = self.column == WEIGHT and len(sets) > max(FEW, len(self.solution.x))
            weighted = (one_step or exact) and self.has_cheap_steps
            batch = (WeightedDeletions if weighted else Deletions)(self.solution, sets, self.needed)
        batch.keeps_solutions = self.keeps_solutions
        return batch

    @np.errstate(all="ignore")
    def case_steps(self, sets: Ints, by_level: bool = True) -> Steps:
        """One Newton step without the cases in each row of `sets`."""
        if by_level and self.level_terms:
            require_room(self.solution, len(sets))
            return self.level_terms.steps(sets)
        return one_step(self.batch(sets, one_step=True))

    def steps(self, sets: Ints) -> Steps:
        """One Newton step without the units in each row of `sets`."""
        if self.solution.groups is None:
            return self.case_steps(sets)
        numbers, parts = [], []
        for own, cases in self._rectangles(sets):
            most = power_of_two_within(max(1, _STEPPED_ROWS // cases.shape[1]))
            numbers.append(own)
            parts += [self.case_steps(cases[i : i + most]) for i in range(0, len(own), most)]
        order = np.argsort(np.concatenate(numbers))
        return Steps(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))

    @property
    def has_cheap_steps(self) -> bool:
        """Whether one step costs a set's own rows, not a pass over all of them."""
        elements = len(self._case_weights) * len(self.solution.x) ** 2
        linear = self.column in (WEIGHT, OMEGA) and self.solution.deleting.additive
        return self.solution.likelihood.terms.by_row or (linear and elements <= _TERM_ELEMENTS)

    def cost_of_steps(self, count: int) -> Cost:
        size = len(self.solution.x)
        return Cost(0, count * size) if self.level_terms else Cost(count * float(size) ** 3, 0)

    def require_screenable(self) -> None:
        if not self.has_cheap_steps and len(self.weights) > _SCREENABLE:
            raise InputError(
                f"Screening this fit's {len(self.weights):,} cases takes a pass over the data for "
                f"each, and the limit is {_SCREENABLE:,}. Take candidates from ji.local_influence, "
                "and confirm them with ji.deletion(fit, sets=...)."
            )

    def _work(self, count: int) -> float:
        likelihood = self.solution.likelihood
        cases = likelihood.cases if likelihood.terms.by_row else len(self._case_weights)
        return count * refit_work(self.solution, cases)

    def require_affordable(self, count: int) -> None:
        """Refuse so many refits by passes over the data, if that is more than `max_work`."""
        if (work := self._work(count)) <= self.max_work:
            return
        cheaper = 'method="one-step"' if self.has_cheap_steps else "ji.local_influence"
        cause = (
            " The likelihood's Taylor polynomial cannot stand in for those passes, as when it has "
            "kinks or the deletions move the estimate far."
        )
        raise InputError(
            f"{count:,} refits need passes over all the cases, and their work of {work:.1e} passes "
            f"the limit of {self.max_work:.1e}.{cause if self.expansion else ''} Screen with "
            f"{cheaper} and confirm the leaders with sets=..., or raise max_work."
        )


@dataclass(frozen=True)
class _Job:
    """The planner's view of the deletion of each row of `sets`."""

    removal: Removal
    sets: Ints
    one_step: bool

    def without_passes(self) -> Refits:
        removal, sets = self.removal, self.sets
        if self.one_step and len(sets):
            steps = removal.case_steps(sets, by_level=sets.shape[1] <= _WIDEST_BY_LEVEL)
            return Refits.found(Tier.ONE_STEP, steps.safe, steps.xs, steps.values)
        if self.one_step or removal.expansion is None or sets.shape[1] > WIDEST_SHARE:
            return Refits.all_pending(len(sets), len(removal.solution.x))
        return delete_shares(removal.expansion, sets, removal.require_affordable)

    def batch_of(self, members: Ints) -> tuple[Batch, int]:
        """A pass needs every process's rows, so all of them take part in every refit."""
        pool = self.removal.pool(len(members))
        self.removal.require_affordable(pool.count)
        sets = np.full((pool.count, self.sets.shape[1]), -1)
        sets[pool.own] = self.sets[members]
        return self.removal.batch(sets, pooled=True), pool.own.start
