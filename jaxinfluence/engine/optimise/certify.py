"""Polishes a near-maximum, and tells a true one from a point where the gradient merely vanishes.

A gradient near zero proves nothing: it is near zero far along a separating direction, on a ridge,
and where rounding is all that is left. At a true maximum the information A = RᵀR is nearly constant
nearby, and predicts the changes in the value and the gradient. The certificate tests this at a few
points, and is our own heuristic, not a proof. A move d has the whitened length ‖Rd‖, which is in
standard errors.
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
from jaxinfluence.engine.tolerances import (
    CERTIFICATE_PROBE,
    CERTIFICATE_PROBE_RADII,
    MAXIMUM_BOUND_GAP,
    NEGLIGIBLE_INFORMATION_DRIFT,
    POLISHED_DISTANCE,
    PROBE_SLOPE_ERROR,
    PROBE_VALUE_NOISE,
    STEADY_INFORMATION,
    UNPOLISHED_DISTANCE,
)

_STEPS = 12  # Newton steps of polishing; each should double the digits, so this is ample
_STEP_SLACK = 5  # chord steps only estimate their error, so they may miss `step_tolerance` by this


@dataclass(frozen=True)
class NewtonStep:
    """A point of positive definite information A, with its Newton step A⁻¹g.

    `distance` is the Newton decrement √(gᵀA⁻¹g), which is the step's whitened length.
    """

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
    """Tests of the quadratic model around the end of a Newton step.

    A probe's radius is a whitened length, in multiples of `unit` (see `Maximum`).
    """

    objective: Objective
    bounds: Bounds
    centre: NewtonStep
    unit: float
    approach: Approach | None = None

    def drift(self) -> float:
        """An estimate of the information's relative error: infinite if this is no maximum.

        The cheapest test comes first: a gradient already known, then one new gradient, then one new
        Hessian, and last a Hessian on both sides at each of several radii.
        """
        objective, first = self.objective, self._probe(CERTIFICATE_PROBE)
        converged = (
            objective.expensive
            and self.centre.distance <= _STEP_SLACK * objective.step_tolerance * self.unit
        )
        if converged and (drift := self._error_on_approach()) < PROBE_SLOPE_ERROR:
            return drift
        if (
            converged
            and (drift := self._slope_error(first, objective.gradient(first)[1]))
            < PROBE_SLOPE_ERROR
        ):
            return drift
        drift, slope_error, value_error = self._errors(first)
        if (
            drift <= NEGLIGIBLE_INFORMATION_DRIFT
            and slope_error < STEADY_INFORMATION
            and value_error < PROBE_VALUE_NOISE
        ):
            return drift
        return min(self._drift_at_any_radius(drift), self._resolution_if_quadratic())

    def _error_on_approach(self) -> float:
        """`_slope_error` at the last gradient of the chord steps, which saves a pass over the data.

        Its direction is not generic, so the information must also agree in every direction with the
        chord steps' preconditioner. It is infinite if not, or if the point's distance is far from
        that of the usual probe.
        """
        approach, information = self.approach, self.centre.information
        if approach is None or not information.drift(approach.preconditioner) < STEADY_INFORMATION:
            return np.inf
        radius = norm(information.measure(approach.x - self.centre.point.x)) / self.unit
        informative = CERTIFICATE_PROBE / 10 < radius < 100 * CERTIFICATE_PROBE
        return self._slope_error(approach.x, approach.gradient) if informative else np.inf

    def _drift_at_any_radius(self, drift: float) -> float:
        """The least drift over the radii, or infinity if the quadratic model fails.

        The first probe fails if L is strongly nonlinear, or if it saw only rounding on a rising
        plateau. The largest radius at which the information is steady tells these apart, since
        rounding counts least there: the value and gradient must be as predicted.
        """
        judged = False
        for radius in CERTIFICATE_PROBE_RADII:
            both_sides = [self._errors(self._probe(radius, side)) for side in (1, -1)]
            change, *errors = np.max(both_sides, axis=0)
            if not judged and change < STEADY_INFORMATION:
                predicted = max(errors) < STEADY_INFORMATION + change * len(self.centre.step) ** 0.5
                if not predicted and not self._falls_all_round():
                    return np.inf
                judged = True
            if (drift := min(drift, change)) <= NEGLIGIBLE_INFORMATION_DRIFT and judged:
                break
        return drift if judged else np.inf

    def _resolution_if_quadratic(self) -> float:
        """The rounding error of x in standard errors, if L is roughly quadratic; else infinity.

        In a nearly perfect fit that error is so large that short probes show nothing. Instead the
        fall in L over a radius r near 1, along each whitened axis, must be within a factor of 2 of
        r²/2.
        """
        point, information = self.centre.point, self.centre.information
        resolution = EPS * norm(information.magnitude(point.x))
        # Heuristic limits: with less rounding the probes serve, and with more nothing does.
        if not 1e-4 < resolution < STEADY_INFORMATION:
            return np.inf
        for column, radius in itertools.product(information.whitener.T, (-1.0, -0.7, 0.7, 1.0)):
            value = self.objective.gradient(self.bounds.move(point.x, radius * column))[0]
            if not 0.25 < (point.value - value) / radius**2 < 1:
                return np.inf
        return resolution

    def _probe(self, radius: float, side: int = 1) -> Floats:
        """The end of the Newton step, offset by this radius in a generic direction."""
        x = self.centre.point.x
        direction = generic_direction(len(x))
        # A few units in the last place, so that the shortest probe still changes x.
        ulps = 16 * EPS * np.abs(x) * direction * len(x) ** 0.5
        offset = self.centre.information.move(direction) * (radius * self.unit) + ulps
        # On a plateau, an offset that undid the step would compare the centre with itself.
        comparable = self.centre.distance > radius * self.unit / 100
        if comparable and self.centre.point.gradient @ offset < 0:
            offset = -offset
        return self.bounds.move(x, self.centre.step + side * offset)

    def _slope_error(self, x: Floats, gradient: Floats) -> float:
        """The relative error of the prediction g(centre) − g(x) = A·(x − centre), whitened.

        The factor √p allows for an error confined to one direction, in which a generic move has
        only about 1/√p of its length.
        """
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
        """Whether L falls along each parameter's profile direction, both ways and at every radius.

        The directions are the columns of A⁻¹, and the fall must be a quarter of the predicted r²/2.
        This holds in a narrow curved valley, but on a plateau rounding gives the change either
        sign. It takes 38p evaluations, so an expensive objective fails untested.
        """
        point, whitener = self.centre.point, self.centre.information.whitener
        radii = self.unit * np.outer([1, -1], np.geomspace(1e-4, 1e-1, 19)).ravel()

        def falls(row: Floats, radius: float) -> bool:
            x = self.bounds.move(point.x, whitener @ row * (radius / norm(row)))
            return not self.objective.gradient(x)[0] > point.value - radius**2 / 8

        return not self.objective.expensive and all(
            falls(row, radius) for row in whitener for radius in radii
        )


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
    """The maximum near the end of an ascent, or None if there is none.

    Steps are judged by the gradient alone, which stays accurate when the value cannot show a gain.
    """
    first = newton_step(record.last)
    if first is None or (record.exhausted and first.distance > UNPOLISHED_DISTANCE):
        return None
    size = norm(first.information.measure(first.point.x))
    # If x, L and the gain are all tiny, so is the scale of L, and the tolerances shrink with it.
    unit = min(1.0, size + abs(first.point.value) ** 0.5 + record.gain**0.5) or 1.0
    certify = functools.partial(
        _polish_and_certify, objective, bounds, first, size, record.approach
    )
    # θ̂ and L may also be tiny because both have their origin at the maximum.
    return certify(unit) or (certify(1.0) if unit < 1e-3 else None)


def _polish_and_certify(
    objective: Objective,
    bounds: Bounds,
    best: NewtonStep,
    size: float,
    approach: Approach | None,
    unit: float,
) -> Maximum | None:
    """Take full Newton steps from `best`, and certify the one with the least decrement.

    The steps end at the tolerance, or once two have failed to halve the decrement, which means that
    rounding dominates. `size` is ‖Rx‖, so EPS·size is the rounding error of x.
    """
    current, misses = best, 0
    for _ in range(_STEPS):
        if (
            best.distance
            <= (
                _STEP_SLACK * objective.step_tolerance if objective.expensive else POLISHED_DISTANCE
            )
            * unit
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
    if best.distance > max(UNPOLISHED_DISTANCE * unit, 100 * EPS * size) or not bounds.contain(x):
        return None
    gaps = np.abs(x - bounds.nearest(x)) / best.information.spreads
    if np.min(gaps) < MAXIMUM_BOUND_GAP * unit:
        return None
    drift = Neighbourhood(objective, bounds, best, unit, approach).drift()
    if not drift < STEADY_INFORMATION:
        return None
    # Past 10¹³ standard errors, the decrement measures only the rounding of x.
    error = max(drift, best.distance if size < 1e13 else 0.0)
    return Maximum(x, best.point.value, best.information, unit, best.distance, error)
