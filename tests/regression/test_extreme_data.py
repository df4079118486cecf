"""What is built on the log-densities, on data that make careless formulas cancel."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxinfluence as ji
from jaxinfluence.models import glm
from jaxinfluence.models.glms import FAMILIES
from tests.models.glms import exact_densities as exact

X = np.c_[np.ones(40), np.linspace(-2, 2, 40)]
TREND = np.exp(0.3 * X[:, 1])


def with_first(value, y):
    return np.r_[value, y[1:]]


# The family and the response.
DATA = {
    "one tiny": ("gamma", lambda rng: with_first(1e-250, rng.gamma(2, 500 * TREND))),
    "shape 0.1": ("gamma", lambda rng: rng.gamma(0.1, TREND)),
    "shape 0.02": ("gamma", lambda rng: rng.gamma(0.02, TREND)),
    "shape 1e10": ("gamma", lambda rng: rng.gamma(1e10, TREND)),
    "huge unit": ("gamma", lambda rng: rng.gamma(2, 1e200 * TREND)),
    "tiny unit": ("gamma", lambda rng: rng.gamma(2, 1e-200 * TREND)),
    "waits": ("exponential", lambda rng: with_first(1e-250, rng.exponential(TREND))),
    "passages": ("inverse-gaussian", lambda rng: with_first(1e-9, rng.wald(TREND, 50))),
    "huge counts": ("poisson", lambda rng: np.rint(rng.normal(1e14 * TREND, 1e7))),
    "huge spread": ("negative-binomial", lambda rng: np.rint(rng.gamma(3, 1e14 * TREND))),
}
VARIANCES_OVER_SQUARES = {
    "gamma": lambda mu, phi: phi + 0 * mu,
    "exponential": lambda mu, phi: 1 + 0 * mu,
    "inverse-gaussian": lambda mu, phi: phi * mu,
    "poisson": lambda mu, phi: 1 / mu,
    "negative-binomial": lambda mu, phi: 1 / mu + phi,
}


def log_densities(family, y, mu, phi, m=1.0):
    def one(*values):
        y, mu, phi, m = map(exact.mp.mpf, values)
        return exact.log_density(family, y, mu, 1 - mu, phi, m)

    return np.frompyfunc(one, 4, 1)(y, mu, phi, m)


def hat_of(root_weights):
    return np.sum(np.linalg.qr(X * root_weights[:, None])[0] ** 2, axis=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:classical has no value")  # a tiny y holds most of the deviance
@pytest.mark.parametrize("name", DATA)
def test_a_log_link_against_closed_forms(name):
    family, draw = DATA[name]
    y = draw(np.random.default_rng(1))
    fit = glm("y ~ x", {"x": X[:, 1], "y": y}, family, link="log")
    eta, phi = X @ fit.params.iloc[:2].to_numpy(), [*fit.params, 1.0][2]
    mu = np.exp(eta)
    cv = np.sqrt(VARIANCES_OVER_SQUARES[family](mu, phi))
    assert_allclose(fit.fitted(), mu, 1e-12)
    fitted = log_densities(family, y, mu, phi)
    assert fit.loglik == pytest.approx(float(fitted.sum()), rel=1e-8)

    table, hat = ji.regression.classical(fit), hat_of(1 / cv)
    assert_allclose(table["hat"], hat, 1e-9)
    deviance = 2 * (log_densities(family, y, y, phi) - fitted).astype(float)
    estimated = family in ("gamma", "inverse-gaussian")
    scale = np.sum(((y / mu - 1) / cv) ** 2) / 38 if estimated else 1.0
    standardized = np.sign(y - mu) * np.sqrt(deviance / (scale * (1 - hat)))
    assert_allclose(table["rstandard"], standardized, 1e-7, 2e-7)

    orders = ["e", "p", "ee", "ep", "pp", "ey", "py"]
    points = [(a, b, phi, 0, 1) for a, b in zip(eta, y, strict=True)]
    e, p, ee, ep, pp, ey, py = np.array(
        [exact.derivatives(family, "log", z, orders) for z in points]
    ).T
    size = len(fit.params)
    information = -np.block([[X.T * ee @ X, (ep @ X)[:, None]], [ep @ X, pp.sum()]])[:size, :size]
    covariance = np.linalg.inv(information)
    score = np.r_[e @ X, p.sum()][:size]
    assert score @ covariance @ score < 1e-10
    assert_allclose(fit.se, np.sqrt(np.diag(covariance)), 1e-7)
    pull = np.vstack([X.T * ey, py])[:size]
    delta = np.asarray(ji.delta(fit, ji.schemes.response()))
    assert_allclose(delta[:2], pull[:2] * mu * cv, 1e-9)
    if family in ("gamma", "inverse-gaussian"):
        assert_allclose(np.asarray(ji.delta(fit, ji.schemes.variance()))[:2], X.T * e, 1e-7)
    # A tiny response pulls on φ as 1/y, which magnifies the rounding in φ's covariance with β.
    leverage = mu * np.einsum("ij,ji->i", X, covariance[:2] @ pull)
    if family == "gamma":  # that covariance is 0 at the maximum
        leverage = np.einsum("ij,ji->i", X, np.linalg.solve(X.T * (y / mu) @ X, X.T))
    if family == "inverse-gaussian":
        leverage = mu * np.einsum("ij,ji->i", X, np.linalg.solve(information[:2, :2], pull[:2]))
    assert_allclose(ji.regression.generalized_leverage(fit), leverage, 1e-7)
    assert FAMILIES[family].possible(fit.simulate().to_numpy(), 1.0).all()


@pytest.mark.parametrize("intercept", [0.0, -25.0, 25.0])
def test_huge_numbers_of_trials(intercept):
    m, eta = 1e14, intercept + 0.3 * X[:, 1]
    p, q = special.expit(eta), special.expit(-eta)
    y = np.rint(np.random.default_rng(0).normal(m * p, np.sqrt(m * p * q)))
    fit = glm("y ~ x", {"x": X[:, 1], "y": y}, "binomial", trials=m)
    p = np.array([1 / (1 + exact.mp.exp(-z)) for z in X @ fit.params.to_numpy()])
    fitted = log_densities("binomial", y, p, 1.0, m)
    assert fit.loglik == pytest.approx(float(fitted.sum()), rel=1e-8)
    table, hat = ji.regression.classical(fit), hat_of(np.sqrt((p * (1 - p)).astype(float)))
    assert_allclose(table["hat"], hat, 1e-10)
    assert_allclose(ji.regression.generalized_leverage(fit), hat, 1e-9)
    deviance = 2 * (log_densities("binomial", y, y / exact.mp.mpf(m), 1.0, m) - fitted)
    standardized = np.sign(y - m * p) * (deviance / (1 - hat)) ** 0.5
    assert_allclose(table["rstandard"], standardized.astype(float), atol=2e-8)


@pytest.mark.parametrize(
    ("family", "mean", "phi", "trials"),
    [
        ("poisson", 1e25, 1, 1),
        ("negative-binomial", 1e25, 0.5, 1),
        ("binomial", 0.3, 1, 1e20),
        ("binomial", 1e-19, 1, 1e20),
        ("inverse-gaussian", 2.0, 0.2, 1),
    ],
)
def test_draws_have_the_right_moments(family, mean, phi, trials):
    rule, ones = FAMILIES[family], np.ones(20_000)
    drawn = rule.draw(np.random.default_rng(0), mean * ones, phi * ones, trials * ones)
    standardized = (drawn - mean * trials) / (rule.sd(mean, phi) * np.sqrt(trials))
    assert rule.possible(drawn, trials).all()
    assert abs(standardized.mean()) < 0.03
    assert standardized.var() == pytest.approx(1, abs=0.06)


def test_a_very_skew_inverse_gaussian_is_drawn_as_levy():
    ones = np.ones(20_000)
    drawn = FAMILIES["inverse-gaussian"].draw(np.random.default_rng(0), ones, 1e20 * ones, ones)
    assert np.mean(1 / (1e20 * drawn)) == pytest.approx(1, abs=0.05)  # χ² on one degree
