import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxinfluence as ji
from jaxinfluence.diagnostics import screen_effects
from jaxinfluence.engine.fitting import solution_of

pytestmark = pytest.mark.slow

TIMES = np.arange(100)
CLEAN = lfilter([1], [1, -0.5], np.random.default_rng(1).normal(size=100))
PATTERNS = {
    "additive outlier": 1.0 * (TIMES == 60),
    "level shift": 1.0 * (TIMES >= 60),
    "shock": (TIMES >= 60) * 0.5 ** (TIMES - 60.0),
}


def ar1(y, **options):
    return ji.models.arima(y, (1, 0, 0), **options)


def effects(fit):
    return screen_effects(solution_of(fit))


@pytest.mark.parametrize("kind", PATTERNS)
def test_each_kind_is_told_from_the_others(kind):
    found = effects(ar1(CLEAN + 8 * PATTERNS[kind]))
    assert found["kind"].to_dict() == {60: kind}
    assert found["size"][60] == pytest.approx(8, abs=2)


@pytest.mark.parametrize("kind", ["additive outlier", "level shift"])
def test_ratios_are_those_of_one_more_regressor(kind):
    y = CLEAN + 8 * PATTERNS[kind]
    fit, larger = ar1(y), ar1(y, exog=PATTERNS[kind])
    expected = [larger.params["beta[x1]"], 2 * (larger.loglik - fit.loglik)]
    assert_allclose(effects(fit).loc[60, ["size", kind]].astype(float), expected, rtol=1e-3)
    assert effects(larger).empty


def test_a_shock_in_an_autoregression_frees_one_innovation():
    y = CLEAN + 8 * PATTERNS["shock"]
    fit, ar = ar1(y), np.linspace(0, 0.9, 9001)[:, None]
    ones, values = (
        np.c_[np.sqrt(1 - ar**2) * v[0], np.delete(v[1:] - ar * v[:-1], 59, axis=1)]
        for v in (np.ones(100), y)
    )
    squares = np.sum(values**2, 1) - np.sum(ones * values, 1) ** 2 / np.sum(ones**2, 1)
    highest = np.max(np.log(1 - ar[:, 0] ** 2) - 100 * (np.log(2 * np.pi * squares / 100) + 1))
    assert effects(fit)["shock"][60] == pytest.approx(highest - 2 * fit.loglik, abs=1e-4)


def test_the_ranking_is_exact_when_the_coefficients_are_fixed():
    y = pd.Series(np.cumsum(CLEAN[:72])).mask(np.isin(TIMES[:72], [1, 5, 30]))
    options = {"seasonal": (0, 1, 1, 4), "fixed": {"ma": -0.4, "sma": -0.5}}
    exog = {"x": np.sin(TIMES[:72])}
    fit = ji.models.arima(y, (0, 1, 1), exog=exog, **options)
    solution = solution_of(fit)
    ranked = solution.model.series.effects(solution)
    for column, point, pattern in [
        ("y", 2, TIMES == 2),
        ("y", 31, TIMES == 31),
        (solution.model.series.steps, 7, TIMES >= 7),
    ]:
        larger = ji.models.arima(y, (0, 1, 1), exog=exog | {"z": 1.0 * pattern[:72]}, **options)
        expected = [larger.params["beta[z]"], 2 * (larger.loglik - fit.loglik)]
        assert_allclose(np.array(ranked[column])[:, point], expected, rtol=1e-6)
    assert np.isnan([ranked[solution.model.series.steps][1][0], ranked["y"][1][30]]).all()


def test_the_report_names_one_effect_after_another():
    report = ji.report(ar1(CLEAN + 5 * PATTERNS["level shift"] - 12 * (TIMES == 20)))
    assert report.effects["kind"].to_dict() == {20: "additive outlier", 60: "level shift"}
    assert "at 60: a level shift of" in report.summary
    assert "Outliers, level shifts and shocks" in repr(report)


def test_a_clean_series_has_none():
    report = ji.report(ar1(CLEAN))
    assert report.effects.empty
    assert "No additive outlier, level shift or shock" in report.summary


def test_the_seat_belt_law(outside):
    y = np.log(outside("uk_drivers.csv").set_index("month").deaths)
    found = effects(ji.models.arima(y, (0, 1, 1), seasonal=(0, 1, 1, 12)))
    assert found["kind"].to_dict() == {"1983-02": "level shift"}
