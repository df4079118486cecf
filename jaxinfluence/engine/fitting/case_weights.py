"""Finds a fit's case weights, and tells whether the user's own ω is one."""

import math
from dataclasses import dataclass, field

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, norm
from jaxinfluence.engine.fitting.problem import Deleting
from jaxinfluence.engine.fitting.shared_data import WEIGHTLESS, CaseData, terms_share_data
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.likelihood import OMEGA
from jaxinfluence.engine.optimise import UnusableStart, ascend
from jaxinfluence.errors import InputError

_ZEROED = 3  # entries tried at zero
_CASES_WORTH = 0.3  # of √q standard errors; a term left from every case pulls about this hard
_CLIMB = 200  # iterations
_ENDLESS = 10.0  # log-likelihood for each case

TERM_ONLY = (
    "Setting ωᵢ = 0 removes only case i's own term from this likelihood: other terms still read "
    "its data, as through a risk set, a mean or a lag. These refits are therefore not the fits to "
    "the data without the case. For those, put ω wherever the case's data enter, as in "
    "at_risk @ (omega * risk), or fit the reduced data."
)


def _leaves_a_case_term(solution: Solution, x: Floats, rng: np.random.Generator) -> bool:
    """Give some cases other cases' data. A prior would not notice, and nor would ωᵢ = 0."""
    likelihood, data = solution.likelihood, CaseData(solution)
    omega = data.omega
    dropped = rng.permutation(len(omega)) % 2 == 0
    # With n parameters, an array of n entries may well be their prior's.
    ambiguous = any(math.prod(leaf.shape) == len(omega) for leaf in solution.layout.leaves)
    by_case = [rows for rows in data.candidates if len(rows.owners) == len(omega)]
    other = data.swapped(data.owned if ambiguous else by_case, dropped)

    def moved(omega: Floats) -> Floats:
        after, before = (one.replace({OMEGA: omega}).gradient(x)[1] for one in (other, likelihood))
        return solution.metric.whiten(after - before)

    when_weightless = moved(np.where(dropped, WEIGHTLESS, 1.0) * omega)
    in_the_remainder = 2 * moved(omega / 2) - moved(omega)
    least = 1e-6 + 1e3 * solution.tolerance
    return norm(when_weightless) > least and norm(in_the_remainder) > least


def _remainder_is_unbounded(solution: Solution, omega: Floats) -> bool:
    """Climb what ω = 0 leaves. A prior has a top; the cases' −(n/2) log σ² has none."""
    remainder = solution.likelihood.replace({OMEGA: 1e-200 * omega})
    try:
        climb = ascend(remainder, solution.bounds, solution.x, _CLIMB, warm=True)[1]
    except UnusableStart:
        return True
    first, last = (
        norm(solution.metric.whiten(point.gradient)) for point in (climb.first, climb.last)
    )
    is_level = last < 1e-3 * first and not climb.exhausted
    return climb.gain > _ENDLESS * len(omega) and not is_level


def _why_not_a_weight(solution: Solution) -> str | None:
    """Weights scale the cases' score, with or without a prior beside it: this holds for Σ ωᵢℓᵢ,
    and for a weighted partial likelihood too."""
    assert solution.omega is not None
    omega0, rng = solution.omega.values, np.random.default_rng(0)
    if np.any(omega0 < 0) or not omega0.any():
        return "omega0 is zero or negative"
    basis = solution.metric.basis
    near, far = (
        solution.bounds.move(solution.x, basis @ rng.normal(size=len(basis)) * reach)
        for reach in (1e-3, 1e-1)
    )

    def derivatives(omega: Floats, x: Floats = near) -> tuple[float, Floats, Floats]:
        value, gradient, product = solution.likelihood.replace({OMEGA: omega}).hessian(x, basis)
        return value, basis.T @ gradient, basis.T @ product

    entries = rng.permutation(np.flatnonzero(omega0))[:_ZEROED]
    if not any(
        np.isfinite(derivatives(omega0 * (np.arange(len(omega0)) != i))[0]) for i in entries
    ):
        return "the log-likelihood is not finite at ωᵢ = 0, as when ω divides a variance"
    omega = omega0 * rng.uniform(0.8, 1.2, len(omega0))
    whole, most, half = (derivatives(share * omega) for share in (1.0, 0.75, 0.5))
    slack = 1e-7 * norm(whole[1] - half[1]) + 1e3 * solution.tolerance + EPS * len(omega0)
    if not norm(whole[1] - 2 * most[1] + half[1]) <= slack:
        return "the score does not scale with ω, as that of Σ ωᵢℓᵢ(θ) does"
    if not np.max(np.abs(whole[2] - half[2])) > 1e-7:
        return "the information does not scale with ω, as when ω moves the response"
    pull, curvature = 2 * half[1] - whole[1], 2 * half[2] - whole[2]
    is_strong = norm(pull) > _CASES_WORTH * len(omega0) ** 0.5
    if (norm(pull) > slack and _leaves_a_case_term(solution, near, rng)) or (
        is_strong and _remainder_is_unbounded(solution, omega0)
    ):
        elsewhere = 2 * derivatives(omega / 2, far)[2] - derivatives(omega, far)[2]
        is_ridge = (
            np.allclose(curvature, elsewhere, 1e-6, 1e-8)
            and pull @ curvature @ pull < -1e-6 * pull @ pull
        )
        if not is_ridge:
            return "ω = 0 leaves a term from every case, as when ω multiplies only a residual"
    return None


@dataclass(frozen=True)
class ByOmega(Deleting):
    """The user's own ω. Unless they declare what it is, it is probed when first needed, once."""

    column: str = OMEGA
    declared: bool | str | None = None
    _probed: list[str | None] = field(default_factory=list)

    def obstacle(self, solution: Solution) -> str | None:
        if self.declared is not None:
            return None if self.declared else "it was declared not to be"
        if not self._probed:
            with np.errstate(all="ignore"):
                self._probed.append(_why_not_a_weight(solution))
        return self._probed[0]

    def term_only(self, solution: Solution) -> bool:
        if self.whole:
            return False
        known = solution.known
        if known.term_only is None:
            known.term_only = not self.obstacle(solution) and terms_share_data(solution)
        return known.term_only


def deleting_column(solution: Solution, purpose: str) -> str:
    """The input whose zeros delete cases, or an error that says why the fit has none."""
    if (reason := solution.deleting.obstacle(solution)) is not None:
        raise InputError(
            f"{purpose} takes ωᵢ = 0 to remove case i, but this fit's ω is not a case weight: "
            f"{reason}. Write the likelihood as Σ ωᵢℓᵢ(θ), or use ji.fit_cases. If ωᵢ = 0 does "
            "remove case i, say so with ji.fit(..., omega_is_weight=True)."
        )
    return solution.deleting.column


def weight_column(solution: Solution, purpose: str) -> str:
    if not solution.deleting.is_weight:
        raise InputError(
            f"{purpose} needs case weights, and the points of this {solution.model.description} "
            "are dependent, so they have none. Use ji.local_influence or ji.deletion."
        )
    return deleting_column(solution, purpose)
