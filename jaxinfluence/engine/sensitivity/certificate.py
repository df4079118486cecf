"""Checks Δ against finite differences of the score in ω."""

from dataclasses import replace

import numpy as np

from jaxinfluence.engine.arrays import Floats, norm, random_stream
from jaxinfluence.engine.fitting import CAUSES, STEPS, Solution, Vicinity, steady_gap
from jaxinfluence.engine.inputs import Domain
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.sensitivity.perturbation import Perturbation, RowChange
from jaxinfluence.errors import InputError, listing

_NAMED_UP_TO = 100  # parameters; naming the faulty ones costs a column of ΔᵀB for each
_UNSCALED_STEP = 4.0  # the scale of the move in ω where Δ is zero, and so suggests none


def _excerpt(perturbation: Perturbation) -> Perturbation:
    """The same perturbation of one block's worth of this process's cases."""
    change, store = perturbation.change, perturbation.likelihood.store
    if not isinstance(change, RowChange):
        return perturbation
    likelihood, rows = perturbation.likelihood.excerpt()
    if rows is None:
        return replace(perturbation, likelihood=likelihood)
    width = sum(change.edit.widths(store.columns))
    omega0 = np.full(len(rows) * width, perturbation.domain.omega0[0])
    scale = change.scale if change.scale is None or len(change.scale) == 1 else change.scale[rows]
    domain = Domain(omega0, perturbation.domain.labels[:0])
    return Perturbation(likelihood, RowChange(change.edit, scale), domain, perturbation.description)


def _gap(perturbation: Perturbation, x: Floats, basis: Floats) -> Floats | None:
    """The relative error of BᵀΔl for a random l, or None if finite differences show no error.

    B is `basis`, (p, r). BᵀΔl should be the derivative of Bᵀ∂L/∂x along ω₀ + tl, which central
    differences measure at a sequence of shrinking steps. l is scaled so that the largest effects of
    its entries on that score have a root sum of squares of 1.
    """
    factor = perturbation.factor(x, basis)
    # All of one sign, so that cases on a kink show as a difference between the two sides.
    direction = random_stream(0).uniform(0.2, 1.0, len(factor))
    length = norm(np.max(np.abs(factor), axis=1) * direction)
    if not np.isfinite(length):
        return None  # each diagnostic names the cases to blame
    direction *= 1 / length if length else _UNSCALED_STEP

    def score(step: float) -> Floats:
        moved = perturbation.at(perturbation.domain.omega0 + step * direction)
        return moved.gradient(x)[1] @ basis

    claimed = np.einsum("i,ij->j", direction, factor)
    return steady_gap(score, claimed, 4 * STEPS, least=float(length > 0))


def _check(solution: Solution, perturbation: Perturbation, width: int) -> None:
    """Test Δ along `width` random directions in x, and raise an `InputError` if it is wrong.

    The test is made near x̂ and not at it, where a wrong term might happen to vanish. After a
    failure it is repeated along each axis, to name the parameters.
    """
    maximum, size, rng = solution.maximum, len(solution.x), random_stream(0)
    around = Vicinity.of(solution)
    x = around.nearby(around.direction(rng) * maximum.unit)
    if (
        _gap(perturbation, x, np.column_stack([around.direction(rng) for _ in range(width)]))
        is None
    ):
        return
    where = ""
    axes = np.eye(size) / around.scale if size <= _NAMED_UP_TO else None
    if axes is not None and (gap := _gap(perturbation, x, axes)) is not None:
        where = f" of {listing(solution.names.blame(x, axes @ gap, around.scale))}"
    raise InputError(
        f"Under {perturbation.description}, Δ disagrees with finite differences in ω of the "
        f"score{where}, so the diagnostics would be wrong. {CAUSES.format('ω or of what it moves')}"
    )


def require_true_delta(solution: Solution, perturbation: Perturbation, width: int | None) -> None:
    """Raise an `InputError` if Δ is not the score's derivative in ω.

    A scheme that passes is remembered, and is not checked again for this fit or its refits.

    `width` is the number of columns of the caller's own ΔᵀB, by default p, so that one compiled
    kernel serves both.
    """
    change, checked = perturbation.change, solution.known.true_deltas
    # The engine's own weights give the cases' scores, which the fit has checked.
    by_weight = isinstance(change, RowChange) and change.edit.columns == (WEIGHT,)
    if by_weight or perturbation.signature in checked:
        return
    expensive = solution.likelihood.expensive or perturbation.in_blocks or not solution.affords()
    with np.errstate(all="ignore"):
        _check(solution, _excerpt(perturbation), 1 if expensive else width or len(solution.x))
    checked.add(perturbation.signature)
