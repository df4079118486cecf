"""A mass function gives whole numbers, and a density of rounded data does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import gamma, logistic, norm
from numpy.testing import assert_allclose
from scipy import stats

from tests.engine.response.densities import X, fit_of

GRID = np.arange(80.0)


def weibull_above(y, a):
    return -jnp.where(y > 0, (jnp.where(y > 0, y, 1.0) / jnp.exp(a + 1)) ** 1.3, 0.0)


def in_logs(y, a):
    first, second = weibull_above(y, a), weibull_above(y + 1, a)
    return first + jnp.log(-jnp.expm1(second - first))


def kernel(y, a):
    return -((y - 40 - a) ** 2) / 18


def weibull(a):
    return stats.weibull_min(1.3, scale=np.exp(a + 1))


# name: (log-probability; the distribution that is cut into units; where the unit of y begins)
DISCRETISED = {
    "weibull": (
        lambda y, a: jnp.log(jnp.exp(weibull_above(y, a)) - jnp.exp(weibull_above(y + 1, a))),
        weibull,
        0,
    ),
    "in logarithms, compiled": (jax.jit(in_logs), weibull, 0),
    "normal": (
        lambda y, a: jnp.log(norm.cdf(y + 0.5, a, 4) - norm.cdf(y - 0.5, a, 4)),
        lambda a: stats.norm(a, 4),
        -0.5,
    ),
    "as a vector": (
        lambda y, a: jnp.log(jnp.diff(logistic.cdf(y + jnp.array([-1, 0]), a, 2))[0]),
        lambda a: stats.logistic(a, 2),
        -1,
    ),
}


@pytest.mark.parametrize("name", DISCRETISED)
def test_a_difference_of_a_distribution_function(name):
    logpmf, continuous, begins = DISCRETISED[name]
    y = np.floor(continuous(X / 2).rvs(random_state=1) - begins)
    fit = fit_of(lambda y, a, c: logpmf(y, a), y)
    edges = np.arange(-100.0, 300)
    masses = np.diff(continuous(fit.theta + X / 2).cdf(edges[:, None] + begins), axis=0)
    assert_allclose(fit.fitted(), edges[:-1] @ masses, atol=1e-6)
    assert not np.any(fit.simulate() % 1)


def test_a_kernel_that_is_normalised_by_its_sum():
    y = np.rint(stats.norm(40 + X / 2, 3).rvs(random_state=1))
    fit = fit_of(lambda y, a, c: kernel(y, a) - logsumexp(kernel(GRID, a)), y)
    assert not np.any(fit.simulate() % 1)


ROUNDED = {
    "normal": lambda y, a: norm.logpdf(y, 40 + a, 3),
    "gamma": lambda y, a: gamma.logpdf(y, 100, scale=jnp.exp(a / 9) * 0.4),
    "shifted logarithm": lambda y, a: norm.logpdf(jnp.log(y + 1), 3.7 + a / 9, 0.1) - jnp.log1p(y),
    "a fine grid": lambda y, a: kernel(y, a) - logsumexp(kernel(np.arange(0, 80, 0.25), a), b=0.25),
}


@pytest.mark.parametrize("name", ROUNDED)
def test_a_density_of_rounded_data(name):
    y = np.rint(stats.norm(40 + X / 2, 3).rvs(random_state=1)).astype(int)
    assert np.all(fit_of(lambda y, a, c: ROUNDED[name](y, a), y).simulate() % 1)
