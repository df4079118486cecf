"""A missing level is told of after arithmetic too, and so is a code outside one_hot's width."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.nn import one_hot
from numpy.testing import assert_allclose

import jaxinfluence as ji

pytestmark = pytest.mark.filterwarnings("ignore:jax.nn.one_hot input should be integer")

N = 60
G, H = np.arange(N) % 3, np.arange(N) // 3 % 2
Y = 1.0 + G + np.random.default_rng(0).normal(size=N)
MEANS = np.array([Y[level::3].mean() for level in range(3)])


def fit_means(mean, size, g, h=H, **keywords):
    def logpdf(theta, case):
        return -((case["y"] - mean(theta, case["g"], case["h"])) ** 2)

    return ji.fit_cases(logpdf, np.zeros(size), {"y": Y, "g": g, "h": h}, **keywords)


def with_code(code, codes=G):
    return np.r_[codes[:-2], code, code]


COMPUTED = {
    "a shift": (lambda t, g, h: t[g + 1], 4),
    "an offset into theta": (lambda t, g, h: t[0] * h + t[1 + g], 4),
    "a cell": (lambda t, g, h: t[2 * g + h], 6),
    "a remainder": (lambda t, g, h: t[g % 3], 3),
    "a quotient": (lambda t, g, h: t[g // 2], 2),
    "floats": (lambda t, g, h: t[(2.0 * g + h).astype(int)], 6),
    "a helper": (jax.jit(lambda t, g, h: jnp.take(t, 2 * g + h)), 6),
    "a reference level": (lambda t, g, h: t[0] + one_hot(g - 1, 2) @ t[1:], 3),
    "dummies": (lambda t, g, h: t[0] + (g == jnp.arange(1, 3)) @ t[1:], 3),
}


@pytest.mark.parametrize("name", COMPUTED)
def test_an_index_computed_from_a_missing_level(name):
    with pytest.warns(ji.InfluenceWarning, match=r"'g' has the code −1 .*cases: 58, 59\)") as told:
        fit_means(*COMPUTED[name], with_code(-1))
    assert sum(one.category is ji.InfluenceWarning for one in told) == 1


def test_the_second_factor_of_a_cell_as_pandas_codes_it():
    h = pd.Categorical.from_codes(with_code(-1, H), ["a", "b"]).codes
    with pytest.warns(ji.InfluenceWarning, match="'h' has the code −1"):
        fit_means(*COMPUTED["a cell"], G, h)


def test_a_level_that_is_often_missing():
    with pytest.warns(ji.InfluenceWarning, match="'g' has the code −1"):
        fit_means(*COMPUTED["a remainder"], np.where(np.arange(N) < 18, -1, G))


def test_cells_that_were_computed_beforehand():
    with pytest.warns(ji.InfluenceWarning, match=r"negative codes.*cases: 58, 59\)"):
        fit_means(lambda t, g, h: t[g], 6, 2 * with_code(-1) + 1 - H)


def test_a_captured_code():
    g = with_code(-1)
    with pytest.warns(ji.InfluenceWarning, match="captured array has the code −1"):
        ji.fit(lambda t, w: -w @ (Y - t[jnp.asarray(g) % 3]) ** 2, np.zeros(3), np.ones(N))


@pytest.mark.parametrize(
    "mean",
    [
        lambda t, g, h: jnp.where(g >= 0, t[g % 3], 0.0),
        lambda t, g, h: (g + 1 != 0) * t[(g + 3) % 3],
    ],
    ids=["by the code", "by its arithmetic"],
)
def test_a_computed_index_may_be_masked(mean):
    assert_allclose(fit_means(mean, 3, with_code(-1)).theta, [Y[k:-2:3].mean() for k in range(3)])


CELLS = [Y[(g == G) & (h == H)].mean() for g in range(3) for h in range(2)]
MEANT = {
    "contrasts": (lambda t, g, h: t[2 * (g + 1) + (h + 1) // 2], G - 1, 2 * H - 1, CELLS),
    "levels from minus one": (lambda t, g, h: t[g + 1], 2 * G + H - 1, H, CELLS),
    "levels about zero": (lambda t, g, h: t[g + 3], 2 * G + H - 3, H, CELLS),
    "a lag": (lambda t, g, h: t[jnp.asarray(G)[g + 1]], np.arange(N) - 1, H, MEANS),
    "a cycle": (lambda t, g, h: t[(g - 1) % 3], G, H, np.roll(MEANS, -1)),
    "a clip": (lambda t, g, h: t[jnp.maximum(g, 0)], np.r_[-1, G[1:]], H, MEANS),
    "first as reference": (COMPUTED["a reference level"][0], G, H, MEANS - [0, *MEANS[[0, 0]]]),
    "last as reference": (
        lambda t, g, h: one_hot(g, 2) @ t[:2] + t[2],
        G,
        H,
        MEANS - [*MEANS[[2, 2]], 0],
    ),
}


@pytest.mark.parametrize("name", MEANT)
def test_what_is_meant_is_silent(name):
    mean, g, h, expected = MEANT[name]
    assert_allclose(fit_means(mean, len(expected), g, h).theta, expected)


@pytest.mark.parametrize("code", [3, 9, -2, 1.5])
def test_a_code_outside_one_hot(code):
    with pytest.warns(ji.InfluenceWarning, match=r"width of one_hot \(cases: 58, 59\)"):
        fit_means(lambda t, g, h: one_hot(g, 3) @ t, 3, with_code(code))


def test_two_levels_outside_one_hot_are_no_reference_level():
    with pytest.warns(ji.InfluenceWarning, match="width of one_hot"):
        fit_means(MEANT["last as reference"][0], 3, with_code(3))


def test_one_hot_of_a_whole_column():
    def fit(g):
        return ji.fit(lambda t, w: -w @ (Y - t @ one_hot(g, 3, axis=0)) ** 2, [0] * 3, np.ones(N))

    assert_allclose(fit(G).theta, MEANS)
    with pytest.warns(ji.InfluenceWarning, match="width of one_hot"):
        fit(with_code(3))


def test_a_code_outside_one_hot_may_have_no_weight():
    g = with_code(9)
    fit = fit_means(lambda t, g, h: one_hot(g, 3) @ t, 3, g, weights=g < 3)
    assert_allclose(fit.theta, [Y[k:-2:3].mean() for k in range(3)])
