"""Coordinates that make a covariance matrix, and what becomes of them where it is singular.

They are standard deviations and partial correlations (Lewandowski, Kurowicka and Joe 2009), so a
box holds just the positive semidefinite matrices. At a singular matrix some of them have no effect,
and the way up may follow no axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints, norm
from jaxinfluence.engine.optimise.held import ActiveSet

_SPANNED = 1e-6  # of a row's length; a correlation that stands for ±1 leaves 2·10⁻⁸
_NIL, _WHOLE = 1e-50, 1e-15  # from a bound, within which a coordinate stands for it
_SHRINK = 3.0
_RUNGS = 30


def pairs(size: int) -> list[tuple[int, int]]:
    """The correlations' order: (0, 1), (0, 2), …, (1, 2), …"""
    return [(j, i) for j in range(size) for i in range(j + 1, size)]


def unit_root(partials: Any, size: int, xp: Any = np) -> Any:
    """The correlation matrix's lower Cholesky factor."""
    rows, left = [[0.0] * size for _ in range(size)], [1.0] * size
    for place, (j, i) in enumerate(pairs(size)):
        rows[i][j] = left[i] * partials[place]
        left[i] = left[i] * xp.sqrt((1 - partials[place]) * (1 + partials[place]))
    for i in range(size):
        rows[i][i] = left[i]
    return xp.array(rows)


def parts_of(root: Floats) -> tuple[Floats, Floats]:
    """The standard deviations and partial correlations of root·rootᵀ; 0 for any with no effect."""
    size, sds = len(root), np.array([norm(row) for row in root])
    rest, lower = root / np.where(sds > _NIL, sds, np.inf)[:, None], np.zeros((size, size))
    for j in range(size):
        if (length := norm(rest[j])) > _SPANNED:
            axis = rest[j] / length
            lower[j:, j] = rest[j:] @ axis
            rest = rest - np.outer(lower[:, j], axis)
    partials = np.array([lower[i, j] / (norm(lower[i, j:]) or 1.0) for j, i in pairs(size)])
    whole = 1 - np.abs(partials) < _WHOLE
    return sds * (sds > _NIL), np.where(whole, np.sign(partials), partials)


@dataclass(frozen=True)
class Cone:
    """The positions of a covariance's coordinates in x, or with `view` in `view.lift(x)`."""

    sds: Ints
    partials: Ints
    view: ActiveSet | None = None

    def _whole(self, x: Floats) -> Floats:
        return x.copy() if self.view is None else self.view.lift(x)

    def _seen(self, whole: Any) -> Any:
        return whole if self.view is None else whole[self.view.free]

    def root(self, x: Any, xp: Any = np) -> Any:
        """Λ, lower triangular, such that the covariance is ΛΛᵀ."""
        x = x if self.view is None else self.view.lift(x)
        return x[self.sds][:, None] * unit_root(x[self.partials], len(self.sds), xp)

    def with_root(self, x: Floats, root: Floats) -> Floats:
        """x with the covariance root·rootᵀ. It may lie on its bounds."""
        whole = self._whole(x)
        whole[self.sds], whole[self.partials] = parts_of(root)
        return self._seen(whole)

    def idle(self, x: Floats) -> Bools:
        """The correlations of an effect that is zero, or that earlier effects determine."""
        whole = self._whole(x)
        idle, spent = np.zeros(len(whole), bool), whole[self.sds] < _NIL
        for position, (j, i) in zip(self.partials, pairs(len(self.sds)), strict=True):
            idle[position] = spent[i] or spent[j]
            spent[i] |= not idle[position] and 1 - abs(whole[position]) < _WHOLE
        return self._seen(idle)

    def _slope(
        self, gain: Callable[[Floats], float], x: Floats, scale: Floats, small: float
    ) -> tuple[Floats, float]:
        """G, such that adding vvᵀ gains wᵀGw for a short v = scale·w, and how short that is."""
        root, axes = self.root(x), np.eye(len(scale))

        def gain_of(w: Floats) -> float:
            return gain(self.with_root(x, np.column_stack([root, scale @ w])))

        for length in _SHRINK ** -np.arange(3, _RUNGS, 2):
            own = np.array([gain_of(length * axis) for axis in axes])
            if np.max(np.abs(own)) < small:
                break
        slope = np.diag(own)
        for j, i in pairs(len(axes)):
            slope[i, j] = (gain_of(length * (axes[i] + axes[j])) - own[i] - own[j]) / 2
            slope[j, i] = slope[i, j]
        return np.nan_to_num(slope, posinf=0.0, neginf=0.0), length

    def higher(
        self, gain: Callable[[Floats], float], x: Floats, typical: Floats, visible: float
    ) -> Floats | None:
        """A point of visible gain, if the slope G in the covariance ΛΛᵀ leads to one.

        At a maximum G has no positive eigenvalue, and GΛ = 0. Otherwise it pays to add a column
        to Λ along that eigenvector, or to turn Λ towards GΛ.
        """
        root, scale = self.root(x), self.root(typical)
        slope, shortest = self._slope(gain, x, scale, 1e3 * visible)
        values, vectors = np.linalg.eigh(slope)
        turn = slope @ np.linalg.solve(scale, root)
        turn, column = scale @ turn / (norm(turn.ravel()) or 1.0), scale @ vectors[:, -1]
        for length in _SHRINK ** -np.arange(_RUNGS):
            grown = [np.column_stack([root, length * column])] if values[-1] > 0 else []
            for moved in (*grown, root + length * turn):
                if gain(point := self.with_root(x, moved)) > visible:
                    return point
            if length < shortest / 10:
                break
        return None
