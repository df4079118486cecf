"""`cox`."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxinfluence import schemes
from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.fitting import (
    Covariance,
    Fit,
    as_multipliers,
    check_weighting,
    fit,
    start_values,
    with_weighting,
)
from jaxinfluence.engine.inputs import (
    Layout,
    as_floats,
    as_numbers,
    one_of,
    refuse_cases,
    warn_of_twins,
)
from jaxinfluence.errors import ConvergenceError, InputError, listing, warn
from jaxinfluence.models.builder import build
from jaxinfluence.models.designs import ModelFrame, design
from jaxinfluence.models.formula import MAX_COLUMNS
from jaxinfluence.models.hazards.partial_likelihood import partial_loglik
from jaxinfluence.models.hazards.risk_sets import RiskSets, risk_sets, with_copies
from jaxinfluence.typing import Data, PerCase, ValuesByName

EVENT, ENTRY, STRATA, WEIGHTS, OFFSET = "<event>", "<entry>", "<strata>", "<weights>", "<offset>"
_ROUNDING = 1e-13  # of a time
_REPORTED_COLUMNS = 8


def _loglik(
    frame: ModelFrame,
    sets: RiskSets,
    centres: Floats,
    strata: Ints,
    efron: bool,
    theta: Mapping[str, jax.Array],
    omega: jax.Array,
    data: Mapping[str, Any],
) -> jax.Array:
    centre = centres if len(centres) == 1 else jax.numpy.asarray(centres)[strata]
    eta = (frame.matrix(data) - centre) @ theta["beta"] + data.get(OFFSET, 0.0)
    return partial_loglik(sets, eta, omega * data.get(WEIGHTS, 1.0), efron)


def _events(values: Any, labels: pd.Index, weights: Floats) -> Bools:
    numbers = as_numbers(values)
    refuse_cases(
        np.ones(len(labels), bool) if numbers is None else ~np.isin(numbers, (0, 1)),
        labels,
        "event must be 1 or True for an event and 0 or False for censoring, but is neither",
        'Pass a comparison, as in event=data["status"] == 2.',
    )
    if not np.any((events := np.asarray(numbers == 1)) & (weights > 0)):
        raise InputError(
            "There are no events with any weight, so the partial likelihood is empty. Check that "
            "`event` is 1 for an event."
        )
    return events


def _warn_of_split_ties(time: Floats) -> None:
    times = np.unique(time)
    if len(close := np.flatnonzero(np.diff(times) < _ROUNDING * np.abs(times[1:]))):
        warn(
            f"The times {times[close[0]]:.17g} and {times[close[0] + 1]:.17g} differ only by "
            "rounding, and are not taken as tied. Round the times if they are meant to be."
        )


def fit_hazards(
    frame: ModelFrame,
    data: Mapping[str, Any],
    ties: str,
    start: Any = None,
    weighting: str | None = None,
    **search: Any,
) -> Fit:
    """`data` are the frame's, with the columns `EVENT` and so on."""
    labels, time = frame.labels, as_floats(frame.response(data), "The time")
    if not frame.names:
        raise InputError("A Cox model has no intercept, so the formula needs a covariate.")
    weights = as_floats(data.get(WEIGHTS, np.ones(len(time))), "weights")
    weights = as_multipliers(weights, weighting, labels)
    data = data | {WEIGHTS: weights} if weighting == "sampling" else data  # type: ignore[operator]
    event, entry = _events(data[EVENT], labels, weights), None
    if ENTRY in data:
        entry = as_floats(data[ENTRY], "entry")
        cure = "A case is at risk after its entry, up to and including its time."
        refuse_cases(entry >= time, labels, "entry is not before the exit time", cure)
    if OFFSET in data:
        refuse_cases(np.isinf(as_floats(data[OFFSET], "offset")), labels, "The offset is infinite")
    _warn_of_split_ties(time)
    strata, names = pd.factorize(data.get(STRATA, np.zeros(len(time))))
    warn_of_twins(names, "strata")
    # A constant cancels within a stratum. Taking it out keeps the digits of a date or a year.
    centres = pd.DataFrame(frame.matrix(data), copy=False).groupby(strata).median().to_numpy()
    sets = risk_sets(time, event, entry, strata)
    if weighting == "frequency" and ties == "efron":
        sets = with_copies(sets, weights)
    beta = frame.coefficients()
    for position, value in start_values(start, Layout({"beta": beta}, "theta")).items():
        beta.iloc[position] = value
    try:
        fitted = fit(
            functools.partial(_loglik, frame, sets, centres, strata, ties == "efron"),
            {"beta": beta},
            1.0 * (weights > 0),
            data=data,
            omega_is_weight="whole",
            **search,
        )
    except ConvergenceError as error:
        if error.cause != "runaway":
            raise
        raise ConvergenceError(
            f"Monotone likelihood: the partial likelihood keeps rising as "
            f"{listing(error.parameters, 20)} run(s) off towards infinity. Those terms order the "
            "events perfectly, as when a level has no events, or has them all before any other. "
            "Merge levels, stratify by the variable, or hold the coefficient with `fixed`.",
            cause=error.cause,
            parameters=error.parameters,
            theta=error.theta,
        ) from None
    continuous = [name for name in frame.movable if len(np.unique(data[name][:10_000])) > 2]
    shifts = [schemes.shift(continuous[:_REPORTED_COLUMNS], "sd")] if continuous else []
    stratified = f", {len(centres):,} strata" if len(centres) > 1 else ""
    fitted = build(fitted, f"Cox model ({ties.title()} ties{stratified})", schemes=shifts)
    if np.any(weights % 1):  # they cannot be counts of cases, so `coxph` does the same
        fitted._solution.model.covariance = Covariance("robust")
    return with_weighting(fitted, weighting, weights)


def cox(
    formula: str,
    data: Data,
    *,
    event: PerCase,
    entry: PerCase | None = None,
    strata: PerCase | None = None,
    weights: PerCase | None = None,
    weighting: str | None = None,
    ties: str = "efron",
    offset: PerCase | None = None,
    max_columns: int = MAX_COLUMNS,
    fixed: ValuesByName | None = None,
    boundary: str = "error",
    max_iterations: int | None = None,
    start: ValuesByName | None = None,
) -> Fit:
    """Cox's (1972) model, in which the hazard is h₀(t)·exp(xᵀβ + offset), by partial likelihood.

    θ has the key `beta`. The default scheme multiplies each case's weight, in its own term and in
    every risk set. Deleting a case gives the fit to the other rows, with the ties counted again.
    Rows with missing values are dropped with a warning. A Newton step costs O(np²), and up to
    O(np log n) more with late entry.

    Args:
        formula: As for `linear`, with the exit time on the left: `"time ~ age + sex"`. There is no
            intercept, and `boxcox` needs a fixed power.
        data: A pandas or Polars frame, or a dict of columns.
        event: 1 or True for an event, and 0 or False for censoring. Like the other arguments with
            one entry a case, it is a column's name, an array or one number.
        entry: The time after which a case is at risk, for late entry or (start, stop] rows.
        strata: Numbers or labels. Each stratum has a baseline hazard of its own.
        weights: Non-negative case weights, as in R's `coxph`. A weight of 0 deletes the case. If
            any is not a whole number, the tests are by the sandwich.
        weighting: As for `linear`. With frequencies, a row's copies are tied with each other.
        ties: `"efron"` (Efron 1977) or `"breslow"` (Breslow 1974).
        offset: Added to the linear predictor.
        max_columns: The most columns that the formula may build.
        fixed: As for `ji.fit`.
        boundary: As for `ji.fit`.
        max_iterations: As for `ji.fit`.
        start: As for `linear`.

    Raises:
        InputError: There are no events, an entry is not before its exit, or the like.
        ConvergenceError: The likelihood is monotone, so that some coefficient is infinite.
        IdentifiabilityError: Terms are aliased, with each other or with the strata.

    Examples:
        >>> data = ji.datasets.load("leukemia").assign(died=True)
        >>> fit = ji.models.cox("weeks ~ np.log10(wbc)", data, event="died")
        >>> fit.params.round(2).to_dict()
        {'beta[np.log10(wbc)]': 1.47}
    """
    one_of(ties, ["efron", "breslow"], "ties")
    if event is None:
        raise InputError("event must say which cases had one. If none is censored, pass event=1.")
    check_weighting(weighting, weights)
    columns = {EVENT: event, ENTRY: entry, STRATA: strata, WEIGHTS: weights, OFFSET: offset}
    frame = design(
        formula,
        data,
        columns=columns,
        intercept=False,
        numeric_response=True,
        depth=1,
        max_columns=max_columns,
    )
    return fit_hazards(
        frame,
        frame.data,
        ties,
        start,
        weighting,
        fixed=fixed,
        boundary=boundary,
        max_iterations=max_iterations,
    )
