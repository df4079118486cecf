"""Checks a claimed derivative along a line by central differences, and searches for jumps.

The central difference (f(h) − f(−h))/2h has a truncation error O(h²) and a rounding error O(ε/h)
(Nocedal and Wright 2006, section 8.1), and a nearby kink affects only the steps that cross it. Only
a wrong derivative leaves the same gap at step after step, so only that counts against it. This rule
and the search for jumps are our own heuristics.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats
from jaxinfluence.engine.tolerances import (
    DERIVATIVE_AGREEMENT,
    JUMP_BRACKET_WIDTH,
    LEAST_LIKELIHOOD_JUMP,
    STEADY_DERIVATIVE_GAP,
)

STEPS = 1e-2 / 4.0 ** np.arange(9)  # each cuts the truncation error 16-fold
_REPEATS = 2  # so a gap must be the same at three successive steps


CAUSES = (
    "The likely cause is jax.lax.stop_gradient, a wrong custom_jvp or custom_vjp rule, rounding or "
    "a step function of {} (round, floor, a comparison, a cast), or a loose tolerance in an inner "
    "solver or ODE. Remove it, correct the rule, smooth the step or tighten the tolerance."
)


def _max_norm(values: Any) -> float:
    return float(np.max(np.abs(values)))


def confirms(function: Callable[[float], Any], claimed: Any, step: float) -> bool:
    """Whether one central difference at 0 bears out the claim."""
    measured = (function(step) - function(-step)) / (2 * step)
    return _max_norm(measured - claimed) <= DERIVATIVE_AGREEMENT * _max_norm(claimed)


def steady_gap(
    function: Callable[[float], Any], claimed: Any, steps: Floats, least: float = 0.0
) -> Floats | None:
    """The relative gap (central difference at 0 − `claimed`), if it shows the claim to be wrong.

    The decreasing `steps` are tried in turn. The result is None as soon as one confirms the claim,
    and also if the gap never becomes steady. The gap is relative to the largest of the two
    derivatives' max-norms and `least`.
    """
    previous, repeats = np.nan, 0
    for step in steps:
        ahead, behind = function(step), function(-step)
        measured = (ahead - behind) / (2 * step)
        gap, size = measured - claimed, max(_max_norm(measured), _max_norm(claimed), least)
        if np.isfinite(size) and _max_norm(gap) <= DERIVATIVE_AGREEMENT * size:
            return None
        # A gap within a hundred times the rounding error ε·|f|/h of the quotient shows nothing.
        resolved = np.any(measured) and _max_norm(gap) * step > 100 * EPS * _max_norm(ahead)
        steady = resolved and _max_norm(gap - previous) < STEADY_DERIVATIVE_GAP * _max_norm(gap)
        previous, repeats = gap, repeats + 1 if steady else 0
        # At a kink the one-sided slopes differ. Either is a valid derivative, so a gap is excused.
        if repeats >= _REPEATS:
            slope_jump = _max_norm(ahead - 2 * function(0.0) + behind) / step
            if slope_jump < STEADY_DERIVATIVE_GAP * _max_norm(gap):
                return np.atleast_1d(gap / size)
    return None


class Point(NamedTuple):
    """A function's value and slope at a place on a line, and whether its whole gradient is zero."""

    place: float
    value: float
    slope: float
    zero_gradient: bool


def _trapezoid_error(left: Point, right: Point) -> float:
    """The part of f(b) − f(a) that the trapezoid rule (b − a)(f′(a) + f′(b))/2 does not explain."""
    rise = (left.slope + right.slope) / 2 * (right.place - left.place)
    return abs(right.value - left.value - rise)


def has_jump(
    evaluate: Callable[[float], Point], low: float, high: float, rounding_error: float
) -> bool:
    """Whether bisection finds a discontinuity between the places `low` and `high`.

    Each step keeps the half with the larger trapezoid error. For a smooth function that error falls
    as the cube of the width, whereas across a jump it tends to the jump's size. `rounding_error` is
    that of a place on the line, and the bracket stays about a thousand times wider.
    """
    left, right = evaluate(low), evaluate(high)
    least_jump = LEAST_LIKELIHOOD_JUMP + 1e3 * EPS * abs(left.value)
    while least_jump < _trapezoid_error(left, right) < np.inf:
        if (width := right.place - left.place) < max(JUMP_BRACKET_WIDTH, 1e3 * rounding_error):
            # A true jump has a smooth function on both sides, which noise has not. A function
            # that is constant on one side only is marking the edge of its domain.
            sides = [(evaluate(left.place - width), left), (right, evaluate(right.place + width))]
            return left.zero_gradient == right.zero_gradient and all(
                _trapezoid_error(a, b) <= min(least_jump, abs(a.slope) * width) / 100
                for a, b in sides
            )
        middle = evaluate(left.place + width / 2)
        left, right = max((left, middle), (middle, right), key=lambda pair: _trapezoid_error(*pair))
    return False
