import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxinfluence as ji

pytestmark = pytest.mark.slow

RANDOM = {2: "time", 3: "time + x"}


def fit_of(data, effects=2, **options):
    return ji.models.mixed("y ~ time", data, "subject", random=RANDOM[effects], **options)


def loglik(params, data):
    """From the reported standard deviations and correlations, which must make a covariance."""
    sd = params.filter(like="sd[").to_numpy()
    upper = np.zeros((len(sd), len(sd)))
    upper[np.triu_indices(len(sd), 1)] = params.filter(like="corr[")
    corr = upper + upper.T + np.eye(len(sd))
    assert np.linalg.eigvalsh(corr)[0] > -1e-12
    z = data.assign(one=1)[["one", "time", "x"]].to_numpy()[:5, : len(sd)] * sd
    residuals = data.y - params.iloc[0] - params.iloc[1] * data.time
    normal = multivariate_normal(cov=z @ corr @ z.T + params["sigma2"] * np.eye(5))
    return normal.logpdf(residuals.to_numpy().reshape(-1, 5)).sum()


@pytest.mark.parametrize(
    ("effects", "seed"), [*((2, seed) for seed in range(1, 9)), (3, 4), (3, 7)]
)
def test_fits_and_deletions_reach_lme4s_likelihood(small_sets, effects, seed):
    data, theirs = small_sets[effects, seed]
    fit = fit_of(data, effects)
    without = ji.deletion(fit, of="beta")
    ours = [loglik(row, data[data.subject != i]) for i, row in without.params.iterrows()]
    assert fit.loglik == pytest.approx(loglik(fit.params, data))
    assert np.min([fit.loglik, *ours] - theirs) > -1e-7  # lme4 itself sometimes stops short
    if effects == 2:
        corr, sd = (without.params.filter(like=key) for key in ("corr", "sd"))
        assert list(without.at_bound) == list((abs(corr) == 1).any(axis=1) | (sd == 0).any(axis=1))


def test_a_perfect_correlation_is_held(small_sets):
    data = small_sets[2, 2][0]
    fit = fit_of(data)
    assert fit.held == ("corr[Intercept,time]",)
    assert abs(fit.theta["corr"][0]) == 1
    with pytest.raises(ji.ConvergenceError, match="corr"):
        fit_of(data, boundary="error")


def test_without_any_effect_the_fit_is_least_squares(small_sets):
    data = small_sets[2, 8][0]
    fit = fit_of(data)
    assert fit.held == ("sd[Intercept]", "sd[time]", "corr[Intercept,time]")
    assert_allclose(
        fit.params, [*np.polyfit(data.time, data.y, 1)[::-1], 0, 0, 0, fit.params.iloc[-1]]
    )


def test_a_refit_leaves_no_effects_for_a_correlation_of_either_sign(small_sets):
    data = small_sets[2, 8][0]
    fit, scheme = fit_of(data), ji.schemes.shift("y")
    for sign in (1, -1):
        pattern = (data.subject - 3.5) * (2 + sign * data.time) / 30
        steps = np.array([1.0, 2, 3, 4, 6])
        graph = ji.influence_graph(fit, pattern, scheme, steps=steps)
        fresh = [fit_of(data.assign(y=data.y + step * pattern)).params for step in steps]
        assert graph.params["sd[time]"].iloc[-1] > 0
        assert_allclose(graph.params, fresh, atol=1e-6)


def test_a_correlation_is_held_with_a_fixed_sd_of_zero(small_sets):
    data = small_sets[2, 7][0]
    fit = fit_of(data, fixed={"sd[time]": 0})
    assert fit.held == ("sd[time]", "corr[Intercept,time]")
    # The balanced random-intercept model has its estimates in closed form.
    residuals = (data.y - np.polyval(np.polyfit(data.time, data.y, 1), data.time)).to_numpy()
    means = residuals.reshape(8, 5).mean(axis=1)
    within = (residuals @ residuals - 5 * means @ means) / 32
    assert fit.theta["sigma2"] == pytest.approx(within)
    assert fit.theta["sd"][0] ** 2 == pytest.approx(np.mean(means**2) - within / 5)


def test_three_effects_can_be_independent(small_sets):
    data = small_sets[3, 7][0]
    fit = fit_of(data, 3, fixed={"corr": 0})
    assert_allclose(fit.theta["corr"], 0, atol=1e-12)
    assert fit.loglik == pytest.approx(loglik(fit.params, data))
    with pytest.raises(ji.InputError, match="only together with"):
        fit_of(data, 3, fixed={"corr[time,x]": 0})
