"""A problem with its maximum: the engine's view of a fit."""

import functools
from dataclasses import dataclass

import numpy as np

from jaxinfluence.engine.arrays import EPS, Bools, Floats, Ints, norm
from jaxinfluence.engine.fitting.problem import Problem
from jaxinfluence.engine.optimise import (
    Arrow,
    Information,
    Linearisation,
    Maximum,
    Products,
)
from jaxinfluence.errors import InputError, listing

MATRIX_FREE_ABOVE = 2_000  # parameters
_FACTOR_WORK = 5e11  # about half a minute


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution(Problem):
    maximum: Maximum

    @property
    def x(self) -> Floats:
        return self.maximum.x

    @functools.cached_property
    def free(self) -> Bools:
        """Which parameters are neither fixed nor held by a bound."""
        return ~np.isin(np.arange(len(self.x)), self.region.active_set_at(self.x).held)

    @functools.cached_property
    def inwards(self) -> Floats | None:
        """A small step inside the bounds that hold some parameters, if any do."""
        if not self.region.pinned(self.x).any():
            return None
        with np.errstate(all="ignore"):
            return self.region.inwards(self.likelihood, self.x)[0] - self.x

    def moving(self, chosen: Ints) -> Ints:
        """Those of the chosen parameters that are free, of which there must be one."""
        if not self.free[chosen].any():
            cure = (
                "Name another parameter, or fit again without `fixed`."
                if np.isin(chosen, self.region.fixed.held).all()
                else "ji.deletion shows whether a refit frees it."
            )
            raise InputError(
                f"{listing([self.layout.names[i] for i in chosen])} is held constant in this fit, "
                f"so no small change can move it. {cure}"
            )
        return chosen[self.free[chosen]]

    @functools.cached_property
    def theta(self) -> Floats:
        return self.coordinates.values(self.x[None])[0]

    @property
    def information(self) -> Information:
        return self.require_dense()

    def require_dense(self) -> Information:
        return self.factors.dense

    @property
    def arrow(self) -> Arrow | None:
        return found if isinstance(found := self.maximum.information, Arrow) else None

    def work_along(self, count: int) -> float:
        """Of a pass over the data along so many parameters, and of factorising what that gives."""
        return float(count) ** 2 * (self.likelihood.cases + 10 * len(self.x))

    @property
    def dense_work(self) -> float:
        return self.work_along(len(self.x))

    @property
    def factors(self) -> Information | Arrow:
        """The information in the form that the fit found, which may have no p × p matrix."""
        if self.maximum.information is None:
            raise InputError(
                f"This needs the p × p information, but the fit of {self.layout.size:,} parameters "
                "is matrix-free: it gives the estimates, and c_max, l_max and curvature(l) from "
                'ji.local_influence. method="newton" fits with the dense matrix.'
            )
        return self.maximum.information

    @functools.cached_property
    def tolerance(self) -> float:
        """The distance, in standard errors, within which a refit has converged."""
        rounding = 8 * EPS * norm(self.factors.magnitude(self.x))
        floor = 0.0 if self.likelihood.expensive else 4 * self.maximum.floor
        return 1e-10 * self.maximum.unit + rounding + floor

    @functools.cached_property
    def spread(self) -> Floats:
        """S, such that the covariance of the user's θ is SSᵀ."""
        whitener = self.information.whitener
        with np.errstate(all="ignore"):
            if self.coordinates.identity:
                return whitener
            return np.where(self.free[:, None], self.coordinates.jacobian(self.x) @ whitener, 0.0)

    @functools.cached_property
    def se(self) -> Floats:
        se = self.arrow.se if self.arrow else [norm(row) for row in self.spread]
        return np.where(self.free, se, np.nan)

    def response_to(self, position: int) -> Floats:
        """A⁻¹·∂θⱼ/∂x: a push on the score moves θ̂ⱼ by its product with this."""
        return self.factors.solve(self.coordinates.rows(self.x, np.array([position]))[0])

    @functools.cached_property
    def inverse_jacobian(self) -> Floats:
        """∂x/∂θ, the basis along which derivatives are on the user's scale."""
        self.require_representable(np.arange(self.layout.size))
        return inverse(self.coordinates.jacobian(self.x)) * self.free

    def require_representable(self, chosen: Ints) -> None:
        bad = [i for i in chosen if self.free[i] and not 0 < self.se[i] < np.inf]
        if bad:
            raise InputError(
                f"{listing([self.layout.names[i] for i in bad])} cannot be held in float64 on the "
                "data's own scale. Divide the transformed variable by its mean, and fit again."
            )

    @functools.cached_property
    def linearisation(self) -> Linearisation:
        return self.maximum.information or Products(self.likelihood, self.x, free=self.free)

    def metric_factor(self, chosen: Ints) -> Floats | None:
        chosen = chosen[self.free[chosen]]
        work = self.work_along(len(chosen))
        if self.arrow and len(chosen) > MATRIX_FREE_ABOVE and work > _FACTOR_WORK:
            return None
        if self.arrow or self.coordinates.identity or len(chosen) == np.count_nonzero(self.free):
            return self.linearisation.metric_factor(chosen, None)
        self.require_representable(chosen)
        return self.linearisation.metric_factor(chosen, self.coordinates.jacobian(self.x))


def inverse(jacobian: Floats) -> Floats:
    """The inverse of ∂θ/∂x, whose rows may differ by many orders of magnitude."""
    scale = np.max(np.abs(jacobian), axis=1)
    return np.linalg.inv(jacobian / scale[:, None]) / scale
