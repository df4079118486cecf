"""Deletions that leave a parameter with no data, against fresh fits that lack that parameter."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine.refitting import Tier

POSITIVE = {"sd": (0, None)}


def panel(firms, years=4, singletons=()):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"firm": np.arange(firms * years) // years})
    data["year"], data["x"] = data.index % years, rng.normal(size=len(data))
    data["y"] = 9 + data.x + rng.normal(size=firms)[data.firm] + rng.normal(size=len(data))
    data["count"] = 1 + rng.poisson(np.exp(1 + 0.3 * data.x))
    return data[~data.firm.isin(singletons) | (data.year == 0)]


def missing(row):
    return set(row.index[row.isna()])


@pytest.mark.parametrize("firms", [8, 110])
def test_a_cluster_with_its_own_effect(firms):
    data, formula = panel(firms), "y ~ x + C(firm) + C(year)"
    fit = ji.models.linear(formula, data)
    result = ji.deletion(fit, sets={k: data.index[data.firm == k] for k in (0, 5)}, of="x")
    assert result.converged.all()
    effects = {name for name in fit.params.index if "firm" in name}
    assert missing(result.params.loc[0]) == effects | {"beta[Intercept]"}
    assert missing(result.params.loc[5]) == {"beta[C(firm)[T.5]]"}
    whole = smf.ols(formula, data).fit()
    for i, firm in enumerate((0, 5)):
        fresh, found = smf.ols(formula, data[data.firm != firm]).fit(), result.params.loc[firm]
        expected = fresh.params.rename("beta[{}]".format)
        expected["sigma2"] = fresh.ssr / fresh.nobs
        assert_allclose(found.dropna(), expected[found.dropna().index], atol=1e-8)
        # The profile of one slope is a function of its t statistic.
        t = (fresh.params["x"] - whole.params["x"]) / whole.bse["x"]
        assert_allclose(result.displacement[i], len(data) * np.log1p(t**2 / whole.df_resid), 1e-6)


@pytest.mark.parametrize("method", ["exact", "one-step"])
@pytest.mark.parametrize("firms", [8, 110])
def test_singletons(firms, method):
    data, formula = panel(firms, singletons=[0, 3]), "y ~ x + C(firm)"
    result = ji.deletion(ji.models.linear(formula, data), of="x", method=method)
    assert result.converged.all()
    assert missing(result.params.loc[12]) == {"beta[C(firm)[T.3]]"}
    assert result.params.drop([0, 12]).notna().all(axis=None)
    for row in (0, 12):
        fresh = smf.ols(formula, data.drop(row)).fit()
        found = result.params.loc[row, ["beta[x]", "sigma2"]]
        assert_allclose(found, [fresh.params["x"], fresh.ssr / fresh.nobs], 1e-8)
    if firms > 100 and method == "exact":
        assert result._tiers[data.index.get_loc(12)] == Tier.POLYNOMIAL


@pytest.mark.parametrize("firms", [8, 110])
def test_a_row_falls_if_a_parameter_of_interest_is_lost(firms):
    fit = ji.models.linear("y ~ x + C(firm)", panel(firms, singletons=[3]))
    with pytest.warns(ji.InfluenceWarning, match=r"not determine .*T\.3.*stands if `of` names"):
        result = ji.deletion(fit, sets=[12])
    assert not result.converged.any() and result.params.isna().all(axis=None)
    assert "nan" not in str(result).lower()


@pytest.mark.parametrize("firms", [8, 110])
def test_a_users_own_effects(firms):
    def logpdf(theta, case):
        mean = theta["alpha"][case["firm"]] + theta["slope"] * case["x"]
        return norm.logpdf(case["y"], mean, theta["sd"])

    data, start = panel(firms), {"alpha": np.full(firms, 9.0), "slope": 0.0, "sd": 1.0}
    fit = ji.fit_cases(logpdf, start, data, bounds=POSITIVE)
    found = ji.deletion(fit, sets=[data.index[data.firm == 2]], of="slope").params.iloc[0]
    assert missing(found) == {"alpha[2]"}
    fresh = smf.ols("y ~ x + C(firm)", data[data.firm != 2]).fit()
    assert_allclose(found["slope"], fresh.params["x"], 1e-8)


def test_a_curved_ridge():
    def logpdf(theta, case):
        ratios = jnp.r_[1.0, theta["ratio"]]
        mean = theta["base"] * ratios[case["firm"]] + theta["slope"] * case["x"]
        return norm.logpdf(case["y"], mean, theta["sd"])

    data, start = panel(4, 8), {"base": 9.0, "ratio": np.ones(3), "slope": 0.0, "sd": 1.0}
    fit = ji.fit_cases(logpdf, start, data, bounds=POSITIVE)
    found = ji.deletion(fit, groups="firm", of="slope").params.loc[0]
    assert missing(found) == {"base", "ratio[0]", "ratio[1]", "ratio[2]"}
    fresh = smf.ols("y ~ x + C(firm)", data[data.firm != 0]).fit()
    assert_allclose(found["slope"], fresh.params["x"], 1e-8)


@pytest.mark.parametrize("gross", [1e4, 1e7, 1e9])
def test_a_gross_covariate_is_not_taken_for_a_lost_one(gross):
    data = panel(8).assign(z=lambda d: (d.x + np.round(d.y)).mask(d.index == 3, gross))
    found = ji.deletion(ji.models.linear("y ~ x + z", data), sets=[3], of="x").params.iloc[0]
    assert_allclose(found[:3], smf.ols("y ~ x + z", data.drop(3)).fit().params, atol=1e-5)


MODELS = {
    "poisson": lambda d: ji.models.glm("count ~ x + C(year)", d, "poisson"),
    "fixed": lambda d: ji.models.linear("y ~ x + count + C(year)", d, fixed={"count": 0.1}),
    "ill-conditioned": lambda d: ji.models.linear("y ~ C(year) + I(count + 1e5) + x", d),
    "Box-Cox": lambda d: ji.models.linear("boxcox(y) ~ x + C(year)", d),
    "cox": lambda d: ji.models.cox("y ~ x + C(year)", d, event=1),
    "mixed": lambda d: ji.models.mixed("y ~ x + C(year)", d, "firm"),
    "REML": lambda d: ji.models.mixed("y ~ x + C(year)", d, "firm", reml=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_every_kind_of_model(model):
    data = panel(12)
    fit = MODELS[model](data)
    result = ji.deletion(fit, groups="year", of="x", level="row")
    for year in (0, 2):
        found, fresh = result.params.loc[year], MODELS[model](data[data.year != year]).params
        assert all("year" in name or name == "beta[Intercept]" for name in missing(found))
        assert len(missing(found)) == (1 if year else 3 + (model != "cox"))
        assert_allclose(found.dropna(), fresh[found.dropna().index], rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_sets_and_the_report_go_on_past_a_singleton():
    data = panel(8, singletons=[3])
    fit = ji.models.linear("y ~ x + C(firm)", data)
    found = ji.influential_sets(fit, max_size=2, of="x", threshold=1e-9)
    assert not found.unconverged and (12,) in found.candidates.index
    report = ji.report(fit, of="x")
    assert "no maximum" not in str(report) and "nan" not in str(report).lower().split()


@pytest.mark.parametrize("clusters", ["firm", "state", "mixed up"])
def test_every_cluster_of_a_large_factor_takes_the_polynomial(clusters):
    data = panel(240)
    data["state"], data["mixed up"] = data.firm // 3, (7 * data.index) % 61
    data["w"] = 1.0 * (data.index % 50 != 49)
    fit = ji.models.glm("count ~ x + year + C(firm)", data, "poisson", weights="w")
    of = None if clusters == "mixed up" else "x"
    result = ji.deletion(fit, groups=clusters, of=of)
    assert np.mean(result._tiers == Tier.POLYNOMIAL) > 0.95
    # So few sets take the full search instead.
    some = {k: data.index[data[clusters] == k] for k in (0, 12, 37)}
    searched = ji.deletion(fit, sets=some, of=of)
    assert_allclose(result.params.loc[list(some)], searched.params, atol=1e-9)
    for measure in ("displacement", "cook_distance"):
        assert_allclose(getattr(result, measure)[list(some)], getattr(searched, measure), 1e-6)
    rest = data.drop(some[37]).query("w > 0")
    fresh = smf.poisson("count ~ x + year + C(firm)", rest).fit(disp=0, maxiter=99)
    assert_allclose(result.params.loc[37, "beta[x]"], fresh.params["x"], 1e-7)
