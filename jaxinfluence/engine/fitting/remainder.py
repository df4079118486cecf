"""Tests whether the remainder R(θ) = L(θ|ω = 0) is a prior, or a part of each case's density.

No test can always tell, since a prior may be any function. These are our own heuristics. They take
values and gradients by the fit's own kernel.
"""

import functools

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, norm, random_stream
from jaxinfluence.engine.fitting.certificate import Vicinity
from jaxinfluence.engine.fitting.shared_data import WEIGHTLESS, CaseData, OwnedRows
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.likelihood import OMEGA, Likelihood
from jaxinfluence.engine.optimise import UnusableStart, ascend
from jaxinfluence.engine.tolerances import (
    LARGE_REMAINDER_SCORE,
    REMAINDER_DATA_EFFECT,
    UNBOUNDED_GAIN_PER_CASE,
)

_ASCENT_ITERATIONS = 200
_NEARLY_ZERO = 1e-200  # stands for ω = 0, at which the log of a weighted sum is not finite
_DOUBLINGS = 12  # of a step of one standard error, within which a true likelihood turns down
_AXES = 3  # along which that is tried
_HALVES = 5  # random halves of the cases, since the effect of one may be small by chance
_ADDITIVE = 1e-6  # the relative gap, allowing for rounding, within which two effects add up


class Remainder:
    """The remainder of a fit with the user's own ω."""

    def __init__(self, solution: Solution) -> None:
        assert solution.omega is not None
        self.solution, self.omega = solution, solution.omega.values
        self.likelihood = solution.likelihood.replace({OMEGA: _NEARLY_ZERO * self.omega})
        self.around = Vicinity.of(solution)
        self.negligible = (
            REMAINDER_DATA_EFFECT * solution.maximum.unit + 1e3 * self.around.rounding_error
        )

    @functools.cached_property
    def _near(self) -> Floats:
        return self.around.nearby(self.around.direction(random_stream(0)))

    def _score(self, likelihood: Likelihood, omega: Floats) -> Floats:
        return self.around.whitened(likelihood.replace({OMEGA: omega}).gradient(self._near)[1])

    def is_constant(self) -> bool:
        """Whether it is free of θ. If it is not finite nothing is known, and that counts too."""
        return not norm(self._score(self.likelihood, _NEARLY_ZERO * self.omega)) > self.negligible

    def is_unbounded(self) -> bool:
        """Whether it is unbounded above, judged by an ascent from the estimate.

        A proper log-prior is usually bounded. A term that every case leaves behind, such as
        −(n/2) log σ², is not. A remainder that is not finite at the estimate counts as unbounded.
        """
        bounds, x = self.solution.bounds, self.solution.x
        try:
            ascent = ascend(self.likelihood, bounds, x, _ASCENT_ITERATIONS, warm=True)[1]
        except UnusableStart:
            return True
        first, last = (
            norm(self.around.whitened(point.gradient)) for point in (ascent.first, ascent.last)
        )
        # An ascent that stops by itself, with its gradient down a thousandfold, is at a maximum.
        has_levelled_off = last < 1e-3 * first and not ascent.exhausted
        return ascent.gain > UNBOUNDED_GAIN_PER_CASE * len(self.omega) and not has_levelled_off

    def _rises(self, step: Floats) -> list[float]:
        """The gains in L − R over ever longer steps from the estimate; none if it turns down.

        A step that leaves the bounds, or the domain of L, is cut short.
        """
        whole, bounds = self.solution.likelihood, self.solution.bounds

        def weighted(x: Floats) -> tuple[float, float]:
            if not bounds.contain(x):
                return np.nan, np.nan
            (a, slope), (b, other) = whole.gradient(x), self.likelihood.gradient(x)
            return a - b, float((slope - other) @ step)

        x, gains = self.solution.x, list[float]()
        value = weighted(x)[0]
        for _ in range(4 * _DOUBLINGS):
            reached, slope = weighted(x + step)
            if not np.isfinite(reached + slope):
                step = step / 4
                continue
            if min(slope, reached - value) < -self.negligible:
                return []
            gains.append(reached - value)
            x, value, step = x + step, reached, 2 * step
            if len(gains) == _DOUBLINGS:
                break
        return gains

    def completes_the_density(self) -> bool:
        """Whether the cases' terms L − R are no log-likelihood without it.

        Along some parameter they then rise for ever, as −Σ rᵢ²/σ² does without its −n log σ². True
        terms can do so too, under separation, but they level off, and the prior has a maximum.
        """
        solution = self.solution
        if not solution.has_metric:
            return False
        value, slope = self.likelihood.gradient(solution.x)
        slope, much = np.where(solution.free, slope, 0.0), UNBOUNDED_GAIN_PER_CASE * len(self.omega)
        pull = np.abs(slope) / self.around.scale
        for axis in np.argsort(-pull)[:_AXES]:
            if not pull[axis] > LARGE_REMAINDER_SCORE * len(self.omega) ** 0.5:
                break
            step = -np.sign(slope) * (np.arange(len(slope)) == axis) / self.around.scale
            if not (gains := self._rises(step)):
                continue
            # An ascent cannot follow a remainder with no curvature, such as −n·log σ in log σ.
            far = solution.bounds.move(solution.x, -2 * much / pull[axis] * step)
            is_straight = self.likelihood.gradient(far)[0] - value > much
            if gains[-1] > gains[0] or is_straight or self.is_unbounded():
                return True
        return False

    def _effect(self, data: CaseData, rows: OwnedRows, is_data: bool) -> float:
        whole, seed = self.solution.likelihood, int(data.rng.integers(2**32))
        quarter = data.rng.permutation(len(self.omega)) % 4

        def effect(cases: Bools, omega: Floats) -> Floats:
            return self._score(data.swapped([rows], cases, seed), omega) - self._score(whole, omega)

        half = quarter < 2
        weightless = self.omega * np.where(half, WEIGHTLESS, 1.0)
        if not (size := norm(left := effect(half, weightless))) > self.negligible:
            return 0.0
        in_quarters = effect(quarter == 0, weightless) + effect(quarter == 1, weightless)
        in_remainder = effect(half, _NEARLY_ZERO * self.omega)
        slack = _ADDITIVE * size + self.negligible
        if not (norm(in_quarters - left) <= slack and norm(in_remainder - left) <= slack):
            return 0.0
        # Any other array that only the remainder reads is the prior's own.
        return size if is_data or norm(effect(half, self.omega) - left) > self.negligible else 0.0

    def effect_of_cases(self) -> float:
        """If it is a sum of terms in each case's data, their effect in standard errors; else 0.

        Half of the cases get no weight, and other cases' rows of one array. The effect on the score
        must be the remainder's, and the sum of the effects of two quarters. A prior that reads a
        summary, such as a standard deviation or a determinant, fails that.
        """
        data, n = CaseData(self.solution), len(self.omega)
        effects = [0.0]
        for rows in data.candidates:
            # A matrix of pairs, such as distances, cannot have its rows changed alone.
            if data.arrays[rows.key].shape.count(n) < 2:
                is_data = isinstance(rows.key, str) and not data.ambiguous
                effects.append(
                    float(np.median([self._effect(data, rows, is_data) for _ in range(_HALVES)]))
                )
        return max(effects) / self.solution.maximum.unit
