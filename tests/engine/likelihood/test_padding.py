"""Data sets of nearly the same length share kernels, and the padding reaches no result."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxinfluence as ji
from jaxinfluence.engine.likelihood import padded_rows
from jaxinfluence.engine.sensitivity import second_order

pytestmark = pytest.mark.slow

GEESE = ji.datasets.load("geese")


def everything(fit):
    return ji.local_influence(fit), ji.deletion(fit), ji.report(fit)


def test_sizes_are_few_and_waste_little():
    counts = np.arange(1, 20_000)
    sizes = np.array([padded_rows(int(n)) for n in counts])
    assert len(set(sizes[:1000])) == 13
    assert np.all((counts <= sizes) & (sizes <= np.maximum(counts + 63, 1.25 * counts)))
    assert padded_rows(5, width=10**5) == 5


def test_a_regression_with_other_rows_compiles_nothing(compilations):
    everything(ji.models.linear("photo ~ obs1", GEESE))
    compilations.clear()
    data = GEESE[:-3]
    local, deleted, _ = everything(fit := ji.models.linear("photo ~ obs1", data))
    assert not compilations
    x, y = np.column_stack([np.ones(42), data.obs1]), data.photo.to_numpy(float)
    beta, (squares,), *_ = np.linalg.lstsq(x, y)
    e, h, variance = y - x @ beta, np.diag(x @ np.linalg.pinv(x)), squares / 42
    np.testing.assert_allclose(fit.params, [*beta, variance], rtol=1e-9)
    curvatures = 2 * e**2 * h / variance + (e**2 / variance - 1) ** 2 / 42
    np.testing.assert_allclose(local.individual, curvatures, rtol=1e-7)
    assert local.threshold == pytest.approx(2 * curvatures.mean())
    moves = np.linalg.pinv(x).T * (e / (1 - h))[:, None]
    np.testing.assert_allclose(np.asarray(deleted.params)[:, :2], beta - moves, rtol=1e-8)


def test_a_function_that_captures_the_data_and_their_length(compilations):
    for n in (45, 41):
        compilations.clear()
        y = GEESE.photo.to_numpy(float)[:n]

        def logpdf(theta, case, y=y):
            return -((case["y"] - theta) ** 2) / 2 - theta**2 / (2 * len(y))

        fit = ji.fit_cases(logpdf, 0.0, {"y": y})
        assert fit.theta == pytest.approx(y.sum() / (n + 1), rel=1e-12)
        left = np.asarray(ji.deletion(fit).params)[:, 0]
        np.testing.assert_allclose(left, (y.sum() - y) / (n - 1) / (1 + 1 / n), rtol=1e-9)
    assert not compilations
    fit = ji.fit_cases(lambda t, c: -((c["y"] - jnp.mean(y) - t) ** 2), 1.0, {"y": 2 * y})
    assert fit.theta == pytest.approx(y.mean(), rel=1e-12)


def test_a_series_with_other_points_compiles_nothing(compilations):
    y = ji.datasets.load("ar1_outliers").y
    everything(ji.models.arima(y, (1, 0, 0)))
    compilations.clear()
    local, deleted, _ = everything(fit := ji.models.arima(y[:-3], (1, 0, 0)))
    assert not compilations
    assert len(local.l_max) == len(deleted.params) == len(fit.fitted()) == 97
    ar, mean, variance = fit.params
    covariance = variance / (1 - ar**2) * linalg.toeplitz(ar ** np.arange(97))
    exact = stats.multivariate_normal(np.full(97, mean), covariance).logpdf(y[:-3])
    assert fit.loglik == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("held", [2**24, 0])
def test_a_slope_and_its_curvatures_whether_or_not_delta_is_held(monkeypatch, held):
    monkeypatch.setattr(second_order, "_HELD_ELEMENTS", held)
    y = GEESE.photo.to_numpy(float)[:10] / 100
    fit = ji.fit_cases(lambda t, c: -((c["y"] - t["mean"]) ** 2) / 2, {"mean": 0.0}, {"y": y})
    found, slope = ji.second_order(fit, "mean"), (y - y.mean()) / 10
    second, metric = -np.add.outer(slope, slope) / 10, np.eye(10) + np.outer(slope, slope)
    curvatures = linalg.eigvalsh(second, metric) / np.hypot(1, np.linalg.norm(slope))
    np.testing.assert_allclose(found.slope, slope, rtol=1e-9)
    assert abs(found.c_max) == pytest.approx(np.abs(curvatures).max(), rel=1e-9)
