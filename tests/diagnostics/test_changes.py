import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxinfluence as ji
from tests.engine.inference.panel import PANEL


@pytest.fixture(scope="module")
def fit():
    return ji.models.linear("y ~ x + z", PANEL)


def test_each_row_is_a_fresh_regression(fit):
    result, full = ji.changes(fit, of="beta"), smf.ols("y ~ x + z", PANEL).fit()
    table = result.to_frame()
    assert table.index.names == ["deleted", "name"] and list(result.labels) == list(PANEL.index)
    for case in PANEL.index[::9]:
        fresh, own = smf.ols("y ~ x + z", PANEL.drop(case)).fit(), table.loc[case]
        change = fresh.params - full.params
        expected = [
            fresh.params,
            fresh.bse,
            fresh.pvalues,
            change / full.bse,
            100 * change / full.params,
        ]
        assert_allclose(own[["estimate", "se", "p_value", "move", "relative"]].T, expected, 1e-6)
    assert result.top(1).abs().item() == table["move"].abs().max()


def test_reversals_are_marked_printed_and_drawn(fit):
    p_values = {
        k: smf.ols("y ~ x + z", PANEL[PANEL.firm != k]).fit().pvalues["x"] for k in range(1, 15)
    }
    alpha = fit.summary("x").p_value.item() * 1.5
    result = ji.changes(fit, groups="firm", of="x", alpha=alpha)
    expected = [firm for firm, p in p_values.items() if p > alpha]
    assert expected and list(result.labels[result.to_frame()["reversed"]]) == expected
    assert "14 firms" in str(result) and f"loses significance without {expected[0]}" in str(result)
    ax = ji.plot(result, what="x")
    assert ax.get_ylabel() == "Deleted firm" and len(ax.get_yticklabels()) == 14


def test_a_failed_refit_is_nan_and_reverses_nothing():
    fit = ji.models.glm("y ~ x", {"x": np.arange(8.0), "y": [0, 0, 0, 1, 0, 1, 1, 1]}, "binomial")
    with pytest.warns(ji.InfluenceWarning, match="2 of 8 refits"):
        result = ji.changes(fit)
    row = result.to_frame().loc[3]
    assert row.drop(columns="reversed").isna().all(axis=None) and not row["reversed"].any()
    assert "nan" not in str(result) and ji.plot(result).get_title(loc="left")


def test_sets_and_labels_of_any_kind():
    fit = ji.models.linear("y ~ x + z", PANEL.set_index(["firm", "year"]))
    assert ji.changes(fit, of="x").labels[0] == (1, 1)
    result = ji.changes(fit, sets=[[(1, 1), (2, 1)]], of="x")
    assert result.unit == "set" and isinstance(result.top(1), pd.Series)


def test_too_much_work_is_refused(fit):
    with pytest.raises(ji.InputError, match="raise max_work"):
        ji.changes(fit, max_work=1e6)
