"""Blocks, streams and shards, each equal to the in-memory result."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine import devices
from jaxinfluence.engine.likelihood import Likelihood
from tests.likelihoods import fit_logistic, irls, logistic, logistic_curvatures, logistic_data

pytestmark = pytest.mark.slow

X, Y = logistic_data(n=3001, p=4)


def assert_right(local, x=X, y=Y):
    c_max, l_max, individual = logistic_curvatures(x, y)
    assert local.c_max == pytest.approx(c_max, rel=1e-8)
    assert_allclose(np.abs(local.l_max), l_max, atol=1e-8)
    assert_allclose(local.individual, individual, rtol=1e-7)


@pytest.mark.parametrize("elements", [2**10, 2**13, 2**30])
def test_block_size_changes_nothing(force, elements):
    force(block=elements)
    fit = fit_logistic(X, Y)
    assert_right(ji.local_influence(fit))
    without = ji.deletion(fit, sets=list(range(2980, 3001))).params.loc[3000]
    assert_allclose(without, irls(X[:-1], Y[:-1])[0], rtol=1e-9)


def test_a_large_fit_that_starts_on_a_sample():
    x, y = logistic_data(n=400_000, p=6)
    x[:, 5] = np.arange(len(x)) % 40_000 < 2  # a level that a sample misses
    for columns in (5, 6):
        fit = fit_logistic(x[:, :columns], y)
        assert_allclose(fit.theta, irls(x[:, :columns], y)[0], rtol=1e-9)
        assert_right(ji.local_influence(fit), x[:, :columns], y)


def test_a_large_fit_makes_one_pass_for_the_hessian_and_none_to_certify_it(force, monkeypatch):
    force(block=2**16)
    x, y = logistic_data(n=400_000, p=6)
    passes, total = [], Likelihood._sum

    def counted(likelihood, at, basis):
        if likelihood.store.n == len(x):
            passes.append("g" if basis is None else "H")
        return total(likelihood, at, basis)

    monkeypatch.setattr(Likelihood, "_sum", counted)
    fit = fit_logistic(x, y)
    # The last two check that the information is steady over a standard error.
    assert "".join(passes) in ("gggHgg", "ggggHgg")
    mean = 1 / (1 + np.exp(-x @ (theta := irls(x, y)[0])))
    assert_allclose((fit.theta - theta) / fit.se, 0, atol=1e-10)
    assert_allclose(fit.se, np.diag(np.linalg.inv(x.T * mean * (1 - mean) @ x)) ** 0.5, rtol=1e-9)

    # A level with no events has no estimate, though a search from far that way finds no slope.
    x[:, 5] = np.arange(len(x)) % 1000 == 0
    with pytest.raises((ji.ConvergenceError, ji.IdentifiabilityError)):
        ji.fit_cases(logistic, np.r_[theta[:5], -40], {"x": x, "y": y * (1 - x[:, 5])})


def test_a_large_whole_likelihood_with_a_wrong_hessian_is_refused():
    x, y = logistic_data(n=120_000, p=6)

    def loglik(beta, omega):
        eta = x @ beta
        still = jax.lax.stop_gradient(eta)  # adds nothing to the value or the slope
        return omega @ (y * eta - jnp.logaddexp(0.0, eta) - (eta - still) ** 2 / 100)

    with pytest.raises(ji.InputError, match="second derivatives disagree"):
        ji.fit(loglik, np.zeros(6), np.ones(len(x)))


def test_memory_maps_are_streamed(monkeypatch, force, tmp_path):
    monkeypatch.setattr(devices, "STREAM_FROM_BYTES", 1)
    force(block=2**13)
    np.save(tmp_path / "x.npy", X)
    np.save(tmp_path / "y.npy", Y.astype(np.int8))
    x, y = (np.load(tmp_path / f"{name}.npy", mmap_mode="r+") for name in "xy")
    fit = fit_logistic(x, y)
    local = ji.local_influence(fit)
    assert_right(local)
    assert local.curvature(local.l_max) == pytest.approx(local.c_max)
    assert pickle.loads(pickle.dumps(local)).c_max == local.c_max
    shift = ji.schemes.shift("x", "sd")
    assert ji.local_influence(fit, shift).c_max == pytest.approx(
        ji.local_influence(fit_logistic(X, Y), shift).c_max
    )
    with pytest.raises(ji.InputError, match="streams"):
        ji.second_order(fit, "theta[0]")
    x[5, 1] += 1
    with pytest.raises(ji.InputError, match="'x' has changed"):
        ji.local_influence(fit)


def test_several_devices(run_python):
    run_python(
        """
        import jax, numpy as np
        import jaxinfluence as ji
        from tests.engine.likelihood.test_scale import X, Y, assert_right
        from tests.likelihoods import logistic

        assert jax.device_count() == 3
        fit = ji.fit_cases(logistic, np.zeros(4), ji.distribute({"x": X, "y": Y}))
        assert_right(ji.local_influence(fit))
        used = fit._solution.likelihood.store.map(lambda block: block.inputs["x"].device)
        assert set(used) == set(jax.devices())
        rows = jax.NamedSharding(jax.make_mesh((3,), ("rows",)), jax.P("rows"))
        with jax.enable_x64(True):
            data = jax.device_put({"x": X[:3000], "y": Y[:3000]}, rows)
        fit = ji.fit_cases(logistic, np.zeros(4), data)
        assert_right(ji.local_influence(fit), X[:3000], Y[:3000])
        assert ji.deletion(fit, method="one-step").converged.all()

        from dataclasses import replace
        from jaxinfluence.engine import devices

        devices.FORCED = replace(devices.CPU, block=2**13, threads=2)
        fetch, used = devices.fetch, []
        devices.fetch = lambda tree: used.append(jax.tree.leaves(tree)[0].device) or fetch(tree)
        for device in jax.devices()[1:]:
            used.clear()
            with jax.default_device(device):
                fit = ji.fit_cases(logistic, np.zeros(4), {"x": X, "y": Y})
                assert_right(ji.local_influence(fit))
            assert set(used) == {device}
        """,
        JAX_NUM_CPU_DEVICES="3",
    )


WORKER = """
import contextlib, os, sys
import jax, numpy as np, pytest

# A failed assertion should not wait for the other process at JAX's shutdown.
sys.excepthook = lambda *error: (sys.__excepthook__(*error), os._exit(1))
rank = int(sys.argv[1])
jax.distributed.initialize("127.0.0.1:29611", 2, rank, coordinator_bind_address="127.0.0.1:29611")
import jaxinfluence as ji
from tests.engine.likelihood.test_scale import X, Y
from tests.likelihoods import irls, logistic, logistic_curvatures

own = [slice(0, 1000), slice(1000, None)][rank]
fit = ji.fit_cases(logistic, np.zeros(4), ji.distribute({"x": X[own], "y": Y[own]}))
local, (c_max, l_max, individual) = ji.local_influence(fit), logistic_curvatures(X, Y)
np.testing.assert_allclose([local.c_max, local.curvature(local.l_max)], c_max, rtol=1e-9)
np.testing.assert_allclose(np.abs(local.l_max), l_max[own], atol=1e-9)
np.testing.assert_allclose(local.individual, individual[own], rtol=1e-8)
assert list(local.flagged) == list(np.arange(3001)[own][individual[own] > 2 * individual.mean()])

# Deletion: by the polynomial and true gradients, and with a case on one process that has no refit.
deleted = ji.deletion(fit, of="theta[1]")
cases = deleted.labels[[0, np.argmax(deleted.displacement)]]
refits = [irls(X, Y, np.arange(3001) != case)[0] for case in cases]
np.testing.assert_allclose(deleted.params.loc[cases], refits, atol=1e-11, rtol=0)
alone = ji.fit_cases(logistic, np.zeros(4), {"x": X, "y": Y})
expected = ji.deletion(alone, sets=list(cases), of="theta[1]").displacement
np.testing.assert_allclose(deleted.to_frame().displacement[cases], expected, rtol=1e-6)
chosen = ji.deletion(fit, sets=[[5], [range(1000, 1006), 2000]][rank]).params.iloc[0]
gone = np.isin(np.arange(3001), [[5], range(1000, 1006)][rank])
np.testing.assert_allclose(chosen, irls(X, Y, ~gone)[0], atol=1e-11, rtol=0)
with pytest.raises(ji.InputError, match=["No case is labelled 2000", "process 0"][rank]):
    ji.deletion(fit, sets=[2000])
rare = np.column_stack([X[:, :3], np.arange(3001) == 7])
squares = lambda beta, case: -((case["y"] - case["x"] @ beta) ** 2)
lone = ji.fit_cases(squares, np.zeros(4), ji.distribute({"x": rare[own], "y": Y[own]}))
for method in ("exact", "one-step"):
    with contextlib.nullcontext() if rank else pytest.warns(ji.InfluenceWarning, match="theta.3"):
        deleted = ji.deletion(lone, method=method)
    assert list(deleted.labels[~deleted.converged]) == [[7], []][rank]
    expected = np.linalg.lstsq(rare[:-1], Y[:-1])[0]
    assert not rank or np.allclose(deleted.params.loc[3000], expected, 1e-10, 1e-12)

rows = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows"))
half = slice(1500 * rank, 1500 * rank + 1500)
with jax.enable_x64(True):
    data = jax.make_array_from_process_local_data(rows, {"x": X[half], "y": Y[half]})
local = ji.local_influence(ji.fit_cases(logistic, np.zeros(4), data))
individual = logistic_curvatures(X[:3000], Y[:3000])[2]
np.testing.assert_allclose(local.individual, individual[half], rtol=1e-8)

spoilt = {"x": X[own] * [1, np.nan][rank], "y": Y[own]}
with pytest.raises(ji.InputError, match=["process 1", "missing"][rank]):
    ji.fit_cases(logistic, np.zeros(4), ji.distribute(spoilt))

# Groups that straddle the processes, one that only the second has, and one with no weight.
names = np.array(["apart" if i > 2900 else f"g{i % 5}" for i in range(3001)])
weights = 1.0 * (np.arange(3001) != 7)
names[7] = "idle"
columns = {"x": X, "y": Y, "w": weights, "g": names}
split, single = (
    ji.fit_cases(logistic, np.zeros(4), data, weights="w")
    for data in (ji.distribute({k: v[own] for k, v in columns.items()}), columns)
)
by_name = ji.schemes.case_weights("g")
found, expected = (ji.local_influence(one, by_name) for one in (split, single))
assert list(found.labels) == sorted(set(names))
for name in ("l_max", "individual", "threshold"):
    np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)
np.testing.assert_allclose(split.robust_cov("g"), single.robust_cov("g"), rtol=1e-8)
with pytest.raises(ji.InputError, match="different ways"):
    ji.local_influence(split, ji.schemes.case_weights([names[own], Y[own]][rank]))

from jaxinfluence.diagnostics import flip

for flip._SMALL, keywords in [
    (20_000, {"change": "significance", "alpha": 3e-4}),
    (100, {"change": "significance", "cluster": "g"}),
    (100, {"max_share": 0.003}),
]:
    found, expected = (ji.drop_to_flip(one, "theta[0]", **keywords) for one in (split, single))
    assert found.achieved == expected.achieved == ("change" in keywords), expected
    assert list(found.cases) == [case for case in expected.cases if case in range(3001)[own]]
    np.testing.assert_allclose(found.path, expected.path, atol=1e-9)
    np.testing.assert_allclose(found.predicted, expected.predicted, atol=1e-9)
    assert repr(found).splitlines()[0] == repr(expected).splitlines()[0]

# The second process's kernel fails, in the middle of a fit and then of a diagnostic.
from jaxinfluence.engine.tracing import kernels

healthy = kernels.Compiled.__call__
own_rows = ji.distribute({"x": X[own], "y": Y[own]})
for job, calls in [
    (lambda: ji.fit_cases(logistic, np.zeros(4), own_rows), 2),
    (lambda: ji.local_influence(fit), 0),
    (lambda: ji.delta(fit), 0),
    (lambda: ji.deletion(fit), 2),
    (lambda: ji.drop_to_flip(fit, "theta[0]"), 4),
]:
    left = iter(range(calls))

    def failing(*args):
        if rank and next(left, None) is None:
            raise MemoryError("out of memory")
        return healthy(*args)

    kernels.Compiled.__call__ = failing
    with pytest.raises([ji.InfluenceError, MemoryError][rank], match=["process 1", "memory"][rank]):
        job()
kernels.Compiled.__call__ = healthy
np.testing.assert_allclose(ji.local_influence(fit).c_max, c_max, rtol=1e-9)
# A file each: on a shared pipe the two processes' output interleaves.
open(f"finished-{rank}", "x").close()
"""


def test_two_processes(tmp_path):
    isolate = ["unshare", "-nu" if os.name == "posix" and os.geteuid() == 0 else "-rnu"]
    if (
        not (shutil.which("unshare") and shutil.which("ip"))
        or subprocess.run([*isolate, "true"]).returncode
    ):
        pytest.skip("needs unshare and ip, to keep the two processes on a loopback of their own")
    (tmp_path / "worker.py").write_text(WORKER)
    both = 'ip link set lo up; hostname localhost; "$0" worker.py 1 & "$0" worker.py 0 && wait $!'
    done = subprocess.run(
        [*isolate, "timeout", "200", "sh", "-c", both, sys.executable],
        env={**os.environ, "PYTHONPATH": str(Path(__file__).parents[3])},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert sorted(path.name for path in tmp_path.glob("finished-*")) == ["finished-0", "finished-1"]
