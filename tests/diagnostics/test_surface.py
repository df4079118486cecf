import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxinfluence as ji
from tests.likelihoods import (
    first_difference,
    fit_geese_power,
    fit_logistic,
    fit_normal,
    irls,
    logistic_data,
    normal_data,
    second_difference,
)


def test_a_quadratic_against_the_generalised_eigenproblem():
    rng = np.random.default_rng(0)
    slope, matrix = rng.normal(size=30), rng.normal(size=(30, 30))
    matrix = matrix + matrix.T - 3 * np.eye(30)
    values = scipy.linalg.eigvalsh(
        matrix, np.sqrt(1 + slope @ slope) * (np.eye(30) + np.outer(slope, slope))
    )
    values = values[np.argsort(-np.abs(values))]
    for method in ("dense", "lanczos"):
        surface = ji.surface(
            lambda w: 5 + slope @ w + w @ matrix @ w / 2, np.zeros(30), method=method
        )
        assert surface.c_max < 0 and surface.value == 5
        assert_allclose(surface.curvatures, values[: len(surface.curvatures)], rtol=1e-9)
        assert_allclose(surface.l_slope, slope / np.linalg.norm(slope))
        assert surface.curvature(surface.l_max) == pytest.approx(values[0], rel=1e-9)


@pytest.mark.parametrize("method", ["dense", "lanczos"])
def test_a_plane_has_no_curvature(method):
    surface = ji.surface(jnp.sum, np.ones(30), method=method)
    assert (surface.c_max, surface.unique, len(surface.flagged)) == (0, False, 0)


def test_geese_power():
    surface = ji.second_order(fit_geese_power(), "lambda")
    assert_allclose([surface.max_slope, surface.c_max], [0.121708, 0.159733], atol=5e-7)
    assert surface.slope[28] == pytest.approx(-0.10363, abs=5e-6)
    assert surface.top(2).round(4).to_dict() == {29: 0.9602, 28: -0.2528}
    metric = np.hypot(1, surface.max_slope) * (1 + surface.slope[28] ** 2)
    assert surface.curvature(np.eye(45)[28]) * metric == pytest.approx(0.148465, abs=5e-7)


@pytest.mark.parametrize("kind", ["weights", "shift"])
def test_slope_and_curvature_are_those_of_real_refits(kind):
    x, y = logistic_data()
    scheme = None if kind == "weights" else ji.schemes.shift("x", [0, 1, 2])
    fit = fit_logistic(x, y)

    def statistic(beta, omega):
        return beta[1] ** 2 * beta[2] + beta[0] * omega[4] ** 2

    dense, lanczos = (
        ji.second_order(fit, statistic, scheme, method=m) for m in ("dense", "lanczos")
    )
    direction = dense.l_max

    def refitted(a):
        if kind == "weights":
            return statistic(irls(x, y, 1 + a * direction)[0], 1 + a * direction)
        return statistic(irls(x + a * direction.reshape(-1, 3) * [0, 1, 2], y)[0], a * direction)

    slope = first_difference(refitted)
    assert dense.slope @ direction == pytest.approx(slope, rel=1e-7)
    metric = np.hypot(1, dense.max_slope) * (1 + slope**2)
    assert dense.c_max == pytest.approx(second_difference(refitted) / metric, rel=1e-6)
    assert lanczos.c_max == pytest.approx(dense.c_max, rel=1e-9)
    assert_allclose(lanczos.l_max, dense.l_max, atol=1e-7)


@pytest.mark.slow
def test_a_hundred_thousand_cases_stay_under_two_gigabytes(run_python):
    printed = run_python(
        """
        from benchmarks.measure import peak_memory
        import jaxinfluence as ji
        from tests.likelihoods import fit_logistic, logistic_data

        fit = fit_logistic(*logistic_data(n=100_000, p=5))
        surface = ji.second_order(fit, "theta[1]")
        assert abs(surface.curvature(surface.l_max) / surface.c_max - 1) < 1e-8
        assert ji.deletion(fit, method="one-step").converged.all()
        assert ji.drop_to_flip(fit, "theta[1]", max_share=0.2).achieved
        print(peak_memory())
        """
    )
    assert float(printed) < 2


def test_what_has_no_surface_is_refused():
    with pytest.raises(ji.InputError, match="slope is not finite at case 1"):
        ji.surface(lambda w: jnp.sum(jnp.sqrt(w)), [1.0, 0.0])
    with pytest.raises(ji.InputError, match="scalar"):
        ji.surface(lambda w: w, [1.0, 0.0])
    with pytest.raises(ji.InputError, match="lanczos"):
        ji.surface(jnp.sum, np.ones(20_000), method="dense")
    with pytest.raises(ji.InputError, match="One parameter"):
        ji.second_order(fit_logistic(*logistic_data()), "theta")


@pytest.mark.parametrize("method", ["dense", "lanczos"])
def test_a_linear_statistic_has_no_curvature_to_flag(method):
    fit = fit_normal(*normal_data())
    found = ji.second_order(fit, "beta[1]", ji.schemes.shift("y"), method=method)
    assert found.c_max == 0 and not found.unique
    assert list(found.flagged) == list(np.flatnonzero(np.abs(found.l_slope) > found.threshold))


def test_a_cluster_behind_the_leaders_does_not_stop_lanczos():
    bends = np.r_[5, -3, 1 - np.linspace(0, 1, 2000) ** 3]
    found = ji.surface(lambda omega: bends @ omega**2 / 2, np.zeros(len(bends)))
    assert_allclose(found.curvatures, [5, -3])
