"""What is compiled, how often, and for which devices."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinfluence as ji
from jaxinfluence.engine.tracing import kernels
from tests.likelihoods import fit_logistic, logistic, logistic_data


def test_a_kernel_is_traced_once_for_each_shape_and_option(monkeypatch):
    monkeypatch.setattr(kernels, "NAMES", set())
    chex.clear_trace_counter()

    @kernels.kernel
    @chex.assert_max_traces(n=3)
    def powers(data, *, power):
        return {"y": data["y"] ** power}

    for seed in range(3):
        for n, power in [(4, 2), (5, 2), (4, 3)]:
            y = np.random.default_rng(seed).normal(size=n)
            found = powers({"y": y}, power=power)
            chex.assert_trees_all_close(found, {"y": y**power}, rtol=1e-14)
        chex.assert_trees_all_equal_shapes_and_dtypes(found, {"y": y**power})
    with pytest.raises(AssertionError, match="traced > 3 times"):
        powers({"y": np.ones(6)}, power=2)


@pytest.mark.slow
def test_every_kernel_lowers_for_cuda(monkeypatch):
    import optax

    lowered, call = set(), kernels.Compiled.__call__

    def lower_first(compiled, *args):
        if compiled.name not in lowered:
            jax.export.export(jax.jit(compiled.function), platforms=["cuda"])(*args)
            lowered.add(compiled.name)
        return call(compiled, *args)

    monkeypatch.setattr(kernels.Compiled, "__call__", lower_first)
    x, y = logistic_data()
    fit = fit_logistic(x, y, method="lbfgs")
    ji.local_influence(fit_logistic(x, y, method="newton-cg"))
    ji.second_order(fit_logistic(x, y, method=optax.sgd(0.01)), "theta[0]")
    ji.deletion(fit)
    ji.drop_to_flip(fit, "theta[1]", change="significance")
    fit.robust_cov()
    ji.local_influence(fit, ji.schemes.custom(lambda data, w: {"x": data["x"] * w}, 1.0))
    whole = ji.fit(
        lambda t, w: w @ jax.vmap(logistic, (None, 0))(t, {"x": x, "y": y}),
        jnp.zeros(3),
        np.ones(120),
    )
    ji.deletion(whole, method="one-step")
    padded = ji.fit(lambda t, w: -w[:120] @ (y - t) ** 2, 0.0, np.ones(121))
    ji.local_influence(padded)
    ji.local_influence(fit, ji.schemes.custom(lambda data, w: {"x": data["x"] * w[0]}, [1.0, 1.0]))
    centred = ji.fit(lambda t, w: -w @ (x[:, 1] - jnp.mean(x[:, 1]) - t) ** 2, 0.0, np.ones(120))
    with pytest.warns(ji.InfluenceWarning, match="own term"):
        ji.deletion(centred, sets=[0])
    for n in (30_000, 300_000):
        ji.local_influence(fit_logistic(*logistic_data(n=n)))
    ji.deletion(fit_logistic(*logistic_data(n=2000)))
    model = ji.models.linear("volume ~ boxcox(height)", ji.datasets.load("trees"))
    ji.verify(model, ji.schemes.shift("height"), hessian=model.hessian)
    model.fitted()
    ji.models.design("volume ~ np.log(height)", ji.datasets.load("trees"))
    ji.unmask(fit)
    ji.verify(fit, density="y")
    ji.verify(fit, hessian=fit.hessian + np.diag([0.3, 0.7, 1.9]))
    ji.fit_cases(lambda t, c: -((t[c["y"]] - c["x"][1]) ** 2), [0, 0], {"x": x, "y": y.astype(int)})
    series = ji.models.arima(ji.datasets.load("ar1_outliers").y, (1, 0, 0))
    ji.timeseries.leave_out(series, sets=[3])
    rows = {"y": x[:, 1] + np.arange(120) // 30}
    ji.fit_latent(lambda t, u, c: -((c["y"] - t - u[0]) ** 2), 0.0, rows, np.arange(120) // 30)
    panel = {"y": np.sin(np.arange(303)), "g": np.arange(303) % 101}
    levels = ji.fit_cases(lambda t, c: -((c["y"] - t[c["g"]]) ** 2), np.zeros(101), panel)
    ji.deletion(levels)
    codes = {"g": np.arange(120) % 3, "y": y.astype(int)}
    ji.fit_cases(
        lambda t, c: -((c["y"] - t[2] - jax.nn.one_hot(c["g"], 2) @ t[:2]) ** 2), [0] * 3, codes
    )
    ji.fit_cases(lambda t, c: -((c["g"] - t) ** 2), 0.0, codes, response="g").simulate()
    assert lowered >= {
        name
        for name in kernels.NAMES
        if not name.startswith(("jaxinfluence.regression", "jaxinfluence.tables"))
    }
