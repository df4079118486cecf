import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine.fitting import Covariance
from jaxinfluence.engine.sensitivity import wald
from jaxinfluence.schemes import bind
from tests.likelihoods import (
    first_difference,
    fit_logistic,
    fit_normal,
    irls,
    least_squares_sandwich,
    logistic_data,
    normal_data,
    with_intercept,
)

Z = 1.959963984540054


def slope_and_z(x, y, dropped=()):
    x, y = np.delete(x, list(dropped), 0), np.delete(y, list(dropped))
    beta, squares = np.linalg.lstsq(x, y)[:2]
    return beta[1], beta[1] / np.sqrt(squares[0] / len(y) * np.linalg.inv(x.T @ x)[1, 1])


@pytest.mark.parametrize("change", ["sign", "significance"])
@pytest.mark.parametrize("seed", range(8))
def test_it_matches_brute_force(seed, change):
    rng = np.random.default_rng(seed)
    x = with_intercept(rng.standard_t(4, 18))
    y = -0.3 * x[:, 1] + rng.normal(size=18)
    _, z = slope_and_z(x, y)

    def flips(dropped):
        _, new = slope_and_z(x, y, dropped)
        return (
            new * z < 0 if change == "sign" else (abs(new) > Z) != (abs(z) > Z) or new * z < -(Z**2)
        )

    fewest = next(
        (k for k in range(1, 5) if any(map(flips, itertools.combinations(range(18), k)))), None
    )
    flip = ji.drop_to_flip(fit_normal(x, y), "beta[1]", change=change, max_share=0.25)
    assert flip.achieved == (fewest is not None)
    if flip.achieved:
        assert flips(flip.cases) and len(flip.cases) == fewest
        assert_allclose(
            [flip.refit, flip.refit / flip.refit_se], slope_and_z(x, y, flip.cases), rtol=1e-8
        )


def test_cases_that_mask_each_other():
    rng = np.random.default_rng(0)
    x = with_intercept(np.r_[np.full(3, 15.0), rng.normal(size=97)])
    y = np.r_[np.full(3, 15.0), -x[3:, 1] + rng.normal(size=97)]
    assert sorted(ji.drop_to_flip(fit_normal(x, y), "beta[1]").cases) == [0, 1, 2]


def test_none_found_is_no_proof():
    x = with_intercept(np.linspace(0, 1, 100))
    flip = ji.drop_to_flip(fit_normal(x, 50 * x[:, 1] + np.sin(np.arange(100))), "beta[1]")
    assert not flip.achieved and flip.cases.empty
    assert "10 cases" in repr(flip) and "no proof" in repr(flip)


def test_the_standard_errors_slope_is_that_of_real_refits():
    x, y = logistic_data()
    solution, direction = fit_logistic(x, y)._solution, np.sin(np.arange(120))
    expected = first_difference(
        lambda a: np.linalg.inv(irls(x, y, 1 + a * direction)[1])[1, 1] ** 0.5
    )
    assert wald.se_slope(solution, bind(None, solution), 1) @ direction == pytest.approx(
        expected, rel=1e-7
    )


def robust_z(x, y, clusters, dropped=()):
    kept = np.delete(np.arange(len(y)), list(dropped))
    beta, se = least_squares_sandwich(
        x[kept], y[kept], None if clusters is None else clusters[kept]
    )
    return beta[1] / se[1]


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_a_robust_flip_is_within_one_case_of_brute_force(seed, clustered):
    rng = np.random.default_rng(seed)
    x, firms = with_intercept(rng.normal(size=18)), np.arange(18) % 6
    y = 0.6 * x[:, 1] + rng.normal(size=6)[firms] / 2 + rng.normal(size=18) * np.exp(x[:, 1] / 2)
    clusters = firms if clustered else None
    z = robust_z(x, y, clusters)

    def flips(dropped):
        new = robust_z(x, y, clusters, dropped)
        return (abs(new) > Z) != (abs(z) > Z) or new * z < -(Z**2)

    fewest = next(
        (k for k in range(1, 5) if any(map(flips, itertools.combinations(range(18), k)))), None
    )
    flip = ji.drop_to_flip(
        fit_normal(x, y),
        "beta[1]",
        change="significance",
        max_share=0.25,
        cov="robust",
        cluster=clusters,
    )
    assert flip.cov == "robust" and flip.estimate / flip.se == pytest.approx(z)
    assert flip.achieved == (fewest is not None)
    if flip.achieved:
        assert flips(flip.cases) and len(flip.cases) <= fewest + 1
        assert flip.refit / flip.refit_se == pytest.approx(robust_z(x, y, clusters, flip.cases))


def test_a_clustered_flip_of_many_cases_and_its_path():
    rng = np.random.default_rng(0)
    firms = rng.integers(0, 60, 3000)
    x = rng.normal(size=3000) + rng.normal(size=60)[firms]
    y = 0.3 * x + rng.normal(size=60)[firms] + rng.normal(size=3000)
    fit = ji.models.linear("y ~ x", pd.DataFrame({"x": x, "y": y, "firm": firms}))
    flip = ji.drop_to_flip(fit, "x", change="significance", cluster="firm")
    before, after = (robust_z(with_intercept(x), y, firms, cases) for cases in ((), flip.cases))
    assert before > Z > after and len(flip.cases) > 10
    ends = flip.path.iloc[[0, -1]]
    assert_allclose(Z * ends["estimate"] / (ends["upper"] - ends["estimate"]), [before, after])
    assert "clustered by firm, in 60 clusters" in repr(flip)


def test_the_default_is_the_fits_own_choice():
    x, y = normal_data(n=18, p=2)
    fit, firms = fit_normal(x, y), np.arange(18) % 6
    assert ji.drop_to_flip(fit, "beta[1]").cov == "model"
    fit._solution.model.covariance = Covariance("robust", firms)
    assert ji.drop_to_flip(fit, "beta[1]").se == pytest.approx(
        least_squares_sandwich(x, y, firms)[1][1]
    )
    assert ji.drop_to_flip(fit, "beta[1]", cov="model").se == fit.se["beta[1]"]
    assert ji.report(fit).errors == "clustered, in 6 clusters"


@pytest.mark.filterwarnings("ignore:The sandwich is singular")
def test_a_sandwich_that_vanishes_flips_nothing():
    x, y = with_intercept(np.arange(18) % 2), normal_data(n=18)[1]
    with pytest.raises(ji.InputError, match="no robust standard error"):
        ji.drop_to_flip(fit_normal(x, y), "beta[1]", cluster=x[:, 1])
    x, y = normal_data(n=18, p=2)
    few = np.arange(18) < 4
    for side in (x[:, 1] * np.linalg.lstsq(x, y)[0][1], 0.0):
        flip = ji.drop_to_flip(
            fit_normal(x, y - side), "beta[1]", change="significance", cluster=few
        )
        assert not set(range(4)) <= set(flip.cases) and flip.refit_se > 1e-6


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cov": "HC4"}, "cov"),
        ({"cov": "model", "cluster": np.arange(18)}, "Leave one"),
        ({"cluster": np.arange(5)}, "cluster"),
        ({"cluster": np.ones(18)}, "two clusters"),
    ],
)
def test_a_bad_choice_of_covariance(keywords, message):
    with pytest.raises(ji.InputError, match=message):
        ji.drop_to_flip(fit_normal(*normal_data(n=18, p=2)), "beta[1]", **keywords)


@pytest.mark.parametrize(("seed", "n", "change"), [(12, 60, "sign"), (16, 120, "significance")])
def test_a_larger_share_never_gives_a_larger_set(seed, n, change):
    rng = np.random.default_rng(seed)
    x, z = rng.standard_t(3, n), rng.normal(size=n)
    y = rng.uniform(1, 5) / np.sqrt(n) * x + z + rng.standard_t(3, n)
    fit = ji.models.linear("y ~ x + z", {"x": x, "y": y, "z": z})
    flips = [ji.drop_to_flip(fit, "x", change=change, max_share=s) for s in (0.03, 0.1, 0.4)]
    assert [flip.achieved for flip in flips] == [False, True, True]
    assert flips[1].cases.equals(flips[2].cases)
    assert all(flip.path.index.max() <= flip.most for flip in flips)
