"""A barely smoothed kink gets a warning and a cure. Smooth likelihoods are left alone."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t
from numpy.testing import assert_allclose

import jaxinfluence as ji

N = 300


def hyperbola(r, h):
    return jnp.sqrt(r**2 + h**2)


def huber(r, h):
    return jnp.where(jnp.abs(r) < h, r**2 / (2 * h), jnp.abs(r) - h / 2)


def check_loss(r, h):
    return 2 * h * jax.nn.softplus(r / h) - r


def laplace_line(seed, columns=2):
    """Data, and the true standard errors. The covariance is (XᵀX)⁻¹/(2f(0))², and 2f(0) = 1."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(N), rng.normal(size=(N, columns - 1))])
    return {"x": x, "y": x.sum(1) + rng.laplace(size=N)}, np.diag(np.linalg.inv(x.T @ x)) ** 0.5


def fit_line(loss, h, data, **options):
    def logpdf(b, case):
        return -loss(case["y"] - case["x"] @ b, case["h"])

    start = np.zeros(data["x"].shape[1])
    return ji.fit_cases(logpdf, start, data | {"h": np.full(N, h)}, **options)


def followed(fit_with, h, match=""):
    """The fit at the width that the warning advises. Any further warning fails the test."""
    with pytest.warns(ji.InfluenceWarning, match=f"not steady.*{match}") as caught:
        fit_with(h)
    factor = re.search(r"about (\S+) times as wide", str(caught[0].message))[1]
    return fit_with(h * float(factor.replace(",", "")))


@pytest.mark.parametrize("loss", [hyperbola, huber, check_loss])
@pytest.mark.parametrize(("h", "seed"), [(1e-5, 1), (3e-4, 2)])
def test_the_advised_width_gives_the_true_standard_errors(loss, h, seed):
    data, se = laplace_line(seed)
    fit = followed(lambda h: fit_line(loss, h, data), h, "too small")
    assert_allclose(fit.se, se, rtol=0.4)


def test_a_median_between_two_bends_has_too_little_information():
    data, se = laplace_line(0, columns=1)
    fit = followed(lambda h: fit_line(hyperbola, h, data), 1e-5, "too large")
    assert_allclose(fit.se, se, rtol=0.3)


def test_a_loss_that_shrinks_with_its_threshold():
    data, se = laplace_line(3)
    fit = followed(lambda h: fit_line(lambda r, h: h * huber(r, h), h, data), 1e-4)
    assert_allclose(np.diag(fit.robust_cov()) ** 0.5, se, rtol=0.4)


def test_a_fixed_parameter_is_not_blamed():
    data, se = laplace_line(4, columns=3)
    options = {"fixed": {"theta[0]": 1.0}}
    fit = followed(lambda h: fit_line(hyperbola, h, data, **options), 1e-5, r"in theta\[[12]")
    assert_allclose(fit.se[1:], se[1:], rtol=0.4)


def test_a_lasso_prior_names_the_coefficient_at_zero():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 12))
    y = x @ (np.arange(12) != 7) + rng.normal(size=100)

    def fit_with(h):
        def loglik(b, w):
            return -w @ (y - x @ b) ** 2 / 2 - 25 * hyperbola(b, np.full(12, h)).sum()

        return ji.fit(loglik, np.zeros(12), np.ones(100))

    assert followed(fit_with, 1e-5, r"kink in theta\[7\]\.").se.iloc[7] > 0.03


@pytest.mark.parametrize("penalised", [0, 1])
def test_a_bend_in_either_of_two_parameters(penalised):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 2))
    y = x[:, 1 - penalised] + rng.normal(size=100)

    def loglik(b, w):
        return -w @ (y - x @ b) ** 2 / 2 - 50 * hyperbola(b[penalised], 1e-5)

    with pytest.warns(ji.InfluenceWarning, match=rf"kink in theta\[{penalised}\]\."):
        ji.fit(loglik, [0, 0], np.ones(100))


def test_a_knot_that_rests_on_a_case():
    x = np.linspace(0, 10, 101)
    y = np.maximum(x - 5, 0) + np.where(x == 5, -1.0, 0.0)

    def fit_with(h):
        def logpdf(b, case):
            stick = b[0] + b[1] * case["h"] * jax.nn.softplus((case["x"] - b[2]) / case["h"])
            return norm.logpdf(case["y"], stick, 0.5)

        return ji.fit_cases(logpdf, [0, 1, 4.73], {"x": x, "y": y, "h": np.full(101, h)})

    slopes = np.column_stack([np.ones(101), np.maximum(x - 5, 0), -1.0 * (x > 5)]) / 0.5
    se = np.diag(np.linalg.inv(slopes.T @ slopes)) ** 0.5
    assert_allclose(followed(fit_with, 1e-5).se, se, rtol=0.3)


def test_the_advice_at_a_true_kink_can_be_followed():
    data, se = laplace_line(5)
    with pytest.raises(ji.ConvergenceError, match=r"kink.*h = 2 \* sd\(r\) / sqrt\(n\)"):
        fit_line(lambda r, h: jnp.abs(r), 0.0, data)
    residuals = data["y"] - data["x"] @ np.linalg.lstsq(data["x"], data["y"])[0]
    assert_allclose(fit_line(hyperbola, 2 * residuals.std() / N**0.5, data).se, se, rtol=0.3)


def _logistic(rng):
    x = np.column_stack([np.ones(12), rng.normal(size=(12, 2))])
    data = {"x": x, "y": 1.0 * (x[:, 1] + rng.logistic(size=12) > 0)}
    return ji.fit_cases(
        lambda b, c: jax.nn.log_sigmoid((2 * c["y"] - 1) * c["x"] @ b), np.zeros(3), data
    )


def _student(rng):
    return ji.fit_cases(
        lambda b, c: t.logpdf(c["y"], b["df"], 0, b["scale"]),
        {"df": 4, "scale": 1},
        {"y": rng.standard_t(4, 25)},
        bounds={"df": (0, None), "scale": (0, None)},
    )


def _small_variance(rng):
    return ji.fit_cases(
        lambda b, c: norm.logpdf(c["y"], b["mean"], jnp.sqrt(0.5 + b["tau2"])),
        {"mean": 0, "tau2": 1},
        {"y": rng.normal(size=8)},
        bounds={"tau2": (0, None)},
        boundary="hold",
    )


def _huber_in_small_units(rng):
    data = {"y": 1e-3 * rng.standard_t(3, 30)}
    return ji.fit_cases(lambda b, c: -1.345e-3 * huber(c["y"] - b, 1.345e-3), 0.0, data)


def _network(rng):
    x = rng.normal(size=(60, 2))
    return ji.fit_cases(
        lambda b, c: -5 * (c["y"] - jnp.tanh(c["x"] @ b["in"]) @ b["out"]) ** 2,
        {"in": rng.normal(size=(2, 3)), "out": rng.normal(size=3)},
        {"x": x, "y": np.sin(2 * x[:, 0]) + 0.3 * rng.normal(size=60)},
        log_prior=lambda b: -0.1 * (jnp.sum(b["in"] ** 2) + jnp.sum(b["out"] ** 2)),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*more than one summit")
@pytest.mark.parametrize(
    "fit_to", [_logistic, _student, _small_variance, _huber_in_small_units, _network]
)
def test_a_likelihood_that_is_merely_not_quadratic_is_left_alone(fit_to):
    fitted = 0
    for seed in range(12):
        try:
            fitted += np.isfinite(fit_to(np.random.default_rng(seed)).loglik)
        except ji.ConvergenceError:
            continue
    assert fitted >= 6
