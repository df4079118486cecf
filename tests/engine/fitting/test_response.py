"""A fit with `response=`, as the rest of the library uses it."""

import pickle
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinfluence as ji
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.response import table

Y = stats.genpareto(0.2).rvs(80, random_state=2)


def excess(theta, case):
    scale, shape = theta["scale"], theta["shape"]
    return -jnp.log(scale) - (1 + 1 / shape) * jnp.log1p(shape * case["y"] / scale)


def fit_excess(**options):
    return ji.fit_cases(excess, {"scale": 1, "shape": 0.1}, {"y": Y}, response="y", **options)


def test_the_table_is_built_on_first_use_and_only_once(monkeypatch):
    built, build = [], table.TabulatedDensity.of
    monkeypatch.setattr(
        table.TabulatedDensity, "of", lambda *given: built.append(1) or build(*given)
    )
    fit = fit_excess()
    assert not built
    ji.envelope(fit, draws=20)
    assert fit.simulate(1).equals(fit.simulate(1)) and not fit.simulate(1).equals(fit.simulate(2))
    assert len(built) == 1


def test_the_response_scheme_is_scaled_by_the_standard_deviation():
    fit = fit_excess(fixed={"shape": 0.2})
    by_hand = ji.schemes.shift("y", stats.genpareto(0.2, 0, fit.theta["scale"]).std())
    np.testing.assert_allclose(ji.delta(fit, ji.schemes.response()), ji.delta(fit, by_hand))


def test_draws_at_another_theta_include_cases_that_it_makes_impossible():
    solution, x = fit_excess()._solution, np.array([1.0, -0.4])
    likelihood = solution.likelihood.replace({WEIGHT: 1.0 * (Y < 2.5)})
    refit = replace(solution, likelihood=likelihood, maximum=replace(solution.maximum, x=x))
    rng = np.random.default_rng(0)
    draws = np.array([refit.model.response.simulate(refit, rng)["y"] for _ in range(200)])
    for cases in (Y < 2.5, Y > 2.5):
        assert stats.kstest(draws[:, cases].ravel(), stats.genpareto(-0.4).cdf).pvalue > 1e-3


def test_build_overrides_only_what_it_is_given():
    fit = fit_excess()
    built = ji.models.build(fit, "excesses", response="y", mean=lambda theta, data: 7.0)
    assert set(built.fitted()) == {7.0}
    assert built.simulate().equals(fit.simulate())


def test_it_pickles():
    fit = fit_excess()
    drawn = fit.simulate()
    assert pickle.loads(pickle.dumps(fit)).simulate().equals(drawn)


def test_without_a_response_the_error_names_the_keyword():
    fit = ji.fit_cases(excess, {"scale": 1, "shape": 0.1}, {"y": Y})
    for call in (fit.fitted, fit.quantile_residuals):
        with pytest.raises(ji.InputError, match='response="y"'):
            call()
