"""The portmanteau statistic Q as a JAX function of the parameters and the series."""

import functools
from typing import Any

import jax.numpy as jnp

from jaxinfluence.engine.arrays import Floats, Inputs
from jaxinfluence.engine.fitting import Solution, solution_of
from jaxinfluence.engine.inputs import one_of, whole_number
from jaxinfluence.engine.tracing import Program, specs_of, trace
from jaxinfluence.errors import InputError
from jaxinfluence.models.series import USUAL_LAGS, Arima, ArimaSeries, portmanteau_q

KINDS = {"ljung-box": "Ljung–Box", "box-pierce": "Box–Pierce"}
MAX_PRODUCTS = 2**28  # lags × points, all of which a derivative holds: 2 GB


class _Default(int):
    """A number that the caller did not choose, and that may therefore give way."""


LAGS: int = _Default(USUAL_LAGS)


def series_of(fit: Any) -> tuple[Solution, ArimaSeries]:
    solution = solution_of(fit)
    if not isinstance(series := solution.model.series, ArimaSeries):
        raise InputError(
            f"This needs a fit from ji.models.arima, not a {solution.model.description}."
        )
    return solution, series


def _q(arima: Arima, lags: int, kind: str, held: Floats | None, x: Any, inputs: Inputs) -> Any:
    return portmanteau_q(arima.filter(x if held is None else jnp.asarray(held), inputs), lags, kind)


def choose_lags(solution: Solution, series: ArimaSeries, lags: int, left_out: int = 0) -> int:
    """The lags asked for, or else the usual number."""
    count, least = series.residual_count(solution), series.coefficient_count(solution) + 1
    if isinstance(lags, _Default):
        lags = max(series.arima.orders.usual_lags(count, left_out), least)
    if (lags := whole_number(lags, "lags", 1)) >= count:
        raise InputError(
            f"lags = {lags} needs more points: the fit has only {count:,} residuals, so the limit "
            f"is {count - 1:,}."
        )
    if lags >= count - left_out:
        raise InputError(f"Too few points would be left for lags = {lags}.")
    if lags < least:
        raise InputError(
            f"lags must exceed p + q + P + Q = {least - 1}, or Q has no degrees of freedom."
        )
    if lags > LAGS and lags * len(solution.labels) > MAX_PRODUCTS:
        raise InputError(
            f"{lags:,} lags of {len(solution.labels):,} points pass the limit of {MAX_PRODUCTS:,} "
            "on their product. Use fewer lags."
        )
    return lags


def trace_q(solution: Solution, arima: Arima, lags: int, kind: str, refit: bool = True) -> Program:
    one_of(kind, KINDS, "kind")
    function = functools.partial(_q, arima, lags, kind, None if refit else solution.x)
    store = solution.likelihood.store
    return trace(function, len(solution.x), specs_of(store.columns), store.rows or 0)
