"""Each scheme's derivative of the estimates, against central differences of real refits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.models import glm, linear
from jaxinfluence.schemes import response, shift, variance

STEP = 1e-5 * np.random.default_rng(0).normal(size=60)


def saturating(values):
    return values / (1 + values)


def numpy_only(values):
    return np.sqrt(np.asarray(values))


def assert_predicts(fit, scheme, refit):
    """`refit(step)` gives the estimates at ω₀ + step."""
    difference = (np.asarray(refit(STEP)) - np.asarray(refit(-STEP))) / 2
    predicted = (fit.cov @ ji.delta(fit, scheme) @ STEP)[: len(difference)]
    se = fit.se.to_numpy()[: len(difference)]
    assert_allclose(predicted / se, difference / se, 1e-6, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + I(x**2) + x:z + np.log(x)",
        "y ~ 0 + C(g) + x:C(g) + np.c_[saturating(x), sqrt(x)]",
        "I(y - x) ~ poly(x, 2, raw=True):g + boxcox(x, -0.5)",
        "boxcox(y) ~ boxcox(x + 1) * g + I(x * z)",
    ],
)
def test_a_shifted_covariate_moves_every_term(formula, data):
    fit = linear(formula, data)
    assert_predicts(fit, shift("x"), lambda s: linear(formula, data.assign(x=data.x + s)).params)


def test_poly_and_scale_keep_the_basis_that_the_data_gave(data):
    from formulaic import model_matrix

    fit = linear("y ~ poly(x, 3) + scale(x):z + center(z)", data)
    spec = model_matrix("poly(x, 3) + scale(x):z + center(z)", data).model_spec

    def refit(step):
        return np.linalg.lstsq(spec.get_model_matrix(data.assign(x=data.x + step)), data.y)[0]

    assert_predicts(fit, shift("x"), refit)


def test_a_transformed_response_moves_with_its_jacobian(data):
    fit = linear("boxcox(y) ~ x + z", data)

    def refit(step):
        return linear("boxcox(y) ~ x + z", data.assign(y=data.y + step)).params

    assert_predicts(fit, shift("y"), refit)
    assert_predicts(fit, response(1.0), refit)
    sd = np.sqrt(fit.params["sigma2"]) * fit.fitted() ** (1 - fit.params["lambda[y]"])
    assert_predicts(fit, response(), lambda step: refit(sd * step))
    assert_predicts(
        fit, variance(), lambda s: linear("boxcox(y) ~ x + z", data, weights=1 + s).params
    )


def test_schemes_of_a_weighted_gamma_model(data):
    def gamma(frame):
        return glm("positive ~ np.sqrt(x) + z", frame, "gamma", link="log", weights="w", offset="o")

    fit = gamma(data)
    sd = fit.fitted() * np.sqrt(fit.params["dispersion"] / data.w)
    assert_predicts(fit, variance(), lambda s: gamma(data.assign(w=data.w * (1 + s))).params)
    assert_predicts(fit, shift("x"), lambda s: gamma(data.assign(x=data.x + s)).params)
    assert_predicts(
        fit, response(), lambda s: gamma(data.assign(positive=data.positive + sd * s)).params
    )


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("bs(x, df=3)", "JAX cannot evaluate it"),
        ("numpy_only(x)", "JAX cannot evaluate it"),
        ("I(x > 2)", "step function"),
        ("np.floor(x)", "step function"),
        ("C(x > 2)", "categorical"),
        ("I(x - x.mean())", "other rows"),
        ("I(x * x.max())", "other rows"),
    ],
)
def test_a_term_without_a_derivative_is_refused_by_name(term, reason, data):
    fit = linear(f"y ~ {term} + z", data)
    with pytest.raises(ji.InputError, match=reason) as refusal:
        ji.delta(fit, shift("x"))
    assert term in str(refusal.value)
