"""Maxima on a bound, against a profile search in SciPy and real refits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from statsmodels.tsa.arima.model import ARIMA

import jaxinfluence as ji
from tests.likelihoods import first_difference, fit_normal, second_difference, with_intercept

RNG = np.random.default_rng(3)
V = RNG.uniform(0.05, 0.3, 24)
CALM = 0.4 + 0.8 * np.sqrt(V) * RNG.normal(size=24)
WILD = np.r_[CALM[:-1], 2.6]
# One model in three forms: the slope at the bound is finite, zero by symmetry, or undefined.
SPREADS = {"variance": lambda s: s, "sd": lambda s: s**2, "root": lambda s: jnp.sqrt(s) ** 2}


def meta(y, form="variance", **options):
    def logpdf(theta, case):
        total = case["v"] + SPREADS[form](theta["spread"])
        return -(jnp.log(total) + (case["y"] - theta["mu"]) ** 2 / total) / 2

    start, bounds = {"mu": 0.0, "spread": 0.5}, {"spread": (0, None)}
    return ji.fit_cases(logpdf, start, {"y": y, "v": V}, bounds=bounds, **options)


def constrained(y, weights=1.0):
    """μ and τ², from the profile score."""

    def mean(tau2):
        return np.average(y, weights=weights / (V + tau2))

    def score(tau2):
        return np.sum(weights * ((y - mean(tau2)) ** 2 - V - tau2) / (V + tau2) ** 2)

    tau2 = brentq(score, 0, 10, xtol=1e-15) if score(0) > 0 else 0.0
    return mean(tau2), tau2


def loglik(y, mu, tau2):
    return -np.sum(np.log(V + tau2) + (y - mu) ** 2 / (V + tau2)) / 2


def on_the_edge():
    """Data whose maximum is on the bound, but only just."""
    return next(
        y
        for y in (0.4 + (CALM - 0.4) * k for k in np.arange(2, 0.5, -0.01))
        if constrained(y)[1] == 0
    )


@pytest.mark.parametrize("form", SPREADS)
def test_a_bound_is_an_error_unless_it_is_held(form):
    with pytest.raises(ji.ConvergenceError, match='boundary="hold"') as caught:
        meta(CALM, form)
    assert (caught.value.cause, caught.value.parameters) == ("boundary", ("spread",))
    fit = meta(CALM, form, boundary="hold")
    assert fit.held == ("spread",) and fit.theta["spread"] == 0
    assert_allclose(fit.se, [np.sum(1 / V) ** -0.5, np.nan])
    scores = (CALM - constrained(CALM)[0]) / V
    assert_allclose(ji.local_influence(fit).individual, 2 * scores**2 / np.sum(1 / V), rtol=1e-7)
    assert_allclose(ji.delta(fit), [scores, 0 * V], rtol=1e-7)
    assert ji.verify(fit, delta=[scores, V], hessian=[[-np.sum(1 / V), 1], [1, 1]]).ok
    assert not ji.verify(fit, delta=[2 * scores, V]).ok
    with pytest.raises(ji.InputError, match="held constant"):
        ji.local_influence(fit, of="spread")
    with pytest.raises(ji.InputError, match="held constant"):
        ji.second_order(fit, "spread")


@pytest.mark.parametrize("form", SPREADS)
@pytest.mark.parametrize("y", [WILD, on_the_edge()], ids=["reached", "freed"])
def test_each_deletion_is_the_constrained_maximum(y, form):
    expected = np.array([constrained(y, 1 - row) for row in np.eye(24)])
    assert 0 < np.count_nonzero(expected[:, 1]) < 24
    fit = meta(y, form, boundary="hold")
    result = ji.deletion(fit)
    assert result.converged.all() and list(result.at_bound) == list(expected[:, 1] == 0)
    assert_allclose(result.params["mu"], expected[:, 0], rtol=1e-8)
    assert_allclose(SPREADS[form](result.params["spread"].to_numpy()), expected[:, 1], rtol=1e-5)
    top = loglik(y, *constrained(y))
    assert_allclose(result.displacement, [2 * (top - loglik(y, *e)) for e in expected], atol=1e-8)
    grid = np.linspace(0, 0.5, 5001)
    profiled = [2 * (top - max(loglik(y, mu, t) for t in grid)) for mu in expected[-3:, 0]]
    assert_allclose(ji.deletion(fit, of="mu").displacement[-3:], profiled, atol=1e-5)


def test_other_refits_end_on_the_bound_too():
    fit = meta(WILD)
    graph = ji.influence_graph(fit, -np.eye(24)[-1], steps=[0.1, 0.99])
    assert list(graph.at_bound) == [False, True]
    assert_allclose(graph.params.iloc[1], constrained(WILD, np.r_[np.ones(23), 0.01]))

    def simulate(key, theta, data):
        noise = jnp.sqrt(data["v"] + theta["spread"]) * jax.random.normal(key, (24,))
        return {"y": theta["mu"] + noise}

    assert len(ji.envelope(fit, simulate=simulate, draws=40).c_max_draws) == 40
    assert "no maximum" not in repr(ji.report(fit))


def test_derivatives_hold_the_bound(x64):
    fit, line = meta(CALM, boundary="hold"), np.sin(np.arange(24.0))
    surface = ji.second_order(fit, "mu")

    def mean(a):
        return constrained(CALM, 1 + a * line)[0]

    assert surface.slope @ line == pytest.approx(first_difference(mean))
    theta_hat = ji.estimator(fit)
    bent = jax.hessian(lambda a: theta_hat(1 + a * line)["mu"])(0.0)
    assert bent == pytest.approx(second_difference(mean), rel=1e-6)
    freeing = np.where((CALM - 0.4) ** 2 > V, 1.0, 0.01)
    mu, variance = constrained(CALM, freeing)[:2]
    assert variance > 0 and theta_hat(freeing)["mu"] == pytest.approx(mu)


def test_a_bound_where_the_likelihood_is_infinite_is_still_a_failure():
    x = with_intercept(np.arange(12.0))
    with pytest.raises(ji.ConvergenceError, match="not finite on that bound"):
        fit_normal(x, x @ [0.3, 1.7], boundary="hold")


def test_upper_bounds_and_several_at_once():
    fit = ji.fit(
        lambda t, w: -jnp.sum((t - w) ** 2) - (t[0] - t[2]) ** 2,
        [0.5, 0.5, 0.5],
        [3.0, -1.0, 0.4],
        bounds={"theta": (0, 1)},
        boundary="hold",
    )
    assert list(fit.theta[:2]) == [1, 0] and fit.theta[2] == pytest.approx(0.7)
    assert fit.held == ("theta[0]", "theta[1]")


def test_a_moving_average_root_on_the_circle():
    y = np.diff(np.random.default_rng(1).normal(size=61))
    fit = ji.models.arima(y, (0, 0, 1), mean=False, boundary="hold")
    assert fit.held == ("ma[0]",) and fit.params["ma[0]"] == -1
    theirs = ARIMA(y, order=(0, 0, 1), trend="n", enforce_invertibility=False)
    assert fit.loglik == pytest.approx(theirs.loglike(fit.params.to_numpy()))
