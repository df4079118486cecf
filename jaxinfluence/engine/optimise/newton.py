"""Trust-region Newton ascent that does not depend on the parameters' scales.

With gradient g and information A = −L̈, each step s maximises the model gᵀs − ½sᵀAs subject to ‖Ds‖
≤ Δ, where Δ is the radius and D a diagonal scaling (Nocedal and Wright 2006, chapter 4).
"""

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
from jaxinfluence.engine.tolerances import CONCAVITY_SLACK, NEGLIGIBLE_ASCENT_GAIN

ITERATIONS = 1000

# The cut-offs on ρ = actual gain / predicted gain, and the factors by which the radius then
# changes, are those of Nocedal and Wright (2006, algorithm 4.1). `trust_region` gives the rule.
_SHRINK_BELOW = 0.25
_GROW_ABOVE = 0.75
_SHRINK_FACTOR = 4
_GROW_FACTOR = 2

_FLAT = 1e-14  # eigenvalues below this share of the largest are rounding error
_HUGE = 1e100  # counts as infinite, while its square is still a float
_SCALE_DECAY = 0.7  # the least share of a scale that survives one step
_RELATIVE_RADIUS = 0.1  # the first relative step changes a parameter by at most a tenth


@dataclass
class Trajectory:
    """The accepted points of an ascent, as (x, value), and where it stopped."""

    first: Iterate
    last: Iterate
    path: list[tuple[Floats, float]] = field(default_factory=list)
    exhausted: bool = False
    concave: bool = True
    """Whether the objective was concave at every iterate."""
    iterations: int = 0
    approach: Approach | None = None

    @property
    def gain(self) -> float:
        return max(self.last.value - self.first.value, 0.0)

    def accept(self, point: Iterate) -> None:
        self.last = point
        self.path.append((point.x, point.value))


def _boundary_step(values: Floats, slopes: Floats, radius: float) -> Floats:
    """Solve the trust-region subproblem in the eigenbasis (Moré and Sorensen 1983).

    It maximises slopes·s − ½ Σ values·s² subject to ‖s‖ ≤ radius, for ascending eigenvalues
    `values`. All vectors are (p,). The solution is s = slopes / (values + λ), with the least λ ≥
    max(0, −values[0]) that fits. Newton's method on the secular equation 1/‖s‖ = 1/radius finds λ
    from below.

    In the hard case, as at a saddle, the gradient has no component along the eigenvector of
    negative curvature and s falls short. It is then extended along that eigenvector.
    """
    # The 1e-3 keeps the floor positive where there is no curvature at all.
    floor = _FLAT * max(np.max(np.abs(values)), 1e-3)
    indefinite = values[0] < -100 * floor
    shifted = np.maximum(values - (values[0] if indefinite else 0.0), floor)
    # A lower bound on the root, since no one component may exceed the radius.
    damping = max(0.0, np.max(np.abs(slopes) / radius - shifted))
    for _ in range(50):
        step = slopes / (shifted + damping)
        length = norm(step)
        # The radius is itself rough, so three digits are enough.
        if length <= 1.001 * radius:
            break
        damping += (length / radius - 1) / np.sum((step / length) ** 2 / (shifted + damping))
    if indefinite and length < 0.99 * radius:  # the hard case
        step[0] = np.copysign(radius * np.sqrt(1 - (norm(step[1:]) / radius) ** 2), step[0])
    return step


def _scales(matrix: Floats, x: Floats, gradient: Floats, previous: Floats | None) -> Floats:
    """The diagonal of the scaling D, (p,): √|Aⱼⱼ|, but at least a share of its previous value.

    Moré (1978) never lets a scale fall. Letting it fall slowly is our heuristic, which still
    prevents a huge step where the curvature suddenly vanishes. An axis with no curvature takes its
    scale from its mixed derivatives or its gradient, or failing those from the size of x.
    """
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if previous is not None:
        scale = np.maximum(scale, _SCALE_DECAY * previous)
    if np.all(scale > 0):
        return scale
    size = np.maximum(np.abs(x), 1.0)
    known = np.where(scale > 0, scale, 1 / size)
    guess = np.maximum(np.max(np.abs(matrix) / known, axis=1), np.sqrt(np.abs(gradient) / size))
    return np.where(scale > 0, scale, np.where(guess > 0, guess, 1 / size))


class _Quadratic:
    """The quadratic model of the objective, along the paths that `Bounds.move` follows.

    Along x + s + ½cs², the chain rule makes the information A − diag(g·c), which is `matrix`.
    `factors` and the step `newton` are None unless that is positive definite. If `least` is given,
    the scaling is relative: Dⱼⱼ = 1 / max(|xⱼ|, leastⱼ).
    """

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
        return self.factors is not None or scaled_spectrum(self.matrix)[1][0] > -CONCAVITY_SLACK

    def step(self, radius: float) -> tuple[Floats, float]:
        """Newton's step if it fits, or else the subproblem's solution; and its predicted gain."""
        if self.newton is not None and norm(self.scale * self.newton) <= radius:
            assert self.factors is not None
            return self.newton, norm(self.factors.whiten(self.point.gradient)) ** 2 / 2
        if self._spectrum is None:
            scaled = np.clip(self.matrix / self.scale / self.scale[:, None], -_HUGE, _HUGE)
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
    """Ascend until the predicted gain is negligible, or below the rounding error of the value.

    With ρ = actual gain / predicted gain for the step s, the radius Δ follows this rule:

        ρ < 1/4          Δ ← ‖Ds‖ / 4          the model is poor
        1/4 ≤ ρ ≤ 3/4    Δ stays
        ρ > 3/4          Δ ← max(Δ, 2‖Ds‖)     the model is good

    The step is accepted if ρ > 0. A step to where anything is not finite has ρ = −∞. This is
    algorithm 4.1 of Nocedal and Wright (2006) with η = 0, except that the new radius is a multiple
    of the step's length rather than of the old radius, and has no upper limit.

    `caution` divides the first radius. The ascent also ends once Newton's step predicts less than
    `enough`. With `relative`, the region is a share of each parameter's size, not of its standard
    error, which far from the maximum can mislead. The result is `exhausted` if the iterations ran
    out, or if x or the value became huge.
    """
    record = Trajectory(start, start, [(start.x, start.value)])
    model = _Quadratic(start, bounds, None)
    if model.newton is None:
        radius = max(norm(start.gradient / model.scale), 1.0) / caution
    else:
        # The extra 1% lets the first Newton step fit in spite of rounding.
        radius = max(norm(model.scale * model.newton), 1.0) * 1.01 / caution
    # A floor on each size lets a parameter cross zero in relative steps.
    least = np.where(start.x == 0, 1 / model.scale, np.abs(start.x) / 1e3) if relative else None
    if relative:
        model, radius = _Quadratic(start, bounds, None, least), _RELATIVE_RADIUS
    may_use_bfgs = objective.expensive and caution == 1 and not relative
    while record.iterations < iterations:
        point, record.iterations = record.last, record.iterations + 1
        record.concave = record.concave and model.concave
        step, promised = model.step(radius)
        if not promised > 4 * EPS * abs(point.value) + NEGLIGIBLE_ASCENT_GAIN * min(
            1.0, record.gain
        ):
            return record
        if step is model.newton and promised < enough:
            return record
        # Where Hessians are expensive and Newton's step is trusted, go on by gradients alone.
        if may_use_bfgs and model.factors is not None and step is model.newton:
            x, record.approach = approach(
                objective, bounds, point.x, model.factors, (point.value, point.gradient)
            )
            may_use_bfgs = record.approach is not None
            if x is not point.x and (approached := iterate_at(objective, x)) is not None:
                record.accept(approached)
                model = _Quadratic(approached, bounds, model)
                continue
            may_use_bfgs = False
        x = bounds.move(point.x, step, model.path_curvature)
        if np.array_equal(x, point.x):
            return record
        trial = iterate_at(objective, x)
        gain = -np.inf if trial is None else trial.value - point.value
        length = norm(model.scale * step)
        if gain < _SHRINK_BELOW * promised:
            radius = length / _SHRINK_FACTOR
        elif gain > _GROW_ABOVE * promised:
            radius = max(radius, _GROW_FACTOR * length)
        if trial is not None and gain > 0:
            record.accept(trial)
            if max(trial.value, np.max(np.abs(x))) > _HUGE:
                break
            previous, model = model, _Quadratic(trial, bounds, model, least)
            # The radius is in units of the scales, which have just changed.
            radius *= max(1.0, norm(model.scale * step) / norm(previous.scale * step))
    record.exhausted = True
    return record
