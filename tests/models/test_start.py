"""`start=`, for every ready-made model."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji

_rng = np.random.default_rng(4)
DATA = pd.DataFrame({"x": _rng.uniform(1, 3, 480), "g": np.arange(480) // 4})
DATA["y"] = np.exp(0.5 * DATA.x + 0.3 * _rng.normal(size=120)[DATA.g] + _rng.normal(size=480) / 3)
FEW = DATA[:60]

MODELS = {
    "ill-conditioned": lambda **k: ji.models.linear("y ~ I(x + 1e5)", FEW, **k),
    "Box-Cox": lambda **k: ji.models.linear("boxcox(y) ~ x", FEW, **k),
    "large factor": lambda **k: ji.models.glm("y ~ x + C(g)", DATA, "gamma", link="log", **k),
    "cox": lambda **k: ji.models.cox("y ~ x", FEW, event=1, **k),
    "arima": lambda **k: ji.models.arima(FEW.y, (2, 0, 0), **k),
    "mixed": lambda **k: ji.models.mixed("y ~ x", FEW, "g", **k),
}


@pytest.mark.parametrize("model", MODELS)
def test_a_search_begins_at_the_start(model):
    fit = MODELS[model]()
    for start in (fit.theta, fit.params, fit.params.to_numpy()):
        again = MODELS[model](start=start, max_iterations=1)
        assert_allclose((again.params - fit.params) / fit.se, 0, atol=1e-7)
    partly = MODELS[model](start=1.1 * fit.params.tail(1))
    assert_allclose((partly.params - fit.params) / fit.se, 0, atol=1e-7)


def test_a_start_with_impossible_means_is_blamed():
    with pytest.raises(ji.InputError, match="not finite at `start`"):
        ji.models.glm("y ~ x", FEW, "gamma", start={"x": -9})


@pytest.mark.parametrize(
    ("model", "start", "message"),
    [
        ("Box-Cox", {"lamda": 1}, "lamda"),
        ("Box-Cox", {"sigma2": -1}, "does not allow this start for sigma2"),
        ("Box-Cox", {"beta": [1, 2, 3]}, r"start\['beta'\] must be one finite number, or 2"),
        ("arima", {"ar": [0.9, 0.9]}, r"does not allow this start for ar\[0\]"),
        ("cox", [1, 2], "start must be a dict"),
    ],
)
def test_a_bad_start_is_refused(model, start, message):
    with pytest.raises(ji.InputError, match=message):
        MODELS[model](start=start)
