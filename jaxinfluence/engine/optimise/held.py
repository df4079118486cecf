"""An objective with some coordinates held, and a rough ascent of it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.failure import Names
from jaxinfluence.engine.optimise.information import Information, iterate_at
from jaxinfluence.engine.optimise.newton import trust_region
from jaxinfluence.engine.optimise.objective import Objective, hessian_along

_ITERATIONS = 25
_ENOUGH = 1e-3  # a predicted gain in L; a Newton step is then under 0.05 standard errors


@dataclass(frozen=True)
class ActiveSet:
    """The affine set through `anchor` on which the `held` coordinates follow from the others.

    `slopes` is ∂x[held]/∂x, with zeros in the held columns. None means that they stay as they are.
    """

    anchor: Floats
    held: Ints
    slopes: Floats | None = None

    @functools.cached_property
    def free(self) -> Ints:
        return np.delete(np.arange(len(self.anchor)), self.held)

    def along(self, moves: Floats) -> Floats:
        """A move of the free coordinates, or a matrix of them as columns, as a move of x."""
        whole = np.zeros((len(self.anchor), *moves.shape[1:]))
        whole[self.free] = moves
        if self.slopes is not None:
            whole[self.held] = self.slopes @ whole
        return whole

    def within(self, gradient: Floats) -> Floats:
        """The transpose of `along`."""
        if self.slopes is not None:
            gradient = gradient + self.slopes.T @ gradient[self.held]
        return gradient[self.free]

    def lift(self, z: Floats) -> Floats:
        """The full x, (p,), whose free coordinates are z."""
        point = self.anchor + self.along(z - self.anchor[self.free])
        point[self.free] = z
        return point

    def holding(self, x: Floats, more: Bools) -> "ActiveSet":
        """The active set through x, which lies in this one, with further coordinates held."""
        added = np.setdiff1d(np.flatnonzero(more), self.held)
        slopes = None if self.slopes is None else np.pad(self.slopes, ((0, len(added)), (0, 0)))
        return ActiveSet(x, np.concatenate([self.held, added]), slopes)

    def names(self, names: Names) -> Names:
        """The free coordinates' names, with the Jacobian restricted to them."""

        def jacobian(z: Floats) -> Floats:
            assert names.jacobian is not None
            return self.within(names.jacobian(self.lift(z))[self.free].T).T

        return Names([names.names[i] for i in self.free], names.jacobian and jacobian)

    def padded(self, information: Information) -> Information:
        """The free coordinates' factors as p × p ones, in which the held ones never move."""
        root, whitener = np.zeros((2, len(self.anchor), len(self.anchor)))
        root[np.ix_(self.free, self.free)] = information.root
        whitener[:, self.free] = self.along(information.whitener)
        return Information(root, whitener)


class Held:
    """An objective restricted to an active set, as a function of the free coordinates."""

    def __init__(self, objective: Objective, active: ActiveSet) -> None:
        self.objective, self.active = objective, active
        self.expensive, self.step_tolerance = objective.expensive, objective.step_tolerance

    def sample(self) -> "Held | None":
        sample = self.objective.sample()
        return None if sample is None else Held(sample, self.active)

    def gradient(self, x: Floats) -> tuple[float, Floats]:
        value, gradient = self.objective.gradient(self.active.lift(x))
        return value, self.active.within(gradient)

    def hessian(self, x: Floats, basis: Floats) -> tuple[float, Floats, Floats]:
        point, moves = self.active.lift(x), self.active.along(basis)
        whole = basis.shape[1] == len(x)  # else it is one product of a matrix-free search
        value, gradient, product = (
            hessian_along(self.objective, point, moves)
            if whole
            else self.objective.hessian(point, moves)
        )
        return value, self.active.within(gradient), self.active.within(product)


def ascend_holding(
    objective: Objective,
    bounds: Bounds,
    start: Floats,
    held: Sequence[int] | Ints,
    iterations: int = _ITERATIONS,
    enough: float = _ENOUGH,
    relative: bool = False,
) -> tuple[Floats, float]:
    """A rough, uncertified trust-region ascent with the `held` coordinates kept as they start.

    It gives the point reached and its value, which is −∞ if the start is unusable.
    """
    active = ActiveSet(start, np.asarray(held, int))
    reduced = Held(objective, active)
    reduced.expensive = False
    if (first := iterate_at(reduced, start[active.free])) is None:
        return start, -np.inf
    inner = bounds.subset(active.free)
    last = trust_region(reduced, inner, first, iterations, enough=enough, relative=relative).last
    return active.lift(last.x), last.value
