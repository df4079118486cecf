"""The published answers for the classic masked data, and planted clusters."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from benchmarks.verdicts import named
from jaxinfluence.models import glm, linear
from tests.likelihoods import fit_normal, least_squares, normal_data, with_intercept

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "formula", "outliers", "allowed"),
    [
        ("hbk", "Y ~ .", range(1, 11), []),
        ("wood", "y ~ .", [4, 6, 8, 19], []),
        ("phones", "Calls ~ Year", range(15, 21), [14, 21]),
        ("stackloss", "loss ~ .", [], [1, 3, 4, 21]),
    ],
)
def test_classic_masked_data(outside, name, formula, outliers, allowed):
    result = ji.unmask(linear(formula, outside(f"{name}.csv")))
    assert set(outliers) <= set(result.outliers)
    assert set(result.suspects) == {*outliers, *allowed}


@pytest.fixture(scope="module")
def hills():
    data = ji.datasets.load("hills")
    return data, ji.unmask(linear("seconds ~ distance + climb", data))


def test_atkinsons_hill_races(hills):
    data, result = hills
    assert sorted(result.outliers) == [7, 18, 33]
    rest = data.drop([7, 18, 33])
    x = with_intercept(rest["distance"], rest["climb"])
    beta, sigma2 = least_squares(x, rest["seconds"].to_numpy())
    assert_allclose(result.params, [*beta, sigma2])
    # A case's cost, from the two residual sums of squares.
    back = data.drop([7, 33])
    larger = least_squares(with_intercept(back["distance"], back["climb"]), back["seconds"])[1]
    assert result.top(1).to_dict() == {
        18: pytest.approx(33 / 2 * np.log(larger / sigma2), rel=1e-3)
    }
    assert list(result.path["case"].tail(3)) == [33, 7, 18] and result.path.index[-1] == 35
    assert "outliers    3: 18, 7, 33" in repr(pickle.loads(pickle.dumps(result)))


def test_neither_the_seed_nor_the_order_of_rows_changes_the_search(hills):
    data, result = hills
    other = ji.unmask(
        linear("seconds ~ distance + climb", data.sample(frac=1, random_state=1)), seed=5
    )
    assert list(other.outliers) == list(result.outliers)
    assert_allclose(other.path["cost"], result.path["cost"], atol=1e-3)


@pytest.mark.parametrize("model", ["normal, leverage", "gamma", "written Poisson, no log y!"])
def test_two_fifths_in_a_cluster(model):
    found, planted = named("unmask", model, 60, 0.4, seed=1)
    assert found == planted


def test_a_large_problem_is_searched_through_a_sample():
    x, y = normal_data(n=5000)
    x[:500, 1], y[:500] = 9 + x[:500, 1] / 10, y[:500] / 10 - 30
    y[-1] += 12
    result = ji.unmask(linear("y ~ a + b", {"y": y, "a": x[:, 1], "b": x[:, 2]}))
    assert set(result.outliers) == {*range(500), 4999}
    assert_allclose(result.params[:3], least_squares(x[500:-1], y[500:-1])[0])


def test_a_weighted_sum_written_whole_needs_a_simulator_for_a_verdict():
    y = np.random.default_rng(0).normal(size=40) + 9 * (np.arange(40) < 12)

    def loglik(theta, omega, data):
        return omega @ jax.scipy.stats.norm.logpdf(data["y"], theta[0], jnp.exp(theta[1]))

    def simulate(key, theta, data):
        return {"y": theta[0] + jnp.exp(theta[1]) * jax.random.normal(key, (40,))}

    fit = ji.fit(loglik, [0, 0], np.ones(40), data={"y": y})
    plain = ji.unmask(fit)
    assert plain.outliers.empty and set(plain.suspects) == set(range(12))
    assert "response= or simulate=" in repr(plain) and plain.params.equals(fit.params)
    assert set(ji.unmask(fit, simulate=simulate).outliers) == set(range(12))


def test_ties_are_not_trimmed_into_a_zero_variance():
    y = np.repeat([2.0, 3.0, 4.0], [12, 42, 12])
    assert ji.unmask(linear("y ~ 1", {"y": y})).suspects.empty
    assert list(ji.unmask(linear("y ~ 1", {"y": np.r_[y, 30]})).outliers) == [66]


def test_the_cases_that_prevent_separation_are_no_outliers():
    x = np.linspace(-3, 3, 40)
    y = (x > 0) ^ np.isin(np.arange(40), [14, 25])
    assert ji.unmask(glm("y ~ x", {"x": x, "y": y}, "binomial")).outliers.empty


def test_weightless_rows_and_rare_levels():
    x, y = normal_data(n=60)
    frame = pd.DataFrame(
        {"a": x[:, 1], "g": np.minimum(np.arange(60) % 25, 2) + (np.arange(60) == 7)}
    )
    frame["y"] = x[:, 1] + 20 * frame["g"] + y - x @ least_squares(x, y)[0]
    frame.loc[[3, 4, 5], "y"] += 15
    result = ji.unmask(linear("y ~ a + C(g)", frame, weights=1.0 * (frame.index != 5)))
    assert set(result.outliers) == {3, 4}


def test_fits_that_cannot_be_searched():
    with pytest.raises(ji.InputError, match="sum over independent cases"):
        ji.unmask(ji.models.arima(normal_data()[1], (1, 0, 0)))
    with pytest.raises(ji.InputError, match="three more cases"):
        ji.unmask(fit_normal(*normal_data(n=6)))
