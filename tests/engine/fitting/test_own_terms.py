"""A logpdf must be its own case's log-density, or the likelihood is counted n times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, logsumexp
from jax.scipy.stats import norm, poisson
from numpy.testing import assert_allclose

import jaxinfluence as ji

N = 20
RNG = np.random.default_rng(1)
X, NOISE = RNG.normal(size=(2, N))
Y, COUNT, ROW = X + NOISE, 1.0 * RNG.poisson(3, N), np.arange(N)
DATA = {"x": X, "y": Y, "count": COUNT, "row": ROW, "mask": np.eye(N)}


def terms(t):
    return norm.logpdf(Y, t[0] + t[1] * X)


COUNTED_OFTEN = {
    "no column": lambda t, c: terms(t).sum(),
    "a summary": lambda t, c: norm.logpdf(Y.mean(), t[0]) - t[1] ** 2,
    "only a constant": lambda t, c: terms(t).sum() - gammaln(c["count"] + 1),
    "a column that cancels": lambda t, c: norm.logpdf(c["y"] - c["y"].mean(), t[0]) - t[1] ** 2,
    "a captured response": lambda t, c: norm.logpdf(Y, t[0] + t[1] * c["x"]).sum(),
    "a captured covariate": lambda t, c: norm.logpdf(c["y"], t[0] + t[1] * X).mean(),
    "captured counts": lambda t, c: poisson.logpmf(COUNT, jnp.exp(t[0] + t[1] * c["x"])).sum(),
    "a sum of squares": lambda t, c: (
        -N * t[1] - (r := Y - t[0] * c["x"]) @ r / (2 * jnp.exp(2 * t[1]))
    ),
    "a choice": lambda t, c: jnp.where(c["x"] > 0, terms(t).sum(), terms(2 * t).sum()),
    "a weight": lambda t, c: c["count"] * terms(t).sum(),
    "a helper": jax.jit(lambda t, c: norm.logpdf(Y, t[0] + t[1] * c["x"]).sum()),
}


@pytest.mark.parametrize("name", COUNTED_OFTEN)
def test_a_likelihood_that_is_counted_for_each_case(name):
    with pytest.warns(ji.InfluenceWarning, match="counted once for each case") as told:
        ji.fit_cases(COUNTED_OFTEN[name], [0, 0], DATA)
    assert len(told) == 1


def test_a_latent_model_that_captures_its_response():
    def logpdf(t, u, case):
        return norm.logpdf(Y, t * case["x"] + u[0]).sum()

    with pytest.warns(ji.InfluenceWarning, match="captured array of all 20 cases"):
        ji.fit_latent(logpdf, 0.0, DATA, groups=ROW // 4)


PICKED = {
    "an index": lambda t, c: terms(t)[c["row"]],
    "a comparison": lambda t, c: jnp.where(c["row"] == ROW, terms(t), 0.0).sum(),
    "one_hot": lambda t, c: jax.nn.one_hot(c["row"].astype(int), N) @ terms(t),
    "a write": lambda t, c: jnp.zeros(N).at[c["row"]].set(1.0) @ terms(t),
    "a row of a matrix": lambda t, c: jnp.asarray(np.eye(N))[c["row"]] @ terms(t),
    "a mask": lambda t, c: c["mask"] @ terms(t),
}


@pytest.mark.parametrize("name", PICKED)
def test_a_case_may_pick_its_term(name):
    assert_allclose(ji.fit_cases(PICKED[name], [0, 0], DATA).theta, np.polyfit(X, Y, 1)[::-1])


NODES = (ROW + 0.5) / N
SOUND = {
    "a risk set": lambda t, c: t * c["x"] - logsumexp(t * X, b=c["y"] <= Y),
    "a smoother": lambda t, c: -((c["y"] - jnp.exp(-((X - c["x"]) ** 2)) @ (t * X)) ** 2),
    "a shared penalty": lambda t, c: norm.logpdf(c["y"], t) - jnp.mean((t * X) ** 2),
    "n nodes": lambda t, c: t * c["count"] - jnp.mean(jnp.exp(t * c["count"] * NODES)) * 9,
    "a mixture of n": lambda t, c: logsumexp(norm.logpdf(c["y"], t + X)),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_case_may_read_all_the_data_beside_its_own(name):
    assert ji.fit_cases(SOUND[name], 0.0, DATA).se.item() > 0


def test_cases_may_be_alike():
    fit = ji.fit_cases(
        lambda t, c: norm.logpdf(c["y"], t), 0.0, {"y": np.ones(9)}, log_prior=norm.logpdf
    )
    assert fit.theta == pytest.approx(0.9)
