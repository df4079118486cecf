"""Cook's normal curvature, from L̈ and Δ to C_max (Cook 1986, §3).

    L(θ|ω)  the log-likelihood of p parameters θ, perturbed by q numbers ω; ω₀ changes nothing
    L̈       ∂²L/∂θ∂θᵀ at (θ̂, ω₀), p × p. A = −L̈ is the observed information
    Δ       ∂²L/∂θ∂ωᵀ there, p × q
    LD(ω)   2[L(θ̂) − L(θ̂_ω)], the likelihood displacement, whose graph is flat at ω₀

The score stays zero as ω moves, so ∂θ̂_ω/∂ωᵀ = A⁻¹Δ. Along a unit vector l the graph of LD then has
the curvature

    C(l) = 2|lᵀF̈l|,  F̈ = ΔᵀL̈⁻¹Δ             (eq. 16)
                     F̈ = Δᵀ(L̈⁻¹ − B₂₂)Δ      (eq. 26)

Eq. 26 is for k parameters of interest: B₂₂ is the inverse of the other parameters' block of L̈,
padded with zeros. Both are the squared length of the move A⁻¹Δl in a metric KᵀK, where K is k × p.
For eq. 16 that metric is A, and for eq. 26 it is A with the other parameters profiled out. So

    −F̈ = GGᵀ,  G = ΔᵀB (q × k),  B = A⁻ᵀKᵀ (p × k)

GGᵀ shares its nonzero eigenvalues λ with the k × k matrix GᵀG. If v is an eigenvector of GᵀG, then
Gv/√λ is one of GGᵀ. Hence C_max = 2λ₁ and l_max = Gv₁/√λ₁, and Cᵢ is twice the squared length of
row i of G. Each column of G is one derivative of ∂L/∂ω along a column of B, so neither Δ nor F̈ is
ever formed.
"""

from typing import Any

import chex
import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.sensitivity.inert import inert_entries
from jaxinfluence.engine.sensitivity.lanczos import leading
from jaxinfluence.engine.sensitivity.perturbation import Perturbation
from jaxinfluence.engine.sensitivity.spectrum import (
    Factor,
    LowRank,
    OperatorSpectrum,
    Spectrum,
    orient,
)
from jaxinfluence.engine.tolerances import NEGLIGIBLE_EIGENVALUE
from jaxinfluence.engine.tracing import cross_products


def normal_curvature(form: Any) -> Any:
    """C(l) from lᵀF̈l, which for an eigenvector is its eigenvalue."""
    return 2 * np.abs(form)


def _basis(solution: Solution, chosen: Ints) -> Floats | None:
    """B, unless the fit is matrix-free and k is large."""
    factor = solution.metric_factor(chosen)
    return None if factor is None else solution.linearisation.solve_transposed(factor.T)


def cook_spectrum(solution: Solution, perturbation: Perturbation, chosen: Ints) -> Spectrum:
    """The spectrum of −F̈ for the chosen parameters, in one pass over the data."""
    chosen = solution.moving(chosen)
    if (basis := _basis(solution, chosen)) is None:
        return _by_lanczos(solution, perturbation, chosen)
    chex.assert_shape(basis, (len(solution.x), len(chosen)))
    if perturbation.in_blocks:
        factor = Factor.recomputed(perturbation, solution.x, basis)
        gram, diagonal = perturbation.products(solution.x, basis)
    else:
        factor = Factor.whole(rows := perturbation.factor(solution.x, basis), perturbation)
        gram, diagonal = cross_products(rows)
    chex.assert_shape(diagonal, (perturbation.size,))
    perturbation.require_finite(diagonal)
    values, vectors = np.linalg.eigh(perturbation.total(gram))
    kept = np.flatnonzero(values > NEGLIGIBLE_EIGENVALUE * max(values[-1], 0))[::-1]
    rotation = vectors[:, kept] / np.sqrt(values[kept])
    present = np.count_nonzero(~inert_entries(solution, perturbation, diagonal == 0))
    entries = max(1, int(perturbation.total(present)))
    mean = float(np.sum(values) / entries)
    return LowRank(factor, np.ones(len(chosen)), values[kept], rotation, diagonal, mean, entries)


def _by_lanczos(solution: Solution, perturbation: Perturbation, chosen: Ints) -> OperatorSpectrum:
    """The leading two, from products with −F̈ = ΔᵀA⁻ᵀKᵀKA⁻¹Δ that form neither K nor G."""
    x, delta_times = solution.x, perturbation.pusher(solution.x)

    def product(direction: Floats) -> Floats:
        solved = solution.linearisation.displacement_form(
            delta_times(direction), chosen, solution.rows
        )
        return perturbation.finite_factor(x, solved[:, None])[:, 0]

    values, vectors = leading(product, perturbation.size, min(2, len(chosen), perturbation.size), 1)
    # Iterative products are less exact than a Gram matrix: this is the Lanczos tolerance, 10⁻⁹.
    kept = values > 1e4 * NEGLIGIBLE_EIGENVALUE * abs(values[0])
    return OperatorSpectrum(values[kept], orient(vectors[:, kept]), product)


def partial_spectrum(*fits: tuple[Solution, Perturbation]) -> LowRank:
    """The spectrum of G₁G₁ᵀ − G₂G₂ᵀ, for a full fit and a reduced one.

    With [G₁ G₂] = QR and S = diag(I, −I), the difference is Q(RSRᵀ)Qᵀ. So it has the eigenvalues of
    the small matrix RSRᵀ, and Q times its eigenvectors.
    """
    factors = []
    for solution, perturbation in fits:
        solution.require_metric()
        basis = _basis(solution, solution.layout.select(None))
        basis = solution.score_basis[:, solution.free] if basis is None else basis
        empty = np.empty((perturbation.size, 0))  # a reduced model may fix every parameter
        factors.append(perturbation.finite_factor(solution.x, basis) if basis.size else empty)
    stacked, signs = np.hstack(factors), np.repeat([1.0, -1.0], [g.shape[1] for g in factors])
    diagonal = stacked**2 @ signs
    orthonormal, triangle = np.linalg.qr(stacked)
    values, vectors = np.linalg.eigh((triangle * signs) @ triangle.T)
    order = np.argsort(-np.abs(values))
    # The difference may cancel, so rounding error is relative to the two factors' total size.
    kept = order[np.abs(values[order]) > 10 * NEGLIGIBLE_EIGENVALUE * np.sum(triangle**2)]
    lengths = np.sqrt(np.abs(values[kept]))
    factor = Factor.whole(orthonormal @ (vectors[:, kept] * lengths))
    zero_at_fit = np.count_nonzero(stacked, axis=1) == 0
    inert = np.all([inert_entries(*fit, zero_at_fit) for fit in fits], axis=0)
    entries = max(1, int(np.count_nonzero(~inert)))
    mean = float(np.sum(np.abs(diagonal)) / entries)
    return LowRank(
        factor, np.sign(values[kept]), values[kept], np.diag(1 / lengths), diagonal, mean, entries
    )
