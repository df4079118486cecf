"""Fits with a large factor, against Newton's method on the dummies in NumPy."""

import pickle
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln

import jaxinfluence as ji
from jaxinfluence.diagnostics.verdict.judging import _affordable
from jaxinfluence.engine.fitting import Covariance
from jaxinfluence.engine.inference import se_slope, wald_test
from jaxinfluence.engine.optimise import Arrow, Information
from jaxinfluence.engine.refitting import Removal
from jaxinfluence.schemes import bind

LEVELS, N = 105, 840
ALONE, ONLY_COUNT = 3, 5  # the one case of its level, and the one count in its level


def panel():
    rng = np.random.default_rng(0)
    g = np.arange(N) % LEVELS
    g[LEVELS:][g[LEVELS:] == ALONE] = 0
    x = rng.normal(size=N)
    y = rng.poisson(np.exp(1 + rng.normal(size=LEVELS)[g] / 3 + x / 50)).astype(float)
    y[g == ONLY_COUNT], y[[ALONE, ONLY_COUNT]] = 0, 2
    return pd.DataFrame({"g": g, "x": x, "year": 2000 + rng.normal(size=N), "y": y})


DATA = panel()
DUMMIES = np.eye(LEVELS)[DATA["g"]]
DESIGN = np.column_stack([np.ones(N), DATA["x"], DUMMIES[:, 1:], DATA["year"] - 2000])
Y = DATA["y"].to_numpy()
SHIFT = np.eye(LEVELS + 2)  # from the centred year's coefficients to the formula's
SHIFT[0, -1] = -2000


def poisson(design, dropped=(), offset=0.0, ridge=0.0):
    """The estimate, the information, and the log-likelihood of all cases there."""
    weights, beta = np.isin(np.arange(N), dropped, invert=True), np.zeros(design.shape[1])
    beta += np.linalg.lstsq(design, np.log(Y + 0.5) - offset)[0]
    for _ in range(12):
        mean = np.exp(eta := design @ beta + offset)
        information = design.T * (weights * mean) @ design + np.diag(ridge + 0 * beta)
        beta += np.linalg.solve(information, design.T @ (weights * (Y - mean)) - ridge * beta)
    return beta, information, Y @ eta - mean.sum() - gammaln(Y + 1).sum()


BETA, INFORMATION, LOGLIK = poisson(DESIGN)
COV = SHIFT @ np.linalg.inv(INFORMATION) @ SHIFT.T


def formula(text="y ~ x + C(g) + year", data=DATA, **keywords):
    return ji.models.glm(text, data, "poisson", **keywords)


@pytest.fixture(scope="module")
def fit():
    return formula()


def logpdf(theta, case):
    eta = theta["alpha"][case["g"]] + theta["beta"] * case["x"]
    return case["y"] * eta - jnp.exp(eta)


def own(data=DATA, function=logpdf, **keywords):
    return ji.fit_cases(function, {"alpha": np.zeros(LEVELS), "beta": 0.0}, data, **keywords)


def test_the_fit_is_that_of_the_dummies():
    fit = formula(max_columns=10)
    names = ["Intercept", "x", *(f"C(g)[T.{j}]" for j in range(1, LEVELS)), "year"]
    assert list(fit.params.index) == [f"beta[{name}]" for name in names]
    assert_allclose(fit.params, SHIFT @ BETA, rtol=1e-8)
    assert_allclose(fit.se, np.diag(COV) ** 0.5, rtol=1e-8)
    assert fit.loglik == pytest.approx(LOGLIK, rel=1e-12)
    ji.local_influence(fit, of="x")
    assert "basis" not in vars(fit._solution.metric)
    assert_allclose(fit.cov, COV, rtol=1e-6, atol=1e-10)
    assert_allclose(pickle.loads(pickle.dumps(fit)).se, fit.se)


@pytest.mark.parametrize(("of", "chosen"), [("x", [1]), (["year", "C(g)[T.2]"], [3, -1])])
def test_curvatures(fit, of, chosen):
    scores = DESIGN * (Y - np.exp(DESIGN @ BETA))[:, None]
    moves = scores @ np.linalg.inv(INFORMATION)[:, chosen]
    expected = 2 * np.sum(moves @ np.linalg.inv(COV[np.ix_(chosen, chosen)]) * moves, axis=1)
    assert_allclose(ji.local_influence(fit, of=of).individual, expected, rtol=1e-6, atol=1e-14)


def test_too_many_levels_of_interest_give_the_leading_curvature(fit, monkeypatch):
    monkeypatch.setattr("jaxinfluence.engine.fitting.solution.MATRIX_FREE_ABOVE", 0)
    monkeypatch.setattr("jaxinfluence.engine.fitting.solution._FACTOR_WORK", 0)
    scores = DESIGN * (Y - np.exp(DESIGN @ BETA))[:, None]
    moves = scores @ np.linalg.inv(INFORMATION)[:, 2:]
    moves = np.linalg.solve(np.linalg.cholesky(COV[2:, 2:]), moves.T)
    local = ji.local_influence(fit, of=["g", "year"])
    assert local.c_max == pytest.approx(2 * np.linalg.norm(moves, 2) ** 2)
    with pytest.raises(ji.InputError, match="thousands of levels"):
        _ = local.individual


def test_a_column_still_moves(fit):
    mean, inverse = np.exp(DESIGN @ BETA), np.linalg.inv(INFORMATION)
    moves = (Y - mean) * inverse[-1, 1] - BETA[-1] * mean * (DESIGN @ inverse[1])
    local = ji.local_influence(fit, ji.schemes.shift("year", 1.0), of="x")
    assert_allclose(local.individual, 2 * moves**2 / inverse[1, 1], rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("of", ["x", None])
def test_deletion_is_exact(fit, of):
    told = "1 of 840.*infinity" if of else r"2 of 840.*determine beta\[C\(g\)\[T.3\]\]"
    with pytest.warns(ji.InfluenceWarning, match=told):
        deleted = ji.deletion(fit, of=of)
    assert list(np.flatnonzero(~deleted.converged)) == [ALONE, ONLY_COUNT][bool(of) :]
    for case in [0, 50, ONLY_COUNT + LEVELS, *deleted.top(2).index]:
        beta, _, loglik = poisson(DESIGN, [case])
        gap = np.linalg.solve(SHIFT, deleted.params.loc[case]) - beta
        assert gap @ INFORMATION @ gap < 1e-9**2
        cook = (beta - BETA) @ INFORMATION @ (beta - BETA) / len(beta)
        if of:
            loglik = poisson(np.delete(DESIGN, 1, 1), offset=beta[1] * DESIGN[:, 1])[2]
            cook = (beta - BETA)[1] ** 2 / COV[1, 1]
        assert deleted.cook_distance[case] == pytest.approx(cook, rel=1e-6)
        assert deleted.displacement[case] == pytest.approx(2 * (LOGLIK - loglik), abs=1e-9)


def test_without_room_the_levels_are_left_out(fit, monkeypatch):
    cases = list(range(10, N))
    whole = ji.deletion(fit, sets=cases)
    monkeypatch.setattr("jaxinfluence.engine.refitting.limits.MOST_ESTIMATES", 1000)
    short = ji.deletion(fit, sets=cases)
    assert list(short.change) == ["beta[Intercept]", "beta[x]", "beta[year]"]
    assert_allclose(short.params, whole.params[list(short.params)], rtol=1e-9)
    assert_allclose(short.to_frame().astype(float), whole.to_frame().astype(float), rtol=1e-8)
    with pytest.raises(ji.InputError, match="names no level"):
        ji.deletion(fit, of="C(g)")
    with pytest.raises(ji.InputError, match="max_work"):
        ji.deletion(fit, max_work=100)


def test_sets_with_some_levels_of_interest(fit):
    deleted = ji.deletion(fit, sets=[[7, 7 + LEVELS, 20]], of=["C(g)", "x"])
    beta = poisson(DESIGN, [7, 7 + LEVELS, 20])[0]
    loglik = poisson(DESIGN[:, [0, -1]], offset=DESIGN[:, 1:-1] @ beta[1:-1])[2]
    move = (beta - BETA)[1:-1]
    assert deleted.displacement[0] == pytest.approx(2 * (LOGLIK - loglik), abs=1e-9)
    cook = move @ np.linalg.solve(COV[1:-1, 1:-1], move) / LEVELS
    assert deleted.cook_distance[0] == pytest.approx(cook, rel=1e-7)


def test_rough_steps_are_the_dense_ones(fit):
    sets = np.array([[0, 1], [7, 7 + LEVELS], [9, -1]])
    removal = Removal(fit._solution)
    for ours, theirs in zip(
        removal.steps(sets), removal.case_steps(sets, by_level=False), strict=True
    ):
        assert_allclose(ours, theirs, atol=1e-9)


def test_one_step_is_newtons(fit):
    mean = np.exp(DESIGN[50] @ BETA)
    information = INFORMATION - mean * np.outer(DESIGN[50], DESIGN[50])
    step = np.linalg.solve(information, DESIGN[50] * (mean - Y[50]))
    with pytest.warns(ji.InfluenceWarning, match="1 of 2"):
        deleted = ji.deletion(fit, sets=[50, ALONE], method="one-step")
    assert_allclose(deleted.change.loc[50], SHIFT @ step, atol=1e-9)
    assert deleted.displacement[0] == pytest.approx(step @ INFORMATION @ step)


def clustered_se(dropped):
    beta, information, _ = poisson(DESIGN, dropped)
    moves = (Y - np.exp(DESIGN @ beta)) * (DESIGN @ np.linalg.inv(information)[1])
    moves[list(dropped)] = 0
    return np.linalg.norm(np.bincount(DATA["g"], moves))


def test_a_clustered_error_and_its_slope(fit):
    solution, covariance = fit._solution, Covariance("robust", DATA["g"].to_numpy())
    se = wald_test(solution, covariance, np.array([1])).se[1]
    assert se == pytest.approx(clustered_se([]), rel=1e-9)
    dense = replace(
        solution.maximum,
        information=Information(solution.metric.measure(np.eye(LEVELS + 2)), solution.metric.basis),
    )
    slopes = [
        se_slope(one, covariance, bind(None, one), 1, se)
        for one in (solution, replace(solution, maximum=dense))
    ]
    assert_allclose(*slopes, rtol=1e-6, atol=1e-12)


def test_a_wide_report_follows_the_other_parameters(fit, monkeypatch):
    monkeypatch.setattr("jaxinfluence.diagnostics.verdict.trials._WIDE_WORK", 0)
    assert _affordable(fit._solution, None, notes := []) == ["beta[x]", "beta[year]"]
    assert "not judged" in notes[0]
    with pytest.raises(ji.InputError, match="Name a few"):
        ji.report(fit, of="g")
    with pytest.raises(ji.InputError, match="Use at most"):
        ji.envelope(fit, draws=100_000)


def test_a_flip_is_a_real_refit(fit):
    flip = ji.drop_to_flip(fit, "x")
    assert flip.achieved and flip.refit * flip.estimate < 0
    assert flip.refit == pytest.approx(poisson(DESIGN, flip.cases)[0][1], abs=1e-11)


def test_a_users_own_levels_with_a_prior_and_one_fixed():
    fit = own(log_prior=lambda theta: -jnp.sum(theta["alpha"] ** 2) / 2, fixed={"alpha[0]": 0.0})
    assert isinstance(fit._solution.linearisation, Arrow)
    design, ridge = np.column_stack([DUMMIES[:, 1:], DATA["x"]]), np.r_[np.ones(LEVELS - 1), 0]
    assert_allclose(fit.se[1:], np.diag(np.linalg.inv(poisson(design, (), 0, ridge)[1])) ** 0.5)
    deleted = ji.deletion(fit, of="beta")
    for case in (0, ALONE, 50):
        assert_allclose(deleted.params.loc[case][1:], poisson(design, [case], 0, ridge)[0], 0, 1e-9)


def test_coupled_levels_are_found_out():
    fit = own(log_prior=lambda theta: -1e-3 * jnp.sum(jnp.diff(theta["alpha"]) ** 2))
    assert isinstance(fit._solution.linearisation, Information)
    assert fit.hessian[0, 1] == pytest.approx(2e-3)


@pytest.mark.parametrize(
    ("changed", "cause", "name"),
    [
        ({"y": Y * (DATA["g"] != 7)}, "runaway", "alpha[7]"),
        ({"x": np.sin(DATA["g"])}, "singular", "beta"),
        ({"g": np.maximum(DATA["g"], 1)}, "singular", "alpha[0]"),
    ],
)
def test_what_cannot_be_estimated_is_named(changed, cause, name):
    with pytest.raises(ji.InfluenceError) as caught:
        own(DATA.assign(**changed))
    assert (caught.value.cause, list(caught.value.parameters)) == (cause, [name])


def test_a_formula_names_them_too():
    with pytest.raises(ji.ConvergenceError, match=r"all 0 in 2 of the levels of C\(g\).*: 0, 7"):
        formula(data=DATA.assign(y=Y * ~DATA["g"].isin([0, 7])))
    with pytest.raises(ji.ConvergenceError, match="all 0 or all successes"):
        ji.models.glm("I(y > 0) ~ x + C(g)", DATA, "binomial")
    with pytest.raises(ji.IdentifiabilityError, match=r"terms x, C\(g\) are aliased"):
        formula(data=DATA.assign(x=np.sin(DATA["g"])))


def test_a_linear_model_without_an_intercept():
    data = DATA.assign(g=[f"firm {j:03}" for j in DATA["g"]])
    fit, design = ji.models.linear("y ~ 0 + g + x", data), np.c_[DUMMIES, DATA["x"]]
    beta, squares = np.linalg.lstsq(design, Y)[:2]
    assert fit.params.index[0] == "beta[g[firm 000]]"
    assert_allclose(fit.params, [*beta, squares[0] / N], rtol=1e-9)
    leverage = np.sum(np.linalg.qr(design)[0] ** 2, axis=1)
    with pytest.warns(ji.InfluenceWarning):  # of the case that is alone in its level
        assert_allclose(ji.regression.classical(fit)["hat"], leverage, rtol=1e-9)
