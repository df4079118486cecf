import numpy as np
import pandas as pd
import pytest

import jaxinfluence as ji
from tests.engine.inference.panel import PANEL


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": "HC3"}, "cov must be"),
        ({"cov": "quasi"}, "Poisson or binomial"),
        ({"cov": "model", "cluster": "firm"}, "Leave one of them out"),
        ({"cluster": np.zeros(len(PANEL))}, "at least two clusters"),
        ({"cov": "jackknife", "cluster": np.zeros(len(PANEL))}, "at least two clusters"),
        ({"cluster": ["firm", "year", "f"]}, "3 factors"),
        ({"alpha": 5}, "alpha"),
    ],
)
def test_what_cannot_be_tested_is_refused(options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.models.linear("y ~ x + z", PANEL).summary(**options)


@pytest.mark.parametrize("cov", ["quasi", "HC1"])
def test_no_residual_degrees_of_freedom(cov):
    fit = ji.models.glm("y ~ x", {"x": [0, 1], "y": [3, 5]}, "poisson")
    with pytest.raises(ji.InputError, match="no residual degrees of freedom"):
        fit.summary(cov=cov)


def test_a_two_way_variance_that_is_not_positive():
    rows, columns = np.indices((12, 12)).reshape(2, -1)
    noise = np.random.default_rng(0).normal(size=144) / 9
    data = pd.DataFrame({"a": rows, "b": columns, "y": (-1.0) ** (rows + columns) + noise})
    with pytest.raises(ji.InputError, match=r"variance of beta\[Intercept\] is not positive"):
        ji.models.linear("y ~ 1", data).summary("beta", cluster=["a", "b"])


def test_the_jackknife_skips_no_refit():
    fit = ji.models.glm("y ~ x", {"x": np.arange(8.0), "y": [0, 0, 0, 1, 0, 1, 1, 1]}, "binomial")
    with pytest.raises(ji.InputError, match=r"2 of 8 failed. Without case 3"):
        fit.summary(cov="jackknife")


@pytest.mark.parametrize("cov", ["HC1", "jackknife"])
def test_a_clusters_own_effect_has_no_test(cov):
    fit = ji.models.linear("y ~ x + C(firm)", PANEL)
    with pytest.warns(ji.InfluenceWarning, match="standard error"):
        se = fit.summary("beta", cov=cov, cluster="firm").se
    assert np.isfinite(se["beta[x]"]) and se.filter(like="firm").isna().all()


def test_the_printed_fit_says_when_the_tests_differ():
    assert "summary()" not in str(ji.models.linear("y ~ x + z", PANEL))
    assert "larger" in str(ji.models.linear("y ~ x + C(firm)", PANEL[PANEL.year < 3]))
