"""The report on the field's classic masked data, against their published analyses."""

import pytest

import jaxinfluence as ji

pytestmark = pytest.mark.slow


def test_hbk_outliers_are_told_from_good_leverage_points(outside):
    report = ji.report(ji.models.linear("Y ~ X1 + X2 + X3", outside("hbk.csv")))
    assert set(report.flagged) == set(report.outliers) == set(range(1, 11))
    assert "Cases 11, 12, 13 and 14 are good leverage points" in report.summary


def test_wood(outside):
    report = ji.report(ji.models.linear("y ~ x1 + x2 + x3 + x4 + x5", outside("wood.csv")))
    assert set(report.flagged) == {4, 6, 8, 19}


def test_stackloss_is_borderline_at_least(outside):
    fit = ji.models.linear("loss ~ air_flow + water_temp + acid", outside("stackloss.csv"))
    report = ji.report(fit)
    assert {*report.flagged, *report.borderline} == {1, 3, 4, 21}


def test_finney_rests_on_a_pair(outside):
    formula = "response ~ np.log(volume) + np.log(rate)"
    report = ji.report(ji.models.glm(formula, outside("finney.csv"), "binomial"))
    pair = report.leading.loc[2]
    assert pair["cases"] == (4, 18)
    assert pair["beta[np.log(volume)]"] == pytest.approx(39.55, abs=0.01)
    assert "4 and 18" in report.summary and "from 5.18 to 39.5" in report.summary
    assert report.flagged.empty and not report.leading.loc[3, "converged"]


def test_duncan_is_borderline_whatever_the_seed(outside):
    data = outside("duncan.csv").set_index("Unnamed: 0")
    for seed, rows in enumerate([data, data[::-1]]):
        report = ji.report(ji.models.linear("prestige ~ income + education", rows), seed=seed)
        pair = {"minister", "conductor"}
        assert set(report.leading.loc[2, "cases"]) == pair <= set(report.borderline)
        assert report.flagged.empty
        assert "from 0.599 to 0.867" in report.summary
