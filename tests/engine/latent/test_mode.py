"""The inner mode: its derivatives against real refits, hard integrands, and failures."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import t as student
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import jaxinfluence as ji
from jaxinfluence.engine.latent import refinement

RNG = np.random.default_rng(5)
GROUP = RNG.permutation(np.repeat(np.arange(150), np.r_[30, RNG.integers(1, 4, 149)]))
EFFECT = RNG.normal(size=150)[GROUP]
SD = {"sd": (0, None)}


def test_curvatures_match_refits_over_many_chunks_of_unequal_groups(monkeypatch):
    monkeypatch.setattr(refinement, "_LEAST_CHUNK", 1)
    monkeypatch.setattr(refinement, "_CHUNK_SHARE", 2**30)

    def logpdf(theta, u, row):
        eta = theta["mean"] + theta["sd"] * u[0]
        return row["y"] * eta - jnp.exp(eta)

    def refit(y):
        return ji.fit_latent(logpdf, {"mean": 0, "sd": 1}, {"y": y}, GROUP, points=1, bounds=SD)

    y = np.random.default_rng(0).poisson(np.exp(EFFECT))
    fit, step = refit(y), 0.02
    packing = fit._solution.likelihood.terms.program.packing
    assert len(packing.rows) > 1 and packing.owners is not None

    surface = ji.second_order(fit, "sd", ji.schemes.shift("y"))
    low, high = (refit(y + a * surface.l_max).params["sd"] for a in (-step, step))
    slope, bend = (high - low) / (2 * step), (high - 2 * surface.value + low) / step**2
    assert_allclose(surface.slope @ surface.l_max, slope, rtol=1e-3)
    assert_allclose(surface.c_max, bend / np.hypot(1, surface.max_slope) / (1 + slope**2), 1e-3)

    local = ji.local_influence(fit, ji.schemes.shift("y"))
    moves = [refit(y + a * local.l_max).params - fit.params for a in (-step, step)]
    assert_allclose(local.c_max, sum(-m @ fit.hessian @ m for m in moves) / step**2, rtol=1e-3)


@pytest.mark.slow
def test_heavy_tails_match_a_fine_grid():
    """Discordant pairs have two modes, and a coarse rule jumps where the search changes sides."""

    def logpdf(theta, u, row):
        return student.logpdf(row["y"], 2.0, theta["mean"] + theta["sd"] * u[0], theta["scale"])

    rng, pair = np.random.default_rng(4), np.arange(200) // 2
    y = 1 + 8 * rng.normal(size=100)[pair] + rng.standard_t(2, 200)
    start, positive = {"mean": 0, "sd": 1, "scale": 1}, SD | {"scale": (0, None)}
    fit = ji.fit_latent(logpdf, start, {"y": y}, pair, bounds=positive)
    u = np.linspace(-8, 8, 1601)

    def by_grid(mean, sd, scale):
        rows = stats.t.logpdf(y[:, None], 2, mean + sd * u, scale)
        return logsumexp(rows[::2] + rows[1::2] + stats.norm.logpdf(u), 1, u[1] - u[0]).sum()

    # A fit that gives no warning is promised to 0.1 in L, and to 0.01 standard errors.
    assert abs(fit.loglik - by_grid(*fit.params)) < 0.1
    for move in 0.01 * np.diag(fit.se):
        assert abs(by_grid(*fit.params + move) - by_grid(*fit.params - move)) / 0.02 < 0.01


def test_a_group_with_no_mode_is_named():
    def logpdf(theta, u, row):
        return -((row["y"] - theta - u[0]) ** 2) + row["growth"] * u[0] ** 2

    data = {"y": [0, 1, 2, 3.0], "growth": [0, 0, 5, 0.0]}
    with pytest.raises(ji.ConvergenceError, match=r"no mode .* in group c\."):
        ji.fit_latent(logpdf, 0.0, data, ["a", "b", "c", "d"])


def test_a_second_mode_is_named():
    def logpdf(theta, u, row):
        return (
            -50 * (row["y"] - theta - u[0] ** 2 * row["square"] - u[0] * (1 - row["square"])) ** 2
        )

    data = {"y": [0, -1, 4, 1.0], "square": [0, 0, 1, 0.0]}
    with pytest.warns(ji.InfluenceWarning, match=r"second mode.*groups: c\."):
        ji.fit_latent(logpdf, 0.0, data, ["a", "b", "c", "d"], points=1)
