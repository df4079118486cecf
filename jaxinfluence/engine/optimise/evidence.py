"""Tests of what lies beyond the end of an ascent: a rise without end, a plateau, or a kink.

All are our own heuristics, and serve only to explain a failure. Most thresholds on L are scaled by
min(1, the ascent's gain), so that they also suit a likelihood whose whole range is tiny.
"""

import itertools

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, generic_direction, norm
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.information import Iterate
from jaxinfluence.engine.optimise.newton import Trajectory
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.engine.tolerances import (
    KINK_JUMP_AGREEMENT,
    KINK_LEAST_JUMP,
    KINK_LEAST_SLOPE,
    NULL_EIGENVALUE,
    PLATEAU_ASYMMETRY,
    PLATEAU_RISE,
    RUNAWAY_DISTANCE,
    RUNAWAY_LATE_GAIN,
    SAME_PLATEAU_HEIGHT,
)


def _value(objective: Objective, bounds: Bounds, x: Floats, step: Floats) -> float:
    return objective.gradient(bounds.move(x, step))[0]


def runaway_direction(objective: Objective, bounds: Bounds, record: Trajectory) -> Floats | None:
    """The ascent's last displacement, (p,), if L does not fall along it; otherwise None.

    The displacement spans the last small part of the gain, or failing that the last ten points. It
    is extrapolated by factors of 4, until L falls, levels off, or is still rising very far away.
    """
    x, value = record.path[-1]
    window = RUNAWAY_LATE_GAIN * min(1.0, record.gain)
    late = [entry for entry in record.path[:-1] if value - entry[1] <= window]
    earlier, earlier_value = late[0] if late and not record.exhausted else record.path[-10:][0]
    gain = value - earlier_value
    if gain <= 100 * EPS * abs(value):
        return None
    drift, times, gain = x - earlier, 1.0, min(gain, RUNAWAY_LATE_GAIN + 100 * EPS * abs(value))
    while True:
        further = _value(objective, bounds, x, times * drift)
        if not further >= value - gain / 2:
            return None
        # While it still rises, the ascent may merely have been on its way.
        remote = further > 1e100 or np.any(
            times * np.abs(drift) > RUNAWAY_DISTANCE * (np.abs(x) + 1)
        )
        if times > 1 and (remote or further < value + gain):
            return drift
        value, times = max(value, further), 4 * times


def is_one_sided(objective: Objective, bounds: Bounds, record: Trajectory, step: Floats) -> bool:
    """Whether L falls at x − step but not at x + step, as on a plateau. A ridge is flat both
    ways."""
    point = record.last
    ahead, behind = (point.value - _value(objective, bounds, point.x, s * step) for s in (1, -1))
    return bool(
        behind > PLATEAU_RISE * min(1.0, record.gain) and ahead < PLATEAU_ASYMMETRY * behind
    )


def plateau_axes(objective: Objective, bounds: Bounds, record: Trajectory) -> list[int]:
    """The coordinates that raised L at first and then ceased to, as a t's degrees of freedom can.

    The ten with the least curvature over their travel are tested. Each alone is put back to 0%, 50%
    and 60% of its travel. L must rise over the first stretch, and change by under 1/200 of that
    over the second, where a quadratic with its maximum at the end would change by 12%.
    """
    point = record.last
    travel = point.x - record.first.x
    small = SAME_PLATEAU_HEIGHT * min(1.0, record.gain)
    axes = []
    for j in np.argsort(np.abs(np.diag(point.matrix)) * travel**2)[:10].tolist():
        # Look back along the way, since the end itself may be lost in rounding.
        step = travel * (np.arange(len(travel)) == j)
        first, half, late = (
            objective.gradient(point.x - share * step)[0] for share in (1, 0.5, 0.4)
        )
        if abs(late - half) < min(small, (half - first) / 200) and half - first > small / 10:
            axes.append(j)
    return axes


def is_corroborated(record: Trajectory, others: list[Trajectory], scale: Floats) -> bool:
    """Whether a rise towards infinity is a property of the likelihood, and not just of one path.

    A concave L has no local maximum elsewhere, and a value above 10⁵⁰ is taken to be unbounded.
    Otherwise a second path must rise as far, or also be exhausted, and at most half of the
    directions may be flat. More are flat when, say, a fitted peak has moved outside the data.
    """
    paths = [record, *others]
    if all(path.concave for path in paths) or record.last.value > 1e50:
        return True
    scaled = np.clip(record.last.matrix / scale / scale[:, None], -1e100, 1e100)
    flat = np.count_nonzero(np.abs(np.linalg.eigvalsh(scaled)) < NULL_EIGENVALUE)
    height = record.last.value - SAME_PLATEAU_HEIGHT * min(1.0, record.gain)
    agree = any(o.last.value > height or (o.exhausted and record.exhausted) for o in others)
    return agree and int(flat) <= max(1, len(scale) // 2)


def kink_at(objective: Objective, bounds: Bounds, point: Iterate, scale: Floats) -> Floats | None:
    """The jump in the gradient across a point where the slope is not zero, if it has one.

    Curvature would change the gradient in proportion to the width, and rounding at random. Where
    L is not finite on one side, the point is at the edge of its domain, and that is no kink.
    """
    length = norm(point.gradient / scale)
    if not KINK_LEAST_SLOPE < length < np.inf:
        return None
    across = generic_direction(len(scale)) * np.where(point.x == 0, 1 / scale, np.abs(point.x))

    def jump(width: float) -> Floats:
        ends = (bounds.move(point.x, side * width * across) for side in (-1, 1))
        values, gradients = zip(*map(objective.gradient, ends), strict=True)
        return np.where(np.isfinite(values).all(), np.subtract(*gradients) / scale, np.nan)

    for near, far in itertools.pairwise(map(jump, np.geomspace(1e-12, 1e-3, 10))):
        if norm(near) > KINK_LEAST_JUMP * length and norm(far - near) < KINK_JUMP_AGREEMENT * norm(
            near
        ):
            return near / scale
    return None
