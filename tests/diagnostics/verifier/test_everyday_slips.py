"""Single precision, a right formula for another scheme, and a lost term."""

import functools
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxinfluence as ji
from tests.likelihoods import fit_normal

RNG, N = np.random.default_rng(3), 40
DATA = pd.DataFrame({"x": RNG.uniform(1, 3, N), "z": RNG.normal(size=N)})
DATA["y"] = 2 * np.exp(DATA.x / 2) + DATA.z + RNG.normal(size=N)
DATA["b"] = 1.0 * (RNG.random(N) < expit(DATA.x - 2))
X, Y, B = np.c_[np.ones(N), DATA.x, DATA.z], DATA.y.to_numpy(), DATA.b.to_numpy()
PRODUCT = "a term of the product rule, as if one factor were constant"
SHIFT = ji.schemes.shift("x")


@functools.cache
def fitted(name):
    return {
        "linear": lambda: ji.models.linear("y ~ x + z", DATA),
        "own": lambda: fit_normal(X, Y),
        "logit": lambda: ji.models.glm("b ~ x + z", DATA, "binomial"),
        "growth": lambda: ji.fit(
            lambda t, w: -w @ (Y - t[0] * jnp.exp(t[1] * X[:, 1])) ** 2 / 2, [2.0, 0.5], np.ones(N)
        ),
    }[name]()


def cause(fit, scheme=None, **claims):
    (check,) = ji.verify(fit, scheme, **claims).checks
    assert not check.ok
    return check.cause


def parts(theta):
    return Y - X @ theta["beta"], theta["sigma2"]


def for_weights(theta, constant=1):
    e, s = parts(theta)
    return np.vstack([X.T * e / s, (e**2 / s - constant) / (2 * s)])


def for_response(theta):
    e, s = parts(theta)
    return np.vstack([X.T / s, e / s**2])


def for_shift(theta, column=1, kept=1):
    e, s = parts(theta)
    own = np.outer(np.arange(4) == column, e / s)
    return kept * own - theta["beta"][column] * for_response(theta)


def cook(delta, fit):
    return delta.T @ np.linalg.solve(fit.hessian, delta)


def c_max(f):
    return 2 * np.abs(np.linalg.eigvalsh(f)).max()


def test_single_precision_is_named_in_every_quantity():
    fit = fitted("linear")
    delta, hessian = np.float32(for_weights(fit.theta)), np.float32(fit.hessian)
    f = delta.T @ np.linalg.solve(hessian, delta)
    e, s = np.float32(Y) - np.float32(X) @ np.float32(fit.theta["beta"]), fit.theta["sigma2"]
    for claims in [
        {"f_matrix": f},
        {"delta": np.float32(X).T * e / np.float32(s), "of": "beta"},
        {"hessian": hessian, "rtol": 1e-9},
        {"c_max": c_max(f), "rtol": 1e-9},
        {"l_max": np.linalg.eigh(f)[1][:, 0], "rtol": 1e-9},
        {"f_matrix": cook(np.float64(delta), fit)},
    ]:
        assert re.match("it is the truth (in|to) single precision.*float32", cause(fit, **claims))


def test_single_precision_hides_no_slip():
    fit = fitted("linear")
    f = cook(for_weights(fit.theta), fit)
    assert cause(fit, f_matrix=np.float32(-f)).startswith("everywhere: the sign is reversed")
    assert "constant factor of 1.0002" in cause(fit, f_matrix=np.float32(1.0002 * f))
    assert cause(fit, f_matrix=np.float32(f + 1e-3 * np.diag(Y))).startswith("no known slip")


SD = DATA.x.std()
SCHEMES = {
    "schemes.response(scale=1)": for_response,
    'schemes.shift("z")': functools.partial(for_shift, column=2),
    'schemes.shift("x", scale="sd")': lambda theta: SD * for_shift(theta),
    'schemes.proportional("x")': lambda theta: X[:, 1] * for_shift(theta),
}


@pytest.mark.parametrize("name", SCHEMES)
def test_another_scheme_is_named_in_every_quantity(name):
    fit = fitted("linear")
    delta = SCHEMES[name](fit.theta)
    for claims in [
        {"delta": SCHEMES[name]},
        {"f_matrix": cook(delta, fit)},
        {"c_max": c_max(cook(delta, fit))},
        {"slope": fit.cov[1] @ delta, "statistic": "x"},
    ]:
        assert cause(fit, **claims) == f"it is for {name}, not case weights"


def test_the_same_columns_on_another_scale():
    fit, both = fitted("linear"), ["x", "z"]
    each = [X[:, j] * for_shift(fit.theta, j) for j in (1, 2)]
    found = cause(fit, ji.schemes.shift(both), delta=np.stack(each, axis=2).reshape(4, -1))
    assert found.startswith('it is for schemes.proportional(["x", "z"]), not a shift')


@pytest.mark.slow
def test_another_scheme_for_a_series_and_a_second_derivative():
    series = ji.models.arima(ji.datasets.load("ar1_outliers").y, (1, 0, 0))
    found = cause(series, delta=ji.delta(series, ji.schemes.innovational_outliers()))
    assert found == "it is for schemes.innovational_outliers(), not additive outliers"
    second = 2 * (np.eye(N) - X @ np.linalg.pinv(X)) / N  # σ̂² = ‖(I − H)(y + ω)‖²/n
    found = cause(fitted("linear"), statistic="sigma2", second=second)
    assert found == "it is for schemes.response(scale=1), not case weights"


def test_a_lost_term_of_the_product_rule():
    fit, lost = fitted("linear"), functools.partial(for_shift, kept=0)
    assert cause(fit, SHIFT, delta=lost) == f"it lacks {PRODUCT}, in the row of beta[x]"
    fit = fitted("logit")
    mean = expit(X @ fit.theta["beta"])
    through_the_mean = -fit.params["beta[x]"] * X.T * mean * (1 - mean)
    whole = through_the_mean + np.outer([0, 1, 0], B - mean)
    other = whole - through_the_mean * [[0], [1], [0]]
    for delta, text in [
        (through_the_mean, ""),
        (-through_the_mean, "; every.*sign.*"),
    ]:
        assert re.fullmatch(
            rf"it lacks {PRODUCT}, in the row of beta\[x\]{text}", cause(fit, SHIFT, delta=delta)
        )
    assert re.fullmatch(r"it lacks .*term.* row of beta\[x\]", cause(fit, SHIFT, delta=other))
    f = cook(through_the_mean, fit)
    for claims in ({"f_matrix": f}, {"c_max": c_max(f)}):
        assert cause(fit, SHIFT, **claims) == f"its Δ lacks {PRODUCT}"


def test_gauss_and_newtons_hessian_lacks_the_residuals_terms():
    def hessian(theta):
        jacobian = np.exp(theta[1] * X[:, 1]) * np.array([np.ones(N), theta[0] * X[:, 1]])
        return -jacobian @ jacobian.T

    assert cause(fitted("growth"), hessian=hessian).startswith(f"it lacks {PRODUCT}, in entr")


def test_a_lost_additive_term():
    fit, lost = fitted("own"), functools.partial(for_weights, constant=0)
    in_the_row = "it lacks an additive term, in the row of sigma2"
    assert cause(fit, delta=lost) == cause(fit, score=lambda t: lost(t).sum(axis=1)) == in_the_row
    assert cause(fit, f_matrix=cook(lost(fit.theta), fit)) == "its Δ lacks an additive term"

    def hessian(theta):
        e, s = parts(theta)
        cross = X.T @ e[:, None] / s**2
        return -np.block([[X.T @ X / s, cross], [cross.T, e @ e / s**3]])

    assert cause(fit, hessian=hessian) == "it lacks an additive term, in entry (sigma2, sigma2)"


def test_a_term_that_is_only_wrong_is_not_called_lost():
    fit = fitted("linear")
    halved = functools.partial(for_shift, kept=0.3)
    assert cause(fit, SHIFT, delta=halved).startswith("no known slip")
    assert cause(fit, SHIFT, f_matrix=cook(halved(fit.theta), fit)).startswith("no known slip")
