"""Finds a strict interior maximum, or the `Failure` that says why none was found.

One attempt is a trust-region ascent and its certificate. The warm start from a sample, and the
choice of further paths and starts, are our own heuristics.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxinfluence.engine.arrays import Floats, generic_direction
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.certify import Maximum, NewtonStep, newton_step, polish
from jaxinfluence.engine.optimise.chord import Approach, approach
from jaxinfluence.engine.optimise.failure import Failure, Names, diagnose
from jaxinfluence.engine.optimise.held import ascend_holding
from jaxinfluence.engine.optimise.information import Iterate, iterate_at, scaled_spectrum
from jaxinfluence.engine.optimise.newton import ITERATIONS, Trajectory, trust_region
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.engine.tolerances import (
    GAIN_PAST_INFLECTION,
    PATH_VALUE_TIE,
    RIVAL_MAXIMUM_GAP,
    STEADY_INFORMATION,
)

_SAMPLE_ITERATIONS = 40  # a sample that needs more is given up
_SMALL = 100  # the most parameters for which further paths are affordable
_CHECK_ITERATIONS = 200  # for a path that only checks a maximum already found
_SCATTERED = 4  # random starts
_INFLECTION_STEP = 3.0  # conditional standard errors
_ERROR_MARGIN = 10  # a heuristic multiple of `Maximum.error` by which its value may be off


Attempt = tuple[Maximum | None, Trajectory]


class UnusableStart(Exception):
    """The value or its derivatives are not finite at the start."""


def _fit_sample(objective: Objective, bounds: Bounds, x: Floats, se: float) -> NewtonStep | None:
    """A Newton step towards the maximum of a sample of the rows; None if there is none.

    It recurses: one Newton step from the fit to the sample's own sample serves if the two
    informations agree. Otherwise it ascends from x, until the step is about `se` of the full fit's
    standard errors along each axis. The sample's own are larger, so more would be wasted.
    """
    if (sample := objective.sample()) is None:
        return None
    sample.expensive = False
    rough = _fit_sample(sample, bounds, x, 4 * se)
    if rough is not None:
        near = newton_step(iterate_at(sample, bounds.move(rough.point.x, rough.step)))
        # They would disagree on a rare level, where one step is not enough.
        if near is not None and near.information.drift(rough.information) < 2 * STEADY_INFORMATION:
            return near
    if (start := iterate_at(sample, x)) is None:
        return None
    record = trust_region(sample, bounds, start, _SAMPLE_ITERATIONS, enough=se**2 * len(x) / 2)
    return None if record.exhausted else newton_step(record.last)


def _warm_start(objective: Objective, bounds: Bounds, x: Floats) -> tuple[Floats, Approach | None]:
    """Fit a sample of the rows, and let its information precondition gradient steps on them all."""
    if (near := _fit_sample(objective, bounds, x, 1.0)) is None:
        return x, None
    start = bounds.move(near.point.x, near.step)
    reached, last = approach(objective, bounds, start, near.information)
    # A sample can miss or separate a rare level; the full data then refuse its estimate.
    return (reached if last else x), last


def _first_iterate(objective: Objective, bounds: Bounds, x: Floats) -> Iterate:
    """The derivatives at x, or at a point 0.1% away if only the value is finite at x."""
    point = iterate_at(objective, x)
    if point is None and np.isfinite(objective.gradient(x)[0]):
        # Starts such as zero often sit on the one point where a derivative does not exist.
        nudge = 1e-3 * np.abs(generic_direction(len(x))) * np.where(x == 0, 1.0, np.abs(x))
        point = iterate_at(objective, bounds.move(x, nudge))
    if point is None:
        raise UnusableStart
    return point


def ascend(
    objective: Objective,
    bounds: Bounds,
    x: Floats,
    iterations: int = ITERATIONS,
    warm: bool = False,
) -> Attempt:
    """One attempt from one start. `warm` says that the start is already close."""
    with np.errstate(all="ignore"):
        direct = warm or iterations < _SAMPLE_ITERATIONS
        x, last = (x, None) if direct else _warm_start(objective, bounds, x)
        record = trust_region(objective, bounds, _first_iterate(objective, bounds, x), iterations)
        record.approach = record.approach or last
        return polish(objective, bounds, record), record


def _past_inflection(objective: Objective, bounds: Bounds, point: Iterate) -> Maximum | None:
    """A higher maximum, from a restart on either side along the direction of least curvature.

    A singular stationary point may be an inflection, as a skew-normal's is at zero skew.
    """
    scale, _, vectors = scaled_spectrum(point.matrix)
    for side in (1, -1):
        start = iterate_at(
            objective, bounds.move(point.x, side * _INFLECTION_STEP * vectors[:, 0] / scale)
        )
        if start is None:
            continue
        record = trust_region(objective, bounds, start)
        if record.last.value > point.value + GAIN_PAST_INFLECTION and (
            found := polish(objective, bounds, record)
        ):
            return found
    return None


def _two_stages(
    objective: Objective, bounds: Bounds, start: Iterate, iterations: int, relative: bool
) -> Trajectory:
    """Ascend with the bounded parameters held, and then with all free.

    A free variance would grow to absorb a poor mean, and so flatten the gradient in the mean.
    """
    held = np.flatnonzero(np.isfinite(bounds.nearest(start.x)))
    if len(held) in (0, len(start.x)):
        return trust_region(objective, bounds, start, iterations, relative=relative)
    first = iterations // 2
    x, _ = ascend_holding(objective, bounds, start.x, held, first, 0.0, relative)
    record = trust_region(objective, bounds, iterate_at(objective, x) or start, iterations - first)
    record.first = start
    return record


def _other_paths(
    objective: Objective, bounds: Bounds, start: Iterate, iterations: int, warm: bool
) -> Iterator[Trajectory]:
    """Ascents from the same start: in two stages, and then with much smaller first radii."""
    if not warm:
        for relative in (True, False):
            yield _two_stages(objective, bounds, start, iterations, relative)
    for caution in (1e2, 1e4):
        yield trust_region(objective, bounds, start, iterations, caution=caution)


def _scattered(
    objective: Objective, bounds: Bounds, start: Iterate, iterations: int
) -> Iterator[Trajectory]:
    """Ascents from random starts, each coordinate perturbed by about a quarter of its size."""
    steps = np.random.default_rng(0).normal(size=(_SCATTERED, len(start.x))) * start.x / 4
    for point in filter(None, (iterate_at(objective, bounds.move(start.x, s)) for s in steps)):
        yield _two_stages(objective, bounds, point, iterations, relative=True)


def _below(value: float, other: float) -> bool:
    return value < other - PATH_VALUE_TIE * abs(other)


def _highest(attempts: list[Attempt]) -> Attempt:
    """The first of those that end highest, preferring a maximum."""
    top = max(record.last.value for _, record in attempts)
    # Where rounding limits a maximum, it also lets another path end a little higher.
    level = [
        (found, record)
        for found, record in attempts
        if not _below(record.last.value + (_ERROR_MARGIN * found.error if found else 0.0), top)
    ]
    return next((attempt for attempt in level if attempt[0]), level[0])


def _with_rival(maximum: Maximum, attempts: list[Attempt]) -> Maximum:
    """Record the best other value at which a path found a maximum, or ended higher."""
    gap = (
        RIVAL_MAXIMUM_GAP * maximum.unit**2
        + PATH_VALUE_TIE * abs(maximum.value)
        + _ERROR_MARGIN * maximum.error
    )
    ends = [r.last.value for found, r in attempts if found or r.last.value > maximum.value]
    rivals = [value for value in ends if abs(value - maximum.value) > gap]
    return replace(maximum, rival=max(rivals, default=None))


def _check_by_second_path(
    objective: Objective, bounds: Bounds, first: Attempt, iterations: int
) -> list[Attempt]:
    record = _two_stages(
        objective, bounds, first[1].first, min(iterations, _CHECK_ITERATIONS), True
    )
    return [first, (polish(objective, bounds, record), record)]


def _further_attempts(
    objective: Objective, bounds: Bounds, attempts: list[Attempt], iterations: int, warm: bool
) -> list[Attempt]:
    """Other paths from the same start and, if none of those reaches a maximum, from others."""
    attempts, start = list(attempts), attempts[0][1].first
    for record in _other_paths(objective, bounds, start, iterations, warm):
        attempts.append((polish(objective, bounds, record), record))
        # A concave L has no other local maximum, so further paths would add nothing.
        if (warm and _highest(attempts)[0]) or all(path.concave for _, path in attempts):
            return attempts
    scattered = iter(() if warm else _scattered(objective, bounds, start, iterations))
    while not _highest(attempts)[0] and (other := next(scattered, None)):
        attempts.append((polish(objective, bounds, other), other))
    return attempts


def maximise(
    objective: Objective,
    bounds: Bounds,
    x: Floats,
    names: Names,
    warm: bool = False,
    iterations: int = ITERATIONS,
) -> Maximum | Failure:
    """Ascend from x. A small problem gets a second path unless L was concave along the first.

    If the first path fails or the two disagree, further paths are tried and the highest decides. So
    if no maximum is found at first, and one path rises without end above another's local maximum,
    the result is a `Failure`.
    """
    attempts = [ascend(objective, bounds, x, iterations, warm)]
    (first, record), small = attempts[0], not objective.expensive and len(x) <= _SMALL
    if first and (warm or record.concave or not small):
        return first
    with np.errstate(all="ignore"):
        if first:
            attempts = _check_by_second_path(objective, bounds, attempts[0], iterations)
            if _with_rival(first, attempts).rival is None:
                return first
        if small and not (warm and record.exhausted):
            attempts = _further_attempts(objective, bounds, attempts, iterations, warm)
        maximum, best = _highest([found for found in attempts if found[0] or not first])
        if maximum:
            return _with_rival(maximum, attempts)
        others = None if warm else [other for _, other in attempts if other is not best]
        failure = diagnose(objective, bounds, best, names, others)
        if warm or not small or failure.cause != "singular":
            return failure
        return _past_inflection(objective, bounds, best.last) or failure
