"""Flips, sets and reports by whole groups, and by the user's own test."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine.inputs import noun_for, plural


def states(seed, count=24, effect=0.25):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"state": np.arange(5 * count) // 5, "year": np.arange(5 * count) % 5})
    data["x"], data["f"] = rng.normal(size=len(data)), rng.integers(1, 4, len(data))
    data["y"] = effect * data.x + rng.normal(size=count)[data.state] + rng.normal(size=len(data))
    return data.assign(n=rng.poisson(np.exp(1 + data.y / 2)))


def by_state(data, **options):
    return {"cov_type": "cluster", "cov_kwds": {"groups": data.state}, **options}


POISSON = sm.families.Poisson()
PEERS = {
    "panel": lambda d: smf.ols("y ~ x + C(state)", d).fit(),
    "clustered": lambda d: smf.ols("y ~ x", d).fit(**by_state(d)),
    "clustered panel, t": lambda d: smf.ols("y ~ x + C(state)", d).fit(**by_state(d, use_t=True)),
    "HC1": lambda d: smf.wls("y ~ x", d, weights=d.f).fit(cov_type="HC1", use_t=True),
    "HC3": lambda d: smf.ols("y ~ x", d).fit(cov_type="HC3"),
    "two-way": lambda d: smf.ols("y ~ x", d).fit(
        cov_type="cluster", cov_kwds={"groups": np.c_[d.state, d.index % 13]}, use_t=True
    ),
    "quasi": lambda d: smf.glm("n ~ x", d, family=POISSON).fit(scale="X2"),
    "frequencies": lambda d: smf.glm("n ~ x", d, family=POISSON, freq_weights=d.f).fit(
        **by_state(d)
    ),
    "probit": lambda d: smf.probit("I(1 * (y > 0)) ~ x", d).fit(disp=0),
}


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("peer", PEERS)
def test_a_flip_holds_when_statsmodels_refits(peer):
    flips = 0
    for seed, groups in enumerate([None, "state"] * 2):
        result = PEERS[peer](data := states(seed))
        fit = ji.models.from_statsmodels(result)
        assert_allclose(
            fit.summary("x")[["se", "p_value"]].T[["beta[x]"]].squeeze(),
            [result.bse["x"], result.pvalues["x"]],
            1e-4,
        )
        units = None if groups is None else data.state
        flip = ji.drop_to_flip(fit, "x", change="significance", groups=units, max_share=0.25)
        if flip.achieved:
            after = PEERS[peer](
                data[~(data.index if groups is None else data.state).isin(flip.cases)]
            )
            assert (after.pvalues["x"] < 0.05) != (result.pvalues["x"] < 0.05)
            assert flip.refit_p_value == pytest.approx(after.pvalues["x"], rel=1e-4)
            assert ("states" in str(flip)) == (groups is not None)
            flips += 1
    assert flips >= 2


@pytest.mark.parametrize("count", [24, pytest.param(120, marks=pytest.mark.slow)])
def test_a_planted_state_leads_everywhere(count):
    data = states(1, count, effect=0.0)
    planted = data.state == 9
    data.loc[planted, "x"] = [-6.0, -3, 0, 3, 6]
    data.loc[planted, "y"] += 3 * data.x[planted]
    fit = ji.models.linear("y ~ x + C(state)", data)
    flip = ji.drop_to_flip(fit, "x", change="significance", groups="state")
    assert list(flip.cases) == [9] and flip.total == count
    assert ji.plot(flip).get_xlabel() == "States removed"
    found = ji.influential_sets(fit, of="x", groups="state", max_size=2)
    assert found.sets[0] == (9,) and "of states" in str(found)
    exact = ji.deletion(fit, groups="state", of="x")
    assert_allclose(found.displacement[0], exact.displacement[9], 1e-6)
    report = ji.report(fit, of="x", groups="state")
    assert 1 < report.threshold < exact.displacement[9] and len(report.flagged) <= 2
    assert (
        report.flagged[0] == 9 and "state 9" in report.summary and f"{count} states" in str(report)
    )


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("State", "states"),
        ("county_id", "counties"),
        ("patientID", "patients"),
        ("child", "children"),
        ("class", "classes"),
        ("species", "species"),
        ("g", "groups"),
        ("id", "groups"),
        (None, "groups"),
    ],
)
def test_a_unit_is_named_after_its_column(name, words):
    assert plural(noun_for(name)) == words
