"""Frequencies against the rows written out, and sampling weights against their own multiples."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from tests.engine.inference.panel import PANEL

DATA = PANEL[:30]


def exponential(theta, case):
    eta = theta["a"] + theta["x"] * case["x"]
    return -eta - case["amount"] * jnp.exp(-eta)


MODELS = {
    "linear": lambda d, **k: ji.models.linear("y ~ x + z", d, **k),
    "logit": lambda d, **k: ji.models.glm("wins ~ x", d, "binomial", **k),
    "gamma": lambda d, **k: ji.models.glm("amount ~ x", d, "gamma", link="log", **k),
    "cox": lambda d, **k: ji.models.cox("time ~ x", d, event="event", **k),
    "fit_cases": lambda d, **k: ji.fit_cases(exponential, {"a": 1.0, "x": 0.0}, d, **k),
}
TESTS = [{}, {"cov": "model"}, {"cov": "HC1"}, {"cov": "HC1", "cluster": "year"}]


@pytest.mark.parametrize("model", MODELS)
def test_frequencies_are_the_rows_written_out(model):
    fit = MODELS[model](DATA, weights="f", weighting="frequency")
    rows = DATA.loc[DATA.index.repeat(DATA.f)].reset_index()
    written = MODELS[model](rows)
    for test in [*TESTS, {"cov": "jackknife", "cluster": "year" if model == "cox" else None}]:
        assert_allclose(fit.summary(**test), written.summary(**test), rtol=1e-6)
    found = ji.changes(fit, sets=[4], cov="HC1").to_frame()
    copies = ji.changes(written, sets=[rows.index[rows["index"] == 4]], cov="HC1").to_frame()
    assert_allclose(found.astype(float), copies.astype(float), rtol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_sampling_weights_have_no_scale(model):
    fit, scaled = (MODELS[model](DATA, weights=k * DATA.w, weighting="sampling") for k in (1, 900))
    assert_allclose(fit.se, scaled.se, rtol=1e-7)
    assert_allclose(fit.summary(), scaled.summary(cov="robust"), rtol=1e-7)
    fresh = MODELS[model](DATA.drop(4), weights="w", weighting="sampling")
    for test in TESTS:
        expected = fresh.summary("x", **test)
        found = ji.changes(scaled, sets=[4], of="x", **test).to_frame()
        assert_allclose(found[expected.columns], expected, rtol=1e-6)


def test_a_sampled_row_is_one_draw():
    drawn = MODELS["logit"](DATA, weights="w", weighting="sampling").simulate()
    assert set(np.ravel(drawn)) == {0, 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "w", "weighting": "frequency"}, "not a whole number"),
        ({"weights": "w", "weighting": "survey"}, "weighting must be"),
        ({"weighting": "sampling"}, "pass those too"),
    ],
)
@pytest.mark.parametrize("model", ["linear", "cox", "fit_cases"])
def test_bad_weighting_is_refused(model, options, message):
    with pytest.raises(ji.InputError, match=message):
        MODELS[model](DATA, **options)


@pytest.mark.parametrize("weights", ["w", "f"])
def test_weights_that_cannot_be_trials_get_no_verdict(weights):
    fit = MODELS["logit"](PANEL, weights=weights)
    report = ji.report(fit)
    assert not len(report.flagged) and 'weighting="sampling"' in report.summary
    with pytest.warns(ji.InfluenceWarning, match="no guide"):
        ji.envelope(fit, draws=19)


def test_proportions_of_their_weights_are_prior_weights():
    data = DATA.assign(share=np.minimum(DATA["count"], DATA.f + 3) / (DATA.f + 3))
    fit = ji.models.glm("share ~ x", data, "binomial", weights=data.f + 3)
    assert not fit._solution.model.uncalibrated
