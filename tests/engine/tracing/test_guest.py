"""The user's JAX caches and settings are theirs: we neither change them nor trip over them."""

import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine import devices
from jaxinfluence.engine.tracing import UserFunction, trace


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "helper"])
def test_a_32_bit_trace_and_a_fit_leave_each_other_alone(wrap):
    y, traces = 1 + np.arange(5) * 1e-9, []
    squares = wrap(lambda mean: (y - mean) ** 2)

    @jax.jit
    def own(mean):
        traces.append(1)
        return squares(mean).sum()

    with jax.enable_x64(False):
        own(0.0)
        fit = ji.fit(lambda mean, w: -w @ squares(mean), 0.0, np.ones(5))
        assert abs(fit.theta - (1 + 2e-9)) < 1e-15
        assert own(0.0) == 5 and len(traces) == 1
        assert jax.jit(lambda v: v * y)(jnp.ones(5)).dtype == np.float32


def test_no_number_of_traces_clears_the_caches_or_sets_a_flag():
    traces, environment, settings = [], dict(os.environ), dict(jax.config.values)
    own = jax.jit(lambda x: traces.append(1) or x + 1)
    own(1.0)
    single = np.ones(3, np.float32)
    function = UserFunction(lambda x, _: x @ single, "f")
    for _ in range(600):
        trace(function, 3, {})
    ji.deletion(ji.models.arima(np.sin(np.arange(40.0) ** 2), (1, 0, 0)), sets=[3])
    own(1.0)
    assert len(traces) == 1
    assert dict(os.environ) == environment and dict(jax.config.values) == settings


UNDER_SETTINGS = """
import contextlib, warnings
import jax, jax.numpy as jnp, numpy as np
from jax.scipy.stats import norm
import jaxinfluence as ji

jax.config.update("jax_num_cpu_devices", 2)
warnings.simplefilter("error", ji.InfluenceWarning)
geese = ji.datasets.load("geese")
with contextlib.ExitStack() as settings:
    for setting in [{settings}]:
        settings.enter_context(setting)
    with jax.enable_x64(True), jax.transfer_guard("allow"):
        captured = jnp.asarray([0.25, 0.75])
    logpdf = lambda t, c: norm.logpdf(c["photo"], t[0] + t[1] * c["obs1"] * captured.sum(), 43.0)
    written = ji.fit_cases(logpdf, [0, 1], geese, response="photo")
    spread = ji.fit_cases(logpdf, [0, 1], ji.distribute(geese))
    ready = ji.models.linear("photo ~ np.log(obs1)", geese)
    scheme = ji.schemes.custom(lambda data, w: {{"obs1": data["obs1"] + w}}, np.zeros(45))
    simulate = lambda key, t, data: {{"photo": data["photo"] + jax.random.normal(key, (45,))}}
    print(
        ji.local_influence(written).c_max,
        ji.local_influence(spread).c_max,
        ji.local_influence(written, scheme).c_max,
        ji.local_influence(ready, ji.schemes.shift("obs1")).c_max,
        ji.deletion(written, sets=[29]).displacement[0],
        ji.second_order(written, "theta[1]").c_max,
        ji.envelope(written, simulate=simulate, draws=20, level=0.8).c_max_band[1],
        ji.verify(written, score=lambda t: jnp.zeros(2)).ok + 0,
        ji.fit_cases(logpdf, [0, 1], geese, method="lbfgs").loglik,
    )
"""
SETTINGS = [
    "jax.set_mesh(jax.make_mesh((2,), ('i',)))",
    "jax.disable_jit(), jax.transfer_guard('disallow_explicit'), jax.debug_nans(True), "
    "jax.numpy_rank_promotion('raise'), jax.numpy_dtype_promotion('strict')",
]


@pytest.mark.slow
def test_results_do_not_depend_on_the_users_settings(run_python):
    usual, *others = (
        np.array(run_python(UNDER_SETTINGS.format(settings=settings)).split(), float)
        for settings in ["", *SETTINGS]
    )
    assert_allclose(others, [usual] * len(SETTINGS), rtol=1e-9)


def test_the_probe_tells_true_float64_from_an_imitation(monkeypatch):
    put, cpu = jax.device_put, jax.devices("cpu")[0]
    card = SimpleNamespace(platform="gpu")
    monkeypatch.setattr(devices, "_usual_settings", lambda _: jax.enable_x64(True))

    def as_two_singles(x, _):
        with np.errstate(all="ignore"):
            high = x.astype(np.float32)
            return put(high.astype(float) + (x - high).astype(np.float32), cpu)

    def refuse(*_):
        raise RuntimeError("float64 is not supported")

    for place, expected in [
        (lambda x, _: put(x, cpu), True),
        (as_two_singles, False),
        (refuse, False),
    ]:
        monkeypatch.setattr(jax, "device_put", place)
        assert devices.has_float64(card) == expected


@pytest.mark.slow
def test_a_device_with_no_float64_gives_way_to_the_cpu(run_python):
    printed = run_python(
        """
        import warnings, jax, jaxinfluence as ji
        from jaxinfluence.engine import devices

        jax.config.update("jax_num_cpu_devices", 2)
        cpu, card = jax.devices()
        devices.has_float64 = lambda device: device is not card
        with warnings.catch_warnings(record=True) as said, jax.default_device(card):
            warnings.simplefilter("always")
            fit = ji.models.linear("photo ~ obs1", ji.datasets.load("geese"))
            ji.deletion(fit)
        print([str(one.message).endswith("uses the CPU instead.") for one in said])
        print({array.device for array in jax.live_arrays()} == {cpu})
        """
    )
    assert printed.split() == ["[True]", "True"]


def test_the_estimator_under_a_transfer_guard(x64):
    fit = ji.models.linear("photo ~ obs1", ji.datasets.load("geese"))
    estimator, weights = ji.estimator(fit), jnp.ones(45)
    with jax.transfer_guard("disallow"):
        theta = estimator(weights)
    np.testing.assert_allclose(theta["beta"], fit.theta["beta"])
