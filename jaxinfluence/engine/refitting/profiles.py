"""The profile likelihood: L maximised with the chosen parameters held at a refit's values."""

import functools
from dataclasses import replace

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.optimise import (
    ActiveSet,
    Bounds,
    Failure,
    Local,
    Names,
    Region,
    hessian_along,
)
from jaxinfluence.engine.refitting.batch import FEW, Batch, clear_of_bounds
from jaxinfluence.engine.refitting.expansion import Expansion
from jaxinfluence.engine.refitting.search import in_doubt, rechecked, search_from
from jaxinfluence.engine.tolerances import PROFILED

_NEWTON_STEPS = 30  # to return to a curved constraint
_HELD_VECTORS = 32  # for each member: two for each BFGS update, and a few more


def values_and_gradients(solution: Solution, xs: Floats, total: int) -> tuple[Floats, Floats]:
    """Of the fit's likelihood at each row of `xs`, which are part of a job of `total`."""
    if total > FEW:
        return solution.likelihood.many(xs, total)
    values, gradients = zip(*map(solution.likelihood.gradient, xs), strict=True)
    return np.array(values), np.array(gradients)


class Profiles(Batch):
    """Member i is L under the constraint θ[chosen](x) = θ[chosen](anchors[i]), for θ linear in x.

    Chord steps follow the projected gradient. With an `expansion` they climb its polynomial, and
    refuse a member that strays where that is not sure.
    """

    def __init__(
        self, solution: Solution, anchors: Floats, chosen: Ints, expansion: Expansion | None = None
    ) -> None:
        super().__init__(solution, len(anchors), can_step=True)
        self.anchors, self.chosen, self.expansion = anchors, chosen, expansion
        self.is_other = ~np.isin(np.arange(len(solution.x)), chosen)

    @property
    def tolerance(self) -> float:
        return max(self.solution.tolerance, PROFILED * self.solution.maximum.unit)

    @property
    def origin(self) -> float:
        return 0.0 if self.expansion else self.solution.maximum.value

    @property
    def inwards(self) -> Floats | None:
        """`Expansion.admits` checks the polynomial's points. A chosen parameter cannot move."""
        inwards = None if self.expansion else self.solution.inwards
        return None if inwards is None else inwards * self.is_other

    @property
    def held_elements(self) -> int:
        return _HELD_VECTORS * len(self.solution.x)

    @property
    def rows_visited(self) -> int:
        return 1 if self.expansion else self.solution.likelihood.cases

    @functools.cached_property
    def clear(self) -> Bounds:
        """A chosen parameter may be wherever its refit left it."""
        clear, bounds = clear_of_bounds(self.solution), self.solution.bounds
        low, high = (
            np.where(self.is_other, *pair)
            for pair in [(clear.low, bounds.low), (clear.high, bounds.high)]
        )
        return Bounds(low, high)

    def _on_active_set(self, anchors: Floats) -> Floats:
        """With any other parameter that the fit holds put back, where a refit has freed it."""
        return np.where(self.is_other & ~self.solution.free, self.solution.x, anchors)

    @functools.cached_property
    def starts(self) -> Floats:
        """The maximum under each constraint of the fit's quadratic model."""
        solution, parts = self.solution, []
        for members in self.chunks(passes=False):
            anchors = self._on_active_set(self.anchors[members])
            gradients = -solution.metric.unwhiten(solution.metric.measure((anchors - solution.x).T))
            parts.append(anchors + solution.solve_holding(gradients, self.chosen).T)
        return np.concatenate(parts)

    def points(self, members: Ints, zs: Floats) -> Floats:
        """Every z is a sum of projected gradients, and so keeps to the constraint."""
        moves = self.solution.metric.move(zs.T).T
        # Rounding must not move a chosen parameter off the float that stands for its bound.
        moves[:, ~self.is_other & np.isfinite(self.solution.bounds.nearest(self.solution.x))] = 0
        return self.starts[members] + moves

    def gradients(self, members: Ints, xs: Floats) -> tuple[Floats, Floats]:
        if self.expansion:
            return self.expansion.many(xs)
        return values_and_gradients(self.solution, xs, self.count)

    def local(self, members: Ints, xs: Floats) -> Local:
        values, gradients = self.gradients(members, xs)
        steps = self.solution.solve_holding(gradients.T, self.chosen)
        return Local(values, self.solution.metric.measure(steps).T)

    def in_doubt(self, members: Ints, xs: Floats, values: Floats) -> Bools:
        tops = values - self.origin + self.solution.maximum.value
        return in_doubt(self.solution, xs, tops, None)

    def search(self, member: int) -> Solution | Failure:
        solution, anchor = self.solution, self.anchors[member]
        fixed = ActiveSet(anchor, self.chosen, solution.coordinates.following(anchor, self.chosen))
        held = replace(solution, fixed=fixed)
        outcome = search_from(solution.likelihood, held.region, [anchor, solution.x])
        if isinstance(outcome, Failure):
            return outcome
        profile = replace(held, maximum=outcome)
        doubted = self.in_doubt(np.array([member]), outcome.x[None], np.array([outcome.value]))[0]
        return rechecked(held, profile) if doubted else profile


class CurvedProfiles(Profiles):
    """The same for θ that is not linear in x, by the generalised reduced gradient method (Abadie
    and Carpentier 1969): x[chosen] follows from the other entries, by Newton's method on the
    constraint, and the gradient in those others includes its response."""

    @functools.cached_property
    def starts(self) -> Floats:
        return self._on_active_set(self.anchors)

    @functools.cached_property
    def _targets(self) -> Floats:
        # A point that stands for a bound is not read as the bound, which no step could reach.
        return replace(self.solution.coordinates, bounds=None).values(self.anchors)[:, self.chosen]

    def _solve(self, jacobians: Floats, rhs: Floats) -> Floats:
        """(∂θ[chosen]/∂x[chosen])⁻¹·rhs for each member; NaN where that is singular."""
        pivots = jacobians[:, self.chosen][:, :, self.chosen]
        scale = np.max(np.abs(pivots), axis=2, keepdims=True)
        pivots = pivots / scale
        regular = np.linalg.slogdet(pivots)[1] > -np.inf
        pivots[~regular] = np.eye(len(self.chosen))
        return np.where(regular[:, None, None], np.linalg.solve(pivots, rhs / scale), np.nan)

    def tangents(self, xs: Floats) -> Floats:
        """∂x/∂x[other] along the constraint at each point, (members, p, others)."""
        jacobians = self.solution.coordinates.expand(xs)[1]
        tangents = np.tile(np.eye(xs.shape[1])[:, self.is_other], (len(xs), 1, 1))
        tangents[:, self.chosen] = -self._solve(
            jacobians, jacobians[:, self.chosen][:, :, self.is_other]
        )
        return tangents

    def lift(self, members: Ints, others: Floats) -> Floats:
        """The points on the constraints that have these other entries; NaN where there is none."""
        xs, chosen = self.anchors[members], self.chosen
        xs[:, self.is_other], spreads = others, self.solution.metric.spreads[chosen]
        for _ in range(_NEWTON_STEPS):
            thetas, jacobians = self.solution.coordinates.expand(xs)
            gaps = self._targets[members] - thetas[:, chosen]
            xs[:, chosen] += (steps := self._solve(jacobians, gaps[:, :, None])[:, :, 0])
            # A Newton step leaves an error of about its own square.
            moving = np.any(np.abs(steps) > PROFILED * (spreads + np.abs(xs[:, chosen])), axis=1)
            if not moving.any():
                break
        xs[moving | ~self.solution.bounds.contain(xs)] = np.nan
        return xs

    def points(self, members: Ints, zs: Floats) -> Floats:
        return self.lift(members, super().points(members, zs)[:, self.is_other])

    def gradients(self, members: Ints, xs: Floats) -> tuple[Floats, Floats]:
        values, gradients = super().gradients(members, xs)
        reduced = np.zeros(xs.shape)
        reduced[:, self.is_other] = (gradients[:, None] @ self.tangents(xs))[:, 0]
        return values, reduced

    def search(self, member: int) -> Solution | Failure:
        solution, anchor, others = (
            self.solution,
            self.anchors[member],
            np.flatnonzero(self.is_other),
        )
        typical, names = solution.start[others], Names([solution.layout.names[i] for i in others])
        cone = solution.cone and replace(solution.cone, view=ActiveSet(anchor, self.chosen))
        none_fixed = ActiveSet(typical, np.empty(0, int))
        region = Region(solution.bounds.subset(others), none_fixed, typical, names, cone)
        objective = _Reduced(self, member)
        outcome = search_from(objective, region, [anchor[others], solution.x[others]])
        if isinstance(outcome, Failure):
            return outcome
        return replace(solution, maximum=replace(outcome, x=objective.lift(outcome.x)))


class _Reduced:
    """One member of `CurvedProfiles`, as an objective of the other entries of x."""

    def __init__(self, batch: CurvedProfiles, member: int) -> None:
        self.batch, self.members = batch, np.array([member])
        self.likelihood = batch.solution.likelihood
        self.expensive, self.step_tolerance = (
            self.likelihood.expensive,
            self.likelihood.step_tolerance,
        )

    def sample(self) -> None:
        return None

    def lift(self, others: Floats) -> Floats:
        return self.batch.lift(self.members, others[None])[0]

    def gradient(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = self.likelihood.gradient(point := self.lift(x))
        return value, gradient @ self.batch.tangents(point[None])[0]

    def hessian(self, x: Floats, basis: Floats) -> tuple[float, Floats, Floats]:
        """The reduced Hessian of the Lagrangian, Tᵀ(L̈ − Σ λⱼ·∂²θⱼ)T, for the tangents T."""
        coordinates, chosen, point = (
            self.batch.solution.coordinates,
            self.batch.chosen,
            self.lift(x),
        )
        tangents = self.batch.tangents(point[None])[0]
        value, gradient, product = hessian_along(self.likelihood, point, moves := tangents @ basis)
        if np.isfinite(value):
            pivots = coordinates.jacobian(point)[np.ix_(chosen, chosen)]
            multipliers = np.linalg.solve(pivots.T, gradient[chosen])
            product = product - coordinates.curvature(point, multipliers, chosen) @ moves
        return value, gradient @ tangents, tangents.T @ product


def profiles(
    solution: Solution, anchors: Floats, chosen: Ints, expansion: Expansion | None = None
) -> Profiles:
    kind = Profiles if solution.coordinates.linear else CurvedProfiles
    return kind(solution, anchors, chosen, expansion)
