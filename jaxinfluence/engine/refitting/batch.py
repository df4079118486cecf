"""A batch of objectives near one fit, and the two tiers that refit them on the data themselves."""

import functools

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import Likelihood, power_of_two_within
from jaxinfluence.engine.optimise import Bounds, Failure, Local, chord_steps
from jaxinfluence.engine.refitting.outcomes import Refits, Tier
from jaxinfluence.engine.refitting.search import in_doubt
from jaxinfluence.engine.refitting.unidentified import search_without
from jaxinfluence.engine.tolerances import CLEAR_OF_BOUND, FAR_REFIT

FEW = 16  # so few refits are not worth compiling a batched kernel for
CHUNK_WORK = 2**27  # rows visited; about a second, so that progress shows and Ctrl-C is heard
_CHUNK_ELEMENTS = 2**22  # that a chunk's members hold on the host
_LEAST_CHUNK = 64  # members; fewer would waste a batched kernel


def clear_of_bounds(solution: Solution) -> Bounds:
    """The box in which a refit with no certificate must end. A held parameter has no margin."""
    margin = CLEAR_OF_BOUND * solution.metric.spreads
    return Bounds(solution.bounds.low + margin, solution.bounds.high - margin)


class Batch:
    """Numbered objectives, each close to the fit's likelihood.

    A subclass gives `search`. To take chord steps it also gives `gradients`, and sets `can_step`.
    Those steps are in whitened coordinates z, (members, p), which `points` turns into x. They keep
    to the fit's own active set.

    Attributes:
        reach: The furthest that chord steps may go, in standard errors.
        keeps_solutions: Whether the caller wants the whole fit of each member that is searched.
    """

    reach, keeps_solutions = FAR_REFIT, False

    def __init__(self, solution: Solution, count: int, can_step: bool = False) -> None:
        self.solution, self.count = solution, count
        # At a singular covariance L may rise along no axis, which only the full search can see.
        self.can_step = can_step and not solution.region.is_corner(solution.x)

    def search(self, member: int) -> Solution | Failure:
        raise NotImplementedError

    def gradients(self, members: Ints, xs: Floats) -> tuple[Floats, Floats]:
        """Each member's value and gradient at its own row of `xs`."""
        raise NotImplementedError

    def points(self, members: Ints, zs: Floats) -> Floats:
        return self.solution.x + self.solution.metric.move(zs.T).T

    def local(self, members: Ints, xs: Floats) -> Local:
        """The derivatives in z at these points."""
        values, gradients = self.gradients(members, xs)
        return Local(values, self.solution.metric.whiten(gradients.T).T)

    def first(self, members: Ints) -> Local:
        """The derivatives at z = 0, with the information if that is worth its cost."""
        return self._local_at(members, np.zeros((len(members), len(self.solution.x))))

    @property
    def tolerance(self) -> float:
        return self.solution.tolerance

    @property
    def origin(self) -> float:
        """The value of the fit itself, on the scale of `gradients`."""
        return self.solution.maximum.value

    @property
    def inwards(self) -> Floats | None:
        """As for `Solution`, for the bounds that a refit could leave."""
        return self.solution.inwards

    @property
    def held_elements(self) -> int:
        """The numbers that chord steps hold for each member."""
        return len(self.solution.x) ** 2

    @property
    def rows_visited(self) -> int:
        """In one evaluation of one member."""
        return self.solution.likelihood.cases

    def without_passes(self) -> Refits:
        return Refits.all_pending(self.count, len(self.solution.x))

    def batch_of(self, members: Ints) -> tuple["Batch", int]:
        return self, 0

    def chunks(self, passes: bool = True) -> list[Ints]:
        """The members, in runs that fit in memory and, if they make `passes`, take about a
        second."""
        most = _CHUNK_ELEMENTS // self.held_elements
        if passes:
            most = min(most, max(_LEAST_CHUNK, CHUNK_WORK // self.rows_visited))
        most = power_of_two_within(most)
        return [np.arange(i, min(i + most, self.count)) for i in range(0, self.count, most)]

    @functools.cached_property
    def clear(self) -> Bounds:
        return clear_of_bounds(self.solution)

    def _local_at(self, members: Ints, zs: Floats) -> Local:
        """`local`, but NaN near or beyond the bounds, where the likelihood is never evaluated."""
        inside = self.clear.contain(xs := self.points(members, zs))
        if inside.all():
            return self.local(members, xs)
        values, slopes = np.full(len(zs), np.nan), np.full(zs.shape, np.nan)
        if inside.any():
            values[inside], slopes[inside], _ = self.local(members[inside], xs[inside])
        return Local(values, slopes)

    def _keeps_active_set(self, members: Ints, xs: Floats) -> Bools:
        """The KKT sign condition: just inside each bound that holds the fit, L falls inwards."""
        if (inwards := self.inwards) is None:
            return np.ones(len(members), bool)
        return np.asarray(np.all(self.gradients(members, xs + inwards)[1] * inwards <= 0, axis=1))

    def in_doubt(self, members: Ints, xs: Floats, values: Floats) -> Bools:
        """Which of these local maxima need the checks of the full search."""
        return in_doubt(
            self.solution, xs, values, lambda some, at: self.gradients(members[some], at)
        )

    def by_chord_steps(self, members: Ints) -> Refits:
        """The second tier. It settles those that converge clear of the bounds, on the active set,
        and that are not in doubt."""

        def evaluate(some: Ints, zs: Floats) -> Local:
            return self._local_at(members[some], zs)

        ends = chord_steps(self.first(members), evaluate, self.tolerance, self.reach)
        xs, settled = np.full(ends.zs.shape, np.nan), ends.converged
        if settled.any():
            xs[settled] = self.points(members[settled], ends.maxima[settled])
        if (settled := self.clear.contain(xs)).any():
            settled[settled] = self._keeps_active_set(members[settled], xs[settled])
        if settled.any():
            settled[settled] = ~self.in_doubt(members[settled], xs[settled], ends.values[settled])
        return Refits.found(Tier.STEPS, settled, xs, ends.values - self.origin)

    def by_full_search(self, member: int) -> Refits:
        """The third tier, which settles any one member."""
        refits = Refits.all_pending(1, len(self.solution.x))
        if isinstance(outcome := self.search(member), Failure):
            refits.fail(0, Tier.SEARCH, outcome)
            return refits
        refits.xs[0], refits.tiers[0] = outcome.x, Tier.SEARCH
        refits.values[0] = outcome.maximum.value - self.solution.maximum.value
        refits.unidentified = {0: outcome.unidentified} if len(outcome.unidentified) else {}
        refits.solutions = {0: outcome} if self.keeps_solutions else {}
        return refits


class Single(Batch):
    """One changed likelihood, whose certified maximum is wanted."""

    keeps_solutions = True

    def __init__(
        self, solution: Solution, likelihood: Likelihood, near: Floats, needed: Ints | None
    ) -> None:
        super().__init__(solution, 1)
        self.likelihood, self.near, self.needed = likelihood, near, needed

    def search(self, member: int) -> Solution | Failure:
        return search_without(self.solution, self.likelihood, self.near, self.needed)
