"""The slope of a sandwich standard error, against real refits."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxinfluence as ji
from jaxinfluence.engine.fitting import Covariance
from jaxinfluence.engine.inference import se_slope
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.refitting import refit_at
from jaxinfluence.schemes import bind, case_weights
from tests.likelihoods import cox, first_difference, fit_logistic, irls, logistic_data, sandwich

N = 120
X, Y = logistic_data()
TIMES = np.random.default_rng(1).exponential(np.exp(X[:, 1] / 2))
GIVEN = 1.0 + np.arange(N) % 3
CLUSTERS = np.arange(N) % 11


def slope(fit, clusters):
    solution, se = fit._solution, fit.robust_cov(clusters)[1, 1] ** 0.5
    return se_slope(solution, Covariance("robust", clusters), bind(case_weights(), solution), 1, se)


def logistic_se(x, y, omega, clusters):
    """Along the path of the expected meat, if case i stays with probability ωᵢ."""
    beta, information = irls(x, y, omega)
    scores = x * (y - expit(x @ beta))[:, None]
    moves = scores @ np.linalg.inv(information)[1]
    plain = sandwich(information, omega[:, None] * scores, clusters)[1, 1]
    return np.sqrt(plain + (omega * (1 - omega)) @ moves**2)


@pytest.mark.parametrize("groups", [None, 11])
def test_in_blocks_against_refits_in_numpy(groups, force):
    force(block=2**10)
    x, y = logistic_data(n=501)
    clusters, direction = groups and np.arange(501) % groups, np.sin(np.arange(501))
    fit = fit_logistic(x, y)
    assert fit._solution.likelihood.store.count > 1
    expected = first_difference(lambda a: logistic_se(x, y, 1 + a * direction, clusters))
    assert slope(fit, clusters) @ direction == pytest.approx(expected, rel=1e-7)


def _power(weights):
    """Nonlinear coordinates. A Gaussian's prior weights are precisions, so reweight inside."""
    solution = ji.models.linear("boxcox(t) ~ x", pd.DataFrame({"t": TIMES, "x": X[:, 1]}))._solution
    return ji.Fit(refit_at(solution, solution.likelihood.replace({WEIGHT: weights})))


FITS = {
    "prior": lambda w: fit_logistic(X, Y, weights=w, log_prior=lambda t: -(t**2) @ t**2),
    "cox": lambda w: ji.fit(cox, np.zeros(2), w, data={"x": X[:, 1:], "t": TIMES, "event": Y}),
    "boxcox": _power,
}


@pytest.mark.parametrize("model", FITS)
def test_against_refits_with_other_weights(model):
    """A refit's sandwich has ω in the meat twice, which adds the case's own square to the slope."""
    fit, direction = FITS[model](GIVEN), np.sin(np.arange(N))
    expected = first_difference(
        lambda a: FITS[model](GIVEN * (1 + a * direction)).robust_cov(CLUSTERS)[1, 1] ** 0.5
    )
    moves = fit.cov[1] @ ji.delta(fit, case_weights())
    own = moves**2 / (2 * fit.robust_cov(CLUSTERS)[1, 1] ** 0.5)
    assert (slope(fit, CLUSTERS) + own) @ direction == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("groups", [None, 200])
def test_it_predicts_real_deletions(groups):
    x, y = logistic_data(n=600)
    clusters = groups and np.arange(600) % groups
    full = logistic_se(x, y, np.ones(600), clusters)
    actual = np.array([logistic_se(x, y, 1 - row, clusters) - full for row in np.eye(600)[:150]])
    error = actual + slope(fit_logistic(x, y), clusters)[:150]
    assert np.linalg.norm(error) < 0.1 * np.linalg.norm(actual)
