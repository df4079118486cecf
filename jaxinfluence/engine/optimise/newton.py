"""Trust-region Newton ascent that does not depend on the parameters' scales."""

from dataclasses import dataclass, field

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, norm
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.chord import Approach, approach
from jaxinfluence.engine.optimise.information import (
    Information,
    Iterate,
    iterate_at,
    scaled_spectrum,
)
from jaxinfluence.engine.optimise.objective import Objective

ITERATIONS = 1000
_FLAT = 1e-14  # scaled eigenvalues below this are rounding
_FAR = 1e100
_CONVEX = 1e-6  # scaled eigenvalue
_RELATIVE_RADIUS = 0.1


@dataclass
class Trajectory:
    """The accepted points of an ascent, as (x, value), and where it stopped."""

    first: Iterate
    last: Iterate
    path: list[tuple[Floats, float]] = field(default_factory=list)
    exhausted: bool = False
    concave: bool = True
    """Whether the objective curved downwards wherever the ascent looked."""
    iterations: int = 0
    approach: Approach | None = None

    @property
    def gain(self) -> float:
        return max(self.last.value - self.first.value, 0.0)

    def accept(self, point: Iterate) -> None:
        self.last = point
        self.path.append((point.x, point.value))


def _boundary_step(values: Floats, slopes: Floats, radius: float) -> Floats:
    """Maximise slopes·s − ½ Σ values·s² within the radius (Moré and Sorensen, 1983)."""
    floor = _FLAT * max(np.max(np.abs(values)), 1e-3)
    indefinite = values[0] < -100 * floor
    shifted = np.maximum(values - (values[0] if indefinite else 0.0), floor)
    damping = max(0.0, np.max(np.abs(slopes) / radius - shifted))
    for _ in range(50):
        step = slopes / (shifted + damping)
        length = norm(step)
        if length <= 1.001 * radius:
            break
        damping += (length / radius - 1) / np.sum((step / length) ** 2 / (shifted + damping))
    if indefinite and length < 0.99 * radius:  # at a saddle the slope gives no lead
        step[0] = np.copysign(radius * np.sqrt(1 - (norm(step[1:]) / radius) ** 2), step[0])
    return step


def _scales(matrix: Floats, x: Floats, gradient: Floats, previous: Floats | None) -> Floats:
    """Root curvature along each axis. It falls slowly, so a plateau invites no leap."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if previous is not None:
        scale = np.maximum(scale, 0.7 * previous)
    if np.all(scale > 0):
        return scale
    reach = np.maximum(np.abs(x), 1.0)
    known = np.where(scale > 0, scale, 1 / reach)
    guess = np.maximum(np.max(np.abs(matrix) / known, axis=1), np.sqrt(np.abs(gradient) / reach))
    return np.where(scale > 0, scale, np.where(guess > 0, guess, 1 / reach))


class _Quadratic:
    """The local model of the objective, along the paths that `Bounds.move` follows."""

    def __init__(
        self,
        point: Iterate,
        bounds: Bounds,
        previous: "_Quadratic | None",
        least: Floats | None = None,
    ) -> None:
        self.point = point
        self.path_curvature = bounds.path_curvature(point.x, point.gradient, np.diag(point.matrix))
        extra = -point.gradient * self.path_curvature
        self.matrix = point.matrix + np.diag(extra)
        self.factors: Information | None = point.factorise(extra)
        self.scale: Floats = _scales(
            self.matrix, point.x, point.gradient, previous.scale if previous else None
        )
        if least is not None:
            self.scale = 1 / np.maximum(np.abs(point.x), least)
        self.newton = None if self.factors is None else self.factors.solve(point.gradient)
        self._spectrum: tuple[Floats, Floats] | None = None

    @property
    def concave(self) -> bool:
        return self.factors is not None or scaled_spectrum(self.matrix)[1][0] > -_CONVEX

    def step(self, radius: float) -> tuple[Floats, float]:
        """A step within the radius, and the gain that it promises."""
        if self.newton is not None and norm(self.scale * self.newton) <= radius:
            assert self.factors is not None
            return self.newton, norm(self.factors.whiten(self.point.gradient)) ** 2 / 2
        if self._spectrum is None:
            scaled = np.clip(self.matrix / self.scale / self.scale[:, None], -_FAR, _FAR)
            self._spectrum = np.linalg.eigh(scaled)
        values, vectors = self._spectrum
        slopes = vectors.T @ (self.point.gradient / self.scale)
        step = _boundary_step(values, slopes, radius)
        return vectors @ step / self.scale, float(slopes @ step - values @ step**2 / 2)


def trust_region(
    objective: Objective,
    bounds: Bounds,
    start: Iterate,
    iterations: int = ITERATIONS,
    caution: float = 1.0,
    enough: float = 0.0,
    relative: bool = False,
) -> Trajectory:
    """Ascend until no step promises a gain that the value could show.

    A step into a region where anything is NaN is refused, like any other that fails. `caution`
    above 1 shortens the first steps. The ascent also ends once Newton's step promises less than
    `enough`. With `relative`, the region is a share of each parameter's size, not of its standard
    error, which far from the maximum can mislead.
    """
    record = Trajectory(start, start, [(start.x, start.value)])
    model = _Quadratic(start, bounds, None)
    if model.newton is None:
        radius = max(norm(start.gradient / model.scale), 1.0) / caution
    else:
        radius = max(norm(model.scale * model.newton), 1.0) * 1.01 / caution
    least = np.where(start.x == 0, 1 / model.scale, np.abs(start.x) / 1e3) if relative else None
    if relative:
        model, radius = _Quadratic(start, bounds, None, least), _RELATIVE_RADIUS
    may_use_bfgs = objective.expensive and caution == 1 and not relative
    while record.iterations < iterations:
        point, record.iterations = record.last, record.iterations + 1
        record.concave = record.concave and model.concave
        step, promised = model.step(radius)
        if not promised > 4 * EPS * abs(point.value) + 1e-13 * min(1.0, record.gain):
            return record
        if step is model.newton and promised < enough:
            return record
        if may_use_bfgs and model.factors is not None and step is model.newton:
            x, record.approach = approach(
                objective, bounds, point.x, model.factors, (point.value, point.gradient)
            )
            may_use_bfgs = record.approach is not None
            if x is not point.x and (landed := iterate_at(objective, x)) is not None:
                record.accept(landed)
                model = _Quadratic(landed, bounds, model)
                continue
            may_use_bfgs = False
        x = bounds.move(point.x, step, model.path_curvature)
        if np.array_equal(x, point.x):
            return record
        trial = iterate_at(objective, x)
        gain = -np.inf if trial is None else trial.value - point.value
        length = norm(model.scale * step)
        if gain < 0.25 * promised:
            radius = length / 4
        elif gain > 0.75 * promised:
            radius = max(radius, 2 * length)
        if trial is not None and gain > 0:
            record.accept(trial)
            if max(trial.value, np.max(np.abs(x))) > _FAR:
                break
            previous, model = model, _Quadratic(trial, bounds, model, least)
            # The radius is in units of the scales, which have just changed.
            radius *= max(1.0, norm(model.scale * step) / norm(previous.scale * step))
    record.exhausted = True
    return record
