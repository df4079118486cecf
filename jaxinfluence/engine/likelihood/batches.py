"""Cuts a job of many items into batches of one compiled shape."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxinfluence.engine.devices import parallel_map
from jaxinfluence.engine.likelihood.store import block_elements


def in_batches(work: Callable[[slice], Any], count: int, size: int) -> Any:
    """Concatenate the tuples that `work` gives for slices of `count` items, padding dropped."""
    slices = [slice(start, min(count, start + size)) for start in range(0, count, size)]
    parts = parallel_map(work, slices)
    return tuple(np.concatenate(column)[:count] for column in zip(*parts, strict=True))


def power_of_two_within(most: int) -> int:
    """The largest power of two up to `most`, or 1. Such batch sizes keep compiled shapes few."""
    return 1 << max(most.bit_length() - 1, 0)


def batch_size(footprint: int, total: int) -> int:
    """The batch size for `total` items that each take `footprint` elements of memory.

    It is a power of two that fills at most half a block, is at most 1024, and is under twice
    `total`, so that less than half of a lone batch is padding.
    """
    return power_of_two_within(min(block_elements() // (2 * footprint), 1024, 2 * total - 1))
