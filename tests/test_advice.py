"""Advice can be followed: it names only arguments that the user's call has, and the right cure."""

import dataclasses
import functools
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji

RNG = np.random.default_rng(0)
X = np.arange(12.0)
DATA = pd.DataFrame({"x": X, "y": 1.0 * (X > 5), "z": RNG.normal(size=12), "g": X % 3})
ARGUMENTS = {"log_prior", "bounds", "fixed", "max_iterations", "points", "start"}


def advised(message):
    return ARGUMENTS & set(re.findall(r"\w+", str(message)))


@pytest.mark.parametrize(
    "call",
    [
        functools.partial(ji.models.glm, "y ~ x", DATA, "binomial"),
        functools.partial(ji.models.glm, "y ~ x", DATA, "binomial", max_iterations=1),
        functools.partial(ji.models.cox, "x ~ y", DATA, event=1),
        functools.partial(ji.models.arima, RNG.normal(size=30), (1, 0, 1), max_iterations=1),
    ],
)
def test_a_ready_made_model_advises_only_its_own_arguments(call):
    with pytest.raises(ji.ConvergenceError) as caught:
        call()
    assert set() < advised(caught.value) <= set(inspect.signature(call.func).parameters)


def test_a_refit_advises_no_argument():
    fit = ji.models.cox("x ~ early", DATA.assign(early=np.isin(X, [0, 1, 7]) * 1.0), event=1)
    with pytest.warns(ji.InfluenceWarning, match="did not converge.*drop the terms") as caught:
        ji.deletion(fit)
    assert not advised(caught[0].message)


def test_a_prior_is_advised_where_there_can_be_one():
    def logpdf(b, case):
        return jax.nn.log_sigmoid((2 * case["y"] - 1) * (b[0] + b[1] * case["x"]))

    with pytest.raises(ji.ConvergenceError, match="log_prior"):
        ji.fit_cases(logpdf, [0, 0], DATA)
    assert ji.fit_cases(logpdf, [0, 0], DATA, log_prior=lambda b: -b @ b).theta[1] > 0
    with pytest.raises(ji.ConvergenceError, match="sign") as caught:
        ji.fit(lambda b, w, data: w @ logpdf(b, data), [0, 0], np.ones(12), data=DATA)
    assert "log_prior" not in str(caught.value)


def test_a_loop_inside_diffrax_is_not_the_users_to_rewrite():
    @jax.jit
    def diffeqsolve(y):  # a stand-in, with the name that diffrax leaves in the trace
        return jax.lax.while_loop(lambda v: v < 5, lambda v: 2 * v, y)

    with pytest.raises(ji.InputError, match="DirectAdjoint") as caught:
        ji.fit(lambda t, w: w[0] * diffeqsolve(t), 1.0, [1.0])
    assert "lax.scan" not in str(caught.value)


class Module:
    """A stand-in for Equinox's, all of whose fields are leaves."""

    __module__ = "equinox._module"


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer(Module):
    weight: np.ndarray
    setting: object


def fit_layer(setting, **options):
    def logpdf(theta, case):
        return -((case["z"] - theta["layer"].weight[0]) ** 2)

    return ji.fit_cases(logpdf, {"layer": Layer(np.zeros(1), setting)}, DATA, **options)


def test_an_equinox_module_is_told_to_partition():
    with pytest.raises(ji.InputError, match=r"layer holds.*setting.*eqx.partition.*eqx.combine"):
        fit_layer(jnp.tanh)
    with pytest.warns(ji.InfluenceWarning, match=r"even setting.*eqx.partition"):
        fit_layer(3, fixed={"setting": 3})
    assert_allclose(fit_layer(None).params, DATA["z"].mean())  # as partition leaves it
