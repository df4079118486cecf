"""Moves arrays to devices and back, and says how much work a device is given at once."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxinfluence.errors import InputError, warn

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_ALIGNMENT = 64  # bytes; XLA's CPU client shares the memory of an array aligned like this
_PIECE = 2**21  # elements that one thread copies at a time
_FEW_ROWS = 2**12  # fewer are gathered by plain indexing
_ASSUMED_MEMORY = 2**33  # bytes, on an accelerator that does not say


@dataclass(frozen=True)
class Settings:
    """How work is cut up for one kind of device. No result depends on it beyond rounding.

    Attributes:
        block: Elements in the working set of one kernel call.
        threads: The most kernel calls under way on one device.
        tiled: Whether a block is taken in tiles that fit the nearest cache.
        queue: Steps of an iteration that are sent ahead before the host looks at the outcome.
    """

    block: int
    threads: int
    tiled: bool
    queue: int

    @property
    def tangents(self) -> int:
        """The most elements that one forward-mode intermediate may hold."""
        return 48 * self.block

    @classmethod
    def for_accelerator(cls, memory: int) -> "Settings":
        """The settings for a device with `memory` bytes.

        A block is the largest power of two of 8-byte elements within 1/512 of the memory, so the
        tangents take at most 48/512 of it, which is under a tenth.
        """
        block = 1 << (memory // (8 * 512)).bit_length() - 1
        # One thread can load a block while the other's is at work.
        return cls(block=min(block, 2**25), threads=2, tiled=False, queue=16)


def _cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, 16)


CPU = Settings(block=2**19, threads=_cores(), tiled=True, queue=1)
FORCED: Settings | None = None
"""Stands for the device's own settings, so that an accelerator's can be tested on a CPU."""


def default_device() -> Any:
    """The device that JAX computes on here and now, which `jax.default_device` may have set.

    If that has no true float64, it is the CPU.
    """
    chosen = jax.default_device.value
    return _usable(_first_device(chosen) if chosen is None or isinstance(chosen, str) else chosen)


def has_float64(device: Any) -> bool:
    """Whether it keeps the last bit and the range of a float64. Metal refuses the type, and a TPU
    imitates it with a pair of float32s."""
    if device.platform == "cpu":
        return True
    # The first needs all 53 bits, and the others are outside the range of a float32.
    numbers = np.array([1 + 2.0**-52, 1e300, 1e-300])
    try:
        with _usual_settings(device):
            doubled = jax.jit(lambda x: x + x)(jax.device_put(numbers, device))
            return np.array_equal(doubled, 2 * numbers)
    except Exception:  # each backend refuses in its own way
        return False


@functools.cache
def _usable(device: Any) -> Any:
    """The device if it has float64, or else the CPU, with one warning."""
    if has_float64(device):
        return device
    lack = f"JAX's device {device} has no true float64, which these diagnostics need"
    try:
        cpu = _first_device("cpu")
    except RuntimeError as error:
        raise InputError(
            f"{lack}, and its CPU is switched off. Add cpu to JAX_PLATFORMS."
        ) from error
    warn(f"{lack}. jaxinfluence uses the CPU instead.")
    return cpu


@contextlib.contextmanager
def _usual_settings(device: Any) -> Iterator[None]:
    """JAX's default configuration, but in float64 and on this device."""
    meshed = not jax.sharding.get_abstract_mesh().empty
    with (
        jax.enable_x64(True),
        jax.default_device(device),
        jax.set_mesh(None) if meshed else contextlib.nullcontext(),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision(None),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def own_settings() -> contextlib.AbstractContextManager[None]:
    """A context with JAX in float64 and otherwise at its defaults, on this thread only.

    All tracing, compiling and running is done within this. The user's settings are for their own
    code: ours moves arrays from the host, places them itself, and meets NaN on purpose.
    """
    return _usual_settings(default_device())


@functools.cache
def _first_device(platform: str | None) -> Any:
    return jax.local_devices(backend=platform)[0]


def on_cpu() -> bool:
    return bool(default_device().platform == "cpu")


@functools.cache
def settings_of(device: Any) -> Settings:
    if device.platform == "cpu":
        return CPU
    memory = (device.memory_stats() or {}).get("bytes_limit")
    return Settings.for_accelerator(memory or _ASSUMED_MEMORY)


def settings() -> Settings:
    return FORCED or settings_of(default_device())


_worker = threading.local()


def parallel_map(
    work: Callable[[Item], Outcome], items: Sequence[Item], threads: int | None = None
) -> list[Outcome]:
    """Map in order over threads. XLA runs a small program on one core, and frees the GIL.

    The default is the device's `Settings.threads`. Nested maps divide the outer map's threads.
    """
    threads = getattr(_worker, "threads", threads or settings().threads)
    if (workers := min(len(items), threads)) <= 1:
        return [work(item) for item in items]
    device = jax.default_device.value  # a new thread would not inherit it

    def run(item: Item) -> Outcome:
        _worker.threads = threads // workers
        with jax.default_device(device):
            return work(item)

    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(run, items))


def aligned_empty(shape: tuple[int, ...], dtype: Any = np.float64) -> NDArray[Any]:
    """As `np.empty`, but aligned so that XLA on a CPU can use the memory without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    offset = -raw.ctypes.data % _ALIGNMENT
    return raw[offset : offset + size].view(dtype).reshape(shape)


def snapshot(array: Any, dtype: Any = None) -> NDArray[Any]:
    """A private copy that a CPU device can use without a second one."""
    source = np.asarray(array)
    copy = aligned_empty(source.shape, dtype or source.dtype)
    if source.size <= _PIECE:
        np.copyto(copy, source, casting="unsafe")
        return copy
    rows = max(1, _PIECE * len(source) // source.size)
    pieces = [slice(start, start + rows) for start in range(0, len(source), rows)]
    parallel_map(lambda at: np.copyto(copy[at], source[at], casting="unsafe"), pieces, CPU.threads)
    return copy


def rows_of(array: Any, positions: NDArray[Any], dtype: Any = None) -> NDArray[Any]:
    """`array[positions]`, for positions that are in range, as a copy like `snapshot`'s."""
    if (
        positions.size < _FEW_ROWS
        or not array.flags.c_contiguous
        or (dtype or array.dtype) != array.dtype
    ):
        return np.asarray(array[positions], dtype)
    copy = aligned_empty((*positions.shape, *array.shape[1:]), array.dtype)
    rows = max(1, _PIECE // 4 * len(copy) // max(copy.size, 1))
    pieces = [slice(start, start + rows) for start in range(0, len(copy), rows)]
    # In its default mode, "raise", `take` would write through a buffer.
    parallel_map(lambda at: array.take(positions[at], 0, copy[at], "wrap"), pieces, CPU.threads)
    return copy


def put(arrays: Any, device: Any = None) -> Any:
    """Place arrays that nothing will write to again."""
    with own_settings():
        return jax.device_put(arrays, device, may_alias=True)


def fetch(arrays: Any) -> Any:
    """Wait for a pytree of arrays, and bring it to the host: one round trip."""
    return jax.tree.map(np.asarray, arrays) if on_cpu() else jax.device_get(arrays)


STREAM_FROM_BYTES = 2**26  # a smaller memory map is copied like any other array


def is_streamed(array: Any) -> bool:
    return isinstance(array, np.memmap) and array.nbytes >= STREAM_FROM_BYTES
