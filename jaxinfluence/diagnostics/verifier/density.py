"""Checks that each case's density has a total of 1."""

from typing import Any

import numpy as np

from jaxinfluence.diagnostics import results
from jaxinfluence.diagnostics.verifier.result import Check, worst_frame
from jaxinfluence.engine.fitting import Model, Solution, check_response, distribution_of
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.response import Distribution
from jaxinfluence.errors import InputError


def _distribution(solution: Solution, density: Any, support: Any) -> Distribution:
    known = solution.model.response.distribution
    if not solution.likelihood.terms.by_row or type(solution.model) is not Model:
        raise InputError("density= checks the logpdf of a fit from ji.fit_cases.")
    name = solution.model.response.name if density is True else density
    if name is None:
        raise InputError('This fit declares no response. Name that column, as in density="y".')
    given = check_response(solution, name, support)
    if known is not None and known.name == name and support is None:
        return known
    return distribution_of(solution, name, given)


def check_density(solution: Solution, density: Any, support: Any, rtol: float) -> Check:
    distribution = _distribution(solution, density, support)
    chosen, table = distribution.at_estimate
    present = solution.likelihood.store.columns[WEIGHT] > 0
    logs = np.array([table.totals.here, table.totals.there])[:, present]
    with np.errstate(over="ignore"):
        totals = np.exp(logs)
    errors = np.nan_to_num(np.abs(totals - 1), nan=np.inf, posinf=np.inf)
    holds = np.all(errors <= np.maximum(rtol, table.totals.slack[present]), axis=1)
    worst = results.largest(np.nan_to_num(errors[0]), 5)
    cause = distribution.fault(table, present) or ""
    if not cause and not holds.all():
        cause = (
            f"A normalising constant is missing: over {chosen} the total is free of θ, but is not "
            f"1. Add {-logs[0, worst[0]]:.8g} to the worst case's logpdf. No estimate or "
            "diagnostic changes, but the log-likelihood does, and so would an AIC."
        )
    return Check(
        name="density",
        ok=not cause,
        error=float(errors.max()),
        at_estimate=bool(holds[0]),
        nearby=bool(holds[1]),
        cause=cause,
        rows=(),
        blocks=(),
        _worst=worst_frame(
            list(solution.labels[present][worst]), "total", totals[0, worst], 1.0, errors[0, worst]
        ),
    )
