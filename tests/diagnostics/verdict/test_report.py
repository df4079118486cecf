import dataclasses
import itertools
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxinfluence as ji
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import Removal

pytestmark = pytest.mark.slow


def words(report):
    return " ".join(str(report).split())


def line_data(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 1 + x + rng.normal(size=n)})


@pytest.fixture(scope="module")
def geese_report(geese_fit):
    return ji.report(geese_fit)


def test_without_a_simulator_the_facts_are_given_and_no_case_is_called_unusual(
    geese_report, geese_fit, geese
):
    rest = geese.drop(29)
    beta = np.polyfit(rest["x"], rest["y"], 1)[::-1]
    refit = [*beta, np.mean((rest["y"] - beta[0] - beta[1] * rest["x"]) ** 2)]
    moves = (refit - geese_fit.params) / geese_fit.se
    leader = geese_report.leading.loc[1]
    assert leader["cases"] == (29,) and leader["reversals"] == {"beta[0]": "loses significance"}
    np.testing.assert_allclose(leader[geese_fit.params.index].astype(float), refit, rtol=1e-8)
    assert geese_report.top(1).to_dict() == {29: pytest.approx(moves["beta[1]"], rel=1e-8)}
    assert geese_report.to_frame().loc[29, "schemes"] == ("case weights",)
    assert geese_report.flagged.empty and geese_report.borderline.empty
    assert geese_report.draws == 0 and np.isnan(geese_report.threshold)
    for phrase in ("up by 5.2 standard errors", "beyond a gap", "response=", "simulate="):
        assert phrase in geese_report.summary
    assert "outlier" not in geese_report.summary and "No case" not in geese_report.summary


def test_report_is_frozen_prints_and_pickles(geese_report):
    with pytest.raises(dataclasses.FrozenInstanceError):
        geese_report.flagged = None
    copy = pickle.loads(pickle.dumps(geese_report))
    assert str(copy) == repr(geese_report)
    assert copy._repr_html_() == geese_report._repr_html_()
    pd.testing.assert_frame_equal(copy.to_frame(), geese_report.to_frame())


def test_hills():
    fit = ji.models.linear("seconds ~ distance + climb", ji.datasets.load("hills"))
    assert {7, 18} <= set(ji.report(fit).flagged) <= {7, 18, 33}


def test_leukemia():
    data = ji.datasets.load("leukemia")
    report = ji.report(ji.models.glm("weeks ~ np.log10(wbc)", data, "exponential", link="log"))
    assert report.sets == ((17,),)
    assert report.draws > 0


def test_masked_pair():
    report = ji.report(ji.models.linear("boxcox(y) ~ x", ji.datasets.load("masked_pair")))
    assert report.sets == ((21, 22),) and set(report.outliers) == {21, 22}
    assert "lambda[y] changes sign" in report.summary


def test_patch_of_outliers_in_a_series():
    series = ji.datasets.load("ar1_outliers")["y"]
    assert ji.report(ji.models.arima(series, (1, 0, 0), mean=False)).sets == ((49, 50),)


def test_the_neighbours_of_a_long_patch_are_not_blamed():
    y = lfilter([1], [1, -0.5], np.random.default_rng(5).normal(size=100))
    y[40:44] += 7
    assert set(ji.report(ji.models.arima(y, (1, 0, 0), mean=False)).flagged) == {40, 41, 42, 43}


def test_a_masked_cluster_of_five():
    data = line_data(45)
    data.loc[:4] = [[6 + i / 20, -4 - i / 30] for i in range(5)]
    fit = ji.models.linear("y ~ x", data)
    report = ji.report(fit)
    assert report.sets == ((0, 1, 2, 3, 4),) == (report.leading.loc[5, "cases"],)
    refit = np.polyfit(data["x"][5:], data["y"][5:], 1)[::-1]
    np.testing.assert_allclose(
        report.moves.iloc[0, :2], (refit - fit.params[:2]) / fit.summary().se[:2]
    )


@pytest.mark.timeout(900)
def test_clean_data_seldom_raise_an_alarm():
    """At the stated rate of at most 5% this passes 97 times in 100. At 15% it passes 6 times, and
    at 20% once in 400."""
    reports = (ji.report(ji.models.linear("y ~ x", line_data(45, seed))) for seed in range(100))
    assert sum(len(report.flagged) > 0 for report in reports) <= 9


def test_clean_data_get_an_all_clear():
    reports = [ji.report(ji.models.linear("y ~ x", line_data(45, seed))) for seed in range(8)]
    clear = [report for report in reports if report.flagged.empty and report.borderline.empty]
    assert len(clear) >= 4
    for report in clear:
        assert report.summary.startswith("No case was found to have unusual influence.")
        assert "The most influential pair is" in report.summary
        assert re.search("no more than chance would give|No such move", report.summary)
        assert report.moves.empty and not report.to_frame()["flagged"].any()


def test_the_leading_pair_is_that_of_trying_every_pair():
    fit = ji.models.linear("y ~ x", line_data(45, 3))
    every = ji.deletion(fit, sets=list(itertools.combinations(range(45), 2))).top(1)
    pair = ji.report(fit).leading.loc[2]
    assert {pair["cases"]: pytest.approx(pair["displacement"])} == every.to_dict()


def test_leading_sets_ignore_the_order_of_rows_even_among_ties(fit_line):
    data = line_data(45).round()
    first, second = (ji.report(fit_line(rows)).leading for rows in (data, data[::-1]))
    assert list(map(set, first["cases"])) == list(map(set, second["cases"]))


def test_a_numerical_failure_is_no_finding(geese_fit, monkeypatch):
    without, stalled = Removal.without, Failure("stalled", (), None, "It stalled.")
    monkeypatch.setattr(
        Removal, "without", lambda *given: stalled if list(given[1]) == [28] else without(*given)
    )
    report = ji.report(geese_fit)
    assert report.flagged.empty and not report.to_frame().loc[29, "converged"]
    assert "The refit failed numerically for case 29" in report.summary
    assert "no maximum" not in str(report)


def test_a_series_that_fails_the_portmanteau_test_is_warned_of_first():
    y = np.sin(np.arange(100) * 1.5) + line_data(100)["x"].to_numpy() / 2
    summary = ji.report(ji.models.arima(y, (1, 0, 0), mean=False)).summary
    fit = SARIMAX(y, order=(1, 0, 0)).fit(disp=False)
    q = acorr_ljungbox(fit.standardized_forecasts_error[0], [20])["lb_stat"].item()
    (told,) = re.findall(r"^The residuals fail the portmanteau test \(Ljung–Box Q = (\S+)", summary)
    assert float(told) == pytest.approx(q, abs=0.1)


def test_a_case_without_which_there_is_no_maximum():
    def logpdf(theta, case):
        return -0.5 * (case["y"] - theta[0] - theta[1] * case["own"]) ** 2

    data = line_data(45).assign(y=lambda d: d["y"] - d["x"], own=np.arange(45) == 7)
    report = ji.report(ji.fit_cases(logpdf, [0.0, 0.0], data))
    assert report.sets == ((7,),)
    assert not report.to_frame().loc[7, "converged"]
    assert "on case 7. Without it the model has no maximum" in report.summary


def test_omega_that_is_a_weight_is_deleted():
    y = line_data(45)["x"].to_numpy() + 12 * (np.arange(45) == 3)
    fit = ji.fit(lambda theta, omega: -0.5 * jnp.sum(omega * (y - theta) ** 2), [0.0], np.ones(45))
    move = (np.delete(y, 3).mean() - y.mean()) * 45**0.5
    assert ji.report(fit).top(1).to_dict() == {3: pytest.approx(move, rel=1e-8)}


def simulate(key, theta, data):
    noise = jnp.sqrt(theta["sigma2"]) * jax.random.normal(key, data["x"].shape)
    return {"y": theta["beta"][0] + theta["beta"][1] * data["x"] + noise}


def test_omega_that_is_not_a_weight_is_moved(geese):
    def loglik(theta, omega, data):
        residuals = data["y"] - theta["beta"][0] - theta["beta"][1] * data["x"]
        variances = theta["sigma2"] / omega
        return -0.5 * jnp.sum(jnp.log(variances) + residuals**2 / variances)

    def report(data):
        start, bounds = {"beta": [0.0, 1.0], "sigma2": 1.0}, {"sigma2": (0, None)}
        fit = ji.fit(loglik, start, np.ones(45), data=data, bounds=bounds)
        return ji.report(fit, simulate=simulate)

    found = report(geese)
    assert found.flagged[0] == 29 and "With the ω of case 29 moved from 1 to 0.01" in found.summary
    assert report(line_data(45)).flagged.empty


def test_matrix_free_fit_gets_no_verdict(fit_line, geese):
    report = ji.report(fit_line(geese, method="newton-cg"))
    assert report.summary.startswith("No verdict")
    assert "matrix-free" in words(report) and "29, 28, 41" in words(report)
    assert report.flagged.empty and report.top().empty
    assert "<img" in report._repr_html_()


def test_one_slip_among_twenty_thousand():
    data = line_data(20_000)
    data.loc[4321, "y"] += 60
    assert ji.report(ji.models.linear("y ~ x", data)).sets == ((4321,),)


def test_schemes_and_parameters_can_be_chosen(geese_fit):
    schemes = [ji.schemes.shift(["x", "y"]), ji.schemes.case_weights(np.arange(45) // 5)]
    report = ji.report(geese_fit, schemes=schemes, of="beta[1]")
    assert report.to_frame().loc[29, "schemes"] == ("a shift of x, y",)
    assert set(report.to_frame()["parameter"]) == {"beta[1]"}
    assert "group weights are not cases" in words(report)


def test_a_simulator_calibrates_and_follows_the_seed(fit_line):
    fit = fit_line(line_data(45).assign(y=lambda data: data["y"] + 40 * (data.index == 29)))
    first, again, other = (ji.report(fit, simulate=simulate, seed=s) for s in (1, 1, 2))
    assert str(first) == str(again) != str(other)
    assert list(first.outliers) == [29] == list(other.flagged)
    pd.testing.assert_frame_equal(first.leading, other.leading)


def test_repeated_labels(fit_line):
    data = line_data(45).assign(y=lambda data: data["y"] + 40 * (data.index < 2))
    report = ji.report(fit_line(data, labels=["a"] * 45), simulate=simulate)
    assert list(report.flagged) == ["a"] * 2


@pytest.mark.parametrize(
    "options", [{"schemes": []}, {"schemes": "weights"}, {"of": "gamma"}, {"seed": -1}]
)
def test_bad_arguments_are_refused(geese_fit, options):
    with pytest.raises(ji.InputError):
        ji.report(geese_fit, **options)
