"""Schemes that reweight cases."""

from dataclasses import dataclass
from typing import Any

from jaxinfluence.engine.fitting import Solution, at_level, group_codes, weight_column
from jaxinfluence.engine.inputs import Domain
from jaxinfluence.engine.likelihood import ROW_WEIGHT, Edit
from jaxinfluence.engine.sensitivity import Perturbation, RowChange
from jaxinfluence.errors import InputError
from jaxinfluence.schemes.base import Scheme, constant, edit_by_case, frozen
from jaxinfluence.typing import PerCase


@dataclass(frozen=True, eq=False)
class CaseWeights(Scheme):
    groups: Any = None
    level: str = "case"

    def _perturb(self, solution: Solution, reference: Solution) -> Perturbation:
        solution, reference = at_level(solution, self.level), at_level(reference, self.level)
        column = weight_column(solution, "The case-weight scheme")
        if self.groups is None:
            return edit_by_case(
                solution,
                column,
                "multiply",
                "row weights" if column == ROW_WEIGHT else "case weights",
            )
        codes, labels = group_codes(reference, self.groups)
        change = RowChange(Edit((column,), "multiply"), groups=codes)
        domain = Domain(constant(1, len(labels)), labels, by_group=True)
        return Perturbation(solution.likelihood, change, domain, "group weights")


@dataclass(frozen=True)
class Variance(Scheme):
    def _perturb(self, solution: Solution, reference: Solution) -> Perturbation:
        if (precision := solution.model.response.precision) is None:
            raise InputError(
                f"The variance scheme needs a dispersion for each case, which this "
                f"{solution.model.description} does not declare. Use a regression from "
                "ji.models, or write σ²/ω into the likelihood given to ji.fit."
            )
        return edit_by_case(solution, precision, "multiply", "case variances")


def case_weights(groups: PerCase | None = None, *, level: str = "case") -> Scheme:
    """L(θ|ω) = Σ ωᵢ ℓᵢ(θ), with ω₀ = 1 (Cook 1986, §4.1).

    ω multiplies any weights that the fit already has, so a case of weight 0 has no influence.

    Args:
        groups: A column's name, or an array with one entry a case. Each cluster then has one
            weight, and results are labelled by cluster.
        level: For `ji.fit_latent`, whose cases are groups, `"row"` weights each row's log-density
            given u instead.

    Examples:
        >>> fit = ji.models.linear("seconds ~ distance + climb", ji.datasets.load("hills"))
        >>> ji.local_influence(fit, ji.schemes.case_weights()).top(2).round(2).to_dict()
        {18: 0.97, 7: 0.12}
        >>> by_length = ji.schemes.case_weights(groups=ji.datasets.load("hills")["distance"])
        >>> ji.local_influence(fit, by_length).top(2).round(2).to_dict()  # labelled by distance
        {3.0: 0.92, 6.0: -0.28}
    """
    return CaseWeights(frozen(groups), level)


def variance() -> Scheme:
    """Case i has dispersion φ/ωᵢ, with ω₀ = 1 (Cook 1986, eq. 30; Lawrance 1988).

    It differs from case weights once φ or a Jacobian is estimated. For the binomial, Poisson and
    exponential families the two are the same. Needs a regression from `ji.models`.

    Examples:
        >>> fit = ji.models.linear("photo ~ obs1", ji.datasets.load("geese"))
        >>> print(f"{ji.local_influence(fit, ji.schemes.variance()).c_max:.2f}")
        14.53
    """
    return Variance()
