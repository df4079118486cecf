"""The maximum of a likelihood with many levels, by the ordinary search on its profile.

The profile is P(z) = max over α of L(α, z), in the notation of `arrow`. Given the border z, each
level's α is a problem in one variable, and one pass over the data with k + 1 tangents takes a
Newton step in them all.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxinfluence.engine.arrays import EPS, Bools, Floats, generic_direction, norm
from jaxinfluence.engine.optimise.arrow import Arrow, Levels, reciprocal
from jaxinfluence.engine.optimise.certify import Maximum
from jaxinfluence.engine.optimise.failure import Failure, runaway
from jaxinfluence.engine.optimise.information import Information
from jaxinfluence.engine.optimise.maximise import UnusableStart
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.engine.tolerances import (
    ABSORBED_BY_LEVELS,
    LEVEL_COUPLING,
    LEVEL_PROBE,
    LEVEL_STEP_TOLERANCE,
    STEADY_INFORMATION,
)

SAFEGUARDED_STEPS = 100


class SafeguardedNewton:
    """Newton's method safeguarded by bisection, for many separate maxima in one variable each.

    Each keeps a bracket [low, high] from the signs of its slopes. As in `rtsafe` (Press et al.,
    Numerical Recipes), it bisects if Newton's step would leave the bracket or is not halving. While
    the bracket is open on one side, a step of twice the last replaces bisection.
    """

    def __init__(self, start: Floats) -> None:
        self.at, self.step = np.array(start), np.zeros(len(start))
        self.low, self.high = np.full(len(start), -np.inf), np.full(len(start), np.inf)

    def advance(self, slope: Floats, curvature: Floats, tolerance: float) -> Bools:
        """Take a step, and say which had already converged, to `tolerance` standard errors.

        `slope` is L̇ and `curvature` is −L̈ at `at`, both (m,).
        """
        at, finite = self.at, np.isfinite(slope + curvature)
        newton = np.where(slope == 0, 0.0, slope / np.where(curvature > 0, curvature, np.nan))
        near = tolerance / np.sqrt(np.abs(curvature)) + 64 * EPS * np.abs(at)
        converged = finite & (np.abs(newton) <= near)
        if not converged.all():
            # After a step to where L is not finite, the maximum lies back the way it came.
            rising = np.where(finite, slope > 0, self.step < 0)
            low = self.low = np.where(rising, at, self.low)
            high = self.high = np.where(rising, self.high, at)
            bracketed = np.isfinite(high - low)
            slow = bracketed & (np.abs(newton) > np.abs(self.step) / 2)
            valid = finite & (at + newton > low) & (at + newton < high) & ~slow
            expansion = np.where(rising, 1, -1) * np.maximum(2 * np.abs(self.step), 1)
            other = np.where(bracketed, (low + high) / 2 - at, expansion)
            newton = np.where(converged | valid, newton, other)
            converged |= finite & bracketed & (high - low <= near)
        self.at, self.step = at + newton, newton
        return converged


def _two_products(objective: Objective, levels: Levels, x: Floats) -> tuple[Floats, Floats, bool]:
    """The levels' gradient, their information's diagonal, and whether it has other entries.

    A diagonal block D has D·1 = diag(D), and D·w = diag(D)∘w. Any other fails this for a generic w.
    """
    weights = generic_direction(levels.count) * levels.count**0.5
    directions = np.zeros((levels.size, max(2, len(levels.border) + 1)))  # the search's own kernel
    directions[levels.block, 0], directions[levels.block, 1] = 1.0, weights
    _, gradient, product = objective.hessian(x, directions)
    diagonal, mixed = -product[levels.block, :2].T
    rounding = 1e3 * EPS * np.max(np.abs(diagonal), initial=0, where=np.isfinite(diagonal))
    coupled = np.abs(mixed - diagonal * weights) > LEVEL_COUPLING * np.abs(diagonal) + rounding
    return gradient[levels.block], diagonal, bool(coupled.any())


def levels_information(objective: Objective, levels: Levels, x: Floats) -> Floats:
    """D: each level's own information at x."""
    return _two_products(objective, levels, x)[1]


def are_separate(objective: Objective, levels: Levels, x: Floats) -> bool:
    """Whether the levels' block of the Hessian at x is diagonal."""
    _, diagonal, coupled = _two_products(objective, levels, x)
    return bool(np.isfinite(diagonal).all()) and not coupled


@dataclass(frozen=True)
class Section:
    """The maximum over the levels at one z, with the profile's gradient and Hessian × basis.

    `diagonal` is D, (levels,), and `slopes` is F = −∂α̂/∂z, (levels, k).
    """

    x: Floats
    value: float
    gradient: Floats
    product: Floats
    diagonal: Floats
    slopes: Floats


def _left_inverse(basis: Floats) -> Floats:
    """A left inverse by the pseudoinverse, with rows equilibrated so that units do not matter."""
    scale = reciprocal(np.max(np.abs(basis), axis=1, initial=0))
    return np.linalg.pinv(basis * scale[:, None], rtol=1e-15) * scale


class Profiled:
    """The profile likelihood, as an objective of the border alone.

    Only the `moving` levels are maximised over. They start from the best point so far, extrapolated
    by α − F·Δz. `slopes` is F near x, if known.
    """

    expensive = False

    def __init__(
        self,
        objective: Objective,
        levels: Levels,
        x: Floats,
        moving: Bools,
        slopes: Floats | None = None,
        tolerance: float = LEVEL_STEP_TOLERANCE,
    ) -> None:
        self.objective, self.levels, self.moving = objective, levels, moving
        self.step_tolerance, self.tolerance = objective.step_tolerance, tolerance
        self._x, self._slopes, self._value = x, slopes, -np.inf
        self._identity = np.eye(len(levels.border))

    def sample(self) -> None:
        return None

    def gradient(self, x: Floats) -> tuple[float, Floats]:
        return self.hessian(x, self._identity)[:2]

    def hessian(self, x: Floats, basis: Floats) -> tuple[float, Floats, Floats]:
        if (section := self.section(x, basis)) is None:
            return np.nan, np.full(len(x), np.nan), np.full(basis.shape, np.nan)
        return section.value, section.gradient, section.product

    def section(self, z: Floats, basis: Floats | None = None) -> Section | None:
        """The profile and its derivatives at z; None if L is not finite or a level diverges.

        The Hessian is taken along (1, 0), which gives D, and along (−F·basis, basis). The levels'
        rows of the latter vanish if F is right, and so correct it. The border's rows give the Schur
        complement S directly, without the cancellation of subtracting FᵀDF.
        """
        levels, block, border = self.levels, self.levels.block, self.levels.border
        basis = self._identity if basis is None else basis
        known = self._slopes is not None
        slopes = np.zeros((levels.count, len(z))) if self._slopes is None else self._slopes
        solver = SafeguardedNewton(self._x[block] - slopes @ (z - self._x[border]))
        inverse_basis = basis if basis is self._identity else _left_inverse(basis)
        for count in range(SAFEGUARDED_STEPS):
            directions = levels.join(
                np.column_stack([self.moving, -slopes @ basis]), np.pad(basis, ((0, 0), (1, 0)))
            )
            value, gradient, product = self.objective.hessian(levels.join(solver.at, z), directions)
            finite = np.isfinite(value + product.sum() + gradient.sum())
            if not finite and not count:
                return None
            slope, diagonal = gradient[block] * self.moving, -product[block, 0] * self.moving
            # The tolerance shrinks with a likelihood that is tiny, as with `Maximum.unit`.
            size = abs(value) + float(np.sum(np.abs(diagonal) * solver.at**2)) if finite else 1.0
            converged = solver.advance(
                slope, diagonal, self.tolerance * (min(1.0, size**0.5) or 1.0)
            )
            if not finite:
                continue
            inverse = reciprocal(diagonal)
            slopes = slopes - inverse[:, None] * product[block, 1:] @ inverse_basis
            if converged.all() and (known or count):
                break
        else:
            return None
        # Carry the value and the gradient through the last Newton step, which was not evaluated.
        value += float(np.sum(inverse * slope**2)) / 2
        gradient = gradient[border] - slope @ slopes
        product = product[border, 1:] - slopes.T @ product[block, 1:]
        in_basis = basis.T @ product
        taken = np.abs(diagonal) @ (slopes @ basis) ** 2
        if (lost := np.abs(np.diag(in_basis)) < ABSORBED_BY_LEVELS * taken).any():
            # What is left is rounding, which a search that ignores scale would take for real.
            product = inverse_basis.T @ (in_basis * np.outer(~lost, ~lost))
            gradient = gradient - (gradient @ basis * lost) @ inverse_basis
        x = levels.join(solver.at, z)
        # The margin keeps the latest point as the next start when values tie but for rounding.
        if value >= self._value - 1e-6:
            self._x, self._slopes, self._value = x, slopes, value
        return Section(x, value, gradient, product, diagonal, slopes)


def _undetermined(culprits: tuple[str, ...], x: Floats | None) -> Failure:
    finding = "The information matrix is singular: no case with any weight determines {}."
    return Failure("singular", culprits, x, finding, "Drop or fix each level that has no cases.")


def _check_levels(
    profiled: Profiled, section: Section, start: Floats, unit: float, names: list[str]
) -> Failure | None:
    """None if every level is at a strict maximum of its own, and they are still separate."""
    levels, x, diagonal = profiled.levels, section.x, section.diagonal
    spread = np.sqrt(reciprocal(diagonal))
    probe = levels.join(x[levels.block] + LEVEL_PROBE * unit * spread, x[levels.border])
    slope, nearby, coupled = _two_products(profiled.objective, levels, probe)
    steady = (diagonal > 0) & (np.abs(nearby - diagonal) < STEADY_INFORMATION * diagonal)
    rounding = 1e3 * EPS * norm(np.sqrt(np.abs(diagonal)) * x[levels.block])
    # At a maximum the whitened slope at the probe equals its distance; 1e3 is a heuristic margin.
    bad = profiled.moving & ~(
        steady & (np.abs(slope) * spread < 1e3 * LEVEL_PROBE * unit + rounding)
    )
    if not bad.any() and not coupled:
        return None

    def named(which: Bools) -> tuple[str, ...]:
        return tuple(names[i] for i in levels.start + np.flatnonzero(which))

    unused = bad & (diagonal == 0) & (x == start)[levels.block]
    if unused.any() and not unused[profiled.moving].all():
        return _undetermined(named(unused), x)
    if (lost := bad & ~unused & ~steady & (diagonal >= 0)).any() and not coupled:
        return runaway(named(lost), x)
    return Failure("stalled", named(bad), x, "The search by levels found no maximum in {}.")


def arrow_at(levels: Levels, section: Section, border: Information) -> Arrow:
    """The whole information, from the profile's."""
    slopes = section.slopes
    if not border.moving.all():  # held parameters follow the free ones
        slopes = border.unwhiten(border.whiten(slopes.T)).T
    return Arrow(levels, section.diagonal, slopes, border)


def maximise_profiled(
    profiled: Profiled,
    start: Floats,
    search: Callable[[Objective, Floats], Maximum | Failure],
    names: list[str],
) -> Maximum | Failure:
    """`search` maximises an objective of the border."""
    levels, z = profiled.levels, start[profiled.levels.border]
    nothing = Maximum(z, np.nan, Information(np.eye(0), np.eye(0)))
    outcome = search(profiled, z) if len(z) else nothing
    section = None if outcome.x is None else profiled.section(outcome.x)
    if isinstance(outcome, Failure):
        return replace(outcome, x=None if section is None else section.x)
    if section is None:
        raise UnusableStart
    if failure := _check_levels(profiled, section, start, outcome.unit, names):
        return failure
    assert isinstance(outcome.information, Information)
    arrow = arrow_at(levels, section, outcome.information)
    return replace(outcome, x=section.x, value=section.value, information=arrow)
