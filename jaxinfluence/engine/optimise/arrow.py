"""The information of a likelihood with one parameter for each of many levels.

No term reads two levels' parameters α, so their block D of the information is diagonal. With the k
other parameters z as its border, A = RᵀR is a block arrowhead matrix:

    A = [ D    DF        ]     R = [ √D  √D·F ]
        [ FᵀD  S + FᵀDF  ]         [ 0   R_S  ]

where F = −∂α̂/∂z, and the Schur complement S = R_SᵀR_S is the information of the profile likelihood.
"""

import functools
from dataclasses import dataclass

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.optimise.information import Information
from jaxinfluence.engine.optimise.linearisation import Rows
from jaxinfluence.engine.tolerances import INTERCEPT_LEAST_SLOPE, INTERCEPT_SLOPE_SPREAD
from jaxinfluence.errors import InputError

DENSE_LIMIT = 10_000  # parameters; one p × p matrix then takes 0.8 GB


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels' parameters: entries start..stop of an x of this size. The rest are the border.

    `matrix`, (k, k), takes the border to the user's parameters. None means the identity.
    """

    start: int
    stop: int
    size: int
    matrix: Floats | None = None

    @property
    def count(self) -> int:
        return self.stop - self.start

    @property
    def block(self) -> slice:
        return slice(self.start, self.stop)

    @functools.cached_property
    def border(self) -> Ints:
        return np.r_[: self.start, self.stop : self.size]

    def join(self, block: Floats, border: Floats) -> Floats:
        """Put the levels' rows and the border's rows together in the order of x."""
        return np.concatenate([border[: self.start], block, border[self.start :]])

    def mask(self, positions: Ints) -> tuple[Bools, Bools]:
        """Which levels, and which entries of the border, are among these positions."""
        among = np.isin(np.arange(self.size), positions)
        return among[self.block], among[self.border]

    def in_users(self, border: Floats) -> Floats:
        return border if self.matrix is None else self.matrix @ border


def _by_row(scale: Floats, array: Floats) -> Floats:
    return (scale * array.T).T


def reciprocal(values: Floats) -> Floats:
    """1/values, but 0 where a value is not positive, or is so small that this might overflow."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 1e-300)


@dataclass(frozen=True, eq=False)
class Arrow:
    """The `Linearisation` and `Metric` of such a likelihood, in O(pk) numbers.

    A held level has 0 in `diagonal`, and a row of zeros in F, which is `slopes`. No method needs
    `rows`, since `levels` knows how x gives θ.
    """

    levels: Levels
    diagonal: Floats
    slopes: Floats
    border: Information

    @functools.cached_property
    def _roots(self) -> tuple[Floats, Floats]:
        return (root := np.sqrt(self.diagonal)), reciprocal(root)

    @property
    def width(self) -> int:
        return len(self.levels.border)

    @property
    def metric(self) -> "Arrow":
        return self

    def whiten(self, gradient: Floats) -> Floats:
        block, border = gradient[self.levels.block], gradient[self.levels.border]
        return self.levels.join(
            _by_row(self._roots[1], block), self.border.whiten(border - self.slopes.T @ block)
        )

    def move(self, whitened: Floats) -> Floats:
        border = self.border.move(whitened[self.levels.border])
        block = _by_row(self._roots[1], whitened[self.levels.block]) - self.slopes @ border
        return self.levels.join(block, border)

    def measure(self, move: Floats) -> Floats:
        border = move[self.levels.border]
        block = _by_row(self._roots[0], move[self.levels.block] + self.slopes @ border)
        return self.levels.join(block, self.border.measure(border))

    def unwhiten(self, slope: Floats) -> Floats:
        block = _by_row(self._roots[0], slope[self.levels.block])
        border = self.border.unwhiten(slope[self.levels.border]) + self.slopes.T @ block
        return self.levels.join(block, border)

    def solve(self, rhs: Floats) -> Floats:
        return self.move(self.whiten(rhs))

    solve_transposed = solve

    def solve_holding(self, rhs: Floats, chosen: Ints, rows: Rows = None) -> Floats:
        """Block elimination of the levels that are not chosen.

        Let B be a whitened basis of the border's moves that keep its chosen entries. A chosen level
        cannot follow the border, which adds EᵀE to the border's information, with E = √D·F·B.
        """
        levels, (held, kept) = self.levels, self.levels.mask(chosen)
        basis = self.border.whitener[:, self.border.moving]
        constraints = levels.in_users(basis)[kept & self.border.moving]
        basis = basis @ np.linalg.qr(constraints.T, "complete")[0][:, len(constraints) :]
        extra = _by_row(self._roots[0] * held, self.slopes @ basis)
        block = _by_row(1.0 * ~held, rhs[levels.block])
        reduced = basis.T @ (rhs[levels.border] - self.slopes.T @ block)
        border = basis @ np.linalg.solve(np.eye(len(reduced)) + extra.T @ extra, reduced)
        return levels.join(
            _by_row(self._roots[1] ** 2, block) - _by_row(1.0 * ~held, self.slopes @ border), border
        )

    def displacement_form(self, rhs: Floats, chosen: Ints, rows: Rows) -> Floats:
        return self.solve(rhs) - self.solve_holding(rhs, chosen)

    def metric_factor(self, chosen: Ints, rows: Rows) -> Floats:
        """QᵀR, where Q is an orthonormal basis of the whitened gradients of θ[chosen]."""
        if len(chosen) == np.count_nonzero(self.diagonal) + np.count_nonzero(self.border.moving):
            self._require_small()
            return self.measure(np.eye(self.levels.size))[np.sort(chosen)]
        levels = self.levels
        gradients = np.equal.outer(np.arange(levels.size), chosen).astype(float)
        if levels.matrix is not None:
            gradients[levels.border] = levels.matrix.T @ gradients[levels.border]
        slopes = self.whiten(gradients)
        return self.unwhiten(np.linalg.qr(slopes / np.abs(slopes).max(axis=0))[0]).T

    @property
    def lengths(self) -> Floats:
        through = self.diagonal @ self.slopes**2
        return self.levels.join(self._roots[0], np.sqrt(self.border.lengths**2 + through))

    def structural(self, chosen: Ints) -> Ints:
        """The chosen entries of the border, less any intercept.

        An intercept is an entry whose change every free level offsets by the same amount, so that
        its column of F is constant and not 0.
        """
        slopes = self.slopes[self.diagonal > 0]
        intercepts = np.ptp(slopes, axis=0) < INTERCEPT_SLOPE_SPREAD * (
            np.abs(slopes[0]) - INTERCEPT_LEAST_SLOPE
        )
        return np.intersect1d(chosen, self.levels.border[~intercepts])

    def magnitude(self, x: Floats) -> Floats:
        levels, border = self.levels, np.abs(x[self.levels.border])
        block = self._roots[0] * (np.abs(x[levels.block]) + np.abs(self.slopes) @ border)
        return levels.join(block, self.border.magnitude(border))

    def _errors(self, border: Floats) -> Floats:
        """A level's variance is 1/D and the part that it takes from the border, FS⁻¹Fᵀ."""
        inherited = np.hypot.reduce(self.slopes @ self.border.whitener, 1, initial=0)
        own = np.hypot.reduce(border, 1, initial=0)
        return self.levels.join(np.hypot(self._roots[1], inherited), own)

    @property
    def spreads(self) -> Floats:
        return self._errors(self.border.whitener)

    def standard_errors(self, rows: Rows) -> Floats:
        return self._errors(self.levels.in_users(self.border.whitener))

    def _require_small(self) -> None:
        if (size := self.levels.size) > DENSE_LIMIT:
            raise InputError(
                f"This needs a p × p matrix, and the fit's {size:,} parameters pass the limit of "
                f"{DENSE_LIMIT:,}. With {self.levels.count:,} levels it gives `se`, and "
                "ji.local_influence, ji.deletion, ji.drop_to_flip and ji.report for the "
                "parameters that you name in `of`."
            )

    @functools.cached_property
    def basis(self) -> Floats:
        self._require_small()
        return self.move(np.eye(self.levels.size))
