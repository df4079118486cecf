"""Coordinates that make a covariance matrix, and what becomes of them where it is singular.

They are standard deviations and partial correlations (Lewandowski, Kurowicka and Joe 2009), so a
box holds just the positive semidefinite matrices. At a singular matrix some of them have no effect,
and L may rise along no single axis and yet along a combination.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints, norm
from jaxinfluence.engine.optimise.held import ActiveSet
from jaxinfluence.engine.tolerances import (
    DEPENDENT_EFFECT_RESIDUAL,
    PERFECT_CORRELATION_GAP,
    ZERO_STANDARD_DEVIATION,
)

_SHRINK = 3.0  # the ratio of successive trial lengths
_LENGTHS = 30  # the last is about 10⁻¹⁴ of the first


def pairs(size: int) -> list[tuple[int, int]]:
    """The correlations' order: (0, 1), (0, 2), …, (1, 2), …"""
    return [(j, i) for j in range(size) for i in range(j + 1, size)]


def unit_root(partials: Any, size: int, xp: Any = np) -> Any:
    """The correlation matrix's lower Cholesky factor, (size, size), from partials in `pairs` order.

    Entry (i, j) is ρⱼᵢ·Π √(1 − ρₖᵢ²) over k < j, with ρᵢᵢ = 1, so each row has unit length.
    """
    rows, left = [[0.0] * size for _ in range(size)], [1.0] * size
    for place, (j, i) in enumerate(pairs(size)):
        rows[i][j] = left[i] * partials[place]
        left[i] = left[i] * xp.sqrt((1 - partials[place]) * (1 + partials[place]))
    for i in range(size):
        rows[i][i] = left[i]
    return xp.array(rows)


def parts_of(root: Floats) -> tuple[Floats, Floats]:
    """The standard deviations and partial correlations of root·rootᵀ; 0 for any with no effect.

    `root` is (size, any). Modified Gram–Schmidt on its normalised rows gives the correlations'
    Cholesky factor even when that is singular, and `unit_root` is then inverted.
    """
    size, sds = len(root), np.array([norm(row) for row in root])
    rest, lower = (
        root / np.where(sds > ZERO_STANDARD_DEVIATION, sds, np.inf)[:, None],
        np.zeros((size, size)),
    )
    for j in range(size):
        if (length := norm(rest[j])) > DEPENDENT_EFFECT_RESIDUAL:
            axis = rest[j] / length
            lower[j:, j] = rest[j:] @ axis
            rest = rest - np.outer(lower[:, j], axis)
    partials = np.array([lower[i, j] / (norm(lower[i, j:]) or 1.0) for j, i in pairs(size)])
    perfect = 1 - np.abs(partials) < PERFECT_CORRELATION_GAP
    return sds * (sds > ZERO_STANDARD_DEVIATION), np.where(perfect, np.sign(partials), partials)


@dataclass(frozen=True)
class Cone:
    """The positions of a covariance's coordinates in x, or with `view` in `view.lift(x)`.

    A scan for other maxima goes up to `reach` times each typical standard deviation.
    """

    sds: Ints
    partials: Ints
    view: ActiveSet | None = None
    reach: float = 16.0

    def _lifted(self, x: Floats) -> Floats:
        return x.copy() if self.view is None else self.view.lift(x)

    def _restricted(self, whole: Any) -> Any:
        return whole if self.view is None else whole[self.view.free]

    def root(self, x: Any, xp: Any = np) -> Any:
        """Λ, lower triangular, such that the covariance is ΛΛᵀ."""
        x = x if self.view is None else self.view.lift(x)
        return x[self.sds][:, None] * unit_root(x[self.partials], len(self.sds), xp)

    def with_root(self, x: Floats, root: Floats) -> Floats:
        """x with the covariance root·rootᵀ. It may lie on its bounds."""
        whole = self._lifted(x)
        whole[self.sds], whole[self.partials] = parts_of(root)
        return self._restricted(whole)

    def idle(self, x: Floats) -> Bools:
        """The correlations of an effect that is zero, or that earlier effects determine."""
        whole = self._lifted(x)
        idle, determined = np.zeros(len(whole), bool), whole[self.sds] < ZERO_STANDARD_DEVIATION
        for position, (j, i) in zip(self.partials, pairs(len(self.sds)), strict=True):
            idle[position] = determined[i] or determined[j]
            determined[i] |= (
                not idle[position] and 1 - abs(whole[position]) < PERFECT_CORRELATION_GAP
            )
        return self._restricted(idle)

    def _slope(
        self, gain: Callable[[Floats], float], x: Floats, scale: Floats, small: float
    ) -> tuple[Floats, float]:
        """The gradient G of L in the covariance, by finite differences, and the length of their
        step.

        Adding vvᵀ, with v = scale·w, gains about wᵀGw. The step shrinks until each axis gains less
        than `small`, and the polarisation identity gives the entries off the diagonal. G is not
        divided by the squared length, since only its signs and directions are used.
        """
        root, axes = self.root(x), np.eye(len(scale))

        def gain_of(w: Floats) -> float:
            return gain(self.with_root(x, np.column_stack([root, scale @ w])))

        for length in _SHRINK ** -np.arange(3, _LENGTHS, 2):
            own = np.array([gain_of(length * axis) for axis in axes])
            if np.max(np.abs(own)) < small:
                break
        slope = np.diag(own)
        for j, i in pairs(len(axes)):
            slope[i, j] = (gain_of(length * (axes[i] + axes[j])) - own[i] - own[j]) / 2
            slope[j, i] = slope[i, j]
        return np.nan_to_num(slope, posinf=0.0, neginf=0.0), length

    def higher(
        self, gain: Callable[[Floats], float], x: Floats, typical: Floats, least_gain: float
    ) -> Floats | None:
        """A point that gains more than `least_gain`, if the gradient G in ΛΛᵀ leads to one.

        The KKT conditions on the positive semidefinite cone are that G has no positive eigenvalue,
        and GΛ = 0. If the first fails, L rises when Λ gains a column along that eigenvector. If the
        second does, it rises when Λ moves along GΛ. Both are tried at shrinking lengths.
        """
        root, scale = self.root(x), self.root(typical)
        # Gains of up to 1000 times the least are nearly linear, and still have a few digits.
        slope, shortest = self._slope(gain, x, scale, 1e3 * least_gain)
        values, vectors = np.linalg.eigh(slope)
        ascent = slope @ np.linalg.solve(scale, root)
        ascent, column = scale @ ascent / (norm(ascent.ravel()) or 1.0), scale @ vectors[:, -1]
        for length in _SHRINK ** -np.arange(_LENGTHS):
            grown = [np.column_stack([root, length * column])] if values[-1] > 0 else []
            for moved in (*grown, root + length * ascent):
                if gain(point := self.with_root(x, moved)) > least_gain:
                    return point
            if length < shortest / 10:
                break
        return None
