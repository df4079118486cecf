"""Each kind of test, for the fit and for refits, against R's lm, glm, sandwich and survival."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxinfluence as ji
from tests.engine.inference.panel import FROM_R, PANEL

R = pd.read_csv(FROM_R / "tests.csv", index_col=["model", "test", "without"]).sort_index()
linear, glm = ji.models.linear, ji.models.glm
MODELS = {
    "linear": lambda: linear("y ~ x + z", PANEL),
    "weighted": lambda: linear("y ~ x + z", PANEL, weights="w"),
    "panel": lambda: linear("y ~ x + C(firm)", PANEL),
    "poisson": lambda: glm("count ~ x + z", PANEL, "poisson"),
    "quasi": lambda: glm("count ~ x + z", PANEL, "poisson"),
    "logit": lambda: glm("wins ~ x + z", PANEL, "binomial"),
    "probit": lambda: glm("wins ~ x + z", PANEL, "binomial", link="probit"),
    "gamma": lambda: glm("amount ~ x + z", PANEL, "gamma", link="log"),
    "inverse": lambda: glm("amount ~ x + z", PANEL, "gamma", weights="w"),
    "negative": lambda: glm("count ~ x + z", PANEL, "negative-binomial"),
    "cox": lambda: ji.models.cox("time ~ x + z", PANEL, event="event", weights="w"),
    "survey": lambda: glm("wins ~ x + z", PANEL, "binomial", weights="w", weighting="sampling"),
}
CELLS = list(dict.fromkeys(R.index.droplevel("without")))


@functools.cache
def fit_of(model):
    return MODELS[model]()


@pytest.mark.parametrize(("model", "test"), CELLS)
def test_the_fit_and_its_refits(model, test):
    cov, *factors = test.split()
    own = "quasi" if model in ("quasi", "survey") else None
    options = {"of": "x", "cov": own if cov == "own" else cov, "cluster": factors or None}
    fit, expected = fit_of(model), R.loc[model, test]
    sets = {firm: PANEL.index[PANEL.firm == firm] for firm in (1, 7)}
    result = ji.changes(fit, sets=sets, **options)
    pd.testing.assert_frame_equal(result.full, fit.summary(**options))
    found = pd.concat([result.full, result.to_frame()])
    assert_allclose(found[expected.columns].astype(float), expected, rtol=2e-5)
    assert_allclose(
        found.high - found.estimate, stats.t.ppf(0.975, expected.df) * expected.se, 2e-5
    )


def test_a_large_factor_gives_the_same_tests():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"firm": np.arange(360) // 3, "x": rng.normal(size=360)})
    data["y"] = rng.gamma(9, np.exp(data.x / 9))
    large = glm("y ~ x + C(firm)", data, "gamma", link="log")
    dense = glm("y ~ x + C(firm, contr.sum)", data, "gamma", link="log")
    assert large._solution.levels and not dense._solution.levels
    for options in ({}, {"cov": "HC1", "cluster": "firm"}):
        table = ji.changes(large, groups="firm", of="x", **options).to_frame()
        for firm in (0, 5):
            rest = glm("y ~ x + C(firm, contr.sum)", data[data.firm != firm], "gamma", link="log")
            expected = rest.summary("x", **options)
            assert_allclose(table.loc[firm][expected.columns], expected, 1e-6)
    moves = table["estimate"] - dense.params["beta[x]"]
    jackknife = large.summary("x", cov="jackknife", cluster="firm")
    assert_allclose(jackknife.se, np.sqrt(119 / 120 * np.sum(moves**2)), 1e-7)
