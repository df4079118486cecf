import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tsa.arima.model import ARIMA

import jaxinfluence as ji
from jaxinfluence.models import from_statsmodels

families, links = sm.families, sm.families.links


def quietly(make, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return make(*arguments)


def glm(formula, family, data, **options):
    return smf.glm(formula, data, family=family, **options).fit(tol=1e-13)


def assert_same(fit, result, rtol=1e-6):
    names = [name for name in result.params.index if name != "alpha"]
    assert_allclose(fit.params[[f"beta[{name}]" for name in names]], result.params[names], rtol)
    assert fit.labels.equals(result.fittedvalues.index)


SAME_LIKELIHOOD = {
    "ols": lambda d: smf.ols("y ~ x + z", d).fit(),
    "wls": lambda d: smf.wls("y ~ x + z", d, weights=d.w).fit(),
    "logit": lambda d: smf.logit("binary ~ x + z", d, offset=d.o).fit(disp=0),
    "probit": lambda d: smf.probit("binary ~ x + z", d).fit(disp=0),
    "poisson": lambda d: smf.poisson("count ~ x + z", d, offset=d.o, exposure=d.w).fit(disp=0),
    "nb2": lambda d: smf.negativebinomial("spread ~ x + z", d).fit(disp=0, gtol=1e-9, maxiter=99),
    "fixed alpha": lambda d: glm("spread ~ x + z", families.NegativeBinomial(alpha=0.4), d),
    "both weights": lambda d: glm(
        "count ~ x + z", families.Poisson(), d, freq_weights=d.w, var_weights=d.z, exposure=d.m
    ),
    "two columns": lambda d: glm("successes + I(m - successes) ~ x + z", families.Binomial(), d),
    "text response": lambda d: glm(
        "answer ~ x + z", families.Binomial(), d.assign(answer=np.where(d.binary, "yes", "no"))
    ),
    "loglog": lambda d: glm("binary ~ x + z", families.Binomial(links.LogLog()), d),
    "cauchy": lambda d: glm("binary ~ x + z", families.Binomial(links.Cauchy()), d),
    "power": lambda d: glm("count ~ x + z", families.Poisson(links.Power(1 / 3), False), d),
    "fixed scale": lambda d: smf.glm("positive ~ x + z", d, family=families.Gamma()).fit(scale=0.5),
}


@pytest.mark.parametrize("name", SAME_LIKELIHOOD)
def test_estimates_and_loglik_are_theirs(name, data):
    result = quietly(SAME_LIKELIHOOD[name], data)
    fit = from_statsmodels(result)
    assert_same(fit, result, 1e-5)
    assert fit.loglik == pytest.approx(result.llf, rel=1e-10)


def test_frequencies_repeat_cases(data):
    fit = from_statsmodels(glm("y ~ x + z", families.Gaussian(), data, freq_weights=data.w))
    repeated = smf.ols("y ~ x + z", data.loc[data.index.repeat(data.w.astype(int))]).fit()
    assert fit.loglik == pytest.approx(repeated.llf, rel=1e-12)
    noise = np.array([fit.simulate(seed) - fit.fitted() for seed in range(20)])
    assert noise.var() == pytest.approx(repeated.ssr / repeated.nobs, rel=0.15)


def test_rows_that_they_dropped_stay_dropped(data):
    gappy = data.assign(x=data.x.mask(data.index == 103), w=data.w.mask(data.index == 110))
    result = smf.wls("y ~ x + z", gappy, weights=gappy.w).fit()
    fit = from_statsmodels(result)
    assert_same(fit, result)
    by_name, by_array = (
        ji.local_influence(fit, ji.schemes.case_weights(groups)).to_frame()
        for groups in ("g", gappy.g.to_numpy())
    )
    assert_allclose(by_name["l_max"], by_array["l_max"])
    matrix = sm.add_constant(gappy[["x", "z"]].to_numpy())
    arrays = sm.WLS(gappy.y.to_numpy(), matrix, gappy.w.to_numpy(), missing="drop").fit()
    fit = from_statsmodels(arrays)
    assert list(fit.params.index) == ["beta[const]", "beta[x1]", "beta[x2]", "sigma2"]
    assert list(fit.labels) == [i for i in range(60) if i not in (2, 9)]


def test_a_shifted_raw_column_moves_every_term(data):
    formula = "np.log(y) ~ x + I(x**2) + x:z + C(g, Treatment('b'))"
    fit = from_statsmodels(smf.ols(formula, data).fit())
    step = 1e-5 * np.random.default_rng(0).normal(size=60)
    up, down = (smf.ols(formula, data.assign(x=data.x + s)).fit().params for s in (step, -step))
    moves = fit.cov @ ji.delta(fit, ji.schemes.shift("x")) @ step
    assert_allclose(moves[:-1], (up - down) / 2, rtol=1e-6)
    assert len(ji.local_influence(fit, of="C(g, Treatment('b'))").of) == 2
    assert_allclose(pickle.loads(pickle.dumps(fit)).fitted(), fit.fitted())


def test_columns_that_cannot_be_rebuilt_are_refused_and_the_rest_move(data):
    def fitted_elsewhere():
        def bend(values):
            return values**2

        return smf.ols("y ~ x + bend(x) + z + bend(w)", data).fit()

    result = fitted_elsewhere()
    fit = from_statsmodels(result)
    for name in "x", "w":
        with pytest.raises(ji.InputError, match=f"built from {name}"):
            ji.delta(fit, ji.schemes.shift(name))
    expected = ji.closed_forms.cook.shift_delta(result.model.exog, data.y, [3])
    assert_allclose(ji.delta(fit, ji.schemes.shift("z")), expected, 1e-8, 1e-10)


def test_a_column_inside_a_two_column_response_is_refused(data):
    result = glm("successes + I(m - successes) ~ x + m", families.Binomial(), data)
    with pytest.raises(ji.InputError, match="built from m"):
        ji.delta(from_statsmodels(result), ji.schemes.shift("m"))


def test_a_frame_changed_since_the_fit_is_not_used(data):
    frame = data.copy()
    result = smf.ols("y ~ x + z", frame).fit()
    frame["x"] = frame["x"] ** 2
    assert_same(from_statsmodels(result), result)


def test_column_names_are_not_evaluated(data, tmp_path):
    name = f"open({str(tmp_path / 'ran')!r}, 'w')"
    result = sm.OLS(data.y, sm.add_constant(data[["x", "z"]].rename(columns={"x": name}))).fit()
    fit = from_statsmodels(result)
    assert_same(fit, result)
    expected = ji.closed_forms.cook.shift_delta(result.model.exog, data.y, [1])
    assert_allclose(ji.delta(fit, ji.schemes.shift(name)), expected, 1e-8, 1e-10)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "order", "options"),
    [("series_a", (1, 0, 1), {}), ("retail_sales", (0, 1, 1), {"trend": "t"})],
)
def test_arima(name, order, options):
    series = ji.datasets.load(name).iloc[:, 0]
    result = quietly(lambda: ARIMA(series, order=order, **options).fit())
    fit = from_statsmodels(result)
    assert fit.loglik == pytest.approx(result.llf, abs=1e-3)
    assert fit.params["mean"] == pytest.approx(result.params.iloc[0], rel=1e-3)
    assert fit.labels.equals(series.index)


def test_an_arima_fit_whose_variance_stalled_is_finished_with_a_warning():
    model = ARIMA(3000 * ji.datasets.load("series_a").iloc[:, 0].to_numpy(), order=(1, 0, 1))
    best = np.array([3000 * 17.06528, 0.90868, -0.57584, 3000**2 * 0.09768])
    with pytest.warns(ji.InfluenceWarning, match="stopped at sigma2"):
        fit = from_statsmodels(model.smooth(best * [1, 1, 1, 1.05]))
    assert_allclose(fit.params.iloc[[2, 0, 1, 3]], best, 1e-4)
    for factors in ([1, 1, 1, 1.5], [1, 0.97, 1, 1]):
        with pytest.raises(ji.ConvergenceError, match="not the likelihood's maximum"):
            from_statsmodels(model.smooth(best * factors))


class Penalised(sm.Logit):
    def loglike(self, params):
        return super().loglike(params) - 1e-9 * params @ params


def arima(data, **options):
    return ARIMA(data.y.to_numpy(), **options).fit()


def without_data(data):
    result = smf.ols("y ~ x", data).fit()
    result.remove_data()
    return result


REFUSED = [
    ("GLS", lambda d: smf.gls("y ~ x", d).fit()),
    ("GLSAR", lambda d: smf.glsar("y ~ x", d).fit()),
    ("RLM", lambda d: smf.rlm("y ~ x", d).fit()),
    ("QuantReg", lambda d: smf.quantreg("y ~ x", d).fit()),
    ("GEE", lambda d: smf.gee("y ~ x", "g", d).fit()),
    ("regularised", lambda d: smf.ols("y ~ x", d).fit_regularized(alpha=0.1)),
    ("regularised", lambda d: smf.ols("y ~ x", d).fit_regularized(alpha=0.1, refit=True)),
    ("regularised", lambda d: smf.logit("binary ~ x", d).fit_regularized(alpha=0.1, disp=0)),
    ("constrained", lambda d: smf.glm("y ~ x + z", d).fit_constrained("x = z")),
    ("constrained", lambda d: smf.poisson("count ~ x + z", d).fit_constrained("x = z", disp=0)),
    ("Tweedie", lambda d: glm("y ~ x", families.Tweedie(var_power=1.5), d)),
    ("nb1", lambda d: smf.negativebinomial("spread ~ x", d, loglike_method="nb1").fit(disp=0)),
    ("LogC", lambda d: glm("binary ~ 1", families.Binomial(links.LogC()), d)),
    ("Penalised", lambda d: Penalised(d.binary, d[["x"]]).fit(disp=0)),
    ("skips lags", lambda d: arima(d, order=([1, 3], 0, 0))),
    ("constrained", lambda d: ARIMA(d.y.values, order=(1, 0, 0)).fit_constrained({"ar.L1": 0})),
    ("trend in time", lambda d: sm.tsa.SARIMAX(d.y.values, trend="ct").fit(disp=0)),
    ("measurement error", lambda d: sm.tsa.SARIMAX(d.y.values, measurement_error=True).fit(disp=0)),
    ("removed", without_data),
    ("not OLS", lambda d: smf.ols("y ~ x", d)),
    ("one response", lambda d: sm.OLS(d[["y", "z"]], d[["x"]]).fit()),
]


@pytest.mark.parametrize(("name", "make"), REFUSED, ids=[name for name, _ in REFUSED])
def test_anything_else_is_refused_by_name(name, make, data):
    result = quietly(make, data)
    with pytest.raises(ji.InputError, match=name):
        from_statsmodels(result)


def test_estimates_short_of_the_maximum_are_refused(data):
    result = quietly(lambda: smf.probit("binary ~ x + z", data).fit(method="nm", maxiter=3, disp=0))
    with pytest.raises(ji.ConvergenceError, match="not the likelihood's maximum"):
        from_statsmodels(result)


def test_their_pseudo_inverse_is_not_taken_for_an_estimate(data):
    result = quietly(lambda: smf.ols("y ~ x + I(2 * x)", data).fit())
    with pytest.raises(ji.IdentifiabilityError, match=r"x, I\(2 \* x\)"):
        from_statsmodels(result)


def test_another_covariance_gives_a_warning(data):
    with pytest.warns(ji.InfluenceWarning, match="HC2.*cannot be matched"):
        from_statsmodels(smf.ols("y ~ x + z", data).fit(cov_type="HC2"))


@pytest.mark.parametrize("scale", ["X2", "dev", 2.5])
def test_a_scale_is_carried_over(data, scale):
    quasi = smf.glm("count ~ x + z", data, family=families.Poisson()).fit(scale=scale, tol=1e-12)
    found = from_statsmodels(quasi).summary()
    np.testing.assert_allclose([found.se, found.p_value], [quasi.bse, quasi.pvalues], rtol=1e-4)


def test_repeated_labels_and_a_subset(data):
    doubled = pd.concat([data.iloc[:30], data.iloc[30:].set_axis(data.index[:30]), data])
    result = smf.ols("y ~ x + z", doubled, subset=np.arange(120) < 60).fit()
    assert_same(from_statsmodels(result), result)
