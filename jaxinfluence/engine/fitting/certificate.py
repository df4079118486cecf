"""Checks a likelihood's gradient against its values, and its Hessian against its gradients.

JAX differentiates what it is told to, which is not always the function. The check is made a little
way from the estimate, where no case sits on a kink, and with the kernels that the fit compiled.
"""

import functools
from dataclasses import dataclass, field

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, norm, random_stream
from jaxinfluence.engine.fitting.differences import (
    CAUSES,
    STEPS,
    Point,
    confirms,
    has_jump,
    steady_gap,
)
from jaxinfluence.engine.fitting.problem import Problem
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.likelihood import Likelihood
from jaxinfluence.engine.optimise import Bounds, Failure, Maximum, Metric, Products
from jaxinfluence.errors import InputError, listing

_DIRECTIONS = 2  # random directions that are checked
_OFFSET = 0.1  # standard errors from the estimate to the check
_JUMP_RANGE = 0.5  # standard errors searched for a jump, on each side of the check
_MOST_AXES = 40  # the most parameters that are tried one by one
_FEW_PARAMETERS = 100  # up to this the dense Hessian's kernel serves every fit

_GRADIENT = "gradient disagrees with finite differences of its values"
_HESSIAN = "second derivatives disagree with finite differences of its gradient"
_JUMP = "value jumps, which its derivatives cannot show,"


@dataclass(frozen=True)
class Vicinity:
    """A likelihood near x, with the scaling that finite differences need.

    Attributes:
        metric: The information at x, by which lengths are in standard errors. Without one, each
            axis is scaled by its own curvature.
        unit: The whitened length that counts as 1, as for `Maximum.unit`.
        _seen: The value and gradient at each point evaluated so far.
    """

    likelihood: Likelihood
    bounds: Bounds
    x: Floats
    metric: Metric | None
    unit: float = 1.0
    _seen: dict[bytes, tuple[float, Floats]] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, solution: Solution) -> "Vicinity":
        """Around the estimate, on no more than a block's worth of the rows."""
        metric = solution.metric if solution.has_metric else None
        return cls(solution.likelihood.excerpt()[0], solution.bounds, solution.x, metric)

    @property
    def _dense(self) -> bool:
        """Whether to evaluate by the dense Hessian's kernel, which the fit has compiled already."""
        small = len(self.x) <= _FEW_PARAMETERS and not self.likelihood.expensive
        return small or (self.metric is not None and self.metric.width == len(self.x))

    @functools.cached_property
    def scale(self) -> Floats:
        """√|∂²L/∂xⱼ²| for each axis j, (p,): the whitened length of a unit move along it."""
        if self.metric is not None:
            lengths = self.metric.lengths
            return np.where(lengths > 0, lengths, 1.0)  # a held parameter has none
        scale: Floats
        if self._dense:
            scale = np.abs(np.diag(self.likelihood.hessian(self.x, np.eye(len(self.x)))[2])) ** 0.5
        else:
            scale = Products(self.likelihood, self.x).scale
        # Where L is nearly flat, a unit move is at most max(|x|, 1).
        return np.fmax(scale, 1 / np.maximum(np.abs(self.x), 1))

    @functools.cached_property
    def rounding_error(self) -> float:
        """ε·‖scale · x‖, the whitened length of a rounding error in x at the program's ε."""
        single = self.likelihood.terms.program.code.single_precision
        return (2.0**-23 if single else EPS) * norm(self.scale * self.x) / self.unit

    def direction(self, rng: np.random.Generator) -> Floats:
        """A random move of unit whitened length, with no whitened component near zero."""
        move = rng.uniform(0.5, 1.5, len(self.x)) * rng.choice([-1.0, 1.0], len(self.x))
        move *= self.unit / norm(move)
        return move / self.scale if self.metric is None else self.metric.move(move)

    def nearby(self, direction: Floats) -> Floats:
        """A point `_OFFSET` along the direction, or nearer until L is finite; failing that, x."""
        for distance in _OFFSET / 30.0 ** np.arange(3):
            point = self.bounds.move(self.x, distance * direction)
            if np.isfinite(self._at(point)[0]):
                return point
        return self.x

    def _at(self, x: Floats) -> tuple[float, Floats]:
        if (key := x.tobytes()) not in self._seen:
            self._seen[key] = self._evaluate(x)
        return self._seen[key]

    def _evaluate(self, x: Floats) -> tuple[float, Floats]:
        """L and its gradient, which are NaN outside the bounds."""
        if not self.bounds.contain(x):
            return np.nan, np.full(len(x), np.nan)
        if self._dense and not self.likelihood.expensive:
            return self.likelihood.hessian(x, np.eye(len(x)))[:2]
        return self.likelihood.gradient(x)

    def whitened(self, gradient: Floats) -> Floats:
        if self.metric is None:
            return gradient / self.scale
        return self.metric.whiten(gradient)

    def fault(self, centre: Floats, direction: Floats, jumps: bool = True) -> str | None:
        """What is wrong with the derivatives along the line centre + t·direction, if anything.

        With d for the direction, it compares gᵀd with differences of L, and then H·d with
        differences of the gradient g. Last, if `jumps`, it searches for discontinuities in L.
        """
        # Keep the steps that are over a hundred times the rounding error in x.
        steps = STEPS[100 * self.rounding_error < STEPS]

        def at(step: float) -> tuple[float, Floats]:
            return self._at(centre + step * direction)

        def point_at(place: float) -> Point:
            value, gradient = at(place)
            return Point(place, value, float(gradient @ direction), not gradient.any())

        def whitened_gradient(step: float) -> Floats:
            return self.whitened(at(step)[1])

        def hessian_product() -> Floats:
            basis = np.pad(direction[:, None], ((0, 0), (0, len(centre) - 1 if self._dense else 0)))
            return self.whitened(self.likelihood.hessian(centre, basis)[2][:, 0])

        if steady_gap(lambda step: at(step)[0], at(0.0)[1] @ direction, steps) is not None:
            return _GRADIENT
        # Where a Hessian is expensive, first try the information that the fit has at its estimate.
        agrees = False
        if self.likelihood.expensive and len(steps) and self.metric is not None:
            agrees = confirms(whitened_gradient, -self.metric.measure(direction), steps[0])
        if not agrees and steady_gap(whitened_gradient, hessian_product(), steps) is not None:
            return _HESSIAN
        # One jump at a distance, such as arctan's branch, leaves a maximum's derivatives true, so
        # with a metric there must be one on each side. The estimate is at about −_OFFSET.
        sides = ((-_JUMP_RANGE, -_OFFSET), (-_OFFSET, 1.1 * _JUMP_RANGE))
        found = (has_jump(point_at, *side, self.rounding_error) for side in sides)
        return _JUMP if jumps and (any if self.metric is None else all)(found) else None

    def faulty_axes(self, centre: Floats, jumps: bool = True) -> dict[int, str]:
        """The fault along each axis that has one.

        Of many axes only the first and last few are tried, where scalar parameters are usually
        written.
        """
        axes = np.arange(len(centre))
        found = {
            int(j): self.fault(centre, (axes == j) * self.unit / self.scale, jumps)
            for j in axes[(axes < _MOST_AXES // 2) | (axes >= len(axes) - _MOST_AXES // 2)]
        }
        return {j: fault for j, fault in found.items() if fault}


def _refusal(problem: Problem, around: Vicinity, fault: str, axes: dict[int, str]) -> InputError:
    """The error for a fault. It names the axes, if any, that show the most basic kind."""
    where = "along a mixture of the parameters"
    if axes:
        fault = next(kind for kind in (_GRADIENT, _JUMP, _HESSIAN) if kind in axes.values())
        chosen = [j for j, kind in axes.items() if kind == fault]
        moves = np.equal.outer(np.arange(len(around.x)), chosen) / around.scale[:, None]
        where = f"in {listing(problem.names.blame(around.x, moves, around.scale))}"
    return InputError(
        f"The log-likelihood's {fault} {where}, so estimates, standard errors and curvatures "
        f"would be wrong. {CAUSES.format('θ')}"
    )


def _check(problem: Problem, around: Vicinity, each_axis: bool, jumps: bool = True) -> None:
    """Raise at a fault along a few random directions or, with `each_axis`, along single axes."""
    rng = random_stream(0)
    for index in range(1 if around.likelihood.expensive else _DIRECTIONS):
        centre = around.nearby(direction := around.direction(rng))
        if fault := around.fault(centre, direction, jumps and index == 0):
            raise _refusal(problem, around, fault, around.faulty_axes(centre, jumps))
    if each_axis and (axes := around.faulty_axes(centre, jumps)):
        raise _refusal(problem, around, "", axes)


def require_true_derivatives(problem: Problem, outcome: Maximum | Failure) -> None:
    """Raise an `InputError` if the derivatives that led to this outcome are not the function's."""
    with np.errstate(all="ignore"):
        around = functools.partial(Vicinity, problem.likelihood.excerpt()[0], problem.bounds)
        if isinstance(outcome, Maximum):
            _check(problem, around(outcome.x, outcome.information, outcome.unit), each_axis=False)
            return
        # Far from a maximum one steep parameter can hide the rest, so each is tried alone.
        _check(problem, around(problem.start, None), each_axis=True)
        # A start such as zero can hide a fault. But a search may end at an extreme, where rounding
        # spoils the values of a valid likelihood, so the second check is made on the way there.
        if outcome.x is not None and outcome.cause in ("stalled", "saddle", "kink"):
            limit = 3 * (np.abs(problem.start) + 1)
            later = problem.start + np.clip(outcome.x - problem.start, -limit, limit)
            _check(problem, around(later, None), each_axis=True, jumps=False)
