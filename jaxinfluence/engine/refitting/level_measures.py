"""The measures of each deletion from a fit with many levels, with no n × p array."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.optimise import Local, chord_steps
from jaxinfluence.engine.refitting import limits
from jaxinfluence.engine.refitting.batch import FEW, Batch
from jaxinfluence.engine.refitting.displacement import displacement, quadratic_displacement
from jaxinfluence.engine.refitting.expansion import Expansion
from jaxinfluence.engine.refitting.level_deletions import LevelDeletions, times
from jaxinfluence.engine.refitting.level_terms import LevelTerms, Parts
from jaxinfluence.engine.refitting.outcomes import Measures, Refits, Sets, Tier, as_matrix
from jaxinfluence.engine.refitting.planner import refit
from jaxinfluence.engine.refitting.remainder import lengths_of
from jaxinfluence.engine.refitting.removal import Removal
from jaxinfluence.engine.refitting.taylor import HELD_ELEMENTS
from jaxinfluence.engine.refitting.unidentified import unidentified_of_interest
from jaxinfluence.engine.tolerances import FAR_REFIT, PROFILED
from jaxinfluence.errors import InputError

_CORRECTED = 0.1  # of a full search's work, for the few batched gradients of a correction


@dataclass
class _Borders(Refits):
    """Refits whose `xs` hold only the `border`. The whole x of any that was searched is kept
    apart."""

    border: Ints = field(default_factory=lambda: np.empty(0, int))
    searched: dict[int, Floats] = field(default_factory=dict)

    def put(self, members: Ints, other: Refits, start: int = 0) -> None:
        self.searched.update(zip(members.tolist(), other.xs, strict=True))
        super().put(members, replace(other, xs=other.xs[:, self.border]), start)


class LevelJob:
    """The planner's view of the deletion of each of `sets`."""

    def __init__(self, removal: Removal, terms: LevelTerms, sets: Sets, parts: Parts) -> None:
        self.removal, self.terms, self.sets, self.parts = removal, terms, sets, parts
        self.max_work = removal.max_work
        self.needed = np.arange(len(terms.solution.x)) if removal.needed is None else removal.needed
        self.require_affordable(terms.sizes[parts.cases].sum() / terms.solution.likelihood.cases)

    def require_affordable(self, refits: float) -> None:
        solution = self.terms.solution
        work = (
            refits
            * solution.likelihood.cases
            * limits.searched_row_work(solution, self.terms.width)
        )
        if work > self.max_work:
            raise InputError(
                f"These deletions cost as much as {refits:,.0f} refits: work of {work:.1e}, past "
                f"the limit of {self.max_work:.1e}. Levels with very many rows, kinks, and a level "
                "named in `of` all add to it. Take candidates from ji.local_influence and confirm "
                "them with sets=..., or raise max_work."
            )

    def without_passes(self) -> Refits:
        self.deletions = deletions = LevelDeletions(self.terms, self.sets, self.parts)
        settled = deletions.settle(lambda count: self.require_affordable(_CORRECTED * count))
        borders, unknown = deletions.borders(deletions.moves.zs), np.full(len(settled), np.nan)
        found = Refits.found(Tier.POLYNOMIAL, settled, borders, unknown)
        self.refits = _Borders(**vars(found), border=self.terms.arrow.levels.border)
        for member, failure in deletions.failures.items():
            self.refits.fail(member, Tier.POLYNOMIAL, failure)
        for member, own in deletions.unidentified.items():
            if lost := unidentified_of_interest(self.terms.solution, own, self.needed):
                self.refits.fail(member, Tier.POLYNOMIAL, lost)
            else:
                self.refits.unidentified[member] = own
        return self.refits

    def batch_of(self, members: Ints) -> tuple[Batch, int]:
        self.require_affordable(len(members))
        return self.removal.batch(as_matrix(self.sets, members)), 0

    def points(self, members: Ints) -> Floats:
        """These refits' whole x; NaN for one that failed."""
        xs = np.full((len(members), len(self.terms.solution.x)), np.nan)
        settled = np.flatnonzero(
            (self.refits.converged & (self.refits.tiers == Tier.POLYNOMIAL))[members]
        )
        for rows in np.array_split(settled, 1 + len(settled) * xs.shape[1] // HELD_ELEMENTS):
            xs[rows] = self.deletions.points(members[rows])
        for row in np.flatnonzero(np.isin(members, list(self.refits.searched))):
            xs[row] = self.refits.searched[members[row]]
        return xs

    def thetas(self, refits: Refits, columns: Ints) -> Floats:
        """These entries of each refit's θ. A level that some refit loses is NaN in that one."""
        solution, levels, borders = self.terms.solution, self.terms.arrow.levels, refits.xs
        bounds = solution.bounds.subset(levels.border)
        borders = np.where(bounds.touching(borders), bounds.nearest(borders), borders)
        thetas, in_border = np.empty((len(borders), len(columns))), np.isin(columns, levels.border)
        if not in_border.all():
            limits.require_room(solution, len(borders))
            thetas[:] = self.points(np.arange(len(borders)))[:, columns]
        places = np.searchsorted(levels.border, columns[in_border])
        thetas[:, in_border] = levels.in_users(borders.T).T[:, places]
        return refits.blank(thetas, columns)


def by_levels(removal: Removal, sets: Sets) -> LevelJob | None:
    """The job, if the fit has a large factor, and the sets are single, or many and disjoint."""
    singly = isinstance(sets, np.ndarray) and sets.shape[1] == 1
    terms = removal.level_terms if singly or len(sets) > FEW else None
    parts = None if terms is None else terms.parts(sets)
    return None if terms is None or parts is None else LevelJob(removal, terms, sets, parts)


def _profiled(expansion: Expansion, zs: Floats, chosen: Ints) -> tuple[Floats, Floats]:
    """For chosen entries of the border, each move's displacement and its quadratic approximation.

    The polynomial has the levels profiled out already. Chord steps on it profile out the rest of
    the border, from the shortest move that agrees with z on the chosen entries. The displacement is
    NaN where the polynomial is not sure.
    """
    solution = expansion.solution
    rows = solution.coordinates.rows(solution.x, chosen) @ expansion.taylor.basis
    span = np.linalg.qr((rows / np.abs(rows).max(axis=1, keepdims=True)).T)[0]
    starts, across = times(zs, span @ span.T), np.eye(len(span)) - span @ span.T

    def evaluate(members: Ints, moves: Floats) -> Local:
        values, slopes = expansion.at(starts[members] + moves)
        return Local(values, times(slopes, across))

    first = evaluate(np.arange(len(zs)), np.zeros(zs.shape))
    ends = chord_steps(first, evaluate, PROFILED * solution.maximum.unit, FAR_REFIT)
    return 2 * np.abs(ends.values), lengths_of(starts) ** 2


def measure_by_levels(job: LevelJob, chosen: Ints) -> Measures:
    """The levels' estimates are left out if there is no room for them."""
    solution, levels, count = job.terms.solution, job.terms.arrow.levels, len(job.sets)
    chosen = chosen[solution.free[chosen]]
    everything, of_levels = len(chosen) == solution.free.sum(), levels.mask(chosen)[0].any()
    if of_levels and not everything:  # each then needs a profile on all the data
        limits.require_room(solution, count)
        job.require_affordable(count)
    refits, deletions = refit(job, "Deleting"), job.deletions
    settled = np.flatnonzero(refits.converged & (refits.tiers == Tier.POLYNOMIAL))
    drops, squares = np.full((2, count), np.nan)
    with np.errstate(all="ignore"):
        if everything and len(settled):
            drops[settled], squares[settled] = (
                2 * deletions.falls(settled),
                deletions.distances(settled),
            )
        elif len(chosen) and len(settled) and not of_levels:
            drops[settled], squares[settled] = _profiled(
                deletions.expansion, deletions.moves.zs[settled], chosen
            )
    left, failures = np.flatnonzero(np.isnan(drops) & refits.converged), refits.reasons
    job.require_affordable(_CORRECTED * len(left))
    most = max(FEW, HELD_ELEMENTS // levels.size)
    for members in (left[start : start + most] for start in range(0, len(left), most)):
        drops[members], more = displacement(solution, xs := job.points(members), chosen)
        squares[members] = quadratic_displacement(solution, xs, chosen) if len(chosen) else np.nan
        failures += more
    failed, bounds, borders = np.isnan(drops), solution.bounds.subset(levels.border), refits.xs
    touching = bounds.touching(borders)
    at_bound = (touching & ~levels.mask(solution.region.fixed.held)[1]).any(axis=1)
    room = count * levels.size <= limits.MOST_ESTIMATES
    thetas = job.thetas(refits, columns := np.arange(levels.size) if room else levels.border)
    thetas[failed] = squares[failed] = np.nan
    return Measures(
        xs=None,
        thetas=thetas,
        columns=columns,
        displacement=drops,
        cook_distance=squares / max(1, len(chosen)),
        partial=None,
        at_bound=np.asarray(at_bound & ~failed),
        tiers=refits.tiers,
        failures=failures,
    )
