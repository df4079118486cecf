"""Probabilities that sum to 1 are named as the cause, however the likelihood keeps their sum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji

COUNTS = np.array([20, 12, 8])
Y = np.repeat(np.arange(3), COUNTS)
START = [0.3, 0.3, 0.4]


def fit_with(probabilities, start=START, y=Y, **options):
    def logpdf(theta, case):
        return jnp.log(probabilities(theta["p"])[case["y"]])

    return ji.fit_cases(logpdf, {"p": start}, {"y": y}, **options)


def _rest_if_possible(p):
    return jnp.where(p.sum() <= 1, jnp.append(p, 1 - p.sum()), 0.0)


@pytest.mark.parametrize(
    ("probabilities", "options", "evidence"),
    [
        (lambda p: p / p.sum(), {"start": [1, 1, 1]}, "their ratios"),
        (jax.nn.softmax, {"start": [0, 0, 0]}, "their differences"),
        (lambda p: p, {"bounds": {"p": (0, 1)}}, "nothing keeps"),
        (_rest_if_possible, {"start": [0.3, 0.3], "y": Y % 2}, "stopped where"),
        (
            lambda p: p,
            {"log_prior": lambda t: jax.scipy.stats.dirichlet.logpdf(t["p"], np.full(3, 2.0))},
            "stopped where",
        ),
    ],
)
def test_the_cause_is_named_with_its_cure(probabilities, options, evidence):
    with pytest.raises(ji.InfluenceError, match=f"{evidence}.*softmax") as caught:
        fit_with(probabilities, **options)
    assert "kink" not in str(caught.value)
    assert caught.value.cause != "kink"


def test_the_cures_give_the_observed_shares():
    fit = fit_with(lambda z: jax.nn.softmax(jnp.append(0.0, z)), [0, 0])
    assert_allclose(fit.theta["p"], np.log(COUNTS[1:] / COUNTS[0]))
    held = fit_with(lambda p: p / p.sum(), fixed={"p[0]": 0.5})
    assert_allclose(held.theta["p"], COUNTS / 40)


def test_the_rows_of_a_transition_matrix():
    states = np.random.default_rng(0).integers(2, size=60)

    def logpdf(theta, case):
        return jax.nn.log_softmax(theta["moves"])[case["from"], case["to"]]

    with pytest.raises(ji.IdentifiabilityError, match=r"reads moves\[0,0\], moves\[0,1\] only"):
        ji.fit_cases(logpdf, {"moves": np.zeros((2, 2))}, {"from": states[:-1], "to": states[1:]})


def test_aliased_parameters_are_no_simplex():
    with pytest.raises(ji.IdentifiabilityError) as caught:
        ji.fit_cases(lambda b, c: -((c["y"] - b.sum()) ** 2), [0, 0], {"y": Y})
    assert "softmax" not in str(caught.value)


def test_the_edge_of_a_domain_is_no_kink():
    with pytest.raises(ji.ConvergenceError, match="boundary") as caught:
        ji.fit(lambda t, w: jnp.where(t < 2, w[0] * t - t**2 / 10, -jnp.inf), 1.0, [1.0])
    assert caught.value.cause == "stalled"
