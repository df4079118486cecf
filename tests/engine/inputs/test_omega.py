"""The labels of an ω that is a pytree."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine.inputs import omega_labels, omega_layout

CASES = pd.Index(["a", "b"])


@pytest.mark.parametrize(
    ("omega0", "rows", "expected"),
    [
        ({"w": np.ones(2), "shift": 0}, None, ["w[0]", "w[1]", "shift"]),
        ({"w": np.ones(2), "x": np.ones((2, 1))}, CASES, ["w[a]", "w[b]", "x[a,0]", "x[b,0]"]),
        ({"prior": {"mean": 0, "sd": 1}, "k": [1]}, CASES, ["prior[mean]", "prior[sd]", "k[0]"]),
        ({"w": np.ones(2)}, CASES, ["a", "b"]),
        ({"w": np.ones(2)}, None, [0, 1]),
        ((np.ones(2), 0), None, [0, 1, 2]),
    ],
)
def test_keys_are_kept_where_they_tell_entries_apart(omega0, rows, expected):
    assert list(omega_labels(None, omega0, omega_layout(omega0), rows)) == expected


def test_a_fit_and_a_scheme_name_the_same_entry():
    data = pd.DataFrame({"y": [1.0, 2.0, 6.0]}, index=["a", "b", "c"])
    omega0 = {"each": np.zeros(3), "all": 0.0}

    def moved(data, w):
        return {"y": data["y"] + w["each"] + w["all"]}

    own = ji.fit(lambda m, w, d: -((moved(d, w)["y"] - m) ** 2).sum() / 2, 0.0, omega0, data=data)
    plain = ji.fit_cases(lambda m, case: -((case["y"] - m) ** 2) / 2, 0.0, data)
    for found in (
        ji.local_influence(own),
        ji.local_influence(plain, ji.schemes.custom(moved, omega0)),
    ):
        assert list(found.top(1).index) == ["all"]
        # Δ is (1, 1, 1, 3) and the information is 3, so a curvature is 2Δ²/3.
        by_name = pd.Series({"all": 0, "each[a]": 0, "each[b]": 1, "each[c]": 0})
        assert_allclose(found.curvature(by_name), 2 / 3)
        assert_allclose(found.curvature(pd.Series({3: 1, 0: 0, 1: 0, 2: 0})), 6)
