"""The maximum with some coordinates fixed, and others held on any bound that is active.

It is an active-set method (Nocedal and Wright 2006, chapter 16): maximise over the free
coordinates, hold any that run to a bound, and release any that fail the KKT sign condition.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from jaxinfluence.engine.arrays import EPS, Bools, Floats
from jaxinfluence.engine.optimise.arrow import Arrow, Levels
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.certify import Maximum
from jaxinfluence.engine.optimise.cone import Cone
from jaxinfluence.engine.optimise.failure import Failure, Names
from jaxinfluence.engine.optimise.held import ActiveSet, Held
from jaxinfluence.engine.optimise.information import Information, iterate_at
from jaxinfluence.engine.optimise.maximise import UnusableStart
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.engine.optimise.profiled import Profiled, arrow_at, maximise_profiled
from jaxinfluence.engine.tolerances import FINITE_AT_BOUND, GAIN_OFF_BOUND, LOSS_ONTO_BOUND

Searcher: TypeAlias = Callable[[Objective, Bounds, Floats, Names], Maximum | Failure]

_SHRINK = 8.0  # the ratio of successive probes' distances from a bound
_PROBES = 30  # the last is about 10⁻²⁶ of the typical distance


def _least_gain(value: float) -> float:
    """The least change in L, near this value, that counts as real."""
    return GAIN_OFF_BOUND + 100 * EPS * abs(value)


@dataclass(frozen=True)
class Region:
    """Where a maximum may lie: within the bounds, and with any fixed parameters at their values.

    `typical` is a point well inside, which gives each distance from a bound its scale.
    `cone` names any coordinates that make a covariance matrix, and `levels` any that are
    profiled out before the search.
    """

    bounds: Bounds
    fixed: ActiveSet
    typical: Floats
    names: Names
    cone: Cone | None = None
    levels: Levels | None = None

    def pinned(self, x: Floats) -> Bools:
        """Which coordinates of each point are held by a bound."""
        touching = self.bounds.touching(x)
        touching[..., self.fixed.held] = False
        return touching

    def at_bound(self, xs: Floats) -> Bools:
        return np.asarray(self.pinned(xs).any(axis=-1))

    def active_set_at(self, x: Floats) -> ActiveSet:
        return self.fixed.holding(x, self.pinned(x) | self._unidentified(x))

    def _unidentified(self, x: Floats) -> Bools:
        """Which coordinates have no effect at x, and so are held with those that make them so."""
        idle = np.zeros(len(x), bool) if self.cone is None else self.cone.idle(x)
        idle[self.fixed.held] = False
        return idle

    def is_corner(self, x: Floats) -> bool:
        """Whether L may rise from the bounds that hold x, though it falls along every axis."""
        return bool(self.pinned(x).any() and self._unidentified(x).any())

    def _feasible(self, x: Floats) -> Floats:
        """x with the fixed parameters restored, and any coordinate on or past a bound just
        inside."""
        x = np.where((x > self.bounds.low) & (x < self.bounds.high), x, self.bounds.just_inside(x))
        return self.fixed.lift(x[self.fixed.free])

    def _canonical(self, x: Floats) -> Floats:
        """The same covariance, with its idle coordinates at 0."""
        if self.cone is None or not self._unidentified(x).any():
            return x
        return self._feasible(self.cone.with_root(x, self.cone.root(x)))

    def _higher(self, objective: Objective, x: Floats) -> Floats | None:
        """A point off the active bounds at which L is higher; None if none is found."""
        inside, rises = self.inwards(objective, x)
        if rises:
            return inside
        if self.cone is None or not self.is_corner(x):
            return None
        value = objective.gradient(x)[0]

        def gain(point: Floats) -> float:
            return objective.gradient(self._canonical(self._feasible(point)))[0] - value

        higher = self.cone.higher(gain, x, self.typical, _least_gain(value))
        return None if higher is None else self._feasible(higher)

    def inwards(self, objective: Objective, x: Floats) -> tuple[Floats, bool]:
        """Check the KKT sign condition at each active bound.

        If L rises inwards from one, it gives a point there and True. Otherwise it gives False, and
        x with each such coordinate moved slightly inwards.

        At a bound itself the slope may be zero by symmetry, as a standard deviation's is. So probes
        approach the bound from `typical`, and the slope is read at the first whose value cannot be
        told from the bound's.
        """
        value, probe = objective.gradient(x)[0], x.copy()
        least_gain = _least_gain(value)
        for j in np.flatnonzero(self.pinned(x)):
            inside = x.copy()
            for power in range(_PROBES):
                inside[j] = x[j] + (self.typical[j] - x[j]) / _SHRINK**power
                reached, gradient = objective.gradient(inside)
                if reached > value + least_gain:
                    return inside, True
                if abs(reached - value) <= least_gain:
                    break
            if gradient[j] * (inside[j] - x[j]) > 0:
                return inside, True
            probe[j] = inside[j]
        return probe, False

    def _onto_bounds(self, objective: Objective, failure: Failure) -> Floats | None:
        """The failed point with its culprits on their bounds, if L is finite there."""
        assert failure.x is not None
        x, blamed = failure.x, np.isin(self.names.names, failure.parameters)
        on, near = (np.where(blamed, self.bounds.just_inside(x, k), x) for k in (1, 16))
        first, second, stopped = (objective.gradient(point)[0] for point in (on, near, x))
        finite = abs(first - second) < FINITE_AT_BOUND + 100 * EPS * abs(first)
        return on if finite and first > stopped - LOSS_ONTO_BOUND else None

    def _search_active_set(
        self, search: Searcher, objective: Objective, x: Floats
    ) -> Maximum | Failure:
        """Maximise over the coordinates that are free at x, and give the outcome in all p."""
        active = self.active_set_at(x)
        if not len(active.held):
            return search(objective, self.bounds, x, self.names)
        if not len(active.free):
            if not np.isfinite(value := objective.gradient(x)[0]):
                raise UnusableStart
            return Maximum(x, value, Information(*np.zeros((2, len(x), len(x)))))
        inner = self.bounds.subset(active.free)
        outcome = search(Held(objective, active), inner, x[active.free], active.names(self.names))
        if isinstance(outcome, Failure):
            return outcome if outcome.x is None else replace(outcome, x=active.lift(outcome.x))
        information = outcome.information
        assert not isinstance(information, Arrow)  # any levels were profiled out before this
        information = information and active.padded(information)
        return replace(outcome, x=active.lift(outcome.x), information=information)

    def border(self, levels: Levels) -> "Region":
        """The same region for the border alone, once the levels are profiled out."""
        border, fixed, matrix = levels.border, self.fixed, levels.matrix
        among = np.isin(fixed.held, border)
        slopes = None if fixed.slopes is None else fixed.slopes[among][:, border]
        active = ActiveSet(fixed.anchor[border], np.searchsorted(border, fixed.held[among]), slopes)
        jacobian = None if matrix is None else lambda _: matrix
        names = Names([self.names.names[i] for i in border], jacobian)
        return Region(self.bounds.subset(border), active, self.typical[border], names)

    def information_at(
        self, objective: Objective, x: Floats
    ) -> tuple[float, Information | Arrow] | None:
        """The value and the information at a known maximum; None unless that is definite."""
        if (levels := self.levels) is not None:
            profiled = Profiled(objective, levels, x, ~levels.mask(self.fixed.held)[0])
            border = self.border(levels).information_at(profiled, x[levels.border])
            if border is None or (section := profiled.section(x[levels.border])) is None:
                return None
            assert isinstance(border[1], Information)
            return section.value, arrow_at(levels, section, border[1])
        active = self.active_set_at(x)
        point = iterate_at(Held(objective, active), x[active.free]) if len(active.free) else None
        if point is None or (information := point.factorise()) is None:
            return None
        return point.value, active.padded(information)

    def maximise(
        self, search: Searcher, objective: Objective, x: Floats, hold: bool
    ) -> Maximum | Failure:
        """Search, release any bound from which L rises, and search again until none does.

        With `hold`, a bound that a search runs to becomes active. Otherwise that is a failure.
        """
        x, failure = self.fixed.lift(x[self.fixed.free]), None
        if (levels := self.levels) is not None:
            profiled = Profiled(objective, levels, x, ~levels.mask(self.fixed.held)[0])
            within = functools.partial(self.border(levels).maximise, search, hold=hold)
            return maximise_profiled(profiled, x, within, self.names.names)
        # A few changes for each bounded coordinate are allowed; more suggests cycling.
        for _ in range(2 + 3 * np.count_nonzero(np.isfinite(self.bounds.nearest(x)))):
            outcome = self._search_active_set(search, objective, self._canonical(x))
            if isinstance(outcome, Maximum):
                if not self.pinned(outcome.x).any():
                    return outcome
                if (higher := self._higher(objective, outcome.x)) is None:
                    return outcome
                x = higher
                continue
            failure = outcome
            if not hold or failure.cause != "boundary":
                break
            if (on := self._onto_bounds(objective, failure)) is None:
                return replace(failure, infinite=True)
            x = on
        finding = "The search failed: it kept taking up a bound and leaving it again."
        return failure or Failure("stalled", (), x, finding)
