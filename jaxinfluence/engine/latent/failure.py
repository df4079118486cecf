"""Names the groups in which u could not be integrated out, and says why."""

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.fitting import Problem
from jaxinfluence.engine.inputs import show_all
from jaxinfluence.engine.latent.integrand import LATENT
from jaxinfluence.engine.latent.quadrature import spread_starts
from jaxinfluence.engine.latent.survey import marginal_of, survey
from jaxinfluence.engine.likelihood import ROW_WEIGHT, WEIGHT, Likelihood, sum_of_cases
from jaxinfluence.errors import ConvergenceError, InfluenceError, InputError, advise

_PROBES = 10.0 ** np.arange(-9, 0, 2)  # relative steps beyond the end of a search


def rows_given(likelihood: Likelihood, latent: Floats) -> Likelihood:
    """The rows' likelihood conditional on u, which is (dims,) for all rows or (rows, dims)."""
    row, columns = marginal_of(likelihood).row, likelihood.store.columns
    weights = columns[ROW_WEIGHT]
    given = {**columns, LATENT: np.broadcast_to(latent, (len(weights), latent.shape[-1]))}
    inputs = {name: given[name] for name in row.code.reads}
    return sum_of_cases(row, {**inputs, WEIGHT: weights}, likelihood.size)


def _named(noun: str, labels: pd.Index) -> str:
    return f"{noun}{'s' * (len(labels) > 1)} {show_all(labels)}"


def _impossible_rows(likelihood: Likelihood, x: Floats) -> Bools:
    """The rows of positive weight whose log-density is not finite at any of the starts for u."""
    starts = spread_starts(marginal_of(likelihood).dims)
    possible = (np.isfinite(rows_given(likelihood, u).case_values(x)) for u in starts)
    return (sum(possible) == 0) & (likelihood.store.columns[ROW_WEIGHT] > 0)


def _failure_at(problem: Problem, x: Floats, where: str) -> InfluenceError | None:
    """The error that explains a group's non-finite likelihood at x, or None if there is none.

    The causes are tried in order: an impossible row, no mode, and an undefined density at a node.
    """
    latent, rows = problem.model.latent, problem.model.data.index
    assert latent is not None and rows is not None
    found = survey(problem.likelihood, x, latent.points)
    if np.isfinite(found.values).all():
        return None
    if (impossible := _impossible_rows(problem.likelihood, x)).any():
        groups = problem.labels[np.unique(latent.codes[impossible])]
        return InputError(
            f"{where}, the log-density is not finite for any u tried at "
            f"{_named('row', rows[impossible])}, of {_named('group', groups)}. Check those "
            "rows for impossible values. "
            + advise(
                start="start where the likelihood is finite",
                bounds="declare `bounds` for variances and the like",
            )
        )
    if (missing := np.isnan(found.modes).any(axis=1)).any():
        message = (
            f"{where}, no mode of the latent u was found in "
            f"{_named('group', problem.labels[missing])}"
            ". The log-density must be smooth in u, with no kink or edge at the mode, and must not "
            "grow as fast as |u|²/2."
        )
    else:
        message = (
            f"{where}, the log-density is NaN or +∞ at values of u that the quadrature needs, in "
            f"{_named('group', problem.labels[~np.isfinite(found.values)])}. It must be defined "
            "for every u: put u on a log or logit scale, and compute on that scale, as with "
            "jax.nn.log_sigmoid or logcdf."
        )
    return ConvergenceError(
        message, theta=problem.layout.unflatten(problem.coordinates.values(x[None])[0])
    )


def inner_failure(problem: Problem, stop: Floats | None) -> InfluenceError | None:
    """The error, if u cannot be integrated out at the start or just beyond the point `stop`.

    A search rejects points where L is not finite, so it stalls beside them and never reports one.
    The probes therefore move each free parameter uphill from `stop`, by growing fractions of its
    size.
    """
    fixed = problem.region.fixed
    start = fixed.lift(problem.start[fixed.free])
    if (error := _failure_at(problem, start, "At the start")) or stop is None:
        return error
    slope = problem.likelihood.gradient(stop)[1]
    uphill = fixed.along(np.sign(slope)[fixed.free]) * np.abs(stop)
    for size in _PROBES:
        beyond = problem.bounds.move(stop, size * uphill)
        if error := _failure_at(problem, beyond, "Just beyond where the search stopped"):
            return error
    return None
