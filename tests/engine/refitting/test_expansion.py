"""Deletion by the Taylor polynomial, against closed forms and NumPy's refits.

Each `max_work` allows passes over the data for a small share of the deletions only.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxinfluence as ji
from jaxinfluence.engine import devices
from tests.likelihoods import fit_logistic, fit_normal, irls, logistic_data, normal_data

N = 40_000
LINEAR = 0.02 * N * N
X, Y = logistic_data(n=N, p=3)


def assert_exact(found, expected, se):
    assert np.max(np.abs(np.asarray(found) - expected) / np.asarray(se)) < 2e-10


def some(deleted):
    """The largest, some just below them, and a few ordinary ones."""
    return np.argsort(-deleted.displacement)[[0, 9, 40, 300, len(deleted.labels) // 2]]


def normal_changes(x, y):
    """Each case's change in β and σ² under least squares, and the full σ²."""
    q, r = np.linalg.qr(x)
    residuals, n = y - q @ (q.T @ y), len(y)
    scaled = residuals / (1 - np.sum(q**2, axis=1))
    sigma2 = np.mean(residuals**2)
    beta = -np.linalg.solve(r, q.T).T * scaled[:, None]
    return np.column_stack([beta, (sigma2 - residuals * scaled) / (n - 1)]), sigma2


def less_log1p(u):
    """u − log(1 + u), without cancellation."""
    return np.where(abs(u) < 1e-3, u**2 / 2 - u**3 / 3 + u**4 / 4 - u**5 / 5, u - np.log1p(u))


@pytest.mark.parametrize("design", ["plain", "rare level", "long tails"])
def test_every_case_of_a_regression(design):
    x, y = normal_data(n=N)
    if design == "rare level":
        x[:, 2] = np.arange(N) < 12
    elif design == "long tails":
        x[:, 2] = np.exp(1.5 * x[:, 2])
    y = x @ [1.0, 2.0, 0.5] + np.random.default_rng(1).standard_t(6, N)
    fit, (changes, sigma2) = fit_normal(x, y), normal_changes(x, y)
    deleted = ji.deletion(fit, max_work=LINEAR)
    assert_exact(deleted.change, changes, fit.se)
    left = sigma2 + changes[:, 3]
    moved = np.sum(changes[:, :3] @ (x.T @ x) * changes[:, :3], axis=1)
    drops = moved / left + N * less_log1p(-changes[:, 3] / left)
    assert_allclose(deleted.displacement, drops, rtol=1e-7, atol=1e-14)
    profiled = ji.deletion(fit, of="beta[1]", max_work=LINEAR).displacement
    spread = sigma2 * np.linalg.inv(x.T @ x)[1, 1]
    assert_allclose(profiled, N * np.log1p(changes[:, 1] ** 2 / spread / N), rtol=1e-6, atol=1e-14)


def test_partial_influence_does_not_cancel():
    x, y = normal_data(n=N)
    y = x[:, :2] @ [1.0, 2.0] + np.random.default_rng(1).normal(size=N)
    partial = ji.deletion(
        fit_normal(x, y), against=fit_normal(x[:, :2], y), max_work=LINEAR
    ).partial
    (full, first), (reduced, second) = normal_changes(x, y), normal_changes(x[:, :2], y)
    shrinking = np.log1p(full[:, -1] / first) - np.log1p(reduced[:, -1] / second)
    assert_allclose(partial, np.log(second / first) + (N - 1) * shrinking, atol=2e-12, rtol=1e-8)


def test_a_case_of_leverage_one_has_no_slope_and_still_fails():
    x, y = normal_data(n=N)
    x[:, 2] = np.arange(N) == 11
    with pytest.warns(ji.InfluenceWarning, match=r"1 of 40,000.*: 11\..*beta\[2\]"):
        deleted = ji.deletion(fit_normal(x, y), max_work=LINEAR)
    assert np.flatnonzero(~deleted.converged).tolist() == [11]


def test_groups_of_unequal_sizes():
    fit, groups = fit_logistic(X, Y), np.sort(np.random.default_rng(0).integers(N // 2, size=N))
    deleted = ji.deletion(fit, groups=groups, max_work=LINEAR)
    chosen = deleted.labels[some(deleted)]
    assert_exact(deleted.params.loc[chosen], [irls(X, Y, groups != g)[0] for g in chosen], fit.se)


def test_streamed_rows_with_weights_a_prior_and_a_fixed_parameter(monkeypatch, force, tmp_path):
    monkeypatch.setattr(devices, "STREAM_FROM_BYTES", 1)
    force(block=2**15)
    np.save(tmp_path / "x.npy", X)
    weights = np.random.default_rng(0).integers(3, size=N).astype(float)
    fit = fit_logistic(
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        Y,
        weights=weights,
        log_prior=lambda beta: -500 * jnp.sum(jnp.exp(beta)),
        fixed={"theta[2]": 0.3},
    )

    def without(case):
        kept, beta, x = weights * (np.arange(N) != case), np.zeros(2), X[:, :2]
        for _ in range(10):
            mean, pull = expit(x @ beta + 0.3 * X[:, 2]), 500 * np.exp(beta)
            information = (x.T * kept * mean * (1 - mean)) @ x + np.diag(pull)
            beta = beta + np.linalg.solve(information, x.T @ (kept * (Y - mean)) - pull)
        return beta

    deleted = ji.deletion(fit, max_work=LINEAR)
    chosen = [*some(deleted), np.argmin(weights)]
    assert_exact(deleted.params.iloc[chosen, :2], [without(i) for i in chosen], fit.se[:2])
    assert np.all(deleted.params["theta[2]"] == 0.3) and np.all(deleted.displacement >= 0)


def squares(theta, case):
    return -((case["y"] - case["x"] @ theta) ** 2) / 2


def test_a_bound_that_a_few_deletions_free():
    x, y = normal_data(n=N, p=2)
    y = y - x[:, 1] * np.linalg.lstsq(x, y)[0][1]
    changes = normal_changes(x, y)[0][:, :2]
    y = y - x[:, 1] * np.sort(changes[:, 1])[-20:-18].mean()
    free = np.linalg.lstsq(x, y)[0] + changes
    held = np.column_stack([(y.sum() - y) / (N - 1), np.zeros(N)])
    keywords = {"bounds": {"theta[1]": (0, None)}, "boundary": "hold"}
    fit = ji.fit_cases(squares, [0.0, 1.0], {"x": x, "y": y}, **keywords)
    deleted = ji.deletion(fit, of="theta[0]", max_work=0.1 * N * N)
    assert np.count_nonzero(~deleted.at_bound) == 19
    assert_exact(deleted.params, np.where(free[:, 1:] > 0, free, held), N**-0.5)
    profile = N * (deleted.params["theta[0]"] - y.mean()) ** 2
    assert_allclose(deleted.displacement[deleted.at_bound], profile[deleted.at_bound], 1e-6, 1e-14)


def test_one_kink_that_few_deletions_cross():
    n = 4000
    y = np.random.default_rng(0).normal(size=n)
    means = (y.sum() - y) / (n - 1)
    kink = np.sort(means)[-40:-38].mean()
    fit = ji.fit_cases(
        lambda mean, case: -((case["y"] - mean) ** 2) / 2,
        0.0,
        {"y": y},
        log_prior=lambda mean: -(jnp.maximum(mean - kink, 0) ** 2) / 2,
    )
    expected = np.where(means > kink, (y.sum() - y + kink) / n, means)
    assert_exact(ji.deletion(fit, max_work=0.3 * n * n).params.iloc[:, 0], expected, n**-0.5)


def test_hubers_kinks_are_exact_or_refused():
    x, y = normal_data(n=2000)

    def huber(beta, case):
        size = jnp.abs(case["y"] - case["x"] @ beta)
        return -jnp.where(size < 1, size**2 / 2, size - 0.5)

    fit = ji.fit_cases(huber, np.linalg.lstsq(x, y)[0], {"x": x, "y": y})
    pulls = np.clip(y - ji.deletion(fit).params.to_numpy() @ x.T, -1, 1)
    np.fill_diagonal(pulls, 0)
    assert_exact(pulls @ x @ fit.cov, 0.0, fit.se)
    with pytest.raises(ji.InputError, match=r"kinks.*max_work"):
        ji.deletion(fit, max_work=5e5)


@pytest.mark.parametrize("fault", ["wrong", "missing"])
def test_a_rule_with_no_true_third_derivative(fault):
    @jax.custom_jvp
    def variance(eta):
        return jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta)

    @variance.defjvp
    def _(primals, tangents):
        return variance(*primals), tangents[0] * (0.0 if fault == "wrong" else jnp.nan)

    mean, softplus = jax.custom_jvp(jax.nn.sigmoid), jax.custom_jvp(jax.nn.softplus)
    mean.defjvps(lambda change, _, eta: change * variance(eta))
    softplus.defjvps(lambda change, _, eta: change * mean(eta))
    x, y = X[:2000], Y[:2000]
    fit = ji.fit_cases(
        lambda beta, case: case["y"] * (case["x"] @ beta) - softplus(case["x"] @ beta),
        np.zeros(3),
        {"x": x, "y": y},
    )
    pulls = y - expit(ji.deletion(fit).params.to_numpy() @ x.T)
    np.fill_diagonal(pulls, 0)
    assert_exact(pulls @ x @ fit.cov, 0.0, fit.se)
