import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.arima_process import arma_acovf, arma_generate_sample

import jaxinfluence as ji
from tests.likelihoods import first_difference
from tests.series import fitted


@pytest.mark.parametrize(
    ("name", "params", "loglik", "c_max", "leaders"),
    [
        ("ar1_outliers", [0.50193, 1.06345], -145.114715, 4.283276, {49, 50}),
        ("retail_sales", [-0.86831, 0.11844, 2.40119], -119.544066, 1.764112, {21, 25, 24}),
        ("series_a", [0.90868, -0.57584, 17.06528, 0.09768], -50.745092, 47.793361, {43, 64}),
    ],
)
def test_yicks_series(name, params, loglik, c_max, leaders):
    fit = fitted(name)
    assert_allclose(fit.params, params, atol=5.1e-6)
    local = ji.local_influence(fit, of="sigma2")
    assert_allclose([fit.loglik, local.c_max], [loglik, c_max], atol=5e-7)
    assert set(local.top(len(leaders)).index) == leaders


def sample(ar, ma, d, n=300):
    rng = np.random.default_rng(3)
    series = arma_generate_sample(
        [1, *-np.array(ar)], [1, *ma], n, distrvs=rng.standard_normal, burnin=200
    )
    for _ in range(d):
        series = np.cumsum(series)
    return series


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ar", "ma", "d"), [([0.5, -0.4, 0.3], [0.6, 0.3], 1), ([], [], 1), ([], [0.5, -0.3], 0)]
)
def test_against_statsmodels(ar, ma, d):
    y, order = sample(ar, ma, d), (len(ar), d, len(ma))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = ARIMA(np.diff(y, d), order=(len(ar), 0, len(ma)), trend="n")
        # Its default search stops early, so let Nelder–Mead finish from there.
        search = {"method": "nm", "xtol": 1e-6, "ftol": 1e-12, "maxiter": 3000}
        theirs = model.fit(model.fit().params, method_kwargs=search)
    fit = ji.models.arima(y, order, mean=False)
    assert_allclose(fit.params, theirs.params, atol=1e-4)
    assert fit.loglik == pytest.approx(model.loglike(fit.params.to_numpy()), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("d", [0, 1, 2])
def test_gaps_against_the_dense_gaussian_density(d):
    y = sample([0.6], [], d, n=60) + np.arange(60.0) ** d
    y[[0, 2, 3, 30, 31, 59]] = np.nan
    fit = ji.models.arima(y, (1, d, 0), mean=True)
    ar, mean, sigma2 = fit.params
    summing = np.linalg.matrix_power(np.tri(60), d)
    covariance = summing @ toeplitz(arma_acovf([1, -ar], [1], 60, sigma2)) @ summing.T
    # Each later point, less the polynomial through the first d, is free of the unknown levels.
    seen = np.flatnonzero(~np.isnan(y))
    trend = np.vander(seen, d)
    contrasts = np.hstack([-trend[d:] @ np.linalg.inv(trend[:d]), np.eye(len(seen) - d)])
    centred = contrasts @ (y - mean * summing.sum(axis=1))[seen]
    density = multivariate_normal(cov=contrasts @ covariance[np.ix_(seen, seen)] @ contrasts.T)
    assert fit.loglik == pytest.approx(density.logpdf(centred), abs=1e-6)
    assert not ji.local_influence(fit).individual[np.isnan(y)].any()


def test_an_innovational_outlier_follows_the_dynamics():
    fit = fitted("ar1_outliers")
    pulse = np.r_[np.zeros(48), fit.params["ar[0]"] ** np.arange(52)]
    y = ji.datasets.load("ar1_outliers").y.to_numpy()
    residual = y[48] - fit.params["ar[0]"] * y[47]
    delta = ji.delta(fit, ji.schemes.innovational_outliers())
    assert_allclose(
        delta[:, 48],
        np.array([y[47], residual / fit.params["sigma2"]]) / fit.params["sigma2"],
        rtol=1e-9,
    )
    moved = first_difference(
        lambda a: ji.models.arima(y + a * pulse, (1, 0, 0), mean=False).params.to_numpy()
    )
    assert_allclose(fit.cov @ ji.delta(fit) @ pulse, moved, rtol=1e-7)


def test_dates_are_labels_and_the_fit_pickles():
    y = ji.datasets.load("ar1_outliers").y.set_axis(pd.date_range("2020-01-01", periods=100))
    fit = pickle.loads(pickle.dumps(ji.models.arima(y, (1, 0, 0), mean=False)))
    assert set(ji.local_influence(fit, of="sigma2").top(2).index) == {y.index[48], y.index[49]}
    assert_allclose(fit.fitted()[1:], fit.params["ar[0]"] * y[:-1])


def test_absent_dates_bring_a_warning_and_a_regular_calendar_does_not():
    y = ji.datasets.load("ar1_outliers").y
    months = pd.date_range("2000-01-01", periods=101, freq="MS").delete(50)
    for dates in (months, months.to_period("M")):
        with pytest.warns(ji.InfluenceWarning, match="unevenly spaced before 2004-04[^,]*, but"):
            ji.models.arima(y.set_axis(dates), (1, 0, 0), mean=False)
    workdays = pd.DatetimeIndex(list(pd.bdate_range("2020-01-01", periods=100)))
    for dates in (workdays, months[:50].append(months[50:] - pd.Timedelta(days=29))):
        ji.models.arima(y.set_axis(dates), (1, 0, 0), mean=False)


@pytest.mark.parametrize("seed", [10, 16, 40])
def test_an_ma_root_on_the_unit_circle_is_always_a_boundary(seed):
    """Differenced white noise whose likelihood is highest at −1, where its slope is also zero."""
    y = np.random.default_rng(seed).normal(size=65)
    w, grid = np.diff(y), np.linspace(-1, 0, 41)
    inverses = [np.linalg.inv(toeplitz(np.r_[1 + ma**2, ma, np.zeros(62)])) for ma in grid]
    assert np.all(np.diff([np.linalg.slogdet(v)[1] - 64 * np.log(w @ v @ w) for v in inverses]) < 0)
    with pytest.raises(ji.ConvergenceError, match=r"ma\[0\].*boundary at -1"):
        ji.models.arima(y, (0, 1, 1))


def test_a_column_vector_is_a_series():
    column = ji.datasets.load("ar1_outliers")[["y"]].to_numpy()
    assert ji.models.arima(column, (1, 0, 0), mean=False).loglik == pytest.approx(-145.114715)


def test_simulations_have_the_fitted_autocovariances():
    fit = fitted("series_a")
    ar, ma, mean, sigma2 = fit.params
    draws = np.array([fit.simulate(seed).to_numpy()[:3] for seed in range(1500)]) - mean
    assert_allclose(
        draws[:, 0] @ draws / 1500, arma_acovf([1, -ar], [1, ma], 3, sigma2), atol=0.015
    )


@pytest.mark.parametrize(
    ("y", "order", "error", "message"),
    [
        (np.ones(30), (1, 0, 0), ji.ConvergenceError, "constant"),
        (np.arange(3.0), (1, 0, 1), ji.InputError, "too few"),
        (np.arange(30.0), (1, 0), ji.InputError, "order"),
        (np.ones((30, 2)), (1, 0, 0), ji.InputError, "one series"),
        (np.r_[np.inf, np.arange(30)], (1, 0, 0), ji.InputError, "infinite at case 0"),
        (
            np.tile([1.0, -1.1, 0.9, -0.8, 0.0], 13),
            (0, 1, 1),
            ji.ConvergenceError,
            r"ma\[0\].*boundary",
        ),
    ],
)
def test_bad_series(y, order, error, message):
    with pytest.raises(error, match=message):
        ji.models.arima(y, order)


def test_fits_with_different_differencing_are_not_compared():
    y = ji.datasets.load("series_a").concentration
    with pytest.raises(ji.InputError, match="same d"):
        ji.partial_influence(ji.models.arima(y, (0, 1, 1)), ji.models.arima(y, (1, 0, 0)))
