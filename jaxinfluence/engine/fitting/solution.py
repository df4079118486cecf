"""A problem with its maximum: the engine's view of a fit."""

import functools
from dataclasses import dataclass, field

import numpy as np

from jaxinfluence.engine.arrays import EPS, Bools, Floats, Ints, norm
from jaxinfluence.engine.fitting.problem import Problem
from jaxinfluence.engine.optimise import (
    Linearisation,
    Maximum,
    Metric,
    Products,
    Rival,
    Rows,
)
from jaxinfluence.engine.tolerances import REFITTED
from jaxinfluence.errors import InputError, listing

MATRIX_FREE_ABOVE = 2_000  # parameters; beyond, a dense Hessian costs more than conjugate gradients
_FACTOR_WORK = 5e11  # of `work_along`: about half a minute


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution(Problem):
    """A problem with its maximum. The information is reached through `linearisation` and `metric`.

    In the formulas here A is the negative Jacobian of the score, which for a likelihood is the
    observed information −L̈. The metric is RᵀR, and z = R·(x − x̂) are the whitened coordinates.

    Attributes:
        rivals: Points from which a refit might reach a higher maximum than from this one.
        unidentified: The positions in θ that a deletion has left with no estimate. They are NaN in
            `theta` and `se`, and x is one point of the ridge.
    """

    maximum: Maximum
    rivals: tuple[Rival, ...] = ()
    unidentified: Ints = field(default_factory=lambda: np.empty(0, int))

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
        return self._if_identified(self.coordinates.values(self.x[None])[0])

    def _if_identified(self, values: Floats) -> Floats:
        return np.where(np.isin(np.arange(len(values)), self.unidentified), np.nan, values)

    @functools.cached_property
    def linearisation(self) -> Linearisation:
        return self.maximum.information or Products(self.likelihood, self.x, free=self.free)

    @property
    def has_metric(self) -> bool:
        """Whether it has standard errors, and can be refitted. Only a matrix-free fit has not."""
        return self.maximum.information is not None

    def require_metric(self) -> None:
        if not self.has_metric:
            raise InputError(
                f"This needs the p × p information, but the fit of {self.layout.size:,} parameters "
                "is matrix-free: it gives the estimates, and c_max, l_max and curvature(l) from "
                'ji.local_influence. method="newton" fits with the dense matrix.'
            )

    @property
    def metric(self) -> Metric:
        self.require_metric()
        assert self.linearisation.metric is not None
        return self.linearisation.metric

    @property
    def rows(self) -> Rows:
        """How the user's θ depends on x at the estimate."""
        return (
            None if self.coordinates.identity else functools.partial(self.coordinates.rows, self.x)
        )

    def work_along(self, count: int) -> float:
        """Operations in a pass over the data along so many directions, and in factorising that."""
        return float(count) ** 2 * (self.likelihood.cases + 10 * len(self.x))

    def affords(self, count: int | None = None, budget: float = 0.0) -> bool:
        """Whether a pass along so many directions, by default p, is within the budget, or else
        costs no more than the fit's own passes did."""
        count = len(self.x) if count is None else count
        return count <= self.linearisation.width or self.work_along(count) <= budget

    @functools.cached_property
    def tolerance(self) -> float:
        """The distance, in standard errors, within which a refit has converged.

        It is the sum of `REFITTED`, a few rounding errors in x, and a few times the distance to
        which rounding let the fit itself converge. The last is left out for an expensive fit, which
        stops before rounding limits it.
        """
        rounding = 8 * EPS * norm(self.metric.magnitude(self.x))
        floor = 0.0 if self.likelihood.expensive else 4 * self.maximum.floor
        return REFITTED * self.maximum.unit + rounding + floor

    @functools.cached_property
    def score_basis(self) -> Floats:
        """B = A⁻ᵀRᵀ, (p, p). Adding b to the score moves the estimate by Bᵀb standard errors."""
        axes = np.eye(len(self.metric.basis))  # which refuses a matrix that is too large
        return self.linearisation.solve_transposed(self.metric.unwhiten(axes))

    @functools.cached_property
    def spread(self) -> Floats:
        """S = ∂θ/∂z, (p, p), for whitened coordinates z. The covariance of the user's θ is SSᵀ."""
        basis = self.metric.basis
        with np.errstate(all="ignore"):
            if self.coordinates.identity:
                return basis
            return np.where(self.free[:, None], self.coordinates.jacobian(self.x) @ basis, 0.0)

    @functools.cached_property
    def se(self) -> Floats:
        """The standard errors of the user's θ, (p,); NaN for a held parameter."""
        self.require_metric()
        se = self.linearisation.standard_errors(self.rows)
        assert se is not None
        return self._if_identified(np.where(self.free, se, np.nan))

    def response_to(self, position: int) -> Floats:
        """A⁻ᵀ·∂θⱼ/∂x. Adding b to the score moves θ̂ⱼ by its product with b."""
        self.require_metric()
        gradient = self.coordinates.rows(self.x, np.array([position]))[0]
        return self.linearisation.solve_transposed(gradient)

    @functools.cached_property
    def inverse_jacobian(self) -> Floats:
        """∂x/∂θ, the basis along which derivatives are on the user's scale."""
        self.require_representable(np.arange(self.layout.size))
        return inverse(self.coordinates.jacobian(self.x)) * self.free

    @property
    def hessian(self) -> Floats:
        """L̈ in the user's θ, (p, p)."""
        size = len(self.metric.basis)  # which refuses a matrix that is too large
        axes = np.eye(size) if self.coordinates.identity else self.inverse_jacobian
        root = self.metric.measure(axes)
        return -root.T @ root

    def require_representable(self, chosen: Ints) -> None:
        """Refuse parameters whose standard errors overflow or underflow on the user's scale."""
        bad = [i for i in chosen if self.free[i] and not 0 < self.se[i] < np.inf]
        if bad:
            raise InputError(
                f"{listing([self.layout.names[i] for i in bad])} cannot be held in float64 on the "
                "data's own scale. Divide the transformed variable by its mean, and fit again."
            )

    def metric_factor(self, chosen: Ints) -> Floats | None:
        """`Linearisation.metric_factor` for the free ones among `chosen`; None if too expensive."""
        chosen = chosen[self.free[chosen]]
        if len(chosen) > MATRIX_FREE_ABOVE and not self.affords(len(chosen), _FACTOR_WORK):
            return None
        if self.rows and self.has_metric and len(chosen) < np.count_nonzero(self.free):
            self.require_representable(chosen)
        return self.linearisation.metric_factor(chosen, self.rows)

    def solve_holding(self, rhs: Floats, chosen: Ints) -> Floats:
        """As for `Linearisation`, for those of the chosen parameters that are free."""
        return self.linearisation.solve_holding(rhs, chosen[self.free[chosen]], self.rows)


def inverse(jacobian: Floats) -> Floats:
    """The inverse of ∂θ/∂x, by row equilibration: its rows may differ greatly in magnitude."""
    scale = np.max(np.abs(jacobian), axis=1)
    return np.linalg.inv(jacobian / scale[:, None]) / scale
