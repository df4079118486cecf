"""The user's word that ωᵢ = 0 removes case i is checked, and a true one stays silent."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal, norm
from numpy.testing import assert_allclose

import jaxinfluence as ji

N = 24
RNG = np.random.default_rng(3)
SITES, X, NOISE = RNG.random(N), *RNG.normal(size=(2, N))
FIELD = np.linalg.cholesky(np.exp(-np.abs(SITES[:, None] - SITES) / 0.1)) @ NOISE
DATA = {"site": SITES, "x": X, "z": 5 + X + 2 * FIELD, "y": 2 + X + NOISE}
DATA["count"] = 1.0 * RNG.poisson(np.exp(1 + X / 2))


def correlation(d):
    return jnp.exp(-jnp.abs(d["site"][:, None] - d["site"]) / 0.1)


def loosened(matrix, w):
    return np.eye(len(w)) + jnp.outer(w, w) * (matrix - np.eye(len(w)))


def normal(residual, cov):
    return multivariate_normal.logpdf(residual, jnp.zeros(len(residual)), cov)


def field(t, w, d, residual, unit=1.0):
    return normal(residual, loosened(unit * jnp.exp(t[1]) * correlation(d), w))


def cases(t, w, d):
    return w @ norm.logpdf(d["y"], t[0], jnp.exp(t[1]))


def eta(t, d):
    return t[0] + t[1] * d["x"]


def firth(t, d):
    design = jnp.stack([jnp.ones_like(d["x"]), d["x"]])
    return jnp.linalg.slogdet(design * jnp.exp(eta(t, d)) @ design.T)[1] / 2


def poisson(t, w, d):
    return w @ (d["count"] * eta(t, d) - jnp.exp(eta(t, d)))


LEFT_BEHIND = {
    "a field's mean": lambda t, w, d: field(t, w, d, d["z"] - t[0]),
    "a captured field": lambda t, w, d: field(t, w, DATA, DATA["z"] - t[0] * X),
    "a field in small units": lambda t, w, d: field(t, w, d, (d["z"] - t[0]) / 100, 1e-4),
    "a mean without its site": lambda t, w, d: field(t, w, d, w * d["z"] - t[0]),
    "a field's variance": lambda t, w, d: normal(
        w * (d["z"] - t[0]), jnp.exp(t[1]) * loosened(correlation(d), w)
    ),
    "a normalising term": lambda t, w, d: -N * t[1] - w @ (d["y"] - t[0]) ** 2 / jnp.exp(t[1]),
    "an exposure": lambda t, w, d: d["count"] @ eta(t, d) - w @ jnp.exp(eta(t, d)),
    "a scaled response": lambda t, w, d: -jnp.sum((w * d["y"] - eta(t, d)) ** 2),
    "a scaled covariate": lambda t, w, d: -jnp.sum((d["y"] - t[0] - t[1] * w * d["x"]) ** 2),
    "a second response": lambda t, w, d: cases(t, w, d) + norm.logcdf(d["z"] - 3 * t[0]).sum(),
}
REMOVED = {
    "a field": lambda t, w, d: field(t, w, d, w * (d["z"] - t[0])),
    "a field with a prior": lambda t, w, d: field(t, w, d, w * (d["z"] - t[0] * d["x"])) - t @ t,
    "a mean of terms": lambda t, w, d: cases(t, w, d) / w.sum(),
    "an unbounded prior": lambda t, w, d: cases(t, w, d) - 30 * t[1],
    "a strong prior": lambda t, w, d: cases(t, w, d) - 40 * t @ t,
}
PRIOR_READS_DATA = {
    "a centre": lambda t, w, d: cases(t, w, d) - 20 * jnp.log1p((t[0] - d["y"].mean() - 1) ** 2),
    "a determinant": lambda t, w, d: poisson(t, w, d) + firth(t, d),
    "fitted values": lambda t, w, d: poisson(t, w, d) - jnp.mean(jnp.log1p(eta(t, d) ** 2)),
    "a ridge": lambda t, w, d: poisson(t, w, d) - jnp.sum(eta(t, d) ** 2),
}


def fitted(loglik, data=DATA, declared=True):
    return ji.fit(loglik, [1, 0.5], np.ones(len(data["y"])), data=data, omega_is_weight=declared)


@pytest.mark.parametrize("name", LEFT_BEHIND)
def test_a_part_left_behind_is_told_of(name):
    with pytest.warns(ji.InfluenceWarning, match="does not remove case i"):
        assert ji.deletion(fitted(LEFT_BEHIND[name]), sets=[0]).term_only


def test_a_normalising_term_on_a_log_scale_is_found_without_a_declaration():
    with pytest.raises(ji.InputError, match="leaves a term from every case"):
        ji.deletion(fitted(LEFT_BEHIND["a normalising term"], declared=None))


def test_the_stronger_declaration_is_checked_too():
    with pytest.warns(ji.InfluenceWarning, match="does not remove case i"):
        ji.deletion(fitted(LEFT_BEHIND["a field's mean"], declared="whole"), sets=[0])


@pytest.mark.parametrize("name", REMOVED)
def test_a_true_declaration_gives_the_fit_without_the_case(name):
    rest = fitted(REMOVED[name], {key: column[1:] for key, column in DATA.items()})
    deleted = ji.deletion(fitted(REMOVED[name]), sets=[0])
    assert_allclose(deleted.params.iloc[0], rest.theta, rtol=1e-6)


@pytest.mark.parametrize("name", PRIOR_READS_DATA)
def test_a_prior_may_read_the_data(name):
    assert not ji.deletion(fitted(PRIOR_READS_DATA[name]), sets=[0]).term_only
