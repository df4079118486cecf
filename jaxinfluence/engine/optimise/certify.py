"""Polishes a near-maximum, and tells a true one from a point where the gradient merely vanishes.

A gradient near zero proves nothing: it is near zero far along a separating direction, on a ridge,
and where rounding is all that is left. At a true maximum the information is steady nearby, and the
value and the slope obey it.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, generic_direction, norm
from jaxinfluence.engine.optimise.arrow import Arrow
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.chord import Approach
from jaxinfluence.engine.optimise.information import Information, Iterate, iterate_at
from jaxinfluence.engine.optimise.newton import Trajectory
from jaxinfluence.engine.optimise.objective import Objective

STEADY = 0.1  # a likelihood that flattens out changes its information by half or more
_FIRST_REACH = 1e-6  # standard errors
_REACHES = (1.0, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, 1e-10, 1e-14)
_NOISY = 100.0  # of the fall over the first reach, which ordinary rounding may exceed
_SMOOTH = 1e-5
_OBEYED = 1e-4


@dataclass(frozen=True)
class NewtonStep:
    """A point of positive information, with its Newton step and that step's whitened length."""

    point: Iterate
    information: Information
    step: Floats
    distance: float


def newton_step(point: Iterate | None) -> NewtonStep | None:
    information = None if point is None else point.factorise()
    if point is None or information is None:
        return None
    slope = information.whiten(point.gradient)
    return NewtonStep(point, information, information.move(slope), norm(slope))


@dataclass(frozen=True)
class Neighbourhood:
    """The objective just beyond a Newton step. Reaches are multiples of `unit`."""

    objective: Objective
    bounds: Bounds
    centre: NewtonStep
    unit: float
    approach: Approach | None = None

    def drift(self) -> float:
        """The information's relative change nearby: infinite if this is no maximum."""
        objective, first = self.objective, self._probe(_FIRST_REACH)
        landed = (
            objective.expensive and self.centre.distance <= 5 * objective.step_tolerance * self.unit
        )
        if landed and (drift := self._error_on_approach()) < _OBEYED:
            return drift
        if landed and (drift := self._slope_error(first, objective.gradient(first)[1])) < _OBEYED:
            return drift
        drift, slope_error, value_error = self._errors(first)
        if drift <= _SMOOTH and slope_error < STEADY and value_error < _NOISY:
            return drift
        return min(self._drift_at_any_reach(drift), self._grain_if_quadratic())

    def _error_on_approach(self) -> float:
        """The last gradient serves as the probe, which saves a pass. It tries a direction that
        was not chosen, so the information must also have held steady, every way, from afar."""
        approach, information = self.approach, self.centre.information
        if approach is None or not information.drift(approach.preconditioner) < STEADY:
            return np.inf
        reach = norm(information.measure(approach.x - self.centre.point.x)) / self.unit
        telling = _FIRST_REACH / 10 < reach < 100 * _FIRST_REACH
        return self._slope_error(approach.x, approach.gradient) if telling else np.inf

    def _drift_at_any_reach(self, drift: float) -> float:
        """Either the likelihood is strongly nonlinear, or this is rounding on a rising plateau.

        The longest reach at which the information is steady decides, as rounding counts least.
        """
        judged = False
        for reach in _REACHES:
            both_sides = [self._errors(self._probe(reach, side)) for side in (1, -1)]
            change, *errors = np.max(both_sides, axis=0)
            if not judged and change < STEADY:
                obeyed = max(errors) < STEADY + change * len(self.centre.step) ** 0.5
                if not obeyed and not self._falls_all_round():
                    return np.inf
                judged = True
            if (drift := min(drift, change)) <= _SMOOTH and judged:
                break
        return drift if judged else np.inf

    def _grain_if_quadratic(self) -> float:
        """Where a fit is so nearly perfect that one float is a visible share of a standard error,
        only long reaches show anything. The result is that share, if the value obeys there."""
        point, information = self.centre.point, self.centre.information
        grain = EPS * norm(information.magnitude(point.x))
        if not 1e-4 < grain < STEADY:
            return np.inf
        for column, reach in itertools.product(information.whitener.T, (-1.0, -0.7, 0.7, 1.0)):
            value = self.objective.gradient(self.bounds.move(point.x, reach * column))[0]
            if not 0.25 < (point.value - value) / reach**2 < 1:
                return np.inf
        return grain

    def _probe(self, reach: float, side: int = 1) -> Floats:
        x = self.centre.point.x
        direction = generic_direction(len(x))
        ulps = 16 * EPS * np.abs(x) * direction * len(x) ** 0.5
        offset = self.centre.information.move(direction) * (reach * self.unit) + ulps
        # On a plateau, an offset that undid the step would compare the centre with itself.
        comparable = self.centre.distance > reach * self.unit / 100
        if comparable and self.centre.point.gradient @ offset < 0:
            offset = -offset
        return self.bounds.move(x, self.centre.step + side * offset)

    def _slope_error(self, x: Floats, gradient: Floats) -> float:
        """How far the fall in the slope is from what the information predicts."""
        point, information = self.centre.point, self.centre.information
        moved = information.measure(x - point.x)
        fall = information.whiten(point.gradient - gradient)
        return norm(fall - moved) / norm(moved) * len(x) ** 0.5 if moved.any() else np.inf

    def _errors(self, x: Floats) -> tuple[float, float, float]:
        """The drift at x, and the relative errors of the predicted slope and value."""
        if (nearby := newton_step(iterate_at(self.objective, x))) is None:
            return np.inf, np.inf, np.inf
        point, information = self.centre.point, self.centre.information
        expected = norm(information.measure(x - point.x)) ** 2 / 2
        fall = point.value + point.gradient @ (x - point.x) - nearby.point.value
        excess = max(abs(float(fall) - expected) - 16 * EPS * abs(point.value), 0.0)
        slope_error = self._slope_error(x, nearby.point.gradient)
        return information.drift(nearby.information), slope_error, excess / (expected or 1.0)

    def _falls_all_round(self) -> bool:
        """Whether the value falls along each parameter's profile, both ways and at every scale, as
        it does across a narrow curved valley. On a plateau, rounding gives it either sign."""
        point, whitener = self.centre.point, self.centre.information.whitener
        reaches = self.unit * np.outer([1, -1], np.geomspace(1e-4, 1e-1, 19)).ravel()

        def falls(row: Floats, reach: float) -> bool:
            x = self.bounds.move(point.x, whitener @ row * (reach / norm(row)))
            return not self.objective.gradient(x)[0] > point.value - reach**2 / 8

        return not self.objective.expensive and all(
            falls(row, reach) for row in whitener for reach in reaches
        )


_STEPS = 12


_ON_BOUND = 1e-7  # standard errors
_EXACT = 1e-12  # standard errors


_NEAR = 3e-2  # standard errors; the most that rounding may keep a maximum from us


@dataclass(frozen=True)
class Maximum:
    """A strict interior maximum.

    Attributes:
        unit: The length in whitened coordinates against which tolerances are set: 1, unless the
            whole likelihood is tiny, as a bare sum of squares can be.
        floor: The whitened distance to which rounding let it be found.
        error: An estimate of the information's relative error.
        rival: The value at which another path ended, if at another maximum or higher.
    """

    x: Floats
    value: float
    information: Information | Arrow | None
    unit: float = 1.0
    floor: float = 0.0
    error: float = 0.0
    rival: float | None = None


def polish(objective: Objective, bounds: Bounds, record: Trajectory) -> Maximum | None:
    """The maximum near the end of a climb, or None if there is none.

    Steps are judged by the gradient alone, which stays accurate when the value cannot show a gain.
    """
    first = newton_step(record.last)
    if first is None or (record.exhausted and first.distance > _NEAR):
        return None
    size = norm(first.information.measure(first.point.x))
    unit = min(1.0, size + abs(first.point.value) ** 0.5 + record.gain**0.5) or 1.0
    settle = functools.partial(_settle, objective, bounds, first, size, record.approach)
    # θ̂ and L may also be tiny because both have their origin at the maximum.
    return settle(unit) or (settle(1.0) if unit < 1e-3 else None)


def _settle(
    objective: Objective,
    bounds: Bounds,
    best: NewtonStep,
    size: float,
    approach: Approach | None,
    unit: float,
) -> Maximum | None:
    current, misses = best, 0
    for _ in range(_STEPS):
        if (
            best.distance
            <= (5 * objective.step_tolerance if objective.expensive else _EXACT) * unit
        ):
            break
        target = current.point.x + current.step
        reached = newton_step(iterate_at(objective, target)) if bounds.contain(target) else None
        if reached is None:
            break
        current = reached
        misses += current.distance > 0.5 * best.distance
        if current.distance < best.distance:
            best = current
        if misses == 2:
            break
    x = best.point.x + best.step
    if best.distance > max(_NEAR * unit, 100 * EPS * size) or not bounds.contain(x):
        return None
    # Where L is symmetric about a bound, the bound itself has no slope, and would pass.
    gaps = np.abs(x - bounds.nearest(x)) / best.information.spreads
    if np.min(gaps) < _ON_BOUND * unit:
        return None
    drift = Neighbourhood(objective, bounds, best, unit, approach).drift()
    if not drift < STEADY:
        return None
    error = max(drift, best.distance if size < 1e13 else 0.0)
    return Maximum(x, best.point.value, best.information, unit, best.distance, error)
