"""The maximum with some coordinates fixed, and others held on any bound that they press against."""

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
from jaxinfluence.engine.optimise.information import Information
from jaxinfluence.engine.optimise.maximise import UnusableStart
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.engine.optimise.profiled import Profiled, maximise_profiled

Searcher: TypeAlias = Callable[[Objective, Bounds, Floats, Names], Maximum | Failure]

_SHRINK = 8.0
_RUNGS = 30


def _visible(value: float) -> float:
    return 1e-9 + 100 * EPS * abs(value)


@dataclass(frozen=True)
class Region:
    """Where a maximum may lie: within the bounds, and on the face of any fixed parameters.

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
        return self.fixed.holding(x, self.pinned(x) | self._idle(x))

    def _idle(self, x: Floats) -> Bools:
        """Which coordinates have no effect at x, and so are held with those that make them so."""
        idle = np.zeros(len(x), bool) if self.cone is None else self.cone.idle(x)
        idle[self.fixed.held] = False
        return idle

    def is_corner(self, x: Floats) -> bool:
        """Whether L may rise from the bounds that hold x, though it falls along every axis."""
        return bool(self.pinned(x).any() and self._idle(x).any())

    def _admitted(self, x: Floats) -> Floats:
        x = np.where((x > self.bounds.low) & (x < self.bounds.high), x, self.bounds.just_inside(x))
        return self.fixed.lift(x[self.fixed.free])

    def _at_rest(self, x: Floats) -> Floats:
        """The same covariance, with its idle coordinates at 0."""
        if self.cone is None or not self._idle(x).any():
            return x
        return self._admitted(self.cone.with_root(x, self.cone.root(x)))

    def _higher(self, objective: Objective, x: Floats) -> Floats | None:
        """A point inside the bounds that hold x, to which L rises."""
        inside, rises = self.inwards(objective, x)
        if rises:
            return inside
        if self.cone is None or not self.is_corner(x):
            return None
        value = objective.gradient(x)[0]

        def gain(point: Floats) -> float:
            return objective.gradient(self._at_rest(self._admitted(point)))[0] - value

        higher = self.cone.higher(gain, x, self.typical, _visible(value))
        return None if higher is None else self._admitted(higher)

    def inwards(self, objective: Objective, x: Floats) -> tuple[Floats, bool]:
        """A point just inside the bounds that hold x, or else True and a higher point.

        At a bound itself the slope may be zero by symmetry, as a standard deviation's is. So it is
        judged where the value first shows a change.
        """
        value, probe = objective.gradient(x)[0], x.copy()
        visible = _visible(value)
        for j in np.flatnonzero(self.pinned(x)):
            inside = x.copy()
            for rung in range(_RUNGS):
                inside[j] = x[j] + (self.typical[j] - x[j]) / _SHRINK**rung
                reached, gradient = objective.gradient(inside)
                if reached > value + visible:
                    return inside, True
                if abs(reached - value) <= visible:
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
        finite = abs(first - second) < 1e-5 + 100 * EPS * abs(first)
        return on if finite and first > stopped - 1e-3 else None

    def _on_face(self, search: Searcher, objective: Objective, x: Floats) -> Maximum | Failure:
        face = self.active_set_at(x)
        if not len(face.held):
            return search(objective, self.bounds, x, self.names)
        if not len(face.free):
            if not np.isfinite(value := objective.gradient(x)[0]):
                raise UnusableStart
            return Maximum(x, value, Information(*np.zeros((2, len(x), len(x)))))
        inner = self.bounds.subset(face.free)
        outcome = search(Held(objective, face), inner, x[face.free], face.names(self.names))
        if isinstance(outcome, Failure):
            return outcome if outcome.x is None else replace(outcome, x=face.lift(outcome.x))
        information = outcome.information
        assert not isinstance(information, Arrow)  # any levels were profiled out before this
        information = information and face.padded(information)
        return replace(outcome, x=face.lift(outcome.x), information=information)

    def _border(self, levels: Levels) -> "Region":
        border, fixed, matrix = levels.border, self.fixed, levels.matrix
        among = np.isin(fixed.held, border)
        slopes = None if fixed.slopes is None else fixed.slopes[among][:, border]
        face = ActiveSet(fixed.anchor[border], np.searchsorted(border, fixed.held[among]), slopes)
        jacobian = None if matrix is None else lambda _: matrix
        names = Names([self.names.names[i] for i in border], jacobian)
        return Region(self.bounds.subset(border), face, self.typical[border], names)

    def maximise(
        self, search: Searcher, objective: Objective, x: Floats, hold: bool
    ) -> Maximum | Failure:
        """With `hold`, take up each bound that a search runs to. Let go of any that L leaves."""
        x, failure = self.fixed.lift(x[self.fixed.free]), None
        if (levels := self.levels) is not None:
            profiled = Profiled(objective, levels, x, ~levels.mask(self.fixed.held)[0])
            within = functools.partial(self._border(levels).maximise, search, hold=hold)
            return maximise_profiled(profiled, x, within, self.names.names)
        for _ in range(2 + 3 * np.count_nonzero(np.isfinite(self.bounds.nearest(x)))):
            outcome = self._on_face(search, objective, self._at_rest(x))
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
