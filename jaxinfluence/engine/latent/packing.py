"""Lays groups of any sizes out in arrays of one shape.

A group's rows are cut into runs of one length, and whole groups fill chunks of so many runs. Where
the groups are of like size each is one run, and a sum over a group is a sum along an axis.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxinfluence.engine.arrays import Ints

_RUN_COST = 4  # of adding one run to its group's sum, in rows
_MOST_PADDING = 4  # the factor by which padding may multiply the work
_CHUNKS_FROM = 8  # a loop over fewer is not worth compiling


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packing:
    """Each array has a leading axis of chunks, and is padded with −1.

    Attributes:
        rows: (length, runs), the positions of each run's rows in the data.
        groups: (places,), the groups in the chunk, in order.
        owners: (runs,), the place of each run's group. None if each group is one run.
    """

    rows: Any
    groups: Any
    owners: Any


def _run_length(sizes: Ints) -> int:
    """The run length of least cost for groups of these sizes, among 40 on a geometric grid.

    The cost is the number of padded rows, plus `_RUN_COST` for each run if any group is split.
    """
    distinct, counts = np.unique(sizes, return_counts=True)
    longest = int(distinct[-1])

    def cost(length: int) -> int:
        return int(-(-distinct // length) @ counts) * (length + _RUN_COST * (length < longest))

    return min(np.unique(np.geomspace(1, longest, 40).round().astype(int)).tolist(), key=cost)


def _first_groups(ends: Ints, capacity: int) -> Ints:
    """The first group of each chunk, and then the number of groups, by next-fit bin packing.

    `ends[g]` is the number of runs before group g, and a chunk holds at most `capacity` runs.
    """
    firsts = [0]
    while firsts[-1] < len(ends) - 1:
        firsts.append(int(np.searchsorted(ends, ends[firsts[-1]] + capacity, "right")) - 1)
    return np.array(firsts)


def pack(codes: Ints, chunk_rows: int) -> Packing:
    """Pack the rows of groups numbered from 0 into chunks of about so many rows."""
    sizes = np.bincount(codes)
    length = _run_length(sizes)
    runs = -(-sizes // length)
    ends = np.r_[0, np.cumsum(runs)]
    capacity = max(chunk_rows // length, int(runs.max()))
    firsts = _first_groups(ends, ends[-1] if ends[-1] < _CHUNKS_FROM * capacity else capacity)
    count, width = len(firsts) - 1, np.diff(ends[firsts]).max()

    # Each group's chunk, and its place among that chunk's groups.
    chunk = np.repeat(np.arange(count), np.diff(firsts))
    place = np.arange(len(sizes)) - firsts[chunk]
    groups = np.full((count, place.max() + 1), -1, np.int32)
    groups[chunk, place] = np.arange(len(sizes))

    # Each row's run within its chunk, and its depth within that run.
    order = np.argsort(codes, kind="stable")
    group = codes[order]
    run, depth = np.divmod(np.arange(len(codes)) - (np.cumsum(sizes) - sizes)[group], length)
    run += (ends[:-1] - ends[firsts[chunk]])[group]
    rows = np.full((count, length, width), -1, np.int32)
    rows[chunk[group], depth, run] = order
    if runs.max() == 1:
        return Packing(rows, groups, None)
    # Padding runs go to the last place, so that the owners stay sorted.
    owners = np.full((count, width), groups.shape[1] - 1, np.int32)
    owners[chunk[group], run] = place[group]
    return Packing(rows, groups, owners)


def codes_of(packing: Packing) -> Ints:
    """Each row's group: what `pack` was given."""
    rows, groups = np.asarray(packing.rows), np.asarray(packing.groups)
    if packing.owners is not None:
        groups = np.take_along_axis(groups, np.asarray(packing.owners), axis=1)
    codes = np.empty(rows.max() + 1, int)
    codes[rows[rows >= 0]] = np.broadcast_to(groups[:, None], rows.shape)[rows >= 0]
    return codes


def side_by_side(length: int, count: int) -> Packing:
    """One chunk of `count` groups of one length, in which row i belongs to group i mod count."""
    rows = np.arange(length * count, dtype=np.int32).reshape(1, length, count)
    return Packing(rows, np.arange(count, dtype=np.int32)[None], None)


def by_length(sizes: Ints) -> list[tuple[int, Ints]]:
    """A few lengths, each with the positions of the sizes that are to be padded to it.

    Each length costs a compilation, so a shorter one is used only where padding would multiply the
    work by more than `_MOST_PADDING`.
    """
    parts, left = [], np.arange(len(sizes))
    while len(left):
        length = int(sizes[left].max())
        wasteful = length * len(left) > _MOST_PADDING * sizes.sum()
        short = wasteful & (_MOST_PADDING * sizes[left] <= length)
        parts.append((length, left[~short]))
        left = left[short]
    return parts
