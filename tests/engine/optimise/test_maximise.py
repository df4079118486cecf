"""Far starts, several summits, and searches that fail without proving anything."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxinfluence as ji
from tests.likelihoods import POSITIVE_VARIANCE, fit_logistic, logistic_data, normal_data


def fit_curve(mean, start, x, y, **options):
    def logpdf(theta, case):
        residual = case["y"] - mean(theta["b"], case["x"])
        return -(jnp.log(theta["sigma2"]) + residual**2 / theta["sigma2"]) / 2

    theta0 = {"b": start, "sigma2": 1.0}
    return ji.fit_cases(logpdf, theta0, {"x": x, "y": y}, bounds=POSITIVE_VARIANCE, **options)


def growth(b, x):
    return jnp.exp(x @ b)


@pytest.mark.parametrize("start", [-4.0, 6.0])
@pytest.mark.parametrize("seed", range(3))
def test_an_exponential_mean_from_far_away(seed, start):
    x = normal_data(seed, 80, 4)[0]
    y = np.exp(x.sum(axis=1)) + np.random.default_rng(seed + 9).normal(size=80)
    expected = least_squares(lambda b: np.exp(x @ b) - y, np.ones(4), xtol=1e-15, ftol=1e-15).x
    assert_allclose(fit_curve(growth, np.full(4, start), x, y).theta["b"], expected, rtol=1e-6)


def test_the_higher_of_two_summits_is_kept_with_a_warning():
    def height(t, xp=np):
        return 3 * xp.exp(-((t - 11.5) ** 2)) - xp.log1p((t - 20) ** 2 / 20) / 2

    with pytest.warns(ji.InfluenceWarning, match="more than one summit"):
        fit = ji.fit(lambda t, w: w[0] * height(t[0], jnp), [8.0], [1.0])
    grid = np.linspace(5, 25, 200_001)
    assert fit.theta[0] == pytest.approx(grid[np.argmax(height(grid))], abs=1e-4)


def test_a_peak_that_has_left_the_data_proves_nothing():
    x = np.linspace(-3, 3, 40)
    y = 5 * np.exp(-(x**2)) - 2 + np.random.default_rng(0).normal(size=40) / 10
    with pytest.raises(ji.InfluenceError) as caught:
        fit_curve(lambda b, x: jnp.exp(b[0] - b[1] ** 2 * (x - b[2]) ** 2), [0, 0.2, 20], x, y - 2)
    assert caught.value.cause not in ("runaway", "boundary")
    assert "no finite maximum" not in str(caught.value)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "newton-cg"])
def test_max_iterations(method):
    x, y = logistic_data()
    with pytest.raises(ji.ConvergenceError, match="max_iterations") as caught:
        ji.fit_cases(
            lambda b, c: c["y"] * (c["x"] @ b) - jnp.exp(c["x"] @ b),
            np.full(3, 3.0),
            {"x": x, "y": y},
            method=method,
            max_iterations=2,
        )
    assert caught.value.cause == "cap"
    assert_allclose(fit_logistic(x, y, max_iterations=50).theta, fit_logistic(x, y).theta)
    with pytest.raises(ji.InputError, match="max_iterations"):
        fit_logistic(x, y, max_iterations=0)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [jnp.abs, lambda r: jnp.maximum(0.3 * r, -0.7 * r)])
@pytest.mark.parametrize("scaled", [False, True])
def test_a_kink_is_named_from_any_start(loss, scaled):
    x, y = normal_data(n=41)

    def logpdf(theta, case):
        scale = theta.get("scale", 1.0)
        return -jnp.log(scale) - loss(case["y"] - case["x"] @ theta["b"]) / scale

    for start in (0.0, 1.0, -300.0):
        theta0 = {"b": np.full(3, start)} | ({"scale": 1.0} if scaled else {})
        bounds = {"scale": (0, None)} if scaled else None
        with pytest.raises(ji.ConvergenceError, match="kink") as caught:
            ji.fit_cases(logpdf, theta0, {"x": x, "y": y}, bounds=bounds)
        assert caught.value.cause == "kink"


@pytest.mark.parametrize(
    "method", [optax.lookahead(optax.sgd(0.1), 5, 0.5), optax.contrib.sophia(0.1)]
)
def test_optax_transformations_that_cannot_work(method):
    with pytest.raises(ji.InputError, match="optax transformation cannot be used"):
        fit_logistic(*logistic_data(), method=method)
