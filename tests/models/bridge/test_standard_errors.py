"""Their standard errors are checked beside their estimates, by their own conventions."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine.fitting import solution_of
from jaxinfluence.engine.inference import choose_covariance, se_slope
from jaxinfluence.models import from_statsmodels
from jaxinfluence.schemes import bind

families, links = sm.families, sm.families.links
CLUSTERS = np.arange(60) % 12
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": CLUSTERS}}


def quietly(make, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return make(*arguments, **options)


def gamma(data, **options):
    return smf.glm("positive ~ x + z", data, family=families.Gamma(links.Log()), **options)


ORDINARY = {
    "n − k": lambda d: smf.ols("y ~ x + z", d).fit(),
    "weights of zero": lambda d: smf.wls("y ~ x + z", d, weights=CLUSTERS % 3).fit(),
    "HC1": lambda d: smf.ols("y ~ x + z", d).fit(cov_type="HC1"),
    "own effects": lambda d: smf.ols("y ~ x + C(k)", d.assign(k=CLUSTERS)).fit(**CLUSTERED),
    "expected, Pearson": lambda d: gamma(d).fit(),
    "observed, deviance": lambda d: gamma(d).fit(method="newton", scale="dev"),
    "frequencies": lambda d: gamma(d, freq_weights=d.w, var_weights=d.z).fit(),
    "clustered frequencies": lambda d: gamma(d, freq_weights=d.w).fit(**CLUSTERED),
    "alpha": lambda d: smf.negativebinomial("spread ~ x + z", d).fit(disp=0),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_a_convention_passes_and_one_per_cent_more_does_not(name, data):
    result = quietly(ORDINARY[name], data)
    from_statsmodels(result)
    result._results._cache["bse"] = 1.01 * np.asarray(result.bse)
    with pytest.warns(ji.InfluenceWarning, match="other standard errors|cannot be matched"):
        from_statsmodels(result)


def test_degrees_of_freedom_set_by_hand_are_noticed(data):
    model = smf.ols("y ~ x + z", data)
    model.df_resid = 57 - 11
    with pytest.warns(ji.InfluenceWarning, match=f"should be {(46 / 57) ** 0.5:.4g} times"):
        from_statsmodels(model.fit())


@pytest.mark.parametrize("formula", ["count ~ g", "count ~ x"])
def test_a_replaced_variance_function_is_refused(formula, data):
    family = families.Poisson()
    family.variance = families.varfuncs.mu_squared
    with pytest.raises(ji.InputError, match=r"family\.variance is not the poisson"):
        from_statsmodels(smf.glm(formula, data, family=family).fit())


@pytest.mark.parametrize("kind", ["nonrobust", "HC0"])
def test_frequencies_give_the_sandwich_of_the_rows_written_out(kind, data):
    data = data.assign(f=1 + CLUSTERS % 5, k=CLUSTERS)
    rows = data.loc[data.index.repeat(data.f)]

    def model(frame, **options):
        return smf.glm("count ~ x", frame, family=families.Poisson(), **options)

    fit = from_statsmodels(model(data, freq_weights=data.f).fit(cov_type=kind))
    assert_allclose(fit.robust_cov(), model(rows).fit(cov_type="HC0").cov_params(), 1e-6)
    options = {"groups": rows.k, "use_correction": False}
    clustered = model(rows).fit(cov_type="cluster", cov_kwds=options)
    assert_allclose(fit.robust_cov(CLUSTERS), clustered.cov_params(), 1e-6)

    def se(scale):
        return model(data, freq_weights=data.f * scale).fit(cov_type="HC0", tol=1e-13).bse["x"]

    step, solution = 1e-4 * np.random.default_rng(0).normal(size=60), solution_of(fit)
    slope = se_slope(
        solution, choose_covariance(solution, "robust", None), bind(None, solution), 1, se(1)
    )
    assert slope @ step == pytest.approx((se(1 + step) - se(1 - step)) / 2, rel=1e-4)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_a_mixed_result_is_not_judged_by_a_later_fit(data):
    from statsmodels.base._penalties import L2

    frame = data.assign(y=data.y + data.y.std() * np.sin(CLUSTERS))
    model = smf.mixedlm("y ~ x", frame, groups=CLUSTERS)
    first, penalised = model.fit(), model.fit(reml=False, fe_pen=L2(np.ones(2)))
    fit = from_statsmodels(first)
    assert fit.loglik == pytest.approx(smf.mixedlm("y ~ x", frame, groups=CLUSTERS).fit().llf)
    with pytest.raises(ji.InputError, match="penalty"):
        from_statsmodels(penalised)
    assert np.isfinite(penalised.llf)
    model.fit()
    arrays = sm.MixedLM(model.endog, model.exog, CLUSTERS)
    for result in (penalised, arrays.fit_regularized(alpha=0.1)):
        with pytest.raises(ji.InputError, match="penalty"):
            from_statsmodels(result)


def test_the_exact_diffuse_start_is_ours_and_their_default_is_near_it():
    walk = np.random.default_rng(0).normal(size=150).cumsum()

    def fitted(series, **options):
        return quietly(sm.tsa.SARIMAX(series, order=(1, 1, 0), **options).fit, disp=0)

    exact = from_statsmodels(fitted(walk + 1e7, use_exact_diffuse=True))
    assert_allclose(from_statsmodels(fitted(walk)).params, exact.params, rtol=1e-6)
    with pytest.raises(ji.InputError, match=r"far from diffuse.*use_exact_diffuse=True"):
        from_statsmodels(fitted(walk + 1e7))
