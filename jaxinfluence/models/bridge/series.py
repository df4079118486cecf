"""Converts a statsmodels model of a time series."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting import Fit, FitOptions, solution_of
from jaxinfluence.errors import InputError
from jaxinfluence.models.bridge.design import row_labels
from jaxinfluence.models.series import ArimaSeries, Orders, as_partials, fit_series, read_orders


def _refusal(what: str) -> InputError:
    return InputError(
        f"from_statsmodels cannot convert {what}. See whether ji.models.arima can fit it, or else "
        "write its likelihood for ji.fit."
    )


_SAME_HEIGHT = 0.005  # of a log-likelihood: the fall at 0.1 standard errors from its maximum
SERIES_MODELS = ("ARIMA", "SARIMAX")
_OTHER_MODELS = {
    "measurement_error": "measurement error",
    "state_regression": "regression coefficients in its state",
    "simple_differencing": "simple_differencing=True, which discards the series' levels",
}


def _coefficients(result: Any, orders: Orders, first: int) -> dict[str, Floats]:
    parts = orders.split(np.asarray(result.params)[first:])
    for key, part in parts.items():
        option, sign = ("stationarity", -1) if key.endswith("ar") else ("invertibility", 1)
        enforced = result.specification[f"enforce_{option}"]
        if not enforced and np.any(np.abs(np.roots([1, *sign * part])) >= 1):
            raise InputError(
                f"The statsmodels fit was made with enforce_{option}=False, and has a root on or "
                "inside the unit circle. Our likelihood is that of a stationary, invertible model. "
                "Refit without that option, or with another order of differencing."
            )
    return parts


def _is_arima(model: Any) -> bool:
    """Their ARIMA holds its trend among the regressors; SARIMAX, in the ARMA equation."""
    return type(model).__name__ == "ARIMA"


def series_fit(result: Any) -> tuple[Fit, Floats]:
    """Our fit, climbed to from their estimates, and those estimates in our order."""
    model, options, params = result.model, result.specification, np.asarray(result.params)
    for option, what in _OTHER_MODELS.items():
        if getattr(model, option):
            raise _refusal(f"a model with {what}")
    if any(np.ndim(order) for order in (*options.order, *options.seasonal_order)):
        raise _refusal("an ARIMA model that skips lags")
    if (intercepts := 0 if _is_arima(model) else model.k_trend) and [*model.polynomial_trend] != [
        1
    ]:
        raise _refusal("a SARIMAX model with a trend in time")
    orders = read_orders(options.order, options.seasonal_order)
    exog = np.empty((model.nobs, 0)) if model.exog is None else model.exog
    first = intercepts + exog.shape[1]
    parts = _coefficients(result, orders, first)
    names, beta, mean = model.param_names[intercepts:first], params[intercepts:first], []
    if intercepts:
        mean = [params[0] / (1 - parts["ar"].sum()) / (1 - parts["sar"].sum())]
    elif _is_arima(model) and model.k_trend and not np.ptp(drift := orders.difference(exog[:, 0])):
        mean, names, beta, exog = [beta[0] * drift[0]], names[1:], beta[1:], exog[:, 1:]
    rest = [*mean, *beta, result.scale if options.concentrate_scale else params[-1]]
    series = pd.Series(model.endog[:, 0], row_labels(model)[0], name=model.endog_names)
    regressors = pd.DataFrame(exog, series.index, names)
    start = np.array([*as_partials(parts), *rest])
    fit = fit_series(series, orders, bool(mean), regressors, FitOptions(), start)
    return fit, np.concatenate([*parts.values(), rest])


def slow_to_move(fit: Fit) -> list[str]:
    """Their search of a series model hardly moves a large mean, β or σ² from its start."""
    if not isinstance(series := solution_of(fit).model.series, ArimaSeries):
        return []
    return list(fit.params.index[series.arima.orders.coefficients :])


class Departure(NamedTuple):
    """How their likelihood differs from ours, and how to refit so that it does not."""

    cause: str
    cure: str = "with the default options"


def _plain(result: Any, exact: bool, concentrated: bool) -> Any:
    """Their model made anew, with no option but the orders, the trend and the diffuse start."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    model, options = result.model, result.specification
    return SARIMAX(
        model.endog,
        model.exog,
        options.order,
        options.seasonal_order,
        trend="n" if _is_arima(model) else model.trend,
        concentrate_scale=concentrated,
        use_exact_diffuse=exact,
        validate_specification=False,
    )


def _plain_twin(result: Any) -> Any | None:
    """The plain model, by either start, that has their log-likelihood at their estimates."""
    for exact in (False, True):
        plain = _plain(result, exact, result.specification.concentrate_scale)
        if np.isclose(plain.loglike(np.asarray(result.params)), result.llf, rtol=1e-8, atol=1e-6):
            return plain
    return None


def _start_matters(result: Any) -> bool:
    """Whether their default start, a variance of 10⁶, is far from diffuse for this series."""
    scale = [result.scale] * result.specification.concentrate_scale
    params = np.append(result.params, scale)
    rough, exact = (_plain(result, start, False).filter(params) for start in (False, True))
    gaps = (rough.llf_obs - exact.llf_obs)[rough.loglikelihood_burn :]
    return bool(np.abs(gaps).sum() > _SAME_HEIGHT)


def other_likelihood(result: Any, agrees: bool) -> Departure | None:
    """Why an ARIMA result's log-likelihood is not ours, which has the exact diffuse start.

    Their default start approximates that, and is blamed only if the estimates do not agree.
    """
    if not result.specification.enforce_stationarity:
        return Departure(
            "was made with enforce_stationarity=False, which starts the filter from a diffuse "
            "state and leaves out the first points"
        )
    if (plain := _plain_twin(result)) is not None:
        if agrees or plain.use_exact_diffuse or not _start_matters(result):
            return None
        return Departure(
            "starts its filter from a variance of 10⁶, which for this series is far from diffuse",
            "by SARIMAX with use_exact_diffuse=True",
        )
    exact = getattr(result.model, "use_exact_diffuse", False)
    if result.loglikelihood_burn != _plain(result, exact, False).loglikelihood_burn:
        return Departure(f"was made with loglikelihood_burn={result.loglikelihood_burn}")
    return Departure(
        "has its own initialization, as after extend(), or its data have changed since"
    )


def series_errors(result: Any) -> Iterator[Floats]:
    """The plain model's errors at their estimates, by their `cov_type`.

    Their default is the outer product of each point's gradient, and our series has no such terms.
    """
    if (plain := _plain_twin(result)) is not None:
        with warnings.catch_warnings(action="ignore"):
            errors = plain.filter(np.asarray(result.params), cov_type=result.cov_type).bse
        yield np.asarray(errors)
