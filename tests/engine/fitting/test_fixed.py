"""`fixed=`, against the same model written without those parameters."""

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.arima.model import ARIMA

import jaxinfluence as ji
from jaxinfluence.models import glm, linear
from tests.likelihoods import fit_logistic, fit_normal, logistic_data, normal_data

TREES = ji.datasets.load("trees").assign(year=lambda t: t["height"] + 1e4)


def assert_same(fit, plain, of):
    names = list(plain.params.index)
    assert_allclose(fit.to_frame().loc[names], plain.to_frame(), rtol=1e-6)
    assert fit.se.drop(names).isna().all() and set(fit.held) == set(fit.se.drop(names).index)
    for interest in (None, of):
        ours, theirs = (ji.local_influence(one, of=interest) for one in (fit, plain))
        assert_allclose(ours.individual, theirs.individual, rtol=1e-6, atol=1e-20)
        ours, theirs = (ji.deletion(one, of=interest) for one in (fit, plain))
        assert_allclose(ours.to_frame().astype(float), theirs.to_frame().astype(float), 1e-5, 1e-14)
        assert_allclose(ours.change[list(fit.held)], 0, atol=1e-9)
    ours, theirs = (ji.second_order(one, of) for one in (fit, plain))
    assert ours.c_max == pytest.approx(theirs.c_max, rel=1e-6)


def test_a_user_written_likelihood():
    x, y = normal_data()
    plain = fit_normal(x[:, :2], y - 0.5 * x[:, 2])
    assert_same(fit_normal(x, y, fixed={"beta[2]": 0.5}), plain, "beta[1]")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "fixed", "plain"),
    [
        ("volume ~ diameter + year", {"diameter": 4}, "I(volume - 4 * diameter) ~ year"),
        ("boxcox(volume) ~ year + diameter", {"diameter": 0}, "boxcox(volume) ~ year"),
        ("boxcox(volume) ~ year", {"lambda": 0.5}, "boxcox(volume, 0.5) ~ year"),
    ],
)
def test_a_formula_in_other_coordinates(formula, fixed, plain):
    assert_same(linear(formula, TREES, fixed=fixed), linear(plain, TREES), "beta[year]")


@pytest.mark.parametrize(
    "method", ["lbfgs", "newton-cg", optax.adam(0.1)], ids=["lbfgs", "cg", "adam"]
)
def test_every_method(method):
    x, y = logistic_data()
    fit, plain = fit_logistic(x, y, fixed={"theta[2]": 0}, method=method), fit_logistic(x[:, :2], y)
    assert_allclose(fit.theta, [*plain.theta, 0], rtol=1e-7)
    assert ji.local_influence(fit).c_max == pytest.approx(ji.local_influence(plain).c_max)


def test_the_reduced_model_in_one_line():
    x, y = logistic_data()
    full = fit_logistic(x, y)
    ours = ji.partial_influence(full, fit_logistic(x, y, fixed={"theta[2]": 0}))
    assert ours.of == ("theta[2]",)
    assert ours.c_max == pytest.approx(ji.partial_influence(full, fit_logistic(x[:, :2], y)).c_max)
    nothing = fit_logistic(x, y, fixed={"theta": 0})
    assert nothing.loglik == pytest.approx(-120 * np.log(2))
    assert ji.partial_influence(full, nothing).c_max == pytest.approx(
        ji.local_influence(full).c_max
    )
    exact = ji.deletion(full, against=nothing, sets=[0]).partial[0]
    assert exact == pytest.approx(2 * (full.loglik - fit_logistic(x[1:], y[1:]).loglik + np.log(2)))


def test_a_subset_autoregression():
    y = ji.datasets.load("series_a").iloc[:, -1].to_numpy()
    fit = ji.models.arima(y, (3, 0, 0), fixed={"ar[1]": 0.1})
    theirs = ARIMA(y, order=(3, 0, 0), enforce_stationarity=True)
    ours = fit.params[["mean", "ar[0]", "ar[1]", "ar[2]", "sigma2"]].to_numpy()
    assert fit.params["ar[1]"] == 0.1 and fit.loglik == pytest.approx(theirs.loglike(ours))
    assert_allclose(np.delete(theirs.score(ours), 2), 0, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linear("volume ~ height", TREES, fixed={"girth": 0}), "No parameter is named"),
        (lambda: linear("volume ~ height", TREES, fixed={"sigma2": -1}), "outside its bounds"),
        (lambda: linear("volume ~ height", TREES, fixed={"beta": [1, 2, 3]}), "one finite number"),
        (lambda: linear("volume ~ height", TREES, fixed=["height"]), "must be a dict"),
        (lambda: linear("boxcox(volume) ~ height", TREES, fixed={"height": 1}), "Fix `lambda` too"),
        (lambda: glm("volume ~ height", TREES, "gamma", boundary="clip"), "one of error, hold"),
        (
            lambda: ji.regression.classical(linear("volume ~ height", TREES, fixed={"height": 1})),
            "every coefficient estimated",
        ),
    ],
)
def test_slips_are_named(call, message):
    with pytest.raises(ji.InputError, match=message):
        call()
