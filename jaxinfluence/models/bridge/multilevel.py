"""Refits a statsmodels `MixedLM`."""

import contextlib
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting import Fit
from jaxinfluence.errors import ConvergenceError, InfluenceError, InputError, warn
from jaxinfluence.models import designs
from jaxinfluence.models.bridge.covariance import warn_of_other_errors
from jaxinfluence.models.bridge.design import column_order, row_labels, source_rows
from jaxinfluence.models.bridge.state import may_have_fe_pen, mixed_loglik
from jaxinfluence.models.glms import FAMILIES, LINKS
from jaxinfluence.models.multilevel import Effects, fit_mixed

_GROUP = "<group>"
# In standard errors. Their search ignores the slope of `fe_pen`, so such a fit either finds the
# plain maximum or fails near it.
_CLOSE, _ROUGHLY, _STALLED = 0.01, 0.1, 2.0


def _require_plain(result: Any) -> None:
    reasons = {
        "variance components (vc_formula)": result.model.k_vc,
        # The result of fit_regularized has no `freepat`.
        "a penalty": result.cov_pen is not None or not hasattr(result, "freepat"),
        "parameters held by `free`": getattr(result, "freepat", None) is not None,
    }
    for reason in filter(reasons.get, reasons):
        raise InputError(
            f"from_statsmodels cannot convert a MixedLM fit with {reason}. Use ji.models.mixed, "
            "which takes `fixed`, or write the model for ji.fit_latent."
        )


def _require_no_fe_pen(result: Any) -> None:
    if may_have_fe_pen(result):
        raise InputError(
            "from_statsmodels cannot convert a MixedLM fit with a penalty. If `fe_pen` belongs to "
            "another fit of this model, or its data have changed since, make the model again and "
            "fit it: a result keeps no record of either."
        )


def _random_names(model: Any) -> list[str]:
    """They name a random intercept after the groups."""
    names = model.data.exog_re_names
    ones = np.all(model.exog_re == 1, axis=0)
    return ["Intercept" if one else str(name) for name, one in zip(names, ones, strict=True)]


def _reordered(part: designs.ModelFrame, order: list[int], data: Mapping[str, Any]) -> Any:
    return part.matrix(data)[..., np.array(order)]


def _effects(read: designs.ModelFrame, model: Any) -> tuple[Effects, Effects] | None:
    """The design's columns in their order and with their names, if the numbers are theirs."""
    theirs = [(model.exog, list(map(str, model.exog_names))), (model.exog_re, _random_names(model))]
    found = []
    for part, (matrix, names) in zip((read, read.parts["random"]), theirs, strict=True):
        if (order := column_order(part.matrix(read.data), matrix)) is None:
            return None
        found.append(Effects(pd.Series(0.0, names), functools.partial(_reordered, part, order)))
    return found[0], found[1]


def _by_formula(model: Any, groups: Any) -> designs.ModelFrame | None:
    """Their formula read again, so that a shifted raw column moves every term."""
    formula, rows = getattr(model, "formula", None), source_rows(model)
    if not isinstance(formula, str) or rows is None:
        return None
    random = " + ".join(["0", *("1" if n == "Intercept" else n for n in _random_names(model))])
    with contextlib.suppress(InfluenceError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!.* has the labels )")  # all but a misspelt level
        read = designs.design(
            formula, rows, columns={_GROUP: groups}, parts={"random": random}, depth=3
        )
        same = len(read.labels) == len(rows) and np.allclose(
            read.response(read.data), model.endog, 1e-12, 0
        )
        return read if same and _effects(read, model) else None
    return None


def _by_matrices(model: Any, groups: Any) -> designs.ModelFrame:
    """Their matrices as they stand. A column keeps its name if no other can be built from it."""
    fixed, random = list(map(str, model.exog_names)), _random_names(model)
    plain = all(name.isidentifier() for name in (*fixed, *random, str(model.endog_names)))
    columns: dict[str, Floats] = {}

    def term(name: str, values: Floats) -> str:
        if np.all(values == 1):
            return "1"
        key = next((key for key, old in columns.items() if np.array_equal(old, values)), None)
        key = key or (name if plain and name not in columns else f"_column{len(columns)}")
        columns[key] = values
        return f"`{key}`"

    left = term(str(model.endog_names), model.endog)
    x, z = (
        " + ".join(["0", *map(term, names, matrix.T)])
        for names, matrix in ((fixed, model.exog), (random, model.exog_re))
    )
    frame = pd.DataFrame(columns, row_labels(model)[0])
    return designs.design(f"{left} ~ {x}", frame, columns={_GROUP: groups}, parts={"random": z})


def _require_same_maximum(result: Any, fit: Fit) -> float:
    """The gap from their estimates to ours, in standard errors, if it is small.

    It is judged by the log-likelihood, since a variance on its bound has no standard error.
    """
    theirs = mixed_loglik(result, result.method)
    size, gain = len(result.fe_params), fit.loglik - theirs
    gaps = np.abs(fit.params.iloc[:size] - np.asarray(result.fe_params)) / fit.se.iloc[:size]
    short = np.sqrt(2 * abs(gain)) if np.isfinite(gain) else np.inf
    heights = f"the log-likelihood is {theirs:.8g} there and {fit.loglik:.8g} here"
    if gaps.max() > _STALLED or (gain < 0 and _ROUGHLY < short < np.inf):
        raise ConvergenceError(
            f"The statsmodels estimates are not the maximum found here: {heights}, and "
            f"{gaps.idxmax()} differs by {gaps.max():.2g} standard errors. Fit the model with "
            "ji.models.mixed. If the model's data have changed since the fit, make it again.",
            parameters=[str(gaps.idxmax())],
        )
    if (gap := max(short, gaps.max())) > (_ROUGHLY if result.converged else _CLOSE):
        penalty = "" if result.converged else " If it had a penalty, that is left out."
        warn(f"statsmodels stopped short of the maximum, which is used here: {heights}.{penalty}")
    return float(gap)


def mixed_fit(result: Any) -> Fit:
    _require_plain(result)
    _require_no_fe_pen(result)
    model = result.model
    groups = np.asarray(model.groups)
    read = _by_formula(model, groups) or _by_matrices(model, groups)
    if (effects := _effects(read, model)) is None:
        raise InputError("This MixedLM model has missing values or repeated columns. Drop them.")
    reml = result.method == "REML"
    fit = fit_mixed(
        read, effects, _GROUP, FAMILIES["gaussian"], LINKS["identity"], reml, boundary="hold"
    )
    gap = _require_same_maximum(result, fit)
    if not fit.held:  # their Hessian takes a variance on its bound for a free one
        warn_of_other_errors(result, [fit.se.to_numpy()[: len(result.fe_params)]], gap)
    return fit
