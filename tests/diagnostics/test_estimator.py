import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm, t
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import jaxinfluence as ji
from tests.likelihoods import fit_logistic, fit_normal, irls, logistic_data, normal_data


def optimum(omega):
    return jnp.array([jnp.log(omega[0] + jnp.sin(omega[1]) ** 2), jnp.arcsinh(omega[0] * omega[1])])


def loglik(theta, omega):
    """A quadratic in a nonlinear function of θ, whose Hessian also depends on ω."""
    gap = jnp.array(
        [
            jnp.exp(theta[0]) - omega[0] - jnp.sin(omega[1]) ** 2,
            jnp.sinh(theta[1]) - omega[0] * omega[1],
        ]
    )
    return -(omega[0] * gap[0] ** 2 + gap[0] * gap[1] + gap[1] ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("modes", ["f", "r", "fr", "rr", "fff", "rfr"])
def test_derivatives_through_third_order(x64, modes):
    found, expected = ji.estimator(ji.fit(loglik, [0.0, 0.0], [1.0, 0.5])), optimum
    for mode in modes:
        found, expected = map({"f": jax.jacfwd, "r": jax.jacrev}[mode], (found, expected))
    points = jnp.array([[1.0, 0.5], [2.5, -1.0]])
    assert_allclose(
        jax.jit(jax.vmap(found))(points), jax.jit(jax.vmap(expected))(points), rtol=1e-9, atol=1e-11
    )


def test_it_equals_refits_and_fails_as_nan(x64):
    x, y = logistic_data()
    theta_hat = ji.estimator(fit_logistic(x, y))
    weights = np.random.default_rng(0).exponential(size=120)
    separated = 1.0 * ((x[:, 1] > 0) == y)
    found = jax.vmap(theta_hat)(
        np.stack([weights, separated, 0 * weights, -weights, np.nan * weights])
    )
    assert_allclose(found[0], irls(x, y, weights)[0], rtol=1e-10)
    assert np.isnan(found[1:]).all()
    assert np.isnan(jax.grad(lambda w: theta_hat(w)[0])(separated)).all()


def bootstrap(n, draws):
    return 1.0 * np.random.default_rng(1).multinomial(n, np.full(n, 1 / n), draws)


def test_it_leaves_a_saddle(x64):
    """By symmetry θ̂ = 0 stays stationary, but for ω > 0 the maxima are at ±√ω."""

    def well(theta, omega):
        return omega[0] * theta[0] ** 2 / 2 - theta[0] ** 4 / 4 - (theta[1] - omega[1]) ** 2

    theta_hat = ji.estimator(ji.fit(well, [0.0, 0.0], [-1.0, 0.0]))
    value, slope = jax.value_and_grad(lambda w: jnp.abs(theta_hat(w)[0]))(jnp.array([4.0, 1.0]))
    assert_allclose([value, *slope], [2, 0.25, 0], atol=1e-12)


def test_it_starts_again_where_the_estimate_is_impossible(x64):
    def shifted_gamma(theta, omega):
        return jnp.log(theta[0] - omega[0]) - theta[0]

    theta_hat = ji.estimator(ji.fit(shifted_gamma, [20.0], [0.0]))
    assert_allclose(theta_hat(jnp.array([10.0])), [11])


def test_parameters_reach_and_leave_their_bounds(x64):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 4)) + 2 * rng.normal(size=(40, 1))
    y = x @ [1, 0.1, 0.1, 0] + rng.normal(size=40)
    fit = ji.fit_cases(
        lambda t, c: -((c["y"] - c["x"] @ t["b"]) ** 2) / 2,
        {"b": np.ones(4)},
        {"x": x, "y": y},
        bounds={"b": (0, None)},
        boundary="hold",
    )

    def exact(w):
        return nnls(x * np.sqrt(w)[:, None], y * np.sqrt(w))[0]

    theta_hat, weights = ji.estimator(fit), bootstrap(40, 30) + 0.01
    direction = rng.normal(size=40)
    found, slopes = jax.vmap(lambda w: jax.jvp(theta_hat, (w,), (direction,)))(weights)
    expected, step = np.array([exact(w) for w in weights]), 1e-6 * direction
    changed = (expected > 0).astype(int) - (fit.theta["b"] > 1e-30)
    assert {-1, 1} <= set(changed.ravel())
    assert_allclose(found["b"], expected, atol=1e-9)
    differences = [(exact(w + step) - exact(w - step)) / 2e-6 for w in weights]
    assert_allclose(slopes["b"], differences, atol=1e-7)


def test_a_likelihood_that_is_infinite_on_the_bound_has_no_maximum(x64):
    def logpdf(theta, case):
        return norm.logpdf(case["y"], theta["mean"], theta["sd"])

    start, data = {"mean": 0.0, "sd": 1.0}, {"y": np.arange(5.0)}
    theta_hat = ji.estimator(ji.fit_cases(logpdf, start, data, bounds={"sd": (0, None)}))
    assert np.isnan(theta_hat(np.eye(5)[2])["sd"])


def mixture(theta, case):
    parts = norm.logpdf(case["y"] + 4 * (case["x"] > 0.3), theta["b"], theta["s"])
    return jnp.log(jnp.array([theta["p"], 1 - theta["p"]]) @ jnp.exp(parts))


def student(theta, case):
    return t.logpdf(
        case["y"], 1 / theta["p"], theta["b"][0] + theta["b"][1] * case["x"], theta["s"]
    )


def growth(theta, case):
    mean = theta["b"][0] + theta["b"][1] * jnp.exp(theta["p"] * case["x"])
    return norm.logpdf(case["y"] + 3 * jnp.exp(case["x"] / 2), mean, theta["s"])


@pytest.mark.slow
@pytest.mark.parametrize("logpdf", [mixture, student, growth])
def test_a_bootstrap_equals_fresh_fits(x64, logpdf):
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=60), "y": rng.standard_t(6, 60)}
    options = {"bounds": {"p": (0.02, 0.98), "s": (0, None)}, "boundary": "hold"}
    fit = ji.fit_cases(logpdf, {"b": [0.0, 3.0], "p": 0.5, "s": 1.0}, data, **options)
    weights = bootstrap(60, 10)
    found = jax.jit(jax.vmap(ji.estimator(fit)))(weights)
    for k, w in enumerate(weights):
        fresh = ji.fit_cases(logpdf, fit.theta, data, weights=w, **options).theta
        for key in ("b", "p", "s"):
            assert_allclose(found[key][k], fresh[key], atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*more than one summit")
def test_a_network_has_a_strict_maximum_under_each_bootstrap(x64):
    rng = np.random.default_rng(2)
    x = np.c_[np.ones(60), rng.normal(size=(60, 2))]
    y = np.cos(2 * x[:, 1]) + x[:, 2] + 0.2 * rng.normal(size=60)

    def loglik(theta, omega):
        outputs = jnp.tanh(x @ theta[:18].reshape(3, 6)) @ theta[18:]
        return -10 * omega @ (y - outputs) ** 2 - theta @ theta / 2

    weights = bootstrap(60, 20)
    found = jax.vmap(ji.estimator(ji.fit(loglik, rng.normal(size=24) / 2, np.ones(60))))(weights)
    assert_allclose(jax.vmap(jax.grad(loglik))(found, weights), 0, atol=1e-9)
    assert np.linalg.eigvalsh(jax.vmap(jax.hessian(loglik))(found, weights)).max() < 0


def test_a_likelihood_that_factorises_does_not_hang(x64):
    rng = np.random.default_rng(0)
    y, spread = rng.normal(size=20), np.cov(rng.normal(size=(20, 40)))

    def correlated(theta, omega):
        residuals = y - theta[0]
        return -residuals @ jnp.linalg.solve(spread + jnp.diag(omega), residuals) / 2

    def exact(omega):
        weights = np.linalg.solve(spread + np.diag(omega), np.ones(20))
        return weights @ y / weights.sum()

    theta_hat = ji.estimator(ji.fit(correlated, [0.0], np.ones(20)))
    points, step = rng.uniform(0.5, 2, (200, 20)), 1e-5 * np.eye(20)[3]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda w: theta_hat(w)[0])))(points)
    assert_allclose(values, list(map(exact, points)), rtol=1e-9)
    assert slopes[7, 3] == pytest.approx(
        (exact(points[7] + step) - exact(points[7] - step)) / 2e-5, rel=1e-6
    )


def test_cooks_curvature_away_from_the_null(x64):
    """Cook's eq. 20, from the surface of the displacement."""
    x, y = logistic_data()
    theta_hat, rng = ji.estimator(fit_logistic(x, y)), np.random.default_rng(0)
    omega, direction = rng.uniform(0.5, 1.5, 120), rng.normal(size=120)
    direction /= np.linalg.norm(direction)

    def displacement(beta, xp):
        return -2 * xp.sum(y * (x @ beta) - xp.logaddexp(0, x @ beta))

    surface = ji.surface(lambda w: displacement(theta_hat(w), jnp), omega)

    from tests.likelihoods import first_difference, second_difference

    def along(line):
        return lambda a: displacement(irls(x, y, omega + a * line)[0], np)

    slope = np.array([first_difference(along(axis)) for axis in np.eye(120)])
    metric = np.sqrt(1 + slope @ slope) * (1 + (slope @ direction) ** 2)
    assert surface.curvature(direction) == pytest.approx(
        second_difference(along(direction), 0.05) / metric, rel=1e-6
    )


@pytest.mark.usefixtures("x64")
class TestWeightedMean(chex.TestCase):
    y, weights = normal_data()[1], 1.0 + np.arange(40) % 3

    def theta_hat(self):
        fit = ji.fit_cases(lambda t, c: -((c["y"] - t["mean"]) ** 2), {"mean": 0.0}, {"y": self.y})
        return ji.estimator(fit)

    def assert_mean(self, found, weights):
        chex.assert_trees_all_close(
            found, {"mean": np.average(self.y, weights=weights)}, rtol=1e-10
        )

    @chex.variants(with_jit=True, without_jit=True)
    def test_it_gives_the_fits_pytree(self):
        theta_hat = self.variant(self.theta_hat())
        for weights in (self.weights, self.weights**2):
            self.assert_mean(theta_hat(weights), weights)

    def test_a_series_is_matched_by_label(self):
        self.assert_mean(self.theta_hat()(pd.Series(self.weights).sort_values()), self.weights)


def test_it_asks_for_x64():
    with jax.enable_x64(False), pytest.raises(ji.InputError, match="jax_enable_x64"):
        ji.estimator(fit_normal(*normal_data()))
