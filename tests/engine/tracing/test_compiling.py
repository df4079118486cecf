"""Kernels are kept in JAX's cache between processes."""

import json

import pytest

SCRIPT = """
import json, jax, jaxinfluence as ji
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
fit = ji.models.linear("photo ~ obs1", ji.datasets.load("geese")[:{rows}])
c_max = ji.local_influence(fit, ji.schemes.shift("obs1")).c_max
limit = jax.config.jax_persistent_cache_min_compile_time_secs
print(json.dumps([events.count("cache_hits"), events.count("cache_misses"), limit, c_max]))
"""


@pytest.mark.slow
def test_a_second_process_finds_every_kernel_in_the_cache(run_python, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        json.loads(run_python(SCRIPT.format(rows=rows), PYTHONHASHSEED=str(rows), **cache))
        for rows in (45, 43)
    )
    assert first[0] == second[1] == 0
    assert first[1] == second[0] >= 3
    assert first[2] == second[2] == 1.0  # JAX's own limit is back in place
    assert first[3] != second[3]
