"""Likelihoods with more than one maximum, against a grid and against lme4 from several starts."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import bisect, minimize
from scipy.special import log_expit, logsumexp
from scipy.stats import norm

import jaxinfluence as ji
from jaxinfluence.engine.refitting import Removal, Tier
from tests.models.multilevel.conftest import FROM_R

UNEQUAL = np.repeat(np.arange(8), [20, 20, 3, 2, 2, 1, 1, 1])
RATIOS = np.r_[0, np.geomspace(1e-3, 1e4, 4000)]


def design(seed, g=UNEQUAL):
    """x has different effects within and between groups, and little variation within."""
    rng = np.random.default_rng(seed)
    between, u = rng.normal(size=(2, g.max() + 1))[:, g]
    x = between + rng.choice([0.03, 0.3, 1]) * rng.normal(size=len(g))
    noise = rng.choice([0.01, 0.4, 1]) * rng.normal(size=len(g))
    y = x - rng.choice([0, 1, 2.2]) * between + rng.choice([0.15, 0.75]) * u + noise
    return pd.DataFrame({"g": g, "x": x, "y": y})


def on_grid(data, reml=False):
    """The profile likelihood of sd/σ, by generalized least squares: its top, and its peaks."""
    columns, sizes = data[["x", "y"]].assign(one=1.0)[["one", "x", "y"]], data.groupby("g").size()
    means = columns.groupby(data.g).mean()
    within = (columns - means.loc[data.g].to_numpy()).to_numpy()
    inflation = 1 + RATIOS[:, None] ** 2 * sizes.to_numpy()
    sums = within.T @ within + np.einsum(
        "rg,ga,gb->rab", sizes.to_numpy() / inflation, means, means
    )
    volume, count = np.linalg.slogdet(sums[:, :2, :2])[1], len(data) - 2 * reml
    variance = np.exp(np.linalg.slogdet(sums)[1] - volume) / count
    deviance = (
        np.log(inflation).sum(1) + count * np.log(2 * np.pi * np.e * variance) + reml * volume
    )
    rising = np.r_[True, np.diff(deviance) < 0]
    best = np.argmin(deviance)
    return -deviance[best] / 2, RATIOS[best], np.count_nonzero(rising[:-1] & ~rising[1:])


def assert_at_ratio(params, ratio):
    found = params["sd[Intercept]"] / params["sigma2"] ** 0.5
    assert_allclose(found, ratio, rtol=3e-3, atol=1e-3)  # the grid's spacing


@pytest.mark.parametrize(
    ("reml", "seeds"),
    [(False, (2, 6, 14, 16, 18, 20)), pytest.param(True, range(20, 28), marks=pytest.mark.slow)],
)
def test_fits_and_deletions_reach_the_top_of_a_grid(reml, seeds):
    several = 0
    for seed in seeds:
        fit = ji.models.mixed("y ~ x", data := design(seed), "g", reml=reml)
        top, ratio, peaks = on_grid(data, reml)
        assert_allclose(fit.loglik, top, atol=1e-4)
        several += peaks > 1
        for group, params in ji.deletion(fit).params.iterrows():
            _, ratio, peaks = on_grid(data[data.g != group], reml)
            assert_at_ratio(params, ratio)
            several += peaks > 1
    assert several >= 5


def balanced(groups, gap):
    """Two maxima, whose heights depend on the gap between x's two effects."""
    g, rng = np.repeat(np.arange(groups), 5), np.random.default_rng(0)
    between = rng.normal(size=groups)[g]
    x = between + 0.3 * rng.normal(size=len(g))
    y = x - gap * between + 0.2 * rng.normal(size=groups)[g] + 0.4 * rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "y": y})


@pytest.mark.slow
@pytest.mark.parametrize("level", ["case", "row"])
def test_a_small_deletion_can_tip_two_maxima_that_nearly_tie(level):
    gap = bisect(lambda gap: on_grid(balanced(12, gap))[1] - 1.3, 1, 3, xtol=1e-2)
    fit = ji.models.mixed("y ~ x", data := balanced(12, gap), "g")
    result, ratios = ji.deletion(fit, level=level, of="x"), []
    for label, params in result.params.iterrows():
        ratios.append(on_grid(data[(data.g if level == "case" else data.index) != label])[1])
        assert_at_ratio(params, ratios[-1])
    assert min(ratios) < 1 and max(ratios) > 2
    # The displacement is a profile, so it too is the higher of two maxima.
    for i in (np.argmin(ratios), np.argmax(ratios)):
        held = ji.models.mixed("y ~ x", data, "g", fixed={"x": result.params["beta[x]"].iloc[i]})
        assert_allclose(result.displacement[i], 2 * (fit.loglik - held.loglik), atol=1e-7)


@pytest.mark.slow
def test_a_far_lower_maximum_leaves_deletion_to_the_polynomial(monkeypatch):
    monkeypatch.setattr("jaxinfluence.engine.refitting.expansion.WORTH_COMPILING", 0)
    data = balanced(400, 1.5)
    fit, (top, _, peaks) = ji.models.mixed("y ~ x", data, "g"), on_grid(data)
    assert peaks == 2 and fit.loglik == pytest.approx(top, abs=2e-3)
    assert np.mean(ji.deletion(fit)._tiers == Tier.POLYNOMIAL) > 0.95


def test_a_start_at_the_lower_maximum_changes_nothing():
    data = next(d for d in map(design, range(99)) if on_grid(d)[2] > 1 and on_grid(d)[1] > 3)
    pooled = ji.models.linear("y ~ x", data).params
    fit = ji.models.mixed("y ~ x", data, "g", start={**pooled, "sd": 0.01}, boundary="error")
    assert_at_ratio(fit.params, on_grid(data)[1])


def test_a_users_own_covariance_is_scanned():
    def logpdf(theta, u, row):
        residual = row["y"] - theta["a"] - theta["b"] * row["x"] - u[0]
        return -(residual**2) / theta["sigma2"] / 2 - jnp.log(2 * np.pi * theta["sigma2"]) / 2

    data = next(d for d in map(design, range(99)) if on_grid(d)[2] > 1 and on_grid(d)[1] > 3)
    slope, intercept = np.polyfit(data.x, data.y, 1)
    start = {"a": intercept, "b": slope, "sd": 0.05, "sigma2": 1.0}
    fit = ji.fit_latent(logpdf, start, data, "g", covariance="sd", bounds={"sigma2": (0, None)})
    assert_allclose(fit.loglik, on_grid(data)[0], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["slopes", "poisson", "binomial"])
def test_slopes_and_counts_reach_the_best_of_lme4s_starts(kind):
    options = {
        "slopes": {"random": "x"},
        "poisson": {"family": "poisson"},
        "binomial": {"family": "binomial", "trials": 25},
    }[kind]
    g = np.repeat(np.arange(8), [14, 12, 7, 5, 4, 3, 3, 2])
    for one in pd.read_csv(FROM_R / "maxima.csv").query("kind == @kind").itertuples():
        x, y, logliks = (np.array(text.split(), float) for text in (one.x, one.y, one.logliks))
        fit = ji.models.mixed("y ~ x", {"g": g, "x": x, "y": y}, "g", **options)
        solution, found = fit._solution, [fit.loglik]
        refits = Removal(solution).refits(np.arange(8)[:, None])
        found += list(fit.loglik + refits.values)
        # lme4 can stop short of a singular maximum, so ours may be higher.
        assert np.all(found > logliks - 1e-4) and np.median(found - logliks) < 1e-4


def by_integration(successes, sizes):
    """The intercept and sd of a logistic model with a random intercept, by the trapezoid rule."""
    u = np.linspace(-9, 9, 30_001)
    patterns, counts = np.unique(np.c_[successes, sizes - successes], axis=0, return_counts=True)

    def loglik(point):
        eta = np.exp(point[1]) * (point[0] + u)
        terms = patterns @ np.stack([log_expit(eta), log_expit(-eta)]) + norm.logpdf(u)
        return counts @ logsumexp(terms, axis=1, b=u[1] - u[0])

    point = minimize(lambda point: -loglik(point), [0, 1], method="Nelder-Mead", tol=1e-9).x
    return np.exp(point[1]) * np.array([point[0], 1]), lambda a, sd: loglik([a / sd, np.log(sd)])


@pytest.mark.slow
def test_a_refit_that_moves_far_gets_a_finer_quadrature():
    successes = np.array([2] * 10 + [0] * 12 + [5] * 9)
    g = np.repeat(np.arange(31), 5)
    data = {"g": g, "y": 1.0 * (np.arange(155) % 5 < successes[g])}
    fit = ji.models.mixed("y ~ 1", data, "g", family="binomial")
    with pytest.warns(ji.InfluenceWarning, match="1 of 2 refits did not converge"):
        result = ji.deletion(fit, sets=[list(range(7)), list(range(10))])
    expected = by_integration(successes[7:], 5)[0]
    assert_allclose(result.params.iloc[0], expected, rtol=5e-3)
    estimate, loglik = by_integration(successes, 5)
    drop = 2 * (loglik(*estimate) - loglik(*result.params.iloc[0]))
    assert_allclose(result.displacement[0], drop, atol=0.02)
    assert not result.converged[1]  # with no group of both outcomes, there is no maximum
