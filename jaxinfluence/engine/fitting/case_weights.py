"""Finds a fit's case weights, and tests whether the user's own ω is one.

If ω holds case weights, the score along the ray tω is g(tω) = r + t·s. Here s is the cases'
weighted score, and r is the score of the *remainder* L(θ|ω = 0), which may only be a prior or a
penalty. This holds for Σ ωᵢℓᵢ, and for a weighted partial likelihood too. The tests of it are our
own heuristics: they check necessary conditions at random points, and prove nothing.
"""

from dataclasses import dataclass, field

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, norm
from jaxinfluence.engine.fitting.problem import Deleting
from jaxinfluence.engine.fitting.remainder import Remainder
from jaxinfluence.engine.fitting.shared_data import WEIGHTLESS, CaseData, terms_share_data
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.likelihood import OMEGA
from jaxinfluence.engine.tolerances import (
    LARGE_REMAINDER_SCORE,
    LEAST_WEIGHTED_INFORMATION,
    REMAINDER_DATA_EFFECT,
    WEIGHT_LINEARITY,
)
from jaxinfluence.errors import InputError

# The most, in standard errors, by which other data for half of the cases move a penalty's score. A
# heuristic: for a mean over the cases it is about 1/n, and for a part of their density about 1.
_PENALTY_EFFECT = 0.2
_ZEROED_ENTRIES = 3  # entries of ω that are each tried at zero

TERM_ONLY = (
    "Setting ωᵢ = 0 does not remove case i from this likelihood. Either it removes only case i's "
    "own term, while other terms still read its data, as through a risk set, a mean or a lag, or a "
    "part of the case's own density stays behind. These refits are therefore not the fits to the "
    "data without the case. For those, put ω wherever the case enters, as in "
    "at_risk @ (omega * risk) or omega * (y - mean), or fit the reduced data."
)
_LEAVES_A_TERM = "ω = 0 leaves a term from every case, as when ω multiplies only a residual"


def _leaves_a_case_term(solution: Solution, x: Floats, rng: np.random.Generator) -> bool:
    """Whether the score at x still depends on case i's data at ωᵢ = 0.

    A random half of the cases are given other cases' data, which changes the score by d(ω). A term
    is left if d is nonzero both when those cases have no weight, and in the remainder, where
    d(0) = 2·d(ω/2) − d(ω). A prior reads no case's data, and so gives d = 0.
    """
    likelihood, data = solution.likelihood, CaseData(solution)
    omega = data.omega
    dropped = rng.permutation(len(omega)) % 2 == 0
    by_case = [rows for rows in data.candidates if len(rows.owners) == len(omega)]
    other = data.swapped(data.owned if data.ambiguous else by_case, dropped)

    def score_change(omega: Floats) -> Floats:
        after, before = (one.replace({OMEGA: omega}).gradient(x)[1] for one in (other, likelihood))
        return solution.metric.whiten(after - before)

    when_weightless = score_change(np.where(dropped, WEIGHTLESS, 1.0) * omega)
    in_the_remainder = 2 * score_change(omega / 2) - score_change(omega)
    threshold = REMAINDER_DATA_EFFECT + 1e3 * solution.tolerance
    return norm(when_weightless) > threshold and norm(in_the_remainder) > threshold


def _why_not_a_weight(solution: Solution) -> str | None:
    """The first of these conditions on case weights that ω fails, in words; None if it meets all.

    1. ω₀ is non-negative, and not all zero.
    2. L is finite with ωᵢ = 0, for at least one of a few random i.
    3. The score is linear along the ray tω: its second difference over t = 1, ¾, ½ vanishes.
    4. The Hessian changes with t.
    5. The remainder L(θ|ω = 0) could be a prior: it reads no case's data and is bounded above,
       or else it is a ridge penalty.
    """
    assert solution.omega is not None
    omega0, rng = solution.omega.values, np.random.default_rng(0)
    if np.any(omega0 < 0) or not omega0.any():
        return "omega0 is zero or negative"
    basis = solution.metric.basis
    # Test away from the estimate, since there the score is zero however ω is scaled.
    near, far = (
        solution.bounds.move(solution.x, basis @ rng.normal(size=len(basis)) * distance)
        for distance in (1e-3, 1e-1)
    )

    def derivatives(omega: Floats, x: Floats = near) -> tuple[float, Floats, Floats]:
        """L, and its gradient (p,) and Hessian (p, p) in whitened coordinates."""
        value, gradient, product = solution.likelihood.replace({OMEGA: omega}).hessian(x, basis)
        return value, basis.T @ gradient, basis.T @ product

    entries = rng.permutation(np.flatnonzero(omega0))[:_ZEROED_ENTRIES]
    if not any(
        np.isfinite(derivatives(omega0 * (np.arange(len(omega0)) != i))[0]) for i in entries
    ):
        return "the log-likelihood is not finite at ωᵢ = 0, as when ω divides a variance"
    # Unequal weights keep a symmetry of ω₀ from hiding a nonlinearity.
    omega = omega0 * rng.uniform(0.8, 1.2, len(omega0))
    whole, three_quarters, half = (derivatives(share * omega) for share in (1.0, 0.75, 0.5))
    # The last two terms allow for the error of the estimate and for rounding in a sum of q terms.
    slack = (
        WEIGHT_LINEARITY * norm(whole[1] - half[1]) + 1e3 * solution.tolerance + EPS * len(omega0)
    )
    if not norm(whole[1] - 2 * three_quarters[1] + half[1]) <= slack:
        return "the score does not scale with ω, as that of Σ ωᵢℓᵢ(θ) does"
    if not np.max(np.abs(whole[2] - half[2])) > LEAST_WEIGHTED_INFORMATION:
        return "the information does not scale with ω, as when ω moves the response"
    # Linear extrapolation from t = 1 and t = ½ gives the derivatives at t = 0.
    remainder_score, remainder_hessian = 2 * half[1] - whole[1], 2 * half[2] - whole[2]
    is_large = norm(remainder_score) > LARGE_REMAINDER_SCORE * len(omega0) ** 0.5
    remainder = Remainder(solution)
    if (norm(remainder_score) > slack and _leaves_a_case_term(solution, near, rng)) or (
        is_large and (remainder.is_unbounded() or remainder.completes_the_density())
    ):
        far_remainder_hessian = 2 * derivatives(omega / 2, far)[2] - derivatives(omega, far)[2]
        # A ridge penalty has the same Hessian at both points, up to rounding, and is concave
        # along its gradient. It is accepted as a prior even if it is built from the data.
        is_ridge = (
            np.allclose(remainder_hessian, far_remainder_hessian, rtol=1e-6, atol=1e-8)
            and remainder_score @ remainder_hessian @ remainder_score
            < -1e-6 * remainder_score @ remainder_score
        )
        if not is_ridge:
            return _LEAVES_A_TERM
    return None


def _belies_declaration(solution: Solution) -> bool:
    """Whether ω = 0 leaves a part of each case behind, though the user says that it does not.

    They may say so because the score is not linear in ω, or because a prior fails condition 5 of
    `_why_not_a_weight`. So the evidence here must be what no prior would give.
    """
    remainder = Remainder(solution)
    if not remainder.omega.any():
        return True
    if remainder.is_constant():
        return False
    if remainder.completes_the_density():
        return True
    if not (effect := remainder.effect_of_cases()):
        return False
    reason = _why_not_a_weight(solution) if solution.has_metric else _LEAVES_A_TERM
    # Beside true weights, a small sum over the cases is a penalty, as on the fitted values.
    return effect > _PENALTY_EFFECT if reason == _LEAVES_A_TERM else reason is not None


@dataclass(frozen=True)
class ByOmega(Deleting):
    """Deletion by the user's own ω. It is tested on first use, less strictly if they vouch for it.

    Attributes:
        declared: The argument `omega_is_weight` of `ji.fit`.
        _probed: A cache that is empty, or holds the one answer of `_why_not_a_weight`.
    """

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
        known = solution.known
        if known.term_only is None:
            with np.errstate(all="ignore"):
                known.term_only = not self.obstacle(solution) and (
                    (bool(self.declared) and _belies_declaration(solution))
                    or (not self.whole and terms_share_data(solution))
                )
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
    """As `deleting_column`, for a purpose that needs weights between 0 and 1 to have meaning."""
    if not solution.deleting.is_weight:
        raise InputError(
            f"{purpose} needs case weights, and the points of this {solution.model.description} "
            "are dependent, so they have none. Use ji.local_influence or ji.deletion."
        )
    return deleting_column(solution, purpose)
