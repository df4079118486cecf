"""Refits a statsmodels result as one of our models, and checks that the maxima are the same."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats
from jaxinfluence.engine.fitting import Fit, FitOptions
from jaxinfluence.errors import ConvergenceError, InputError, warn
from jaxinfluence.models.bridge.covariance import with_their_test
from jaxinfluence.models.bridge.design import their_design
from jaxinfluence.models.bridge.hazards import hazards_fit
from jaxinfluence.models.bridge.links import their_link
from jaxinfluence.models.bridge.multilevel import mixed_fit
from jaxinfluence.models.bridge.series import (
    SERIES_MODELS,
    other_likelihood,
    series_errors,
    series_fit,
    slow_to_move,
)
from jaxinfluence.models.bridge.state import regression_as_fitted
from jaxinfluence.models.formula import callers_names
from jaxinfluence.models.glms import FAMILIES, LINKS, Family, LinkRule, fit_design
from jaxinfluence.typing import StatsmodelsResult

_FIXED_MODELS = {
    "OLS": ("gaussian", "identity"),
    "WLS": ("gaussian", "identity"),
    "Logit": ("binomial", "logit"),
    "Probit": ("binomial", "probit"),
    "Poisson": ("poisson", "log"),
    "NegativeBinomial": ("negative-binomial", "log"),
}
_MODELS = [*_FIXED_MODELS, "GLM", "MixedLM", "PHReg", *SERIES_MODELS]
_GLM_FAMILIES = {name.title().replace("-", ""): family for name, family in FAMILIES.items()}
# In standard errors. Their quasi-Newton and simplex searches stop much sooner than the rest.
_CLOSE, _ROUGHLY = 0.01, 0.1
_STALLED = 2.0
_MEANS = np.array([0.1, 0.3, 0.8])  # possible in every family


def _refusal(what: str) -> InputError:
    return InputError(
        f"from_statsmodels cannot convert {what}. It takes plain maximum likelihood fits of "
        f"{', '.join(_MODELS)}. For any other model, write its likelihood for "
        "ji.fit_cases or ji.fit."
    )


def _class_name(thing: Any) -> str:
    """Qualified unless the class is statsmodels' own: a subclass may change the likelihood."""
    kind = type(thing)
    own = kind.__module__.startswith("statsmodels.")
    return kind.__name__ if own else f"{kind.__module__}.{kind.__name__}"


def _require_supported(result: Any) -> None:
    if not hasattr(result, "model") or not hasattr(result, "params"):
        raise InputError(
            f"from_statsmodels needs the result of a model's fit(), not {type(result).__name__}."
        )
    name, kind = _class_name(result.model), type(result).__name__
    if name not in _MODELS:
        raise _refusal(f"a {name} model")
    if kind.startswith(("L1", "Regularized")) or getattr(result, "regularized", False):
        raise _refusal(f"a regularised {name} fit")
    if hasattr(result, "results_constrained") or getattr(result, "fixed_params", None):
        raise _refusal(f"a constrained {name} fit")
    if result.model.endog is None:
        raise _refusal("a result whose data were removed")


def _distribution(model: Any) -> tuple[Family, LinkRule, float | None]:
    """The family, the link, and the dispersion if they held it fixed."""
    name = _class_name(model)
    if (method := getattr(model, "loglike_method", "nb2")) != "nb2":
        raise _refusal(f"a {name} model with loglike_method={method!r}")
    if name != "GLM":
        family, link = _FIXED_MODELS[name]
        return FAMILIES[family], LINKS[link], None
    if (chosen := _GLM_FAMILIES.get(_class_name(model.family))) is None:
        raise _refusal(f"a GLM of the {_class_name(model.family)} family")
    # Their fit reads the variance function's alpha, which an edit of the family's leaves alone.
    held = getattr(model.family.variance, "alpha", None) if chosen.counts else model.scaletype
    # Their estimates solve the equations of the variance function, whatever the family's name.
    ours = chosen.sd(_MEANS, (held or 1.0) if chosen.counts else 1.0) ** 2
    if not np.allclose(model.family.variance(_MEANS), ours, rtol=1e-6, atol=0):
        raise _refusal(
            f"a GLM whose family.variance is not the {chosen.name} family's own, which makes it a "
            "quasi-likelihood"
        )
    return chosen, their_link(model.family.link), held


def _response_and_extras(model: Any) -> tuple[Floats, dict[str, Floats]]:
    name, response = _class_name(model), np.asarray(model.endog, float)
    extras = {}
    # They store the exposure as its logarithm.
    offsets = [getattr(model, role, None) for role in ("offset", "exposure")]
    if offsets := [np.ravel(offset) for offset in offsets if offset is not None]:
        if name == "OLS":
            raise _refusal("an OLS model with an offset, which its fit() ignores")
        extras["offset"] = sum(offsets, np.zeros(len(response)))
    factors = {"weights": model.weights} if name == "WLS" else {}
    if name == "GLM":
        factors = {"weights": model.var_weights, "frequencies": model.freq_weights}
        factors["trials"] = model.n_trials
    extras |= {role: np.ravel(values) for role, values in factors.items() if np.any(values != 1)}
    if "trials" in extras:  # they keep the proportion
        response = response * extras["trials"]
        whole = np.rint(response)
        response = np.where(np.abs(response - whole) <= 4 * EPS * whole, whole, response)
    return response, extras


def _regression(result: Any, caller: Mapping[str, Any]) -> tuple[Fit, Floats]:
    """Our fit, and their estimates of its leading parameters."""
    model = regression_as_fitted(result, _class_name(result.model))
    family, link, dispersion = _distribution(model)
    response, extras = _response_and_extras(model)
    design = their_design(model, response, extras, caller)
    fit = fit_design(design, family, link, FitOptions(), dispersion=dispersion)
    return fit, np.asarray(result.params)


def _require_same_maximum(result: Any, fit: Fit, theirs: Floats) -> float:
    """The largest gap between their estimates and ours, in standard errors, if it is small."""
    ours, se = fit.params.iloc[: len(theirs)], fit.se.iloc[: len(theirs)]
    optimiser = getattr(result, "mle_settings", {}).get("optimizer", "newton")
    tolerance = _CLOSE if optimiser in ("newton", "IRLS") else _ROUGHLY
    gaps = np.nan_to_num(np.abs(ours - theirs) / se, nan=np.inf)
    allowed = np.where(ours.index.isin(slow_to_move(fit)), _STALLED, tolerance)
    worst = int(np.argmax(gaps / allowed))
    series = _class_name(result.model) in SERIES_MODELS
    if series and (other := other_likelihood(result, agrees=np.max(gaps) <= tolerance)):
        message = (
            f"The statsmodels fit {other.cause}. That is another likelihood than the exact one "
            f"used here: {ours.index[worst]} is {theirs[worst]:.6g} there and "
            f"{ours.iloc[worst]:.6g} here. Refit {other.cure}, or use ji.models.arima."
        )
        if gaps[worst] > allowed[worst]:
            raise InputError(message)
        warn(message)
        return np.inf
    if gaps[worst] > allowed[worst]:
        raise ConvergenceError(
            f"The statsmodels estimates are not the likelihood's maximum: {ours.index[worst]} is "
            f"{theirs[worst]:.6g} there and {ours.iloc[worst]:.6g} at the maximum, "
            f"{gaps[worst]:.2g} standard errors away. Refit by maximum likelihood with more "
            "iterations or rescaled data, or fit the model with ji.models. If the model's data "
            "have changed since the fit, make it again.",
            parameters=[ours.index[worst]],
        )
    if gaps[worst := int(np.argmax(gaps))] > tolerance:
        warn(
            f"statsmodels stopped at {ours.index[worst]} = {theirs[worst]:.6g}, short of the "
            f"maximum at {ours.iloc[worst]:.6g}, which is used here. The ARMA coefficients agree."
        )
    # Their reweighting keeps the information of its last step but one.
    path = getattr(result, "fit_history", {}).get("params", [])[-2:]
    return float(np.max([gaps, *(np.abs(ours - earlier) / se for earlier in path)]))


def from_statsmodels(result: StatsmodelsResult) -> Fit:
    """The same model as a statsmodels result, refitted by maximum likelihood.

    Coefficients are named `beta[name]`. Row labels, dropped rows, weights, trials, offsets and
    exposure are kept. A formula is evaluated again, with the caller's names in scope, so that a
    shifted raw column moves every term; where that does not reproduce their matrix, shifting a
    column that several terms share is refused. A dispersion is estimated by maximum likelihood.

    Their test becomes the default of `summary`, `changes`, `drop_to_flip` and `report`: its
    `cov_type`, clusters, small-sample factor, `use_t`, scale and `freq_weights`. There is a warning
    if `summary` does not then give their standard errors, as for HC2 or HAC. A series is tested by
    the observed information, whatever their choice.

    Args:
        result: From the `fit()` of OLS, WLS, GLM, Logit, Probit, Poisson, NegativeBinomial (nb2),
            MixedLM (by ML or REML), PHReg, or ARIMA or SARIMAX, with seasonal parts and regressors.

    Raises:
        InputError: Any other model, family, variance function or link; a regularised or
            constrained fit; a model whose data have changed since the fit; an ARIMA fit of another
            likelihood, as with `enforce_stationarity=False`, unless its estimates agree, when it
            brings a warning.
        ConvergenceError: Their estimates are over 0.01 standard errors from the maximum, or 0.1
            if they come from a quasi-Newton or simplex search. An ARIMA fit's mean, β and σ² may
            be up to 2 away, with a warning.

    Examples:
        >>> import statsmodels.formula.api as smf
        >>> result = smf.ols("photo ~ obs1", ji.datasets.load("geese")).fit()
        >>> fit = ji.models.from_statsmodels(result)
        >>> print(f"{ji.local_influence(fit, of='beta').c_max:.2f}")
        14.37
    """
    _require_supported(result)
    if _class_name(result.model) == "MixedLM":
        return mixed_fit(result)
    errors = None
    if _class_name(result.model) in SERIES_MODELS:
        (fit, theirs), errors = series_fit(result), series_errors(result)
    elif _class_name(result.model) == "PHReg":
        fit, theirs = hazards_fit(result, callers_names())
    else:
        fit, theirs = _regression(result, callers_names())
    return with_their_test(fit, result, _require_same_maximum(result, fit, theirs), errors)
