"""Likelihoods that have no strict interior maximum, or that cannot be used at all."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.stats import skewnorm

import jaxinfluence as ji
from tests.likelihoods import fit_logistic, fit_normal, logistic_data, normal_data, with_intercept

X, Y = normal_data()
ONES = np.ones(40)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["complete", "quasi"])
def test_separation(kind, seed):
    x, y = logistic_data(seed)
    if kind == "complete":
        y = (x[:, 1] + x[:, 2] > 0.3) * 1.0
    else:
        x[:, 2] = np.arange(len(y)) < 7
        y[:7] = 1
    with pytest.raises(ji.ConvergenceError, match=r"theta\[2\].*separat"):
        fit_logistic(x, y)


@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_aliased_parameters_are_named(scale):
    x = np.column_stack([X, scale * X[:, 1]])
    with pytest.raises(ji.IdentifiabilityError, match=r"determine beta\[1\], beta\[3\], which"):
        fit_normal(x, Y)


def test_an_unused_parameter_is_named():
    with pytest.raises(ji.IdentifiabilityError, match="determine spare,"):
        ji.fit(lambda t, w: -jnp.sum(w * (Y - t["mean"]) ** 2), {"mean": 0, "spare": 1}, ONES)


def test_a_ridge_that_is_curved():
    with pytest.raises(ji.IdentifiabilityError, match="a, b"):
        ji.fit(lambda t, w: -jnp.sum(w * (Y - t["a"] * t["b"]) ** 2), {"a": 1, "b": 2}, ONES)


@pytest.mark.parametrize(
    "method", ["newton", "lbfgs", optax.adam(0.1)], ids=["newton", "lbfgs", "adam"]
)
def test_every_method_blames_the_level_with_only_zeros(method):
    level = np.repeat(np.arange(5), 4)
    data = {"level": level, "y": np.random.default_rng(0).poisson(20, 20) * (level != 2)}

    def logpdf(theta, case):
        return case["y"] * theta[case["level"]] - jnp.exp(theta[case["level"]])

    with pytest.raises(ji.ConvergenceError, match=r"as theta\[2\] run"):
        ji.fit_cases(logpdf, np.zeros(5), data, method=method)


def test_the_separating_column_is_among_those_blamed():
    x = with_intercept(np.random.default_rng(0).normal(size=(1000, 3)))
    with pytest.raises(ji.ConvergenceError, match=r"theta\[1\]"):
        fit_logistic(x, 1.0 * (x[:, 1] > 0))


def test_a_start_at_a_saddle_is_left():
    fit = ji.fit(lambda t, w: -((t[0] ** 2 - w[0]) ** 2) - t[1] ** 2, [0.0, 0.0], [4.0])
    assert_allclose(np.abs(fit.theta), [2, 0], atol=1e-12)


def test_a_start_at_a_flat_inflection_is_left():
    y, normal = skewnorm.rvs(3, size=200, random_state=1), jax.scipy.stats.norm

    def logpdf(t, case):
        return normal.logpdf(case["y"], t[1], t[2]) + normal.logcdf(
            t[0] * (case["y"] - t[1]) / t[2]
        )

    fit = ji.fit_cases(logpdf, [0, y.mean(), y.std()], {"y": y})
    assert_allclose(fit.theta, skewnorm.fit(y), rtol=1e-3)


def test_a_likelihood_that_is_straight_between_kinks():
    with pytest.raises(ji.ConvergenceError, match="kink"):
        ji.fit_cases(lambda t, c: -jnp.abs(c["y"] - t), 100.0, {"y": Y})


def test_a_start_at_the_maximum_with_a_value_of_zero():
    mean = np.exp(X @ [1.0, 0.2, -0.3])
    counts = mean + (Y - X @ np.linalg.lstsq(X, Y)[0]) / 10
    fit = ji.fit(
        lambda t, w: jnp.sum(w * (counts * (X @ t) - mean * jnp.expm1(X @ t))), np.zeros(3), ONES
    )
    assert_allclose(fit.theta, 0, atol=1e-13)


@pytest.mark.parametrize(
    "rise", [lambda b: b, lambda b: b**2, jnp.exp, lambda b: -jnp.exp(-b), jnp.arcsinh]
)
def test_an_unbounded_likelihood_names_the_parameter(rise):
    with pytest.raises(ji.ConvergenceError, match="runaway"):
        ji.fit(
            lambda t, w: rise(t["runaway"]) - (t["tame"] - w[0]) ** 2,
            {"tame": 0, "runaway": 0.5},
            [1.0],
        )


@pytest.mark.parametrize("bounds", [{"tau2": (0, None)}, None])
def test_a_variance_whose_maximum_is_zero(bounds):
    def loglik(theta, omega):
        variance = 9 + jnp.sqrt(theta["tau2"]) ** 2
        return -jnp.sum(omega * (jnp.log(variance) + (Y - theta["mean"]) ** 2 / variance))

    with pytest.raises(ji.ConvergenceError, match=r"tau2.*boundary"):
        ji.fit(loglik, {"mean": 0, "tau2": 1}, ONES, bounds=bounds)


def test_a_perfect_fit():
    x = with_intercept(np.arange(40.0), np.arange(40.0) % 7)
    with pytest.raises(ji.InfluenceError, match="perfect"):
        fit_normal(x, x @ [0.3, 1.7, -2.1])


@pytest.mark.parametrize("peak", [lambda r: -jnp.abs(r), lambda r: -(r**4)])
def test_a_maximum_with_no_curvature_gives_none(peak):
    with pytest.raises((ji.ConvergenceError, ji.IdentifiabilityError), match="centre"):
        ji.fit(lambda t, w: peak(t["centre"] - w[0]), {"centre": 0.3}, [1.0])


def _looping(theta, omega):
    return jax.lax.while_loop(lambda v: v < 5, lambda v: v + 1, theta[0]) * omega.sum()


def _branching(theta, omega):
    return jnp.sum(omega) * (theta[0] if theta[0] > 0 else -theta[0])


@pytest.mark.parametrize(
    ("loglik", "message"),
    [
        (lambda t, w: -np.sum(w * np.exp(t[0])), "NumPy.*jax.numpy"),
        (lambda t, w: -math.exp(t[0]) * w.sum(), "jax.numpy"),
        (_branching, "`if`.*jnp.where"),
        (lambda t, w: -w * (Y - t[0]) ** 2, r"scalar.*\(40,\).*Sum"),
        (lambda t, w: -jnp.sum((Y - t[0]) ** 2), "ignores omega"),
        (lambda t, w: jnp.sum(w), "ignores theta"),
        (lambda t, w: None, "one number"),
        (lambda t, w: jnp.sum(w * jnp.log(t[0] - 1)), "not finite at the start"),
        (
            lambda t, w: jax.scipy.special.betainc(t[0] + 1, 2.0, 0.3) * w.sum(),
            "betainc.*beta_logcdf.*t_logcdf",
        ),
        (lambda t, w: jax.scipy.special.gammainc(t[0] + 1, 0.3) * w.sum(), "gammainc.*gamma_logsf"),
        (_looping, "while_loop.*custom_root.*fit_latent"),
        (lambda t, w, data: 0.0, "data"),
    ],
)
def test_unusable_likelihoods_say_why(loglik, message):
    with pytest.raises(ji.InputError, match=message):
        ji.fit(loglik, [0.0], ONES)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": {"sigma": (0, None)}}, "No parameter is named 'sigma'"),
        ({"bounds": {"theta": (1, 0)}}, "low < high"),
        ({"bounds": {"theta": (1, 2)}}, "within the bounds"),
        ({"labels": ["a"]}, "labels has 1 entries"),
        ({"method": "bfgs"}, "one of auto"),
    ],
)
def test_bad_arguments(keywords, message):
    with pytest.raises(ji.InputError, match=message):
        ji.fit(lambda t, w: -jnp.sum(w * (Y - t[0]) ** 2), [0.0], ONES, **keywords)


def test_the_dense_limit_is_refused_at_once():
    with pytest.raises(ji.InputError, match=r"limit.*auto"):
        ji.fit(lambda t, w: -t @ t * w[0], np.zeros(10_001), [1.0], method="newton")


@pytest.mark.slow
@pytest.mark.parametrize("size", [lambda r: r, jnp.exp], ids=["plain", "log"])
def test_a_plateau_made_of_rounding_is_no_maximum(size):
    """Underdispersed counts send a negative binomial's size to infinity."""

    def logpdf(theta, case):
        r, mean, gammaln = size(theta["r"]), theta["mean"], jax.scipy.special.gammaln
        return (
            gammaln(case["k"] + r)
            - gammaln(r)
            + r * jnp.log(r / (r + mean))
            + case["k"] * jnp.log(mean / (r + mean))
        )

    for seed in range(25):
        counts = np.random.default_rng(seed).binomial(6, 0.5, 30)
        assert counts.var() < counts.mean()
        with pytest.raises(ji.ConvergenceError, match=r"\br\b"):
            ji.fit_cases(
                logpdf,
                {"mean": 1, "r": 1},
                {"k": counts},
                bounds={"mean": (0, None), "r": (0, None)},
            )
