"""The observed information A = −L̈, factorised once."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints, norm
from jaxinfluence.engine.optimise.linearisation import Rows
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.engine.tolerances import (
    DEFINITE_EIGENVALUE_RATIO,
    INDEFINITE_EIGENVALUE_RATIO,
    REFINE_HESSIAN_BELOW,
    SINGULAR_INFORMATION_ROOT,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Information:
    """The dense `Linearisation`, and its own `Metric`: A = M = RᵀR, with W = R⁻¹.

    A held parameter has a row of zeros in R, and a column of zeros in W.
    """

    root: Floats
    whitener: Floats

    @property
    def width(self) -> int:
        return len(self.root)

    @property
    def metric(self) -> "Information":
        return self

    @property
    def basis(self) -> Floats:
        return self.whitener

    @property
    def moving(self) -> Bools:
        """Which parameters are not held."""
        return np.asarray(self.root.any(axis=1))

    @property
    def lengths(self) -> Floats:
        return np.linalg.norm(self.root, axis=0)

    @property
    def spreads(self) -> Floats:
        return np.linalg.norm(self.whitener, axis=1)

    def whiten(self, gradient: Floats) -> Floats:
        return self.whitener.T @ gradient

    def unwhiten(self, slope: Floats) -> Floats:
        return self.root.T @ slope

    def move(self, whitened: Floats) -> Floats:
        return self.whitener @ whitened

    def measure(self, move: Floats) -> Floats:
        return self.root @ move

    def magnitude(self, x: Floats) -> Floats:
        return np.abs(self.root) @ np.abs(x)

    def structural(self, chosen: Ints) -> Ints:
        return chosen

    def solve(self, rhs: Floats) -> Floats:
        return self.move(self.whiten(rhs))

    solve_transposed = solve

    def _slopes(self, chosen: Ints, rows: Rows) -> Floats:
        """∂θ[chosen]/∂z, (k, p)."""
        return self.whitener[chosen] if rows is None else rows(chosen) @ self.whitener

    def _span(self, chosen: Ints, rows: Rows) -> Floats:
        """Q, (p, k): an orthonormal basis of the whitened directions in which θ[chosen] changes."""
        slopes = self._slopes(chosen, rows)
        return np.linalg.qr((slopes / np.abs(slopes).max(axis=1, keepdims=True)).T)[0]

    def solve_holding(self, rhs: Floats, chosen: Ints, rows: Rows) -> Floats:
        """W(I − QQᵀ)Wᵀ·rhs."""
        span, slope = self._span(chosen, rows), self.whiten(rhs)
        return self.move(slope - span @ (span.T @ slope))

    def displacement_form(self, rhs: Floats, chosen: Ints, rows: Rows) -> Floats:
        return self.solve(rhs) - self.solve_holding(rhs, chosen, rows)

    def metric_factor(self, chosen: Ints, rows: Rows) -> Floats:
        """QᵀR."""
        if len(chosen) == np.count_nonzero(self.moving):
            return self.root[self.moving]
        return self._span(chosen, rows).T @ self.root

    def standard_errors(self, rows: Rows) -> Floats:
        with np.errstate(all="ignore"):  # θ may overflow on the data's own scale
            return np.array([norm(row) for row in self._slopes(np.arange(self.width), rows)])

    def drift(self, other: "Information") -> float:
        """The largest relative change, in any direction, from this information to another, A′.

        It is max |λ − 1| over the eigenvalues λ of WᵀA′W.
        """
        ratio = other.root @ self.whitener
        if not np.isfinite(squared := ratio.T @ ratio).all():
            return np.inf
        return float(np.max(np.abs(np.linalg.eigvalsh(squared) - 1)))


def scaled_spectrum(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """Scales that give a unit diagonal, and the scaled matrix's eigenvalues and vectors."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    with np.errstate(over="ignore"):
        scaled = np.clip(matrix / scale / scale[:, None], -1e100, 1e100)
    values, vectors = np.linalg.eigh(scaled)
    return scale, values, vectors


@dataclass(frozen=True)
class Iterate:
    """The value, gradient and information at a point.

    `in_basis` is BᵀAB. Forming A squares the condition number of a design, so where A is nearly
    singular the derivatives are taken again along a basis B that roughly whitens it.
    """

    x: Floats
    value: float
    gradient: Floats
    matrix: Floats
    basis: Information
    in_basis: Floats

    def factorise(self, extra: Floats | float = 0.0) -> Information | None:
        """Factors of A + diag(extra); None unless that is positive definite."""
        basis = self.basis.whitener
        matrix = self.in_basis + (basis.T * extra) @ basis
        if not np.all(np.isfinite(matrix)) or np.any(np.diag(matrix) <= 0):
            return None
        scale, values, vectors = scaled_spectrum(matrix)
        if values[0] <= DEFINITE_EIGENVALUE_RATIO * values[-1]:
            return None
        factors = _refined(self.basis, scale, values, vectors)
        inflation = np.linalg.norm(factors.root, axis=0) * np.linalg.norm(factors.whitener, axis=1)
        return factors if np.max(inflation) < SINGULAR_INFORMATION_ROOT else None


def _refined(basis: Information, scale: Floats, values: Floats, vectors: Floats) -> Information:
    """Factors of A from the scaled spectrum of BᵀAB = SVΛVᵀS: R = √Λ·VᵀS·B⁻¹, and W = R⁻¹."""
    lengths = np.sqrt(values)
    return Information(
        root=(vectors.T * lengths[:, None] * scale) @ basis.root,
        whitener=basis.whitener @ (vectors / lengths / scale[:, None]),
    )


def _symmetric(matrix: Floats) -> Floats:
    return matrix / 2 + matrix.T / 2


def iterate_at(objective: Objective, x: Floats) -> Iterate | None:
    """The value, gradient and information at x; None where anything is not finite.

    A nearly singular information is taken again, at most twice, along the whitener of the last
    estimate. Each pass recovers small eigenvalues that rounding had hidden in the one before.
    """
    basis = Information(np.eye(len(x)), np.eye(len(x)))
    value, gradient, product = objective.hessian(x, basis.whitener)
    if not (np.isfinite(value) and np.isfinite(gradient).all() and np.isfinite(product).all()):
        return None
    matrix = in_basis = -_symmetric(product)
    for _ in range(2):
        if np.any(np.diag(in_basis) <= 0):
            break
        scale, values, vectors = scaled_spectrum(in_basis)
        if not INDEFINITE_EIGENVALUE_RATIO < values[0] / values[-1] < REFINE_HESSIAN_BELOW:
            break
        # An eigenvalue lost in rounding is put at about the size of that rounding.
        finer = _refined(basis, scale, np.maximum(np.abs(values), 1e-15), vectors)
        product = objective.hessian(x, finer.whitener)[2]
        if not np.isfinite(product).all():
            break
        basis, in_basis = finer, -_symmetric(finer.whitener.T @ product)
    return Iterate(x, value, gradient, matrix, basis, in_basis)
