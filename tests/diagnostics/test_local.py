import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxinfluence as ji
from tests.likelihoods import (
    POSITIVE_VARIANCE,
    fit_logistic,
    fit_normal,
    irls,
    least_squares,
    logistic_data,
    logistic_loglik,
    normal_data,
    second_difference,
    with_intercept,
)

seeded = settings(max_examples=10, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**31)


def fit_variances(x, y, labels=None):
    def loglik(theta, omega):
        variance = theta["sigma2"] / omega
        return -jnp.sum(jnp.log(variance) + (y - x @ theta["beta"]) ** 2 / variance) / 2

    start = {"beta": np.zeros(x.shape[1]), "sigma2": 1.0}
    return ji.fit(loglik, start, np.ones(len(y)), labels=labels, bounds=POSITIVE_VARIANCE)


def test_geese():
    geese = ji.datasets.load("geese")
    fit = fit_variances(with_intercept(geese.obs1), geese.photo.to_numpy(), geese.index)
    local = ji.local_influence(fit, of="beta")
    assert local.c_max == pytest.approx(14.369961, abs=5e-7)
    assert local.top(3).round(4).to_dict() == {29: 0.8234, 28: -0.4767, 41: -0.2716}
    assert list(local.top(3).index) == [29, 28, 41]
    assert ji.local_influence(fit).c_max == pytest.approx(14.529573, abs=5e-7)


def test_the_mean_of_any_sample_has_curvature_two():
    y = np.random.default_rng(1).exponential(size=17)
    assert ji.local_influence(fit_variances(np.ones((17, 1)), y), of="beta").c_max == pytest.approx(
        2, rel=1e-12
    )


def test_rat(outside):
    rat = outside("rat.csv")

    def logpdf(theta, case):
        mean = theta["beta"] @ jnp.array([1, case["BodyWt"], case["LiverWt"], case["Dose"]])
        return jax.scipy.stats.norm.logpdf(case["y"], mean, jnp.sqrt(theta["sigma2"]))

    fit = ji.fit_cases(logpdf, {"beta": np.zeros(4), "sigma2": 1}, rat, bounds=POSITIVE_VARIANCE)
    assert ji.local_influence(fit, of="beta").c_max == pytest.approx(3.578346, abs=5e-7)
    for scale, c_max in {0.01: 2.802745, 0.02: 9.446165, 0.04: 36.025542, 0.03: 20.520755}.items():
        local = ji.local_influence(fit, ji.schemes.shift(["BodyWt", "Dose"], [1, scale]), of="beta")
        assert local.c_max == pytest.approx(c_max, abs=5e-7)
    assert local.top(1).index[0] == (3, "Dose")


def test_acetylene(outside):
    def logpdf(theta, case):
        v = jnp.array([1, case["temperature"], case["ratio"], case["contact_time"]])
        mean = theta["beta"] @ jnp.outer(v, v)[np.triu_indices(4)]
        return -(jnp.log(theta["sigma2"]) + (case["conversion"] - mean) ** 2 / theta["sigma2"]) / 2

    fit = ji.fit_cases(
        logpdf,
        {"beta": np.zeros(10), "sigma2": 1},
        outside("acetylene.csv"),
        bounds=POSITIVE_VARIANCE,
    )
    local = ji.local_influence(fit, ji.schemes.shift("ratio"), of="beta")
    assert (round(local.c_max, 4), local.top(1).round(4).to_dict()) == (17.0057, {13: 0.9887})


def test_finney(outside):
    finney = outside("finney.csv")
    x = with_intercept(np.log(finney.volume), np.log(finney.rate))
    local = ji.local_influence(
        fit_logistic(x, finney.response.to_numpy(), labels=finney.index), of="theta[1]"
    )
    assert local.c_max == pytest.approx(3.214595, abs=5e-7)
    assert list(local.top(2).index) == [4, 18]


def test_leukemia():
    data = ji.datasets.load("leukemia").assign(x=lambda frame: np.log10(frame.wbc))

    def logpdf(beta, case):
        eta = beta[0] + beta[1] * case["x"]
        return -eta - case["weeks"] * jnp.exp(-eta)

    fit = ji.fit_cases(logpdf, [0, 0], data)
    local = ji.local_influence(fit, ji.schemes.shift("x"))
    assert_allclose(fit.theta, [8.47821, -1.10945], atol=5e-6)
    assert (round(local.c_max, 6), local.top(1).round(4).to_dict()) == (16.994591, {17: 0.9026})


def test_curvature_is_the_second_derivative_of_real_refits():
    x, y = logistic_data()
    direction = np.random.default_rng(2).normal(size=len(y))
    direction /= np.linalg.norm(direction)
    expected = second_difference(
        lambda a: -2 * logistic_loglik(x, y, irls(x, y, 1 + a * direction)[0]), 0.05
    )
    assert ji.local_influence(fit_logistic(x, y)).curvature(3 * direction) == pytest.approx(
        expected, rel=1e-6
    )


def test_dependent_cases():
    y = ji.datasets.load("ar1_outliers").y.to_numpy()[:20]
    apart = np.abs(np.subtract.outer(np.arange(20), np.arange(20)))

    def loglik(rho, omega, xp=jnp):
        correlation, z = xp.exp(xp.log(rho[0]) * apart), y + omega
        return -(xp.linalg.slogdet(correlation)[1] + z @ xp.linalg.solve(correlation, z)) / 2

    local = ji.local_influence(ji.fit(loglik, [0.5], np.zeros(20), bounds={"theta": (0, 1)}))

    def displacement(a):
        found = minimize_scalar(lambda r: -loglik([r], a * local.l_max, np), (0.1, 0.2), tol=1e-12)
        return -2 * loglik([found.x], 0, np)

    assert local.c_max == pytest.approx(second_difference(displacement, 0.05), rel=1e-4)


def test_every_attribute_against_the_dense_matrix():
    x, y = normal_data()
    beta, sigma2 = least_squares(x, y)
    residuals = y - x @ beta
    matrix = np.outer(residuals, residuals) * (x @ np.linalg.pinv(x)) / sigma2
    fit = fit_normal(x, y)
    local = ji.local_influence(fit, of="beta")
    assert_allclose(ji.delta(fit)[:3], x.T * residuals / sigma2, rtol=1e-10)
    assert_allclose(local.curvatures, 2 * np.linalg.eigvalsh(matrix)[::-1][:3], rtol=1e-10)
    assert_allclose(2 * matrix @ local.directions, local.directions * local.curvatures, atol=1e-12)
    assert np.all(local.directions.max(axis=0) == np.abs(local.directions).max(axis=0))
    assert_allclose(local.conformal, np.diag(matrix) / np.linalg.norm(matrix), rtol=1e-10)
    assert list(local.flagged) == list(np.flatnonzero(np.diag(matrix) > 2 * np.diag(matrix).mean()))
    assert local.unique


def test_a_tie_is_reported():
    local = ji.local_influence(fit_normal(*normal_data()), ji.schemes.shift("y"), of="beta")
    assert not local.unique and "not unique" in repr(local)
    with pytest.warns(ji.InfluenceWarning, match="leaders are arbitrary"):
        local.top()


@seeded
@given(seeds)
def test_invariance_to_order_units_and_parameterisation(seed):
    rng, (x, y) = np.random.default_rng(seed), normal_data(seed)
    local = ji.local_influence(fit_normal(x, y))
    order, units = rng.permutation(40), 10.0 ** rng.uniform(-6, 9, 3)

    def in_logs(theta, case):
        return (
            -theta[3] - ((case["y"] - case["x"] @ theta[:3]) * jnp.exp(-theta[3])) ** 2 / 2 + 2.5e7
        )

    other = ji.local_influence(
        ji.fit_cases(in_logs, np.zeros(4), {"x": (x * units)[order], "y": y[order]})
    )
    assert_allclose(other.curvatures, local.curvatures, rtol=1e-8)
    assert_allclose(other.individual, local.individual[order], rtol=1e-8)
    assert local.individual.sum() == pytest.approx(local.curvatures.sum(), rel=1e-10)
    assert local.curvature(rng.normal(size=40)) <= local.c_max


@seeded
@given(seeds)
def test_weight_two_is_a_repeat_and_weight_zero_a_deletion(seed):
    x, y = normal_data(seed)
    weights = np.r_[2, 0, np.ones(38)]
    rows = np.r_[0, 0, 2:40]
    y[1] = np.inf
    weighted, plain = fit_normal(x, y, weights=weights), fit_normal(x[rows], y[rows])
    assert_allclose(weighted.params, plain.params, rtol=1e-10)
    individual = ji.local_influence(weighted).individual
    assert individual[1] == 0
    assert_allclose(individual[2:], ji.local_influence(plain).individual[2:], rtol=1e-8)


def test_a_year_and_its_square():
    _, y = normal_data()
    year = np.arange(1981.0, 2021.0)
    raw, centred = (fit_normal(with_intercept(t, t**2), y) for t in (year, year - 2000))
    assert_allclose(
        ji.local_influence(raw).curvatures, ji.local_influence(centred).curvatures, rtol=1e-8
    )


@pytest.mark.slow
def test_a_million_weights_stay_under_three_gigabytes(run_python):
    printed = run_python(
        """
        from benchmarks.measure import peak_memory
        import jax.numpy as jnp, numpy as np
        import jaxinfluence as ji
        from tests.likelihoods import logistic_data

        x, y = logistic_data(n=10**6, p=20)
        loglik = lambda beta, omega: omega @ (y * (x @ beta) - jnp.logaddexp(0, x @ beta))
        fit = ji.fit(loglik, np.zeros(20), np.ones(10**6))
        print(ji.local_influence(fit).individual.sum())
        print(peak_memory())
        """
    )
    total, peak = map(float, printed.split())
    assert total == pytest.approx(2 * 20, rel=0.02)  # the information equality
    assert peak < 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: ji.local_influence(fit, of="gamma"), r"No parameter.*beta\[0\]"),
        (lambda fit: ji.local_influence(fit, of=0), "by name"),
        (lambda fit: ji.local_influence(fit, "beta"), "of="),
        (lambda fit: ji.local_influence(fit, ji.schemes.case_weights), "Call it"),
        (lambda fit: ji.local_influence(fit.params), "must be a Fit"),
        (lambda fit: ji.local_influence(fit).curvature(np.zeros(40)), "zero"),
        (lambda fit: ji.local_influence(fit).curvature(np.ones(3)), "40"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ji.InputError, match=message):
        call(fit_normal(*normal_data()))


def test_the_least_and_the_average_curvature_round_the_circle():
    def fit(size, *rows):
        slopes = np.array(rows)
        return ji.fit(lambda t, w: t @ slopes @ w - t @ t / 2, np.zeros(size), np.zeros(2))

    angles = np.linspace(0, np.pi, 20_000, endpoint=False)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    full, reduced = fit(2, [1.0, 0.0], [0.0, 3.0]), fit(1, [2.0, 1.0])
    both, one = circle**2 @ [1, 9], (circle @ [2, 1]) ** 2
    for local, form in [
        (ji.local_influence(full), both),
        (ji.local_influence(reduced), one),
        (ji.partial_influence(full, reduced), both - one),
    ]:
        around = 2 * np.abs(form)
        assert local.c_mean == pytest.approx(around.mean(), rel=1e-7)
        assert local.c_min == pytest.approx(around.min(), abs=2e-3)
