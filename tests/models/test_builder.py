"""A user's likelihood with a response, against the ready-made model that it copies."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from tests.likelihoods import fit_normal, normal_data

X, Y = normal_data(n=400)


def mean(theta, data):
    return data["x"] @ theta["beta"]


def sd(theta, data):
    return jnp.sqrt(theta["sigma2"])


def simulate(key, theta, data):
    return mean(theta, data) + sd(theta, data) * jax.random.normal(key, data["y"].shape)


@pytest.fixture(scope="module")
def plain():
    return fit_normal(X, Y)


@pytest.fixture(scope="module")
def built(plain):
    return ji.models.build(plain, "line", response="y", mean=mean, sd=sd, simulate=simulate)


def test_it_agrees_with_the_ready_made_model(built):
    ready = ji.models.linear("y ~ a + b", {"y": Y, "a": X[:, 1], "b": X[:, 2]})
    assert_allclose(built.fitted(), X @ np.linalg.lstsq(X, Y)[0])
    ours, theirs = (ji.local_influence(fit, ji.schemes.response()) for fit in (built, ready))
    assert_allclose(ours.individual, theirs.individual)
    assert "Fit of a line" in repr(built)


def test_draws_follow_the_model_and_the_seed(built):
    z = (built.simulate(1) - built.fitted()) / built.theta["sigma2"] ** 0.5
    assert abs(z.mean()) < 0.2 and abs(z.std() - 1) < 0.15
    assert built.simulate(1).equals(pickle.loads(pickle.dumps(built)).simulate(1))
    assert not built.simulate(1).equals(built.simulate(2))
    assert ji.envelope(built, draws=10).c_max_draws.std() > 0


def test_the_first_fit_is_untouched(plain, built):
    with pytest.raises(ji.InputError, match="no fitted means"):
        plain.fitted()


def test_captured_values_are_kept(plain):
    shift = np.zeros(400)
    model = ji.models.build(plain, "line", response="y", mean=lambda t, d: mean(t, d) + shift)
    shift += 1
    assert_allclose(model.fitted(), X @ plain.theta["beta"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": "z"}, "name of a column"),
        ({"response": "x"}, "one number for each"),
        ({"mean": lambda theta, data: theta["beta"]}, "one number a case"),
        ({"simulate": lambda key, theta, data: data}, "a new 'y'"),
        ({"simulate": lambda theta, data: data}, "simulate failed"),
        ({"schemes": ji.schemes.response()}, "list of schemes"),
    ],
)
def test_slips_are_named(plain, options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.models.build(plain, "line", **{"response": "y"} | options)
