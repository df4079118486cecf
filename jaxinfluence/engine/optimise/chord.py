"""The one loop for a nearby maximum: BFGS steps for many objectives at once.

Each objective is given in whitened coordinates z, in which it starts at 0 with an information near
the identity. A step is H·slope, where H is the inverse of the last information that was supplied,
or else the identity, with a BFGS update for each step since (Nocedal and Wright 2006, algorithm
7.4). With no update this is the chord method, and with an information at every step it is Newton's.

There is no line search and no certificate. An objective that falls, stops being finite, travels too
far or loses its curvature is refused, and is left to the optimiser in `maximise`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.information import Information
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.engine.tolerances import LEAST_INFORMATION, RATE_SAFETY, VALUE_ROUNDING

_STEPS = 30  # enough to gain ten digits at a ratio of 0.45
_APPROACH_STEPS = 15  # by then a fresh Hessian costs less than going on
_LEAST_CURVATURE = 1e-6  # along a step, where the fit's is 1; an update from less is rounding
_RESCALING = 0.25, 4.0  # the range in which one step's curvature is believed for all directions


class Local(NamedTuple):
    """Each objective's value (m,), slope (m, r) and perhaps information (m, r, r) at its point."""

    values: Floats
    slopes: Floats
    information: Floats | None = None

    def among(self, chosen: Bools) -> "Local":
        information = None if self.information is None else self.information[chosen]
        return Local(self.values[chosen], self.slopes[chosen], information)

    def usable(self) -> Bools:
        """Which are finite, and curve downwards firmly enough to step by."""
        usable = np.isfinite(self.values) & np.isfinite(self.slopes).all(axis=1)
        if self.information is not None:
            lost = np.linalg.norm(self.information - np.eye(self.slopes.shape[1]), axis=(1, 2))
            usable &= np.isfinite(lost)
            # The norm bounds every eigenvalue's distance from 1, so few need to be computed.
            if len(doubtful := np.flatnonzero(usable & (lost > 1 - LEAST_INFORMATION))):
                least = np.linalg.eigvalsh(self.information[doubtful])[:, 0]
                usable[doubtful] = least > LEAST_INFORMATION
        return usable


class Ends(NamedTuple):
    """Where each ascent ended.

    Attributes:
        zs: The last point at which it was evaluated and accepted.
        slopes: The slope there.
        maxima: One step further, if it converged; otherwise NaN.
        values: The value that this last step promises.
        refused: Whether it misbehaved. If neither this nor `converged`, it ran out of steps.
    """

    zs: Floats
    slopes: Floats
    maxima: Floats
    values: Floats
    converged: Bools
    refused: Bools


def _dot(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)[:, None]


class _InverseInformation:
    """H for each objective, held as its first value and the steps since."""

    def __init__(self, first: Local) -> None:
        self.first = None if first.information is None else np.linalg.inv(first.information)
        self.scale: Floats = np.ones((len(first.values), 1))
        self.pairs: list[tuple[Floats, Floats]] = []

    def times(self, slopes: Floats) -> Floats:
        """The two-loop recursion. Each pair was scaled so that stepᵀfall is 1, or else is zero."""
        weights = []
        for step, fall in reversed(self.pairs):
            weights.append(_dot(step, slopes))
            slopes = slopes - weights[-1] * fall
        steps = slopes if self.first is None else (self.first @ slopes[:, :, None])[:, :, 0]
        steps = self.scale * steps
        for step, fall in self.pairs:
            steps += (weights.pop() - _dot(fall, steps)) * step
        return steps

    def update(self, steps: Floats, falls: Floats, rescale: bool) -> None:
        """Learn that the slope fell by so much over each step."""
        curvature = _dot(steps, falls)
        curved = curvature > _LEAST_CURVATURE * _dot(steps, steps)
        if rescale and not self.pairs:
            self.scale = np.where(curved, np.clip(curvature / _dot(falls, falls), *_RESCALING), 1.0)
        norming = curved / np.sqrt(np.where(curved, curvature, 1.0))
        self.pairs.append((norming * steps, norming * falls))

    def keep(self, kept: Bools) -> None:
        if not kept.all():
            self.first = None if self.first is None else self.first[kept]
            self.scale, self.pairs = self.scale[kept], [(s[kept], f[kept]) for s, f in self.pairs]


def _still_to_go(lengths: Floats, last_lengths: Floats) -> Floats:
    """The distance from the end of each step to the limit: the stopping rule of every refit.

    Steps that shrink by the ratio ρ leave length·ρ/(1 − ρ). Until ρ is known and small, the step's
    own length stands for that.
    """
    return lengths * np.fmin(1.0, RATE_SAFETY * lengths / last_lengths)


@np.errstate(all="ignore")
def chord_steps(
    first: Local,
    evaluate: Callable[[Ints, Floats], Local],
    tolerance: float,
    reach: float = np.inf,
    most: int = _STEPS,
    rescale: bool = False,
) -> Ends:
    """Ascend from z = 0 until the distance still to go is within the tolerance.

    Args:
        first: The derivatives at 0.
        evaluate: Gives those of the numbered objectives, each at its own z. It gives a NaN value
            where z is not allowed.
        tolerance: In the units of z.
        reach: The greatest length of z.
        most: The most steps.
        rescale: Whether to multiply H by the curvature that the first step finds, for a start so
            far out that the information is wrong by a common factor (Shanno and Phua 1978).
    """
    usable, zs = first.usable(), np.zeros(first.slopes.shape)
    ends = Ends(
        zs=zs,
        slopes=first.slopes.copy(),
        maxima=np.full(zs.shape, np.nan),
        values=np.full(len(zs), np.nan),
        converged=np.zeros(len(zs), bool),
        refused=~usable,
    )
    members, here = np.flatnonzero(usable), first.among(usable)
    inverse, last_lengths = _InverseInformation(here), np.zeros(len(members))
    for _ in range(most):
        steps = inverse.times(here.slopes)
        lengths, trials = np.sqrt(_dot(steps, steps)[:, 0]), ends.zs[members] + steps
        near = _dot(trials, trials)[:, 0] <= reach**2
        done = near & (_still_to_go(lengths, last_lengths) <= tolerance)
        ends.refused[members[~near]], ends.converged[members[done]] = True, True
        ends.maxima[members[done]] = trials[done]
        ends.values[members[done]] = (here.values + _dot(steps, here.slopes)[:, 0] / 2)[done]
        if not (going := near & ~done).any():
            break
        there, before = evaluate(members[going], trials[going]), here.values[going]
        rose = there.usable() & (there.values >= before - VALUE_ROUNDING * (np.abs(before) + 1))
        ends.refused[members[going][~rose]] = True
        going[going] = rose  # of those that were evaluated, only these go on
        there = there.among(rose)
        if there.information is None:
            inverse.keep(going)
            inverse.update(steps[going], here.slopes[going] - there.slopes, rescale)
        else:
            inverse = _InverseInformation(there)
        members, here, last_lengths = members[going], there, lengths[going]
        ends.zs[members], ends.slopes[members] = trials[going], there.slopes
    return ends


@dataclass(frozen=True)
class Approach:
    """The last gradient that `approach` took, and the metric in which it took its steps."""

    x: Floats
    gradient: Floats
    preconditioner: Information


def approach(
    objective: Objective,
    bounds: Bounds,
    x: Floats,
    preconditioner: Information,
    known: tuple[float, Floats] | None = None,
) -> tuple[Floats, Approach | None]:
    """Chord steps within a fit, where a Hessian costs many gradients.

    It gives the point reached, which is x itself if no step rose, and no `Approach` if a step was
    refused. If the value and gradient are `known`, the preconditioner is x's own information.
    """

    def local(value: float, gradient: Floats) -> Local:
        return Local(np.array([value]), preconditioner.whiten(gradient)[None])

    def evaluate(_: Ints, zs: Floats) -> Local:
        point = x + preconditioner.move(zs[0])
        return local(*(objective.gradient(point) if bounds.contain(point) else (np.nan, x)))

    # The certificate has a margin of its own, so the rule's safety factor is not needed.
    first, tolerance = (
        local(*known or objective.gradient(x)),
        RATE_SAFETY * objective.step_tolerance,
    )
    ends = chord_steps(first, evaluate, tolerance, most=_APPROACH_STEPS, rescale=bool(known))
    last = x + preconditioner.move(ends.zs[0]) if ends.zs.any() else x
    end = x + preconditioner.move(ends.maxima[0]) if ends.converged[0] else last
    if ends.refused[0] or not bounds.contain(end):
        return last, None
    return end, Approach(last, preconditioner.unwhiten(ends.slopes[0]), preconditioner)
