"""The report's first pass: curvatures under each scheme, read case by case."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import LocalInfluence, exceeds, has_individual, local_influence
from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.fitting import Fit, Solution, by_row
from jaxinfluence.engine.inputs import by_case_and_column
from jaxinfluence.schemes import Scheme, case_weights


@dataclass(frozen=True, eq=False)
class Screen:
    """One scheme's curvatures.

    Attributes:
        width: Entries of ω for each case; 0 where they are not the cases', as for group weights.
    """

    local: LocalInfluence
    width: int

    @property
    def by_case(self) -> Floats:
        """Each case's largest Cᵢ."""
        return self.local.individual.reshape(-1, self.width).max(axis=1)

    def passes(self, cases: Ints) -> bool:
        """Whether any of these cases has a Cᵢ above twice the mean."""
        if not self.width:
            return False
        own = self.local.individual.reshape(-1, self.width)[cases]
        return bool(exceeds(own, self.local.threshold).any())

    def entries(self, cases: Ints) -> Bools:
        """The entry of ω that matters most for each of these cases."""
        chosen = np.zeros(len(self.local.l_max), bool)
        if self.width:
            own = self.local.individual.reshape(-1, self.width)[cases]
            chosen[cases * self.width + np.argmax(own, axis=1)] = True
        return chosen


def schemes_passed(screens: list[Screen], cases: Sequence[int]) -> list[str]:
    """The schemes under which any of these cases stands out."""
    return [screen.local.scheme for screen in screens if screen.passes(np.array(cases))]


def is_constant(own: Screen, scheme: Scheme | None, of: Any, other: Solution) -> bool:
    """Whether a fit to other data has the same C_max, which then says nothing of these data."""
    # A heuristic margin: above the error of two converged fits, and below one case's effect.
    return math.isclose(own.local.c_max, screen(other, scheme, of).local.c_max, rel_tol=1e-7)


def _screened(solution: Solution, of: Any) -> Any:
    """The parameters whose curvature is screened."""
    # An outlier in a series barely moves the coefficients to first order: it shows in σ².
    return solution.model.series.variance if of is None and solution.model.series else of


def can_screen(solution: Solution, of: Any) -> bool:
    """Whether some parameter of interest is free. A refit may hold them all on bounds."""
    return bool(solution.free[solution.layout.select(_screened(solution, of))].any())


def screen(solution: Solution, scheme: Scheme | None, of: Any) -> Screen:
    """The local influence under one scheme, with how its entries of ω map to the units."""
    groups = solution.groups
    if scheme is None and groups is not None and solution.deleting.is_weight:
        scheme = case_weights(pd.Series(groups.labels[groups.codes], solution.labels))
    local = local_influence(Fit(solution), scheme, of=_screened(solution, of))
    labels, cases = local.labels, solution.unit_labels
    width, rest = divmod(len(labels), len(cases))
    if by_case_and_column(labels) and width > 1 and not rest:
        labels = labels[::width].droplevel(-1)
    by_case = labels.equals(cases) and local._domain.by_group == (groups is not None)
    if scheme is not None and groups is None and by_row(solution) is not solution:
        # Where each row is a group, the two may have the same labels in different orders.
        by_case &= not by_row(solution).labels.equals(cases)
    return Screen(local, width if has_individual(local) and by_case else 0)
