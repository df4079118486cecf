import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.regression.mixed_linear_model import MixedLM

import jaxinfluence as ji
from jaxinfluence.closed_forms.lesaffre_verbeke import subject_influence


def refit(data, **options):
    return ji.models.mixed("y ~ time + x", data, "subject", random="time", **options)


@pytest.fixture(scope="module")
def fits(growth, visits):
    return {"ml": growth, "reml": refit(visits, reml=True)}


def covariance(fit):
    sd, corr = fit.theta["sd"], fit.theta["corr"][0]
    return np.outer(sd, sd) * [[1, corr], [corr, 1]]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_fits_and_deletions_are_lme4s(fits, lme4, method):
    fit = fits[method]
    assert list(fit.theta) == ["beta", "sd", "corr", "sigma2"]
    assert_allclose([*fit.params, fit.loglik], lme4[method, "none"], rtol=2e-6)
    assert_allclose(fit.latent.to_numpy().ravel(), lme4[f"{method} effects", "none"], atol=1e-5)
    without = ji.deletion(fit).params
    assert without.index.name == "subject"
    assert_allclose(without, [lme4[method, label][:-1] for label in without.index], atol=1e-5)
    rows = [int(label) for name, label in lme4 if name == method and label.isdigit()]
    without = ji.deletion(fit, sets=rows, level="row").params
    assert_allclose(without, [lme4[method, str(row)][:-1] for row in rows], atol=1e-5)


def test_curvatures_are_lesaffre_and_verbekes(growth, visits):
    x, theta = visits.assign(one=1)[["one", "time", "x"]].to_numpy(), growth.theta
    theirs = subject_influence(
        x, x[:, :2], visits.y, visits.subject, theta["beta"], covariance(growth), theta["sigma2"]
    )
    assert_allclose(theirs.delta.sum(axis=1), 0, atol=1e-8)
    parts = {"individual": None, "fixed": "beta", "variance": ["sd", "corr", "sigma2"]}
    for name, of in parts.items():
        ours = ji.local_influence(growth, of=of).individual
        assert_allclose(ours, getattr(theirs, name), rtol=1e-7)
    # At the maximum of the likelihood, the standardized residuals have a mean square of 1.
    assert theirs.residual.sum() == pytest.approx(len(visits))


def test_moving_a_covariate_moves_both_designs_as_real_refits_do(growth, visits):
    scheme = ji.schemes.shift("time")
    local = ji.local_influence(growth, scheme)
    up, down = (refit(visits.assign(time=visits.time + a * local.l_max)) for a in (1e-3, -1e-3))
    slope = (up.params - down.params) / 2e-3
    assert -2 * slope @ growth.hessian @ slope == pytest.approx(local.c_max, rel=1e-5)


@pytest.mark.slow
def test_reml_curvature_is_that_of_real_refits(fits):
    local = ji.local_influence(fits["reml"], of="sd")
    graph = ji.influence_graph(fits["reml"], local.l_max, steps=[-0.01, 0.01], of="sd")
    assert np.sum(graph.displacement) / 0.01**2 == pytest.approx(local.c_max, rel=1e-3)


@pytest.mark.parametrize(("unit", "origin"), [(1e-7, 0), (1e9, 0), (1, 2000)])
def test_no_scale_needs_a_start(fits, visits, unit, origin):
    moved = visits.assign(y=(visits.y + 500 * origin) * unit, time=visits.time / unit + origin)
    assert refit(moved).loglik == pytest.approx(fits["ml"].loglik - len(visits) * np.log(unit))
    ours = ji.local_influence(refit(moved, reml=True)).individual
    assert_allclose(ours, ji.local_influence(fits["reml"]).individual, rtol=1e-4)


def test_fitted_values_and_draws(growth, visits, lme4):
    beta, effects = lme4["ml", "none"][:3], lme4["ml effects", "none"].reshape(-1, 2)
    u = effects[pd.factorize(visits.subject, sort=True)[0]].T
    marginal = beta[0] + beta[1] * visits.time + beta[2] * visits.x
    assert_allclose(growth.fitted(), marginal + u[0] + u[1] * visits.time, atol=1e-4)
    noise = np.array([growth.simulate(seed) - marginal for seed in range(200)])
    z = np.c_[np.ones(len(visits)), visits.time]
    variance = np.sum(z @ covariance(growth) * z, axis=1) + growth.theta["sigma2"]
    assert np.mean(noise**2 / variance) == pytest.approx(1, abs=0.06)
    assert pickle.loads(pickle.dumps(growth)).fitted().equals(growth.fitted())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_bridge_keeps_the_method_and_the_raw_columns(fits, visits, method):
    model = smf.mixedlm("y ~ time + x", visits, groups="subject", re_formula="~time")
    result = model.fit(reml=method == "reml")
    fit = ji.models.from_statsmodels(result)
    assert fit.loglik == pytest.approx(result.llf, abs=1e-5)
    assert_allclose(covariance(fit), result.cov_re, rtol=5e-3)
    pd.testing.assert_series_equal(fit.params, fits[method].params)
    assert list(fit.labels) == list(fits[method].labels)
    assert fit.fitted().index.equals(visits.index)


def test_the_bridge_takes_arrays_and_refuses_what_it_cannot_match(growth, visits):
    x = visits.assign(one=1.0)[["one", "time", "x"]].to_numpy()
    result = MixedLM(visits.y.to_numpy(), x, visits.subject.to_numpy(), x[:, :2]).fit(reml=False)
    assert_allclose(ji.models.from_statsmodels(result).params, growth.params, rtol=1e-7)
    result.model.endog = result.model.endog + 10
    with pytest.raises(ji.ConvergenceError, match="changed since"):
        ji.models.from_statsmodels(result)
    nested = smf.mixedlm("y ~ time", visits, groups="subject", vc_formula={"x": "0 + x"}).fit()
    with pytest.raises(ji.InputError, match="vc_formula"):
        ji.models.from_statsmodels(nested)
