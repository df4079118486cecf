"""Applies a scheme, or the fit's default, to a fit."""

from dataclasses import replace

import numpy as np

from jaxinfluence.engine.fitting import Solution, by_row
from jaxinfluence.engine.inputs import Domain
from jaxinfluence.engine.likelihood import OMEGA, Edit
from jaxinfluence.engine.sensitivity import Perturbation, RowChange, require_true_delta
from jaxinfluence.schemes.base import Scheme, counted_cases, require_scheme
from jaxinfluence.schemes.series import additive_outliers
from jaxinfluence.schemes.weights import case_weights


def _perturbation(scheme: Scheme | None, solution: Solution, reference: Solution) -> Perturbation:
    if scheme is None and solution.omega is not None and not solution.deleting.whole:
        domain = Domain(solution.omega.values, solution.labels, solution.omega)
        setting = RowChange(Edit((OMEGA,), "set"))
        return Perturbation(solution.likelihood, setting, domain, "the likelihood's own ω")
    if scheme is None:
        scheme = additive_outliers() if solution.model.series else case_weights()
    require_scheme(scheme)
    perturbation = scheme._perturb(solution, reference)
    if not isinstance(change := perturbation.change, RowChange):
        return perturbation
    on_cases = change.edit.columns == (solution.deleting.column,)
    present = counted_cases(solution if on_cases else by_row(solution))
    if (groups := change.groups) is not None:
        counted = np.ones(len(groups)) if present is None else present
        present = solution.likelihood.store.by_group(groups, counted) > 0
    if present is None or present.all():
        return perturbation
    absent = np.repeat(~present, perturbation.size // len(present))
    return replace(perturbation, domain=replace(perturbation.domain, absent=absent))


def bind(
    scheme: Scheme | None,
    solution: Solution,
    reference: Solution | None = None,
    width: int | None = None,
) -> Perturbation:
    """The scheme's perturbation, with its Δ checked. `width` counts the parameters of interest."""
    with solution.together():
        perturbation = _perturbation(scheme, solution, reference or solution)
        require_true_delta(solution, perturbation, width)
    return perturbation
