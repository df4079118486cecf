"""Moments, draws and quantile residuals from a log-density, against SciPy."""

import numpy as np
import pytest
from scipy import stats

import jaxinfluence as ji
from tests.engine.response.densities import CONTINUOUS, COUNTS, fitted_pair


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CONTINUOUS, *COUNTS])
def test_all_that_follows_from_a_density(name):
    fit, y, truth = fitted_pair(name)
    solution, counts = fit._solution, name in COUNTS
    with np.errstate(all="ignore"):
        mean, sd = truth.mean(), truth.std()
    if np.isfinite(mean).all():
        unit = np.where(np.isfinite(sd), sd, 1.0)
        np.testing.assert_allclose((fit.fitted() - mean) / unit, 0, atol=1e-6)
    else:
        with pytest.raises(ji.InputError, match="mean of 'y' does not exist"):
            fit.fitted()
    if np.isfinite(sd).all():
        np.testing.assert_allclose(solution.model.response.sd(solution), sd, rtol=1e-6)
    else:
        with pytest.raises(ji.InputError, match="deviation of 'y' does not exist"):
            ji.local_influence(fit, ji.schemes.response())

    def jump(y):
        return truth.cdf(y - counts), truth.cdf(y)

    below, upto = jump(y)
    levels = stats.norm.cdf(fit.quantile_residuals())
    assert np.all((below - 1e-7 <= levels) & (levels <= upto + 1e-7))

    draws = np.array([fit.simulate(seed) for seed in range(100)])
    assert np.isfinite((truth.logpmf if counts else truth.logpdf)(draws)).all()
    assert np.all(draws == np.rint(draws)) == counts
    below, upto = jump(draws)
    uniform = np.random.default_rng(0).uniform(below, upto)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 1e-3
