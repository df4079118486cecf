import jax.numpy as jnp
import numpy as np
import pytest

import jaxinfluence as ji
from tests.likelihoods import (
    POSITIVE_VARIANCE,
    fit_normal,
    least_squares,
    normal_data,
    with_intercept,
)


def test_kim_and_jeongs_masked_pair():
    def logpdf(theta, case):
        residual = (
            ji.special.boxcox(case["y"], theta["lambda"])
            - theta["beta"][0]
            - theta["beta"][1] * case["x"]
        )
        jacobian = (theta["lambda"] - 1) * jnp.log(case["y"])
        return jacobian - (jnp.log(theta["sigma2"]) + residual**2 / theta["sigma2"]) / 2

    start = {"beta": [0, 0], "lambda": 1, "sigma2": 1}
    fit = ji.fit_cases(logpdf, start, ji.datasets.load("masked_pair"), bounds=POSITIVE_VARIANCE)
    found = ji.influential_sets(fit, max_size=3, of="lambda")
    assert found.sets == ((21, 22),)
    assert found.swamped and all({21, 22} < set(cases) for cases in found.swamped)
    assert found.change["lambda"].iloc[0] == pytest.approx(0.56051, abs=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("n", "size"), [(60, 2), (60, 3), (5000, 3)])
def test_a_masked_cluster_is_found_whole(n, size):
    rng = np.random.default_rng(n + size)
    x = with_intercept(rng.normal(size=n))
    y = x @ [1, 2] + rng.normal(size=n)
    x[:size, 1], y[:size] = 4 * n**0.5 + np.arange(size) / 10, 7 * n**0.5
    found = ji.influential_sets(fit_normal(x, y), max_size=4, of="beta")
    assert found.sets[0] == tuple(range(size))
    assert not any(set(range(size)) < set(cases) for cases in found.sets)
    assert found.screened < n + 20_000
    beta = least_squares(x[size:], y[size:])[0]
    expected = n * np.log(np.mean((y - x @ beta) ** 2) / least_squares(x, y)[1])
    assert found.displacement[0] == pytest.approx(expected, rel=1e-8)


def test_clean_data_have_none():
    found = ji.influential_sets(fit_normal(*normal_data(n=200)))
    assert found.sets == () and "none found" in repr(found) and found.to_frame().empty


def test_the_size_limit():
    with pytest.raises(ji.InputError, match="drop_to_flip"):
        ji.influential_sets(fit_normal(*normal_data()), max_size=11)


def test_a_cluster_is_kept_when_its_overlapping_parts_count_too():
    rng = np.random.default_rng(0)
    x = with_intercept(rng.normal(size=200))
    y = x[:, 1] + 0.5 * rng.normal(size=200)
    x[:4, 1], y[:4] = 16 + 0.05 * rng.normal(size=4), 0
    assert ji.influential_sets(fit_normal(x, y), max_size=4, of="beta").sets[0] == (0, 1, 2, 3)
