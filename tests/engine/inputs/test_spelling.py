import itertools
import string
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from jax.scipy.stats import norm

import jaxinfluence as ji
from jaxinfluence.engine.inputs import warn_of_twins


def said(call, *args):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*args)
    return [str(w.message) for w in caught if w.category is ji.InfluenceWarning]


@pytest.mark.parametrize(
    "pair",
    [
        ("site 1", "site 1 "),
        ("site 1", "site  1"),
        ("site 1", "site1"),
        ("site 1", "site\u00a01"),
        ("site 1", "\ufeffsite 1"),
        ("site 1", "SITE 1"),
        ("m", "M"),
        ("\u00e9", "e\u0301"),
        (3, "3"),
        (3, "3.0"),
        ("3", "3.0"),
        (2.5, "2.50"),
        (7, "007"),
        (True, "true"),
        (b"a", "a"),
        (pd.Timestamp("2020-01-02"), "2020-01-02"),
        (("a", 1), ("A", "1")),
    ],
    ids=ascii,
)
def test_twins_are_named(pair):
    (message,) = said(warn_of_twins, pd.Index(["other", *pair], tupleize_cols=False), "g")
    assert f"{pair[0]!a} and {pair[1]!a}" in message


@pytest.mark.parametrize(
    "labels",
    [
        ["AA", "Aa", "aa"],
        ["AABB", "AaBb", "aabb"],
        list(string.ascii_letters),
        list(map("".join, itertools.product("abcABC", repeat=3))),
        ["1.1", "1.10", "11"],
        ["1 11", "11 1"],
        ["01", "001"],
        ["A+", "A-", "A"],
        [2**60, str(2**60 + 1)],
        ["nan", None],
        [],
    ],
)
def test_labels_that_are_meant_to_differ(labels):
    assert not said(warn_of_twins, pd.Index(labels, dtype=object), "g")


def test_a_slip_among_many_codes():
    labels = [f"S{k:02}" for k in range(60)] + ["s07", "s09"]
    (message,) = said(warn_of_twins, pd.Index(labels), "g")
    assert "'S07' and 's07'" in message and "1 more" in message


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g = ["Site 0"] * 4 + [f"site {k % 6}" for k in range(56)]
    y = rng.normal(size=60) + 2 * pd.factorize(np.array(g))[0]
    return pd.DataFrame({"g": g, "x": rng.normal(size=60), "y": y, "t": rng.exponential(size=60)})


def line(data, formula="y ~ x"):
    return ji.models.linear(formula, data)


def latent(data):
    def logpdf(theta, u, row):
        return norm.logpdf(row["y"], theta[0] + theta[1] * u)

    return ji.fit_latent(logpdf, [5.0, 3.0], data, "g", points=1)


CALLS = {
    "terms": lambda d: line(d, "y ~ g + x:C(g)"),
    "sandwich": lambda d: line(d).robust_cov(d.g.astype("category")),
    "deletion": lambda d: ji.deletion(line(d), groups="g"),
    "flip": lambda d: ji.drop_to_flip(line(d), "x", cluster="g", max_share=0.02),
    "scheme": lambda d: ji.partial_influence(
        line(d), line(d, "y ~ 1"), ji.schemes.case_weights("g")
    ),
    "strata": lambda d: ji.models.cox("t ~ x", d, event=1, strata="g"),
    "table": lambda d: ji.tables.residuals(pd.crosstab(d.g, d.x > 0)),
    "bridge": lambda d: ji.models.from_statsmodels(smf.ols("y ~ g", d).fit()),
}
SLOW = {"mixed": lambda d: ji.models.mixed("y ~ x", d, "g"), "latent": latent}


@pytest.mark.parametrize("name", [*CALLS, *(pytest.param(k, marks=pytest.mark.slow) for k in SLOW)])
def test_each_call_warns(name, data):
    messages = said((CALLS | SLOW)[name], data)
    assert messages and all("'Site 0' and 'site 0'" in message for message in messages)


def test_nothing_is_merged_and_the_next_call_warns_again(data):
    fit = line(data)
    for _ in range(2):
        with pytest.warns(ji.InfluenceWarning, match="kept apart"):
            assert set(ji.deletion(fit, groups="g").labels) == set(data.g)


def test_the_advice_ends_the_warning(data):
    assert not said(line(data).robust_cov, data.g.astype(str).str.strip().str.lower())
