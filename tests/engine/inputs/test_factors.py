import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from jax.scipy.stats import multivariate_normal
from numpy.testing import assert_allclose

import jaxinfluence as ji

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"school": np.arange(72) // 12, "class": list("abcd") * 18})
DATA["x"], DATA["t"] = RNG.normal(size=72), RNG.exponential(size=72)
DATA["y"] = DATA.x + 2 * RNG.normal(size=6)[DATA.school] + np.tile([-2, 0, 1, 3], 18)
DATA["y"] += RNG.normal(size=72)
BOTH = DATA[["school", "class"]]
FORMS = [
    ["school", "class"],
    ("school", "class"),
    BOTH,
    pl.from_pandas(BOTH),
    dict(BOTH.items()),
    BOTH.to_numpy(),
    [DATA["school"], DATA["class"]],
    list(BOTH.itertuples(index=False)),
    "school/class",
    "school + class",
    "school:class",
    "(1 | school) + (1 | class)",
]
CALLS = {
    "crossed random": lambda g: ji.models.mixed("y ~ x", DATA, g),
    "random effects": lambda g: ji.fit_latent(
        lambda t, u, r: -((r["y"] - t - u) ** 2), 0.0, DATA, g
    ),
    "Two-way clusters": lambda g: ji.deletion(ji.models.linear("y ~ x", DATA), groups=g),
    "a list in `cluster=`": lambda g: ji.models.linear("y ~ x", DATA).robust_cov(g),
    "a stratum of each": lambda g: ji.models.cox("t ~ x", DATA, event=1, strata=g),
}


def refusal(call, groups):
    with pytest.raises(ji.InputError, match="takes one grouping factor, but was given 2") as caught:
        call(groups)
    return str(caught.value)


@pytest.mark.parametrize("words", CALLS)
def test_two_factors_in_any_form(words):
    for groups in FORMS:
        assert words in refusal(CALLS[words], groups)


def test_other_mistakes_keep_their_messages():
    fit = ji.models.linear("y ~ x", DATA.assign(**{"school/class": DATA.school}))
    assert_allclose(fit.robust_cov("school/class"), fit.robust_cov("school"))
    with pytest.raises(ji.InputError, match="no column is named"):
        fit.robust_cov("school/form")
    with pytest.raises(ji.InputError, match="one entry for each"):
        fit.robust_cov([1, 2])


def test_the_combined_labels_can_be_pasted():
    message = refusal(CALLS["Two-way clusters"], "school:class")
    combined = eval(re.search(r"data\[.*\)", message)[0], {"data": DATA})
    theirs = smf.ols("y ~ x", DATA).fit(
        cov_type="cluster",
        cov_kwds={"groups": BOTH.groupby(list(BOTH)).ngroup(), "use_correction": False},
    )
    ours = ji.models.linear("y ~ x", DATA).robust_cov(combined)
    assert_allclose(ours[:2, :2], theirs.cov_params())


@pytest.mark.slow
def test_the_advice_for_a_mixed_model():
    message = refusal(CALLS["crossed random"], ["class", "school"])
    combined = eval(re.search(r'data\[.*"\)', message)[0], {"data": DATA})
    assert len(ji.models.mixed("y ~ x", DATA, combined).labels) == 24
    term = re.search(r"C\(.*?\)", message)[0]
    assert len(ji.models.mixed(f"y ~ x + {term}", DATA, "school").theta["beta"]) == 5

    same = np.array([np.equal.outer(*[pd.factorize(BOTH[k])[0]] * 2) for k in BOTH], float)

    def loglik(theta, omega, data):
        cov = jnp.diag(theta["v"][2] / omega) + jnp.tensordot(theta["v"][:2], same, 1)
        return multivariate_normal.logpdf(data["y"], theta["b"][0] + theta["b"][1] * data["x"], cov)

    start = {"b": np.zeros(2), "v": np.ones(3)}
    fit = ji.fit(loglik, start, np.ones(72), data=DATA, bounds={"v": (0, None)})
    frame = DATA.rename(columns={"class": "form"}).assign(one=1)
    parts = {name: f"0 + C({name})" for name in ("school", "form")}
    theirs = smf.mixedlm("y ~ x", frame, groups="one", re_formula="0", vc_formula=parts)
    assert fit.loglik == pytest.approx(theirs.fit(reml=False).llf, abs=1e-4)
