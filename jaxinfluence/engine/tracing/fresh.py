"""Traces past JAX's caches without clearing them, since they hold the user's compiled code too.

JAX keeps the trace of a helper with whatever it captured at first. Any call may hide such a helper,
and an inlined one leaves no mark. So each run of a user's function has a cache key of its own.
"""

import uuid
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np

from jaxinfluence.engine.tracing import jaxprs, opening

_cache_key = jax.make_user_context()
_SINGLE_WIDTH_TYPES = frozenset(map(np.dtype, ["float32", "complex64", "int32", "uint32"]))


def uncached() -> AbstractContextManager[Any]:
    """Within this, every function that JAX traces is run anew."""
    return _cache_key(uuid.uuid4().hex)


def _forget(converted: Any) -> bool:
    """Make JAX convert one captured NumPy array anew, and say whether it had kept a conversion.

    JAX keeps the conversion under a weak reference, until the reference's callback runs. Running
    it early drops that one entry. Where JAX keeps none, this does nothing.
    """
    if not isinstance(converted, np.ndarray) or type(converted) is np.ndarray:
        return False
    references = [ref for ref in weakref.getweakrefs(converted) if ref.__callback__]
    for reference in references:
        reference.__callback__(reference)
    return bool(references)


def trace_in_double(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """The function's program and the shapes of its results, with captured arrays at full width.

    JAX converts a NumPy array once, to the width then in force, and reuses that at any other. So
    the user's own 32-bit trace would round our data, and our 64-bit trace would break their next.
    """

    def attempt() -> tuple[Any, Any, bool]:
        """Trace once, and say whether a cached 32-bit copy was used, and is now forgotten."""
        # A new function object each time, or JAX would answer from its cache.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        captured = jaxprs.captured_arrays(opening.opened(closed))
        forgotten = [array for array in captured if _forget(array)]
        return closed, shapes, any(array.dtype in _SINGLE_WIDTH_TYPES for array in forgotten)

    closed, shapes, used_32_bits = attempt()
    return attempt()[:2] if used_32_bits else (closed, shapes)
