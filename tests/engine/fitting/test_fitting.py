import dataclasses
import pickle
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from tests.likelihoods import (
    POSITIVE_VARIANCE,
    fit_logistic,
    fit_normal,
    irls,
    least_squares,
    logistic_data,
    normal_data,
)

X, Y = normal_data()


def test_estimates_and_information_are_least_squares():
    fit, (beta, sigma2) = fit_normal(X, Y), least_squares(X, Y)
    assert_allclose(fit.params, [*beta, sigma2], rtol=1e-12)
    assert_allclose(fit.cov[:3, :3], sigma2 * np.linalg.inv(X.T @ X), rtol=1e-10)
    assert_allclose(fit.hessian @ fit.cov, -np.eye(4), atol=1e-10)
    assert fit.se["sigma2"] == pytest.approx(sigma2 * np.sqrt(2 / 40), rel=1e-10)
    assert fit.loglik == pytest.approx(-20 * (np.log(sigma2) + 1), rel=1e-13)


@pytest.mark.parametrize(
    "method", ["newton", "lbfgs", "newton-cg", optax.adam(0.05), optax.lbfgs()]
)
def test_every_method_ends_at_the_maximum(method):
    x, y = logistic_data()
    assert_allclose(fit_logistic(x, y, method=method).params, irls(x, y)[0], rtol=1e-10)


@pytest.mark.parametrize("bounds", [POSITIVE_VARIANCE, None])
@pytest.mark.parametrize("scale", [1e-8, 1e-3, 44.0, 1e9])
def test_poor_starts_converge_at_any_scale(scale, bounds):
    from tests.likelihoods import normal

    start = {"beta": np.zeros(3), "sigma2": 1.0}
    fit = ji.fit_cases(normal, start, {"x": X, "y": Y * scale}, bounds=bounds)
    beta, sigma2 = least_squares(X, Y * scale)
    assert_allclose(fit.params, [*beta, sigma2], rtol=1e-10)


def test_flat_order_and_names_are_as_written():
    Pair = namedtuple("Pair", "low high")
    start = {
        "z": 1,
        "beta": pd.Series([0, 0], ["one", "dose"]),
        "a": {"m": np.zeros((1, 2))},
        "t": Pair(0, 0),
    }
    targets = np.arange(7.0)

    def loglik(theta, omega):
        flat = jnp.hstack(
            [theta["z"], theta["beta"], theta["a"]["m"][0], theta["t"].low, theta["t"].high]
        )
        return -jnp.sum((flat - omega) ** 2)

    fit = ji.fit(loglik, start, targets)
    names = ["z", "beta[one]", "beta[dose]", "a[m][0,0]", "a[m][0,1]", "t[low]", "t[high]"]
    assert fit.params.to_dict() == pytest.approx(dict(zip(names, targets, strict=True)), abs=1e-12)
    assert list(fit.theta) == ["z", "beta", "a", "t"]
    assert ji.local_influence(fit, of=["dose", "a"]).of == tuple(names[2:5])
    assert list(fit_logistic(*logistic_data()).params.index) == ["theta[0]", "theta[1]", "theta[2]"]


def test_weights_and_a_prior_give_weighted_ridge():
    weights = np.geomspace(0.01, 100, 40)
    fit = ji.fit_cases(
        lambda beta, case: -((case["y"] - case["x"] @ beta) ** 2) / 2,
        [0, 0, 0],
        {"x": X, "y": Y, "w": weights},
        weights="w",
        log_prior=lambda beta: -7 * beta @ beta / 2,
    )
    information = (X.T * weights) @ X + 7 * np.eye(3)
    assert_allclose(fit.params, np.linalg.solve(information, X.T @ (weights * Y)), rtol=1e-12)
    assert_allclose(fit.hessian, -information, rtol=1e-12)


def test_pytree_omega_and_data():
    def loglik(mean, omega, data):
        return -jnp.sum(omega["w"] * (data[0] + omega["shift"] - mean[0]) ** 2) / (2 * data[1]["n"])

    fit = ji.fit(loglik, [0.0], {"w": np.ones(40), "shift": 0.0}, data=(Y, {"n": 4}))
    assert_allclose(ji.delta(fit)[0], [*(Y - Y.mean()) / 4, 10], rtol=1e-10)


def test_a_second_fit_compiles_nothing_and_sees_changed_captures(compilations):
    y, scale = Y.copy(), 1.25

    def loglik(theta, omega):
        return -jnp.sum(omega * (scale * y - theta[0]) ** 2)

    first = ji.fit(loglik, [0.0], np.ones(40))
    before = ji.delta(first)
    assert compilations
    compilations.clear()
    y += 1
    scale = 3.5
    second = ji.fit(loglik, [0.0], np.ones(40))
    assert_allclose(ji.delta(second)[0], 7 * (Y - Y.mean()), rtol=1e-10)
    assert compilations == []
    assert second.params.iloc[0] == pytest.approx(3.5 * (Y.mean() + 1))
    assert_allclose(ji.delta(first), before, rtol=0)


def test_a_jitted_likelihood_sees_changed_captures():
    y = Y.copy()
    loglik = jax.jit(lambda theta, omega: -jnp.sum(omega * (y - theta[0]) ** 2))
    ji.fit(loglik, [0.0], np.ones(40))
    y += 5
    assert ji.fit(loglik, [0.0], np.ones(40)).params.iloc[0] == pytest.approx(Y.mean() + 5)


def test_a_jitted_helper_sees_rebound_captures():
    y = Y
    squares = jax.jit(lambda mean: (y - mean) ** 2)
    first = ji.fit(lambda mean, omega: -omega @ squares(mean), 0.0, np.ones(40))
    y = 2 * Y
    second = ji.fit(lambda mean, omega: -omega @ squares(mean), 0.0, np.ones(40))
    assert_allclose([first.theta, second.theta], [Y.mean(), 2 * Y.mean()])
    assert_allclose(ji.delta(first)[0], 2 * (Y - Y.mean()))


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint])
def test_a_helper_that_is_an_object_sees_its_changed_attributes(wrap):
    class Squares:
        def __call__(self, mean):
            return (self.y - mean) ** 2

    squares = Squares()
    helper = wrap(squares)
    for squares.y in (Y, 2 * Y):
        fit = ji.fit(lambda mean, omega: -omega @ helper(mean), 0.0, np.ones(40))
        assert fit.theta == pytest.approx(squares.y.mean())


def test_strict_promotion_binds_only_the_users_code():
    with jax.numpy_dtype_promotion("strict"):
        fit = ji.fit_cases(lambda t, c: -((c["y"] - t) ** 2), 0.0, {"y": Y}, method="lbfgs")
    assert fit.theta == pytest.approx(Y.mean())


def test_a_shared_loop_body_sees_changed_captures(compilations):
    y = Y.copy()

    def step(state, now):
        return (state[0], state[1] - now[1] * (jnp.asarray(y)[now[0]] - state[0]) ** 2), None

    def loglik(mean, omega):
        return jax.lax.scan(step, (mean, 0.0), (jnp.arange(40), omega))[0][1]

    ji.fit(loglik, 0.0, np.ones(40))
    compilations.clear()
    y += 1
    assert ji.fit(loglik, 0.0, np.ones(40)).theta == pytest.approx(Y.mean() + 1)
    assert compilations == []


def test_the_fit_keeps_its_data_and_leaves_the_users_alone():
    x, y = X.copy(), Y.copy()
    fit = fit_normal(x, y)
    assert np.array_equal(x, X) and x.flags.writeable
    before = ji.local_influence(fit).individual
    x[:], y[:] = 0, 0
    assert np.array_equal(ji.local_influence(fit).individual, before)


def test_a_fit_is_immutable():
    fit = fit_normal(X, Y)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.theta["beta"][0] = 0
    params = fit.params
    params.iloc[0] = 99
    assert fit.params.iloc[0] != 99


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["0", "1"])
def test_results_are_float64_whatever_the_global_flag(run_python, flag):
    printed = run_python(
        """
        import sys
        import jax, jax.numpy as jnp, numpy as np
        import jaxinfluence as ji

        print(*(m in sys.modules for m in ("matplotlib", "formulaic", "statsmodels", "optax")))
        y = 1 + np.arange(5) * 1e-9
        loglik = lambda theta, omega: -jnp.sum(omega * (y - theta[0]) ** 2)
        own = jax.jit(jax.grad(loglik))
        own(jnp.zeros(1), jnp.ones(5))
        fit = ji.fit(loglik, [0.0], np.ones(5))
        print(abs(fit.theta[0] - (1 + 2e-9)) < 1e-15, fit.theta.dtype, jax.config.jax_enable_x64)
        print(own(jnp.zeros(1), jnp.ones(5)).dtype, jax.jit(lambda v: v * y)(jnp.ones(5)).dtype)
        """,
        JAX_ENABLE_X64=flag,
    )
    own = "float64" if flag == "1" else "float32"
    assert printed.split() == [*["False"] * 4, "True", "float64", str(flag == "1"), own, own]


def test_a_captured_float32_array_warns():
    y = Y.astype(np.float32)
    with pytest.warns(ji.InfluenceWarning, match="float32.*float64"):
        ji.fit(lambda theta, omega: -jnp.sum(omega * (y - theta[0]) ** 2), [0.0], np.ones(40))


def test_fits_and_results_pickle():
    fit = fit_normal(X, Y)
    copy = pickle.loads(pickle.dumps(fit))
    assert_allclose(ji.local_influence(copy).l_max, ji.local_influence(fit).l_max, rtol=0)
    for result in (
        ji.local_influence(fit),
        ji.deletion(fit),
        ji.second_order(fit, lambda theta, omega: theta["sigma2"], method="lanczos"),
        ji.influence_graph(fit, np.ones(40), steps=[0.1]),
        ji.verify(fit, c_max=1.0),
        ji.drop_to_flip(fit, "beta[1]"),
    ):
        pd.testing.assert_frame_equal(
            pickle.loads(pickle.dumps(result)).to_frame(), result.to_frame()
        )


def test_threads_fit_at_once():
    problems = [normal_data(seed, n=33) for seed in range(8)]
    with ThreadPoolExecutor(2) as pool:
        fits = list(pool.map(lambda data: fit_normal(*data), problems))
    expected = [dict(zip(["beta", "sigma2"], least_squares(*d), strict=True)) for d in problems]
    chex.assert_trees_all_close([fit.theta for fit in fits], expected, rtol=1e-11)


@pytest.mark.slow
def test_five_hundred_fits_do_not_grow_memory(run_python):
    printed = run_python(
        """
        from benchmarks.measure import peak_memory
        import jax.numpy as jnp, numpy as np
        import jaxinfluence as ji

        for i in range(500):
            y, scale = np.random.default_rng(i).normal(size=20_000), 1.1 + i
            loglik = lambda theta, omega: -jnp.sum(omega * (y - theta[0]) ** 2) / scale
            ji.fit(loglik, [0.0], np.ones(20_000))
            if i in (50, 499):
                print(peak_memory())
        """
    )
    early, late = map(float, printed.split())
    assert late < 1.1 * early
