"""Wrong derivatives are refused, and awkward but right ones are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.lax import stop_gradient
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine.fitting import certificate, solution_of

RNG = np.random.default_rng(1)
X = RNG.normal(size=40)
Y = 1 + X / 2 + RNG.normal(size=40)


def with_slope(function, slope):
    ruled = jax.custom_jvp(lambda z: function(z))
    ruled.defjvp(lambda z, dz: (ruled(z[0]), slope(z[0]) * dz[0]))
    return ruled


def line(bend, x=X, y=Y, **options):
    def logpdf(theta, case):
        return -((case["y"] - theta["a"] - bend(theta["b"]) * case["x"]) ** 2) / 2

    return ji.fit_cases(logpdf, {"a": 0.0, "b": 0.2}, {"x": x, "y": y}, **options)


FAULTS = {
    "a rule 2% too steep": (with_slope(jnp.sinh, lambda z: 1.02 * jnp.cosh(z)), "gradient"),
    "a rule of the wrong sign": (with_slope(jnp.sinh, lambda z: -jnp.cosh(z)), "gradient"),
    "a stopped parameter": (stop_gradient, "gradient"),
    "a rounded parameter": (jnp.round, "jumps"),
    "fine rounding": (lambda b: b + jnp.round(b, 7), "gradient"),
    "coarse rounding": (lambda b: b + jnp.round(b, 2), "jumps"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_whether_or_not_the_search_succeeds(name):
    bend, finding = FAULTS[name]
    with pytest.raises(ji.InputError, match=f"log-likelihood's .*{finding}.* in b, .*stop_grad"):
        line(bend)


@pytest.mark.parametrize("method", ["newton", "newton-cg"])
def test_a_right_gradient_with_a_wrong_hessian(method):
    def loglik(b, w):
        residuals = Y - b[0] * (X + 1)
        return -w @ (residuals - stop_gradient(w @ residuals / w.sum())) ** 2 - b[1] ** 2

    with pytest.raises(ji.InputError, match=r"second derivatives .* in theta\[0\],"):
        ji.fit(loglik, [0.0, 1.0], np.ones(40), method=method)


def test_a_fault_is_found_in_a_sample_of_many_rows():
    x, y = np.tile(X, 15_000), np.tile(Y, 15_000)
    assert solution_of(line(jnp.sinh, x, y)).likelihood.store.count > 1
    with pytest.raises(ji.InputError, match="in b,"):
        line(FAULTS["a rule 2% too steep"][0], x, y)


@pytest.mark.slow
def test_an_ode_passes_unless_its_tolerance_is_loose():
    times = np.linspace(0, 6, 8)
    y = np.exp(-times) + 1e-3 * X[:8]

    def fit(**tolerances):
        def loglik(k, w):
            mean = odeint(lambda level, _, k: -k * level, 1.0, times, k[0], **tolerances)
            return -5e5 * w @ (y - mean) ** 2

        return ji.fit(loglik, [0.9], np.ones(8))

    assert fit().params.iloc[0] == pytest.approx(1, abs=0.01)
    with pytest.raises(ji.InputError, match="loose tolerance"):
        fit(rtol=0.1, atol=0.1)


def test_huber_with_cases_exactly_on_the_kink():
    def logpdf(centre, case):
        size = jnp.abs(case["y"] - centre)
        return -jnp.where(size <= 1, size**2 / 2, size - 0.5)

    fit = ji.fit_cases(logpdf, 0.3, {"y": np.array([-4, -1, -0.5, -0.25, 0.25, 0.5, 1, 7])})
    assert fit.theta == pytest.approx(0, abs=1e-12)
    assert ji.local_influence(fit, ji.schemes.shift("y")).c_max == pytest.approx(2)


@pytest.mark.parametrize(
    "disguise",
    [
        lambda value: value + 1e9,
        lambda value: value + 1e9 - 1e9,
        lambda value: jnp.log(jnp.exp(value - stop_gradient(value))) + stop_gradient(value),
    ],
    ids=["a large constant", "one that cancels", "a harmless stop_gradient"],
)
def test_no_false_alarm(disguise):
    fit = ji.fit(lambda t, w: disguise(-w @ (Y - t) ** 2 / 2), 0.0, np.ones(40))
    assert_allclose(fit.se, 40**-0.5)
    assert_allclose(ji.delta(fit)[0], Y - Y.mean(), atol=1e-6)


def test_the_check_compiles_nothing(compilations):
    solution = solution_of(line(jnp.tanh, np.tile(X, 20_000), np.tile(Y, 20_000)))
    compilations.clear()
    certificate.require_true_derivatives(solution, solution.maximum)
    assert not compilations
