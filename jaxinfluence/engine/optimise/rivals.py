"""The highest of several local maxima, and the rivals against which each refit is tried.

A mixed model's likelihood can have more than one maximum, as when a covariate's effects within and
between groups differ, or the groups' sizes do (Hodges 2014, chapter 19). They differ in a standard
deviation, so a scan of its profile likelihood over a geometric grid finds them. The grid and the
test of a refit are our own heuristics.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.optimise.active_set import Region
from jaxinfluence.engine.optimise.certify import Maximum
from jaxinfluence.engine.optimise.failure import Failure
from jaxinfluence.engine.optimise.held import Held
from jaxinfluence.engine.optimise.information import iterate_at
from jaxinfluence.engine.optimise.linearisation import Metric
from jaxinfluence.engine.optimise.newton import trust_region
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.engine.tolerances import (
    LEVEL_PROFILE,
    RIVAL_DEPTH,
    RIVAL_MARGIN,
    RIVAL_MAXIMUM_GAP,
    VALUE_ROUNDING,
)

_FINE, _COARSE = 2.0, 4.0  # ratios of the grid, within `RIVAL_DEPTH` of the maximum and beyond
_LEAST_RATIO = 2.0**-14  # to the typical value, where a scan ends even if L is not level
_ITERATIONS = 25  # at one point of the grid
_ENOUGH = 1e-5  # a predicted gain, as a share of 1 + the profile's fall squared
_OFF_BOUND = 0.05  # of the typical distance: where a coordinate that has sunk to a bound restarts


@dataclass(frozen=True, eq=False)
class Rival:
    """A point from which a changed likelihood might climb higher than from the estimate.

    Attributes:
        metric: The information of the coordinates that were maximised over, if it is definite.
        axis: For a point of a profile, the coordinate that was held. None for a local maximum.
        tangent: The change in x over one step up that profile's grid; 0 for a local maximum.
    """

    x: Floats
    value: float
    metric: Metric | None
    axis: int | None = None
    tangent: Floats | float = 0.0

    def threatens(self, xs: Floats, tops: Floats, values: Floats, gradients: Floats) -> Bools:
        """Which objectives may have a higher maximum near here than their `tops`, at `xs`.

        `values` and `gradients` are theirs at this point. A profile with one maximum slopes towards
        it everywhere. Otherwise the height within reach is taken as the value, twice the gain of a
        Newton step, the rise over one step of the grid, and `RIVAL_MARGIN`.
        """
        slopes = np.sum(gradients * self.tangent, axis=1)
        towards = False if self.axis is None else slopes * (xs - self.x)[:, self.axis] > 0
        gains = np.inf if self.metric is None else np.sum(self.metric.whiten(gradients.T) ** 2, 0)
        within_reach = values + gains + np.abs(slopes) + RIVAL_MARGIN > tops
        return np.asarray((values > tops) | (within_reach & ~np.asarray(towards)))


def _off_bounds(region: Region, x: Floats) -> Floats:
    """x with its covariance clear of the bounds, where L has no slope by symmetry."""
    assert region.cone is not None
    sds, partials, x = region.cone.sds, region.cone.partials, x.copy()
    x[sds] = np.maximum(x[sds], _OFF_BOUND * region.typical[sds])
    x[partials] = np.clip(x[partials], _OFF_BOUND - 1, 1 - _OFF_BOUND)
    x = np.where(region.pinned(x), region.typical, x)
    return region.fixed.lift(x[region.fixed.free])


def _profile_at(
    objective: Objective, region: Region, near: Floats, axis: int, sd: float, fall: float
) -> Rival | None:
    """A rough maximum with x[axis] = sd. It is the rougher, the further the profile has fallen."""
    own = np.arange(len(near)) == axis
    start = np.where(own, sd, _off_bounds(region, near))
    active = region.fixed.holding(start, own)
    if not len(active.free):
        return Rival(start, objective.gradient(start)[0], None, axis)
    held, bounds = Held(objective, active), region.bounds.subset(active.free)
    held.expensive = False
    if (first := iterate_at(held, start[active.free])) is None:
        return None
    enough = min(_ENOUGH * (1 + fall**2), _ENOUGH + fall / 100)
    last = trust_region(held, bounds, first, _ITERATIONS, enough=enough).last
    bend = bounds.path_curvature(last.x, last.gradient, np.diag(last.matrix))
    information = last.factorise(-last.gradient * bend)
    return Rival(active.lift(last.x), last.value, information and active.padded(information), axis)


def _sweep(
    objective: Objective, region: Region, top: float, point: Rival, upwards: bool
) -> Iterator[Rival]:
    """The profile beyond this point: up to the cone's `reach`, or down until it is level."""
    assert region.cone is not None and point.axis is not None
    axis, reach, typical = point.axis, region.cone.reach, region.typical[point.axis]
    while point.x[axis] < reach * typical if upwards else point.x[axis] > _LEAST_RATIO * typical:
        fall = max(top - point.value, 0.0)
        ratio = _FINE if fall < RIVAL_DEPTH else _COARSE
        sd = point.x[axis] * (ratio if upwards else 1 / ratio)
        if (after := _profile_at(objective, region, point.x, axis, sd, fall)) is None:
            return
        yield after
        level = abs(after.value - point.value) < LEVEL_PROFILE * (1 + fall)
        if level and not upwards and sd < typical / 4:
            return
        point = after


def _profile(objective: Objective, region: Region, maximum: Maximum, axis: int) -> list[Rival]:
    """The profile likelihood of one standard deviation, by continuation, in rising order of it."""
    sd = max(maximum.x[axis], region.typical[axis] / 8)
    centre: Rival | None = Rival(maximum.x, maximum.value, None, axis)
    if sd != maximum.x[axis]:
        centre = _profile_at(objective, region, maximum.x, axis, sd, 0.0)
    if centre is None:
        return []
    below, above = ([*_sweep(objective, region, maximum.value, centre, up)] for up in (False, True))
    points = [*reversed(below), centre, *above]
    if len(points) < 2:
        return []
    tangents = np.gradient([point.x for point in points], axis=0)
    return [replace(point, tangent=way) for point, way in zip(points, tangents, strict=True)]


def _brackets(objective: Objective, profile: list[Rival]) -> Iterator[tuple[float, float, Rival]]:
    """Each interval of the grid that holds a local maximum, with the higher of its two ends.

    One does if the profile rises into it from that end. The first interval begins at the bound, and
    the last has no end.
    """
    if not profile:
        return
    slopes = [objective.gradient(point.x)[1][point.axis] for point in profile]
    sds = [float(point.x[point.axis]) for point in profile]
    if slopes[0] < 0:
        yield 0.0, sds[0], profile[0]
    for i, (low, high) in enumerate(itertools.pairwise(profile)):
        rises_inwards = slopes[i + 1] < 0 if high.value > low.value else slopes[i] > 0
        if rises_inwards:
            yield sds[i], sds[i + 1], max(low, high, key=lambda point: point.value)
    if slopes[-1] > 0:
        yield sds[-1], np.inf, profile[-1]


def _gap(maximum: Maximum) -> float:
    return RIVAL_MAXIMUM_GAP + VALUE_ROUNDING * abs(maximum.value)


def highest(
    objective: Objective,
    region: Region,
    first: Maximum,
    climb: Callable[[Floats], Maximum | Failure],
    starts: Iterable[Floats] = (),
) -> tuple[Maximum, tuple[Rival, ...]]:
    """The highest maximum found from `first`, from other starts and by a scan; and its rivals.

    `climb` is the certified search from a start. Each free standard deviation of the region's cone
    is scanned. The rivals are the other maxima, and the scanned points within `RIVAL_DEPTH`.
    """
    maxima, scanned = [first], list[Rival]()

    def climb_from(start: Floats) -> None:
        found = climb(start)
        if isinstance(found, Maximum) and all(abs(found.value - m.value) > _gap(m) for m in maxima):
            maxima.append(found)

    def best() -> Maximum:
        return max(maxima, key=lambda maximum: maximum.value)

    for start in starts:
        climb_from(start)
    axes = [] if region.cone is None else np.setdiff1d(region.cone.sds, region.fixed.held).tolist()
    for axis in axes:
        scanned += (profile := _profile(objective, region, best(), axis))
        for low, high, point in _brackets(objective, profile):
            known = (low <= m.x[axis] <= high and m.value > point.value - _gap(m) for m in maxima)
            if not any(known):
                climb_from(point.x)
    top = best()
    others = [Rival(m.x, m.value, m.information) for m in maxima if m is not top]
    near = [p for p in scanned if p.x is not top.x and p.value > top.value - RIVAL_DEPTH]
    return top, (*others, *near)
