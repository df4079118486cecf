"""ARIMA models, with seasons and regressors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.fitting import (
    Coordinates,
    Deleting,
    Fit,
    FitOptions,
    Problem,
    constrained,
    fixed_values,
    solve,
    start_at,
)
from jaxinfluence.engine.inputs import (
    Layout,
    as_columns,
    as_floats,
    as_numbers,
    read_data,
    refuse_cases,
    warn_of_totals,
)
from jaxinfluence.engine.likelihood import Likelihood, Store, Terms, padded_rows
from jaxinfluence.engine.optimise import Bounds, Held, UnusableStart, ascend
from jaxinfluence.engine.tracing import specs_of, trace
from jaxinfluence.errors import ConvergenceError, InputError, listing, warn
from jaxinfluence.models.series.dates import check_dates
from jaxinfluence.models.series.kalman import OBSERVED, SHOCKS, STEPS, Arima
from jaxinfluence.models.series.model import ArimaModel
from jaxinfluence.models.series.orders import Orders, read_orders
from jaxinfluence.models.series.regressors import read_regressors, require_estimable
from jaxinfluence.models.series.starts import least_squares, starts
from jaxinfluence.typing import ArrayLike, ValuesByName

_SEARCHED = 3_000  # points; a longer series tries further starts only if one fails
_SEARCH_STEPS = 100
_DIGITS = 5  # of L after the point, by which two maxima are told apart


def _only_column(columns: Mapping[Any, Any], index: pd.Index | None) -> pd.Series:
    if len(columns) == 1:
        ((name, values),) = columns.items()
        numbers = as_floats(values, "y")
        if numbers.ndim == 1:
            return pd.Series(numbers, index, name=name)
    numeric = [name for name, values in columns.items() if as_numbers(values) is not None]
    if numeric and (others := [name for name in columns if name not in numeric]):
        raise InputError(
            f"y must be one series, but has the column {others[0]!r} beside its values. If that "
            f"holds the dates, make it the index: y.set_index({others[0]!r})[{numeric[-1]!r}] in "
            "pandas."
        )
    raise InputError(
        f"y must be one series, but has the columns {listing(list(map(repr, columns)))}. Pick a "
        "column, after set_index if another holds the dates."
    )


def _series(y: Any) -> tuple[Floats, pd.Index, str]:
    if (table := as_columns(y)) is not None:
        y = _only_column(*table)
    values = as_floats(y, "y")
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1:
        raise InputError(f"y must be one series, not of shape {values.shape}. Pick a column.")
    labels = y.index.copy(deep=True) if isinstance(y, pd.Series) else pd.RangeIndex(len(values))
    check_dates(labels)
    refuse_cases(np.isinf(values), labels, "y is infinite", "Mark it missing with NaN.")
    warn_of_totals(read_data({"y": np.nan_to_num(values)}), ["y"], labels)
    name = getattr(y, "name", None)
    return values, labels, name if isinstance(name, str) and name else "y"


def _require_long_enough(orders: Orders, observed: Bools, parameters: int) -> None:
    count, levels = int(observed.sum()), orders.levels
    if count - levels < parameters + 1:
        raise InputError(
            f"y has {count:,} observed points, too few for {parameters} parameters"
            f"{f' after differencing, which takes {levels}' if levels else ''}."
        )
    span = int(np.ptp(np.flatnonzero(observed))) + 1
    if span - levels <= (lag := orders.period * max(orders.seasonal_p, orders.seasonal_q)):
        raise InputError(
            f"y spans {span:,} points, too few for its seasons: {orders} needs more than "
            f"{levels + lag} to see a pair {lag} apart. Lower the seasonal orders, or check s."
        )


def _best_starts(
    problem: Problem, candidates: Sequence[Floats], search: FitOptions, thorough: bool
) -> list[Floats]:
    """The highest interior maximum, or else the start of the highest point; then other maxima."""
    face, maxima, others = constrained(problem, search).region.fixed, [], []
    if not len(face.free):
        return [candidates[0]]
    objective, bounds = Held(problem.likelihood, face), problem.bounds.subset(face.free)
    for start in candidates:
        try:
            maximum, record = ascend(
                objective, bounds, start[face.free], search.max_iterations or _SEARCH_STEPS
            )
        except UnusableStart:
            continue
        if maximum is None:
            others.append((record.last.value, start))
        else:
            maxima.append((maximum.value, face.lift(maximum.x)))
            if not thorough:
                break
    distinct = {round(value, _DIGITS): x for value, x in maxima}
    if search.boundary == "hold":
        maxima, others = maxima + others, []
    value, x = max(maxima or others or [(0.0, candidates[0])], key=lambda pair: pair[0])
    if maxima and (higher := max((other for other, _ in others), default=value)) > value + 1e-3:
        warn(
            "This is the highest maximum found inside the stationary and invertible region, but "
            f"the log-likelihood is {higher - value:.3g} higher towards its boundary. The order "
            "may be too high, or the series over-differenced."
        )
    return [x, *(other for height, other in distinct.items() if height != round(value, _DIGITS))]


def fit_series(
    y: Any,
    orders: Orders,
    mean: bool | None,
    exog: Any,
    search: FitOptions,
    start: Floats | None = None,
) -> Fit:
    values, labels, name = _series(y)
    if mean is not None and not isinstance(mean, bool | np.bool_):
        raise InputError(f"mean must be True, False or None, not {mean!r}.")
    observed, count = ~np.isnan(values), orders.coefficients
    labelled = isinstance(y, pd.Series | pd.DataFrame) or not isinstance(labels, pd.RangeIndex)
    regressors = read_regressors(exog, name, labels, labelled, observed)
    model = Arima(orders, bool(not orders.levels if mean is None else mean), name, (*regressors,))
    parts: dict[str, Any] = {
        **orders.split(np.zeros(count)),
        "mean": 0.0 if model.has_mean else [],
        "beta": pd.Series(0.0, list(regressors)),
        "sigma2": 1.0,
    }
    layout = Layout({key: part for key, part in parts.items() if np.size(part)}, "theta")
    _require_long_enough(orders, observed, layout.size)
    given, fixed = {name: values, **regressors}, fixed_values(search.fixed, layout)
    columns = {key: np.nan_to_num(column) for key, column in given.items()}
    columns |= {OBSERVED: observed * 1.0, SHOCKS: 0.0 * observed, STEPS: 0.0 * observed}
    if regressors:
        design = enumerate(model.design(columns), count)
        require_estimable(
            orders, {layout.names[i]: x for i, x in design if i not in fixed}, observed
        )
    linear, changes = least_squares(model, columns)
    if np.ptp(changes) <= 1e-14 * (1 + len(regressors)) * np.nanmax(np.abs(values)):
        raise ConvergenceError(
            f"The {'differenced ' if orders.levels else ''}series is constant"
            f"{' but for its regressors' if regressors else ''}, so the fit is perfect and "
            "sigma2 runs to its boundary at 0.",
            cause="boundary",
            parameters=["sigma2"],
        )
    limits = {key: (-1, 1) for key, size in orders.counts.items() if size} | {"sigma2": (0, None)}
    candidates = list(starts(orders, linear, changes)) if start is None else [start]
    curved = max(orders.counts.values()) > 1  # a lone coefficient is its own partial
    if curved and any(i < count for i in fixed):
        for x in candidates:
            x[:count] = np.concatenate([*model.coefficients(x, np).values()])
        candidates.append(np.concatenate([np.zeros(count), candidates[0][count:]]))
        model, limits = replace(model, direct=True), {"sigma2": (0, None)}
    # Gaps at the end change nothing, and let series of nearly the same length share kernels.
    length = padded_rows(len(values))
    program = trace(model, layout.size, specs_of(columns), length)
    problem = Problem(
        likelihood=Likelihood(Terms(program), Store(columns, length, weight=OBSERVED), layout.size),
        layout=layout,
        bounds=Bounds.parse(limits, layout),
        start=candidates[0],
        labels=labels,
        deleting=Deleting(OBSERVED, is_weight=False),
        model=ArimaModel(read_data(pd.DataFrame(given, labels)), model),
        coordinates=Coordinates(program=trace(model.theta, layout.size, {}))
        if curved and not model.direct
        else Coordinates(),
    )
    if search.start is not None:
        candidates.insert(0, start_at(problem, search.start))
    if len(candidates) > 1:
        best, *others = _best_starts(problem, candidates, search, len(values) <= _SEARCHED)
        problem = replace(problem, start=best, other_starts=tuple(others))
    return solve(problem, replace(search, start=None))


def arima(
    y: ArrayLike,
    order: tuple[int, int, int],
    *,
    mean: bool | None = None,
    seasonal: tuple[int, int, int, int] | None = None,
    exog: ArrayLike | Mapping[str, ArrayLike] | None = None,
    fixed: ValuesByName | None = None,
    boundary: str = "error",
    max_iterations: int | None = None,
    start: ValuesByName | None = None,
) -> Fit:
    """The Gaussian ARIMA model with seasons and regressors, by exact maximum likelihood.

    With w = (1 − B)^d (1 − B^s)^D (y − exog·beta) − mean, the model is φ(B)Φ(B^s)w = θ(B)Θ(B^s)a.
    Here φ(B) = 1 − Σ ar[j]·B^(j+1) and θ(B) = 1 + Σ ma[j]·B^(j+1), which are R's and statsmodels'
    signs, and Φ and Θ are the same in `sar` and `sma`. The fit is stationary and invertible, and
    the highest maximum from several starts. The likelihood conditions on the d + sD earliest
    points that fix the unknown levels. It comes from a Kalman filter, whose time is linear in n
    and quadratic in the longest lag.

    Args:
        y: An array, or a Series whose index gives the labels. The points are equally spaced;
            NaN marks a missing one.
        order: (p, d, q).
        mean: Whether to estimate the mean of w, which is a drift if the series is differenced. By
            default only if it is not.
        seasonal: (P, D, Q, s), with the period s from 2 to 168.
        exog: Regressors, in the units of y before differencing. A frame, a Series or a dict of
            Series is matched to y by label. An array's columns are named `x1`, `x2` and so on.
            They may be NaN only where y is.
        fixed: As for `ji.fit`.
        boundary: As for `ji.fit`.
        max_iterations: As for `ji.fit`.
        start: As for `linear`. It is the first of the starts that are tried.

    Returns:
        A fit whose θ has the keys `ar`, `ma`, `sar`, `sma`, `mean`, `beta` and `sigma2`, where
        they are estimated.

    Examples:
        >>> y = ji.datasets.load("ar1_outliers")["y"]
        >>> fit = ji.models.arima(y, (1, 0, 0), mean=False)
        >>> fit.params.round(3).to_dict()
        {'ar[0]': 0.502, 'sigma2': 1.063}
        >>> ji.local_influence(fit, of="sigma2").top(2).round(2).to_dict()
        {49: 0.33, 50: 0.21}
    """
    search = FitOptions(max_iterations, fixed, boundary, start=start)
    return fit_series(y, read_orders(order, seasonal), mean, exog, search)
