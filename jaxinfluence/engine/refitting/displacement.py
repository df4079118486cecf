"""The likelihood displacement 2[L(θ̂) − L(θ)], profiled over the parameters not of interest."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.optimise import (
    ActiveSet,
    Failure,
    Information,
    Names,
    Region,
    hessian_along,
)
from jaxinfluence.engine.refitting.batch import FEW, ChordSettings, InitialDerivatives, refit
from jaxinfluence.engine.refitting.expansion import Expansion
from jaxinfluence.engine.refitting.holding import profile_holding
from jaxinfluence.engine.refitting.remainder import CACHED_ROWS, lengths_of
from jaxinfluence.errors import warn

_CORRECTIONS = 30


def _values_and_gradients(solution: Solution, xs: Floats, total: int) -> Any:
    if total > FEW and not solution.arrow:
        return solution.likelihood.many(xs, total)
    values, gradients = zip(*map(solution.likelihood.gradient, xs), strict=True)
    return np.array(values), np.array(gradients)


class Profiles:
    """Member i is L with the chosen parameters held at their values in `anchors[i]`.

    Its coordinates are the other entries of x. The chosen entries follow from the constraint,
    since the user's parameters need not be the engine's.
    """

    def __init__(self, solution: Solution, anchors: Floats, chosen: Ints, total: int) -> None:
        self.solution, self.anchors, self.held, self.total = solution, anchors, chosen, total
        self.free = np.setdiff1d(np.arange(len(solution.x)), chosen)
        self.count, self.batched = len(anchors), not solution.region.is_corner(solution.x)
        # A point that stands for a bound is not read as the bound, which no step could reach.
        self.targets = replace(solution.coordinates, bounds=None).values(anchors)[:, chosen]
        self._slopes_at_fit = self._slopes(solution.coordinates.jacobian(solution.x)[None])[0]
        bounds, start = solution.bounds.subset(self.free), solution.start[self.free]
        names = Names([solution.layout.names[i] for i in self.free])
        face = ActiveSet(solution.x[self.free], np.flatnonzero(~solution.free[self.free]))
        tangent = self.tangent(self._slopes_at_fit)[:, face.free]
        root: Any = np.linalg.qr(solution.information.root @ tangent, "r")
        self.settings = ChordSettings(
            face.padded(Information(root, np.linalg.inv(root))),
            Region(bounds, ActiveSet(start, np.empty(0, int)), start, names),
            # The value is second order in the distance from the profile's maximum.
            max(solution.tolerance, 1e-8 * solution.maximum.unit),
            solution.likelihood.cases,
            inwards=None if solution.inwards is None else solution.inwards[self.free],
        )

    def _solve(self, jacobians: Floats, rhs: Floats) -> Floats:
        pivots = jacobians[:, self.held][:, :, self.held]
        scale = np.max(np.abs(pivots), axis=2, keepdims=True)
        pivots = pivots / scale
        regular = np.linalg.slogdet(pivots)[1] > -np.inf
        pivots[~regular] = np.eye(len(self.held))
        return np.where(regular[:, None, None], np.linalg.solve(pivots, rhs / scale), np.nan)

    def _slopes(self, jacobians: Floats) -> Floats:
        """∂x[held] / ∂x[free] along the constraint."""
        return -self._solve(jacobians, jacobians[:, self.held][:, :, self.free])

    def tangent(self, slopes: Floats) -> Floats:
        tangent = np.eye(len(self.solution.x))[:, self.free]
        tangent[self.held] = slopes
        return tangent

    def lift(self, members: Ints, zs: Floats) -> tuple[Floats, Floats]:
        """The points x on the constraint, NaN where there is none, and the slopes there."""
        coordinates, xs = self.solution.coordinates, self.anchors[members]
        moves, xs[:, self.free] = zs - xs[:, self.free], zs
        slopes = self._slopes_at_fit[None]
        if coordinates.linear:
            xs[:, self.held] += moves @ self._slopes_at_fit.T
        else:
            scale = np.linalg.norm(self.solution.information.whitener[self.held], axis=1)
            for _ in range(_CORRECTIONS):
                thetas, jacobians = coordinates.expand(xs)
                gaps = self.targets[members] - thetas[:, self.held]
                steps = self._solve(jacobians, gaps[:, :, None])[:, :, 0]
                xs[:, self.held] += steps
                unsettled = np.any(
                    np.abs(steps) > 1e-8 * (scale + np.abs(xs[:, self.held])), axis=1
                )
                if not unsettled.any():
                    break
            xs[unsettled] = np.nan
            slopes = self._slopes(jacobians)
        xs[~self.solution.bounds.contain(xs)] = np.nan
        return xs, slopes

    def starts(self, members: Ints) -> Floats:
        # Chord steps keep to the fit's own face, even where a refit has left it.
        return np.where(self.solution.free, self.anchors[members], self.solution.x)[:, self.free]

    def initial(self, members: Ints) -> InitialDerivatives:
        return InitialDerivatives(*self.gradients(members, self.starts(members)))

    def gradients(self, members: Ints, xs: Floats) -> tuple[Floats, Floats]:
        points, slopes = self.lift(members, xs)
        values, gradients = self.evaluate(points)
        return values, gradients[:, self.free] + (gradients[:, None, self.held] @ slopes)[:, 0]

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        return _values_and_gradients(self.solution, points, self.total)

    def region(self, index: int) -> Region:
        cone, view = self.solution.cone, ActiveSet(self.anchors[index], self.held)
        return replace(self.settings.region, cone=cone and replace(cone, view=view))

    def member(self, index: int) -> tuple["Profile", Sequence[Floats]]:
        return Profile(self, index), [self.anchors[index, self.free], self.solution.x[self.free]]


class _ExpandedProfiles(Profiles):
    """The same, of the polynomial: a member that strays where it is unsure gets a NaN value."""

    def __init__(self, expansion: Expansion, anchors: Floats, chosen: Ints) -> None:
        super().__init__(expansion.solution, anchors, chosen, len(anchors))
        self.expansion = expansion
        self.settings = replace(self.settings, cases=1, inwards=None)

    def evaluate(self, points: Floats) -> tuple[Floats, Floats]:
        return self.expansion.many(points)


class Profile:
    """One member of `Profiles`, as an objective of its own."""

    def __init__(self, batch: Profiles, index: int) -> None:
        self.batch, self.members = batch, np.array([index])
        self.likelihood = batch.solution.likelihood
        self.expensive, self.step_tolerance = (
            self.likelihood.expensive,
            self.likelihood.step_tolerance,
        )

    def sample(self) -> None:
        return None

    def _lift(self, z: Floats) -> tuple[Floats, Floats]:
        points, slopes = self.batch.lift(self.members, z[None])
        return points[0], self.batch.tangent(slopes[0])

    def gradient(self, x: Floats) -> tuple[float, Floats]:
        point, tangent = self._lift(x)
        value, gradient = self.likelihood.gradient(point)
        return value, gradient @ tangent

    def hessian(self, x: Floats, basis: Floats) -> tuple[float, Floats, Floats]:
        point, tangent = self._lift(x)
        coordinates, held = self.batch.solution.coordinates, self.batch.held
        moves = tangent @ basis
        value, gradient, product = hessian_along(self.likelihood, point, moves)
        if not coordinates.linear and np.isfinite(value):
            pivots = coordinates.jacobian(point)[np.ix_(held, held)]
            multipliers = np.linalg.solve(pivots.T, gradient[held])
            product = product - coordinates.curvature(point, multipliers, held) @ moves
        return value, gradient @ tangent, tangent.T @ product


def _drop(solution: Solution, xs: Floats, total: int) -> Floats:
    """2[L(x̂) − L(x)]. Where rounding would swamp the difference, it comes from the slopes."""
    values, gradients = _values_and_gradients(solution, xs, total)
    moves, top = xs - solution.x, solution.maximum.value
    direct = np.where(np.isnan(values), np.inf, 2 * (top - values))
    squared = np.sum(solution.factors.measure(moves.T) ** 2, axis=0)
    cubic = (squared - 2 * np.sum(gradients * moves, axis=1)) / 3
    return np.where(np.abs(cubic - direct) <= 16 * EPS * abs(top), cubic, direct)


def profiled_values(expansion: Expansion, xs: Floats, chosen: Ints) -> Floats:
    """The profile's L − L(x̂) at each row of `xs`, from the polynomial; NaN where that is unsure."""
    solution, values, points = expansion.solution, np.full(len(xs), np.nan), xs[:0]
    chosen = np.union1d(chosen, solution.region.fixed.held)
    solution.require_representable(chosen)
    if len(known := np.flatnonzero(np.isfinite(xs).all(axis=1))):
        profiles = _ExpandedProfiles(expansion, xs[known], chosen)
        refits = refit(profiles, "Profiling", finish=False)
        found = np.flatnonzero(refits.converged)
        values[known], known = refits.values, known[found]
        parts = np.array_split(found, 1 + len(found) // CACHED_ROWS) if len(found) else []
        points = np.concatenate([points, *(profiles.lift(i, refits.xs[i])[0] for i in parts)])
    values[known[~expansion.admits(points)]] = np.nan
    return values


def displacement(solution: Solution, xs: Floats, chosen: Ints) -> tuple[Floats, list[Failure]]:
    """The displacement at each row of `xs`, NaN where the row is or the profile fails, and why."""
    result, failures = np.full(len(xs), np.nan), []
    chosen = np.union1d(chosen, solution.region.fixed.held)
    known = np.flatnonzero(np.isfinite(xs).all(axis=1))
    points = xs[known]
    with np.errstate(all="ignore"):
        if len(known) and len(chosen) < xs.shape[1] and solution.arrow:
            ends = [profile_holding(solution, x, chosen) for x in points]
            failures = [end for end in ends if isinstance(end, Failure)]
            known = known[[not isinstance(end, Failure) for end in ends]]
            points = np.array([end for end in ends if not isinstance(end, Failure)])
        elif len(known) and len(chosen) < xs.shape[1]:
            solution.require_representable(chosen)
            profiles = Profiles(solution, points, chosen, len(xs))
            refits = refit(profiles, "Profiling")
            found, failures = np.flatnonzero(refits.converged), refits.failures
            known = known[found]
            points = profiles.lift(found, refits.xs[found])[0] if len(found) else points[found]
        if len(known):
            result[known] = _drop(solution, points, len(xs))
    if (lowest := np.nanmin(result, initial=0.0)) < -1e-6 - 1e3 * EPS * abs(solution.maximum.value):
        warn(
            f"A displacement is negative ({lowest:.3g}): that refit has a higher likelihood on the "
            "full data, so the fit is only a local maximum. Fit again, starting from its row of "
            "`params`."
        )
    return result, failures


def quadratic_displacement(solution: Solution, xs: Floats, chosen: Ints) -> Floats:
    """(θ − θ̂)ᵀ cov⁻¹ (θ − θ̂) over the chosen parameters, with θ linearised at the fit."""
    if (arrow := solution.arrow) and len(chosen) > FEW:
        moves = (xs - solution.x).T
        if solution.free[chosen].sum() < solution.free.sum():
            moves = moves - arrow.solve_holding(arrow.times(moves), chosen)
        return np.sum(arrow.measure(moves) ** 2, axis=0)
    factor = solution.metric_factor(chosen)
    assert factor is not None  # only a dense fit is ever refitted
    parts = np.array_split(xs, 1 + len(xs) // CACHED_ROWS)
    return np.concatenate([lengths_of((part - solution.x) @ factor.T) ** 2 for part in parts])
