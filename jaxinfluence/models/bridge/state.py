"""Recovers a statsmodels model as it was when a result was made.

A result shares its model with every other fit of it, and with any later edit. What the result
keeps for itself is put back, and the rest is checked against numbers stored at the time of the fit.
"""

import copy
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats
from jaxinfluence.errors import InputError

_KEPT_BY_A_GLM = {
    "family": "family",
    "endog": "_endog",
    "var_weights": "_var_weights",
    "freq_weights": "_freq_weights",
    "iweights": "_iweights",
}


def _inverts(result: Any, design: Floats, weights: Floats, tolerance: float) -> bool:
    """Whether the result's stored covariance C is the inverse of XᵀWX, by the trace of CXᵀWX."""
    if result.normalized_cov_params is None:
        return True
    covariance = np.asarray(result.normalized_cov_params)
    terms = covariance * (design.T * weights @ design)
    if not np.isfinite(terms).all():
        return True
    eps = np.finfo(np.float32).eps if np.float32 in (covariance.dtype, design.dtype) else EPS
    rounding = 100 * eps * (np.linalg.cond(covariance) ** 0.5 + 1) * np.abs(terms).sum()
    return bool(abs(terms.sum() - len(terms)) <= tolerance * len(terms) + rounding)


def _restore_least_squares(result: Any, model: Any) -> bool:
    """Their fit reads only the whitened data, which therefore hold its weights."""
    raw, white = np.c_[model.exog, model.endog], np.c_[model.wexog, model.wendog]
    if raw.shape != white.shape:
        return False

    def whitens() -> bool:
        roots = np.sqrt(np.reshape(model.weights, (-1, 1)))
        return np.allclose(roots * raw, white, rtol=1e-6, atol=0, equal_nan=True)

    if not whitens():
        sizes = np.sum(raw**2, axis=1)
        model.weights = np.sum(white**2, axis=1) / np.where(sizes > 0, sizes, 1) + (sizes == 0)
    return whitens() and _inverts(result, np.asarray(model.wexog), np.ones(len(raw)), 1e-5)


def _restore_glm(result: Any, model: Any) -> bool:
    for name, kept in _KEPT_BY_A_GLM.items():
        setattr(model, name, getattr(result, kept, getattr(model, name)))
    # A scale that was given is stored as an array, and an estimated one as a number.
    model.scaletype = float(result.scale) if isinstance(result.scale, np.ndarray) else None
    if not np.allclose(model.iweights, model.freq_weights * model.var_weights, 1e-6, 0):
        return False
    # Their reweighting stores the information of its last step but one, if it took two.
    path = getattr(result, "fit_history", {}).get("params")
    if path is not None and len(path) < 4:
        return True
    params = np.asarray(result.params if path is None else path[-2])
    return any(
        _inverts(result, model.exog, model.hessian_factor(params, 1.0, observed), 1e-3)
        for observed in (False, True)
    )


def _has_same_loglik(result: Any, model: Any) -> bool:
    if (least := (getattr(result, "mle_retvals", None) or {}).get("fopt")) is None:
        return True
    now = -model.loglike(np.asarray(result.params)) / len(model.endog)
    return not abs(now - least) > 1e-6 * (1 + abs(least))


def regression_as_fitted(result: Any, name: str) -> Any:
    """The model in the state that gave the result. The user's own is never changed."""
    restore = {"OLS": _restore_least_squares, "WLS": _restore_least_squares, "GLM": _restore_glm}
    model = copy.copy(result.model) if name in restore else result.model
    with np.errstate(all="ignore"):
        if model.exog is not None and not restore.get(name, _has_same_loglik)(result, model):
            raise InputError(
                f"This {name} model's data, weights or family have changed since the result was "
                "made, and the result keeps no copy of them. Make the model again and fit it."
            )
    return model


def mixed_loglik(result: Any, method: str) -> float:
    """A `MixedLM`'s log-likelihood at the result's estimates, by ML or REML and with no penalty.

    The result's own `llf` uses the method and penalty of the model's latest fit when first read.
    """
    model = copy.copy(result.model)
    model.reml, model.cov_pen, model.fe_pen = method == "REML", None, None
    return float(model.loglike(result.params_object, profile_fe=False))


def may_have_fe_pen(result: Any) -> bool:
    """Whether a `MixedLM` result may have been fitted with `fe_pen`, which only the model keeps.

    An `llf` that has been read shows it. Otherwise the model's penalty is taken for this result's,
    unless the model's other settings show that a later fit has left it there.
    """
    model = result.model
    if (stored := getattr(result, "_cache", {}).get("llf")) is not None:
        plain = [mixed_loglik(result, method) for method in ("ML", "REML")]
        return not np.isclose(stored, plain, rtol=1e-10, atol=0).any()
    latest = model.reml == (result.method == "REML") and model.cov_pen is result.cov_pen
    return model.fe_pen is not None and latest
