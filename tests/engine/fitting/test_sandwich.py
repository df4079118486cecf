"""`Fit.robust_cov`, against R, statsmodels and closed forms."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxinfluence as ji
from jaxinfluence.engine.fitting import solution_of
from jaxinfluence.engine.inference import choose_covariance, wald_test
from tests.likelihoods import cox, fit_logistic, irls, logistic_data, sandwich, with_intercept

FROM_R = Path(__file__).parent / "from_r"
DATA = pd.read_csv(FROM_R / "sandwich_data.csv")
COVS = pd.read_csv(FROM_R / "sandwich_covs.csv").groupby(["model", "by"])["value"]
SURVIVAL = {"x": DATA[["x", "z"]].to_numpy(), **DATA[["t", "event", "firm"]]}
MODELS = {
    "linear": lambda: ji.models.linear("y ~ x + z", DATA),
    "weighted": lambda: ji.models.linear("y ~ x + z", DATA, weights="w"),
    "logit": lambda: ji.models.glm("k ~ x + z", DATA, "binomial", trials="m", weights="v"),
    "poisson": lambda: ji.models.glm("count ~ x + z", DATA, "poisson", weights="w"),
    "gamma": lambda: ji.models.glm("t ~ x + z", DATA, "gamma", link="inverse", weights="w"),
    "cox": lambda: ji.fit(cox, np.zeros(2), DATA["w"].to_numpy(), data=SURVIVAL),
}


@pytest.mark.parametrize("model", MODELS)
def test_it_matches_r(model):
    fit, k = MODELS[model](), 2 if model == "cox" else 3
    for by, groups in [("case", None), ("firm", "firm"), ("firm", DATA["firm"].to_numpy())]:
        expected = COVS.get_group((model, by))
        assert_allclose(fit.robust_cov(groups)[:k, :k].ravel(), expected, rtol=1e-7)


def test_a_probit_matches_statsmodels_whose_bread_is_observed_too():
    formulas = pytest.importorskip("statsmodels.formula.api")
    fit = ji.models.glm("event ~ x + z", DATA, "binomial", link="probit")
    model, firms = formulas.probit("event ~ x + z", DATA), pd.factorize(DATA["firm"])[0]
    assert_allclose(fit.robust_cov(), model.fit(disp=0, cov_type="HC0").cov_params(), rtol=1e-7)
    options = {"groups": firms, "use_correction": False}
    theirs = model.fit(disp=0, cov_type="cluster", cov_kwds=options)
    assert_allclose(fit.robust_cov("firm"), theirs.cov_params(), rtol=1e-7)


def test_it_is_on_the_users_scale():
    fit = ji.models.linear("boxcox(t) ~ x", DATA)
    t, x = DATA["t"].to_numpy(), with_intercept(DATA["x"])
    *beta, lam, sigma2 = fit.params
    power = (t**lam - 1) / lam
    r = power - x @ beta
    in_lambda = np.log(t) - r / sigma2 * (t**lam * np.log(t) - power) / lam
    scores = np.column_stack(
        [x.T[0] * r / sigma2, x.T[1] * r / sigma2, in_lambda, (r**2 / sigma2 - 1) / (2 * sigma2)]
    )
    assert_allclose(fit.robust_cov("firm"), sandwich(-fit.hessian, scores, DATA["firm"]), rtol=1e-7)


def test_a_prior_joins_the_bread_alone():
    x, y = logistic_data()
    fit = fit_logistic(x, y, log_prior=lambda theta: -2 * theta @ theta)
    mean = expit(x @ fit.theta)
    information = (x.T * mean * (1 - mean)) @ x + 4 * np.eye(3)
    assert_allclose(fit.robust_cov(), sandwich(information, x * (y - mean)[:, None]), rtol=1e-8)


def test_streamed_blocks_with_scattered_clusters_and_weightless_rows(tmp_path, monkeypatch, force):
    force(block=2**13)
    monkeypatch.setattr("jaxinfluence.engine.devices.STREAM_FROM_BYTES", 1)
    x, y = logistic_data(n=5003)
    rng = np.random.default_rng(1)
    weights, clusters = rng.integers(0, 3, 5003).astype(float), rng.integers(0, 40, 5003)
    np.save(tmp_path / "x.npy", x)
    fit = fit_logistic(np.load(tmp_path / "x.npy", mmap_mode="r"), y, weights=weights)
    assert fit._solution.likelihood.store.streamed and fit._solution.likelihood.store.count > 2
    beta, information = irls(x, y, weights)
    scores = x * (weights * (y - expit(x @ beta)))[:, None]
    for groups in (None, clusters):
        assert_allclose(fit.robust_cov(groups), sandwich(information, scores, groups), rtol=1e-8)


def test_one_cluster_is_refused():
    with pytest.raises(ji.InputError, match="two clusters"):
        MODELS["linear"]().robust_cov(np.ones(60))
    first = DATA["firm"] == DATA["firm"].mode()[0]
    with pytest.raises(ji.InputError, match="two clusters with positive weight"):
        ji.models.linear("y ~ x + z", DATA, weights=1.0 * first).robust_cov("firm")
    with pytest.raises(ji.InputError, match="group is missing"):
        MODELS["linear"]().robust_cov(DATA["firm"].mask(first))


def test_a_fit_without_case_weights_is_refused():
    y = DATA["y"].to_numpy()
    with pytest.raises(ji.InputError, match="robust covariance needs case weights"):
        ji.models.arima(y, (1, 0, 0)).robust_cov()
    with pytest.raises(ji.InputError, match="not a case weight"):
        ji.fit(lambda mean, w: -jnp.sum((y + w - mean) ** 2), 0.0, np.zeros(60)).robust_cov()


def test_a_hidden_derivative_in_the_weights_is_refused():
    y = DATA["y"].to_numpy()

    def loglik(mean, omega):
        return -(omega + jax.lax.stop_gradient(omega)) @ (y - mean) ** 2

    with pytest.raises(ji.InputError, match="stop_gradient"):
        ji.fit(loglik, 0.0, np.ones(60)).robust_cov()


def test_weights_that_miss_the_risk_sets_warn():
    def loglik(beta, omega, data):
        eta = data["x"] @ beta
        at_risk = (data["t"][None] >= data["t"][:, None]) @ jnp.exp(eta)
        return (omega * data["event"]) @ (eta - jnp.log(at_risk))

    with pytest.warns(ji.InfluenceWarning, match="risk set"):
        ji.fit(loglik, np.zeros(2), np.ones(60), data=SURVIVAL).robust_cov()


def test_a_fixed_parameter_is_a_constant():
    x, y = logistic_data()
    cov = fit_logistic(x, y, fixed={"theta[2]": 0.0}).robust_cov()
    beta, information = irls(x[:, :2], y)
    scores = x[:, :2] * (y - expit(x[:, :2] @ beta))[:, None]
    assert_allclose(cov, np.pad(sandwich(information, scores), (0, 1)), rtol=1e-8)


@pytest.mark.slow
def test_a_latent_fit_matches_its_closed_form():
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(30), 4), rng.normal(size=120)
    y = x / 4 + rng.normal(size=30)[group] + rng.normal(size=120)
    start, bounds = {"b": [0, 0], "sd": 1, "s": 1}, {"sd": (0, None), "s": (0, None)}

    def residual(theta, case):
        return case["y"] - theta["b"][0] - theta["b"][1] * case["x"]

    def given_u(theta, u, row):
        z = (residual(theta, row) - theta["sd"] * u[0]) / theta["s"]
        return -jnp.log(theta["s"]) - z**2 / 2

    def marginal(theta, case):
        r, within = residual(theta, case), theta["s"] ** 2
        total = within + 4 * theta["sd"] ** 2
        squares = (r @ r - theta["sd"] ** 2 * r.sum() ** 2 / total) / within
        return -(3 * jnp.log(within) + jnp.log(total) + squares) / 2

    rows = {"group": group, "x": x, "y": y, "school": group // 3}
    groups = {"x": x.reshape(30, 4), "y": y.reshape(30, 4), "school": np.arange(30) // 3}
    fits = (
        ji.fit_latent(given_u, start, rows, "group", bounds=bounds),
        ji.fit_cases(marginal, start, groups, bounds=bounds),
    )
    for by in (None, "school"):
        assert_allclose(*(fit.robust_cov(by) for fit in fits), rtol=1e-6)
    latent, closed = (
        ji.drop_to_flip(fit, "b[1]", change="significance", cluster="school") for fit in fits
    )
    assert latent.achieved and list(latent.cases) == list(closed.cases)
    assert latent.refit_se == pytest.approx(closed.refit_se)


def panel(firms, years):
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(firms * years), years)
    x, y = rng.normal(size=(2, len(firm)))
    frame = pd.DataFrame({"firm": firm, "year": year, "x": x, "y": y + x / 4})
    return frame.assign(treated=1.0 * (firm == 0), once=1.0 * (frame.index == 3), k=np.rint(y**2))


def unseen(fit, cluster, needed=None):
    solution = solution_of(fit)
    se = wald_test(solution, choose_covariance(solution, "robust", cluster), needed).se
    return list(fit.params.index[np.isnan(se)])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("dummy", "cluster"), [("treated", "firm"), ("once", None)])
def test_an_effect_that_rests_on_one_unit_is_named_and_spares_the_rest(dummy, cluster, family):
    fit = ji.models.glm(f"I(k + 1) ~ x + {dummy}", panel(12, 5), family)
    with pytest.warns(ji.InfluenceWarning, match=rf"^beta\[{dummy}\] has no robust.*not affect.*x"):
        fit.robust_cov(cluster)
    with pytest.raises(ji.InputError, match="no robust standard error"):
        ji.drop_to_flip(fit, dummy, change="significance", cov="robust", cluster=cluster)
    assert unseen(fit, cluster) == [f"beta[{dummy}]"]


@pytest.mark.parametrize(("firms", "years", "more"), [(6, 5, ""), (12, 15, "+ C(year)")])
def test_firm_effects_leave_the_slope_its_clustered_error(firms, years, more):
    """With more years than firms the meat is short of rank besides, which harms no single error."""
    frame = panel(firms, years)
    fit = ji.models.linear(f"y ~ x + C(firm) {more}", frame)
    effects = [f"beta[C(firm)[T.{firm}]]" for firm in range(1, firms)]
    assert unseen(fit, "firm") == ["beta[Intercept]", *effects]
    formulas = pytest.importorskip("statsmodels.formula.api")
    options = {"groups": frame["firm"], "use_correction": False}
    theirs = formulas.ols(f"y ~ x + C(firm) {more}", frame).fit("pinv", "cluster", options)
    assert ji.drop_to_flip(fit, "x", cluster="firm").se == pytest.approx(theirs.bse["x"])


def test_a_large_factor_is_judged_without_the_whole_meat():
    frame = panel(150, 3)
    fit = ji.models.linear("y ~ x + C(firm)", frame)
    assert not solution_of(fit).affords()
    for name, lost in [("x", False), ("Intercept", True), ("C(firm)[T.7]", True)]:
        needed = fit.params.index.get_indexer([f"beta[{name}]"])
        assert (f"beta[{name}]" in unseen(fit, "firm", needed)) == lost
        assert f"beta[{name}]" not in unseen(fit, None, needed)


def test_fewer_clusters_than_parameters():
    few = ji.models.linear("y ~ x + year + I(x**2)", panel(3, 15))
    for call in (few.robust_cov, lambda by: ji.drop_to_flip(few, "x", cluster=by)):
        with pytest.warns(ji.InfluenceWarning, match="3 clusters.*rank of 2, for 5.*unreliable"):
            call("firm")
    with pytest.warns(ji.InfluenceWarning, match="12 clusters.*joint test"):
        ji.models.linear("y ~ x + C(year)", panel(12, 15)).robust_cov("firm")
    held = ji.models.linear("y ~ x + year", panel(4, 15), fixed={"beta[year]": 0.0})
    assert np.linalg.matrix_rank(held.robust_cov("firm")) == 3


def test_one_treated_cluster_in_a_partial_likelihood():
    frame = panel(12, 5).assign(time=lambda d: np.exp(d.y), died=1, two=lambda d: 1 * (d.firm < 4))
    fit = ji.models.cox("time ~ x + treated + two", frame, event="died")
    assert unseen(fit, "firm") == ["beta[treated]"]
    assert unseen(fit, None) == []
