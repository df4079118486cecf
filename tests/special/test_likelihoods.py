"""Likelihoods built on the special functions, against the same models fitted by SciPy."""

import jax.numpy as jnp
import jax.scipy.stats as jstats
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from scipy.spatial import distance

import jaxinfluence as ji

N = 60
RNG = np.random.default_rng(3)
X = RNG.normal(size=N)
LATENT = 1 + X + RNG.standard_t(3, N)
TIME = RNG.gamma(2.0, np.exp(0.5 * X))
SITES = RNG.random((N, 2))
DISTANCE = distance.squareform(distance.pdist(SITES))
FIELD = np.linalg.cholesky((1 + DISTANCE / 0.1) * np.exp(-DISTANCE / 0.1)) @ RNG.normal(size=N)


def censored_t():
    def logpdf(theta, case):
        z, df = (case["y"] - theta[0] - theta[1] * case["x"]) / jnp.exp(theta[2]), jnp.exp(theta[3])
        seen = jstats.t.logpdf(z, df) - theta[2]
        return jnp.where(case["y"] > 0, seen, ji.special.t_logcdf(z, df))

    def loglik(theta, omega):
        law = (np.exp(theta[3]), theta[0] + theta[1] * X, np.exp(theta[2]))
        return omega @ np.where(LATENT > 0, stats.t.logpdf(LATENT, *law), stats.t.logcdf(0, *law))

    return ji.fit_cases(logpdf, [0, 0, 0, 1], {"x": X, "y": np.maximum(LATENT, 0)}), loglik


def censored_gamma():
    def logpdf(theta, case):
        log_scale, shape = theta[0] + theta[1] * case["x"], jnp.exp(theta[2])
        z = case["y"] / jnp.exp(log_scale)
        seen = jstats.gamma.logpdf(z, shape) - log_scale
        return jnp.where(case["y"] < 3, seen, ji.special.gamma_logsf(z, shape))

    def loglik(theta, omega):
        law = (np.exp(theta[2]), 0, np.exp(theta[0] + theta[1] * X))
        return omega @ np.where(
            TIME < 3, stats.gamma.logpdf(TIME, *law), stats.gamma.logsf(3, *law)
        )

    return ji.fit_cases(logpdf, [0, 0, 0], {"x": X, "y": np.minimum(TIME, 3)}), loglik


def matern():
    """ωᵢ scales site i's correlations, so at 0 its term is free of θ."""

    def build(xp, log_k, log_gamma):
        def loglik(theta, omega):
            nu, u = xp.exp(theta[0]), np.where(DISTANCE > 0, DISTANCE, 1) / xp.exp(theta[1])
            corr = 2 * xp.exp(nu * xp.log(u / 2) + log_k(nu, u) - log_gamma(nu))
            cov = xp.outer(omega, omega) * xp.where(DISTANCE > 0, corr, 0) + 1.05 * xp.eye(N)
            return -(xp.linalg.slogdet(cov)[1] + FIELD @ xp.linalg.solve(cov, FIELD)) / 2

        return loglik

    fit = ji.fit(
        build(jnp, ji.special.log_bessel_k, gammaln), [0, -2], np.ones(N), omega_is_weight=True
    )

    def log_k(nu, u):
        return distance.squareform(np.log(special.kv(nu, distance.squareform(u, checks=False))))

    return fit, build(np, log_k, special.gammaln)


def maximise(loglik, omega, start):
    """BFGS, and then the root of a five-point score, since its answer is differenced twice."""

    def score(theta):
        def slope(h):
            return (loglik(theta + h, omega) - loglik(theta - h, omega)) / 2e-3

        return [(8 * slope(h) - slope(2 * h)) / 6 for h in 1e-3 * np.eye(len(theta))]

    near = optimize.minimize(lambda theta: -loglik(theta, omega), start).x
    return optimize.root(score, near, tol=1e-11).x


@pytest.mark.slow
@pytest.mark.parametrize("model", [censored_t, censored_gamma, matern])
def test_diagnostics_match_scipy_refits(model):
    (fit, loglik), ones, step = model(), np.ones(N), 1e-3
    best = maximise(loglik, ones, fit.params.to_numpy().round())
    assert_allclose(fit.params, best, atol=1e-7)
    assert_allclose(fit.loglik, loglik(best, ones), rtol=1e-11)

    def refits(direction):
        return [maximise(loglik, ones + a * direction, best) for a in (-step, step)]

    local = ji.local_influence(fit)
    displacements = [2 * (fit.loglik - loglik(theta, ones)) for theta in refits(local.l_max)]
    assert_allclose(local.c_max, sum(displacements) / step**2, rtol=1e-3)

    surface = ji.second_order(fit, fit.params.index[-1])
    down, up = (theta[-1] for theta in refits(surface.l_max))
    metric = (1 + ((up - down) / (2 * step)) ** 2) * np.sqrt(1 + surface.max_slope**2)
    assert_allclose(surface.c_max, (up - 2 * best[-1] + down) / step**2 / metric, rtol=1e-3)

    deleted = ji.deletion(fit, sets=[[0], [1], [2]]).params
    expected = [maximise(loglik, ones - np.eye(N)[i], best) for i in range(3)]
    assert_allclose(deleted, expected, atol=1e-6)
