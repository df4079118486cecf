"""Chooses how XLA compiles a kernel. For a small problem, compiling takes most of the time."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxinfluence.engine.tracing import jaxprs

_UNOPTIMISED_BELOW = 1_500_000  # elements computed in one call
_LONG = 180  # equations

_OLD_EMITTER = (("xla_cpu_use_fusion_emitters", False),)
_UNOPTIMISED = (
    *_OLD_EMITTER,
    ("xla_backend_optimization_level", 0),
    ("xla_cpu_parallel_codegen_split_count", 1),
)

_FOLDER = "jax_compilation_cache_dir"
_LEAST_SECONDS, _JAX_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs", 1.0
_lock = threading.Lock()
_compiling_threads = 0


@functools.cache
def _supported(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of these settings that this version of XLA has."""
    try:
        jax.jit(lambda: 0, compiler_options=dict(options))()
    except jax.errors.JaxRuntimeError:
        return dict(one for one in options if options[1:] and _supported((one,)))
    return dict(options)


@contextlib.contextmanager
def kept_on_disk() -> Iterator[None]:
    """If the user has given JAX a cache, let it keep what is compiled here, however quickly.

    By default it keeps only what took a second, and few kernels do. Any other limit is left alone.
    """
    global _compiling_threads
    with _lock:
        folder, least = (getattr(jax.config, name) for name in (_FOLDER, _LEAST_SECONDS))
        lowers = bool(folder and (least == _JAX_LEAST_SECONDS or _compiling_threads))
        if lowers:
            _compiling_threads += 1
            jax.config.update(_LEAST_SECONDS, 0.0)
    try:
        yield
    finally:
        with _lock:
            _compiling_threads -= lowers
            if lowers and not _compiling_threads:
                jax.config.update(_LEAST_SECONDS, _JAX_LEAST_SECONDS)


def for_cpu(jitted: Any, args: Any) -> Callable[..., Any]:
    """Compile for these arguments, without optimisation if one call does little work.

    Unoptimised code compiles about five times faster. The saving grows with the program's length,
    so by a heuristic the limit on the work grows as the square of that length.
    """
    traced = jitted.trace(*args)
    jaxpr = jaxprs.body_of(traced.lojax.jaxpr)
    steps = [equation.primitive.name for equation, _ in jaxprs.equations(jaxpr)]
    unoptimised = jaxprs.work(jaxpr) < max(_UNOPTIMISED_BELOW, 4 * len(steps) ** 2)
    # The older code generator compiles twice as fast. Only short straight programs run slower.
    old = len(steps) > _LONG or "scan" in steps
    options = _supported(_UNOPTIMISED) if unoptimised else _supported(_OLD_EMITTER) if old else {}
    return traced.lower().compile(options)
