"""Where the data live: equal blocks of rows, on devices or streamed from a memory map."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import NDArray

from jaxinfluence.engine import devices
from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.devices import is_streamed
from jaxinfluence.engine.likelihood.placement import Placement
from jaxinfluence.errors import InputError

Outcome = TypeVar("Outcome")

WEIGHT = "<weight>"
"""The column that multiplies each case's log-density."""
ROW_WEIGHT = "<row weight>"
"""Where a case is a group of rows, the column that multiplies each row's log-density."""
OMEGA = "<omega>"
"""The input that holds the user's own flat ω."""

TILE = 512  # rows that a kernel takes at a time within a block, to stay in cache
_PADDED_UP_TO = 2**13  # rows; with more, running a kernel costs more than compiling it
_PADDING_ELEMENTS = 2**15  # that padding may add, or else a quarter of the data's own


def block_elements() -> int:
    """The working set of one kernel call: cache-sized on a CPU, large on an accelerator."""
    return devices.settings().block


def padded_rows(n: int, width: int = 1) -> int:
    """n rounded up to one of a few sizes, so that data sets of like length share their kernels.

    The sizes are 32, the multiples of 64 up to 512, and then four to each doubling. n is left as it
    is if it is large, or if padding rows of `width` elements each would add too much work.
    """
    step = 32 if n <= 32 else max(64, 1 << (n.bit_length() - 3))
    padding = -n % step
    cheap = 4 * padding <= n or padding * width <= _PADDING_ELEMENTS
    return n + padding if cheap and n <= _PADDED_UP_TO else n


def unit_weights(n: int) -> NDArray[Any]:
    return np.broadcast_to(np.float64(1), (n,))


def weightless_padding(part: NDArray[Any], rows: int, is_weight: bool, axis: int) -> NDArray[Any]:
    """Lengthen an axis with zeros for a weight, and otherwise with its last entry."""
    if (count := part.shape[axis]) == rows:
        return part
    longer = np.take(part, np.arange(rows), axis, mode="clip")
    if is_weight:
        longer.swapaxes(0, axis)[count:] = 0
    return longer


def _checksum(array: NDArray[Any]) -> list[int]:
    """The CRC-32 of each run of rows, of about 2²⁰ elements."""
    rows = max(1, 2**20 * len(array) // array.size)
    return devices.parallel_map(
        lambda start: zlib.crc32(np.ascontiguousarray(array[start : start + rows]).data),
        range(0, len(array), rows),
    )


@dataclass(frozen=True)
class Block:
    """Rows start..stop, padded with weightless copies of the last to the store's block size."""

    start: int
    stop: int
    inputs: dict[str, jax.Array]

    def cases(self, column: str) -> slice:
        """The positions of a column's entries. In a store without rows, that is all of them."""
        return slice(self.start, self.stop or len(self.inputs[column]))


class Store:
    """Named arrays that nothing else writes to.

    With `rows`, they share a leading axis and are cut into blocks. Without, they are one block.
    `dtypes` gives the type in which a streamed column is read, and `weight` names the column whose
    zeros make padding count for nothing.
    """

    def __init__(
        self,
        columns: Mapping[str, NDArray[Any]],
        rows: int | None = None,
        placement: Placement | None = None,
        dtypes: Mapping[str, Any] | None = None,
        weight: str = WEIGHT,
    ) -> None:
        self.columns = dict(columns)
        self.rows, self.weight = rows, weight
        self.placement = placement or Placement()
        self._streamed = {
            name: (dtypes or {})[name] for name in columns if is_streamed(columns[name])
        }
        self._checksums = {name: _checksum(columns[name]) for name in self._streamed}
        self._placed: dict[str, list[jax.Array]] = {}
        self.n = 0 if rows is None else len(self.columns[weight])
        self.count = 1 if rows is None else -(-self.n // rows)

    @staticmethod
    def block_rows(n: int, width: int, placement: Placement) -> int:
        """Rows in each block, for n cases whose working set is `width` elements each.

        The rows are split evenly into blocks of up to about twice `block_elements`, with as many
        for each device. Blocks of eight tiles or more are rounded up to whole tiles.
        """
        device_count = len(placement.devices)
        count = -(-n // max(64, 2 * block_elements() // width))
        if count == device_count == 1:
            return padded_rows(n, width)
        count = device_count * -(-count // device_count)
        unit = TILE if n >= 8 * TILE * count else 8  # a multiple of 8 keeps every block aligned
        return unit * -(-n // (unit * count))

    @property
    def streamed(self) -> bool:
        return bool(self._streamed)

    @property
    def in_memory(self) -> bool:
        """Whether every row can be read here at once."""
        return not self.streamed and not self.placement.shared

    @property
    def in_one_piece(self) -> bool:
        return self.count == 1

    def padded(self, name: str, part: NDArray[Any], axis: int = 0) -> NDArray[Any]:
        """Part of a column, or a stack of such parts, at the length of a block."""
        if self.rows is None:
            return part
        return weightless_padding(part, self.rows, name == self.weight, axis)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_placed": {}}

    def _cut(self, name: str, index: int) -> NDArray[Any]:
        """One block of a column, padded and contiguous, on the host."""
        column = self.columns[name]
        if self.rows is None:
            return column
        part = column[index * self.rows : (index + 1) * self.rows]
        if name in self._streamed:
            part = devices.snapshot(part, self._streamed[name])
        return np.ascontiguousarray(self.padded(name, part))

    def _put(self, name: str, indices: Sequence[int]) -> list[jax.Array]:
        """These blocks of a column, in one call, which is much quicker than one for each."""
        parts = [self._cut(name, index) for index in indices]
        return list(devices.put(parts, [self._device(index) for index in indices]))

    def _device(self, index: int) -> Any:
        """A block's device, by round robin, so that concurrent blocks are on different devices."""
        return self.placement.devices[index % len(self.placement.devices)]

    def _place(self, name: str) -> list[jax.Array]:
        """Every block of a column, each on its device."""
        if self.columns[name].strides != (0,):
            return self._put(name, range(self.count))
        # A constant column needs one full block a device, and the padded last one.
        device_count, last = len(self.placement.devices), self.count - 1
        *full, padded = self._put(name, [*range(min(device_count, last)), last])
        return [*(full[index % device_count] for index in range(last)), padded]

    def map(self, work: Callable[[Block], Outcome]) -> list[Outcome]:
        """Apply `work` to this process's blocks, in order."""

        def run(index: int) -> Outcome:
            inputs = {
                name: self._put(name, [index])[0]
                if name in self._streamed
                else self._placed[name][index]
                for name in self.columns
            }
            start = index * (self.rows or 0)
            return work(Block(start, min(self.n, start + (self.rows or 0)), inputs))

        threads, device_count = devices.settings().threads, len(self.placement.devices)
        threads = max(threads, device_count) if devices.on_cpu() else threads * device_count
        with self.placement.reporting():
            for name in self.columns.keys() - self._streamed.keys() - self._placed.keys():
                self._placed[name] = self._place(name)
            return devices.parallel_map(run, range(self.count), threads)

    def total(self, own: Any) -> Any:
        """The sum over all rows, from the sum over those held here. It may be a pytree."""
        return self.placement.total(own)

    def group_count(self, codes: Ints) -> int:
        """The number of groups, from each row's group number."""
        return int(self.placement.gather(codes.max()).max()) + 1

    def by_group(self, codes: Ints, values: NDArray[Any]) -> Floats:
        """The sum of the rows' values in each group, wherever they are held."""
        return self.total(np.bincount(codes, values, self.group_count(codes)))

    def replace(self, changed: Mapping[str, NDArray[Any]]) -> "Store":
        """A store with some columns changed or added. The rest stay where they are."""
        store = Store.__new__(Store)
        store.__dict__.update(self.__dict__)
        store.columns = {**self.columns, **changed}
        store._placed = {k: v for k, v in self._placed.items() if k not in changed}
        store._streamed = {k: v for k, v in self._streamed.items() if k not in changed}
        return store

    def take(self, positions: Ints) -> dict[str, NDArray[Any]]:
        """Every column's rows at these positions, on the host."""
        return {
            name: devices.rows_of(column, positions, self._streamed.get(name))
            for name, column in self.columns.items()
        }

    def whole(self, purpose: str) -> dict[str, jax.Array]:
        """Every column in one piece and unpadded, for work that is not a sum over blocks."""
        self.require_in_memory(purpose)
        if self.count == 1 and (self.rows or 0) == self.n and self.placement.devices == (None,):
            return self.map(lambda block: block.inputs)[0]
        return devices.put({k: np.ascontiguousarray(v) for k, v in self.columns.items()})

    def require_one_process(self, purpose: str) -> None:
        if self.placement.shared:
            raise InputError(
                f"{purpose} is not available for a fit that spans processes. There are "
                "ji.local_influence under weights, a shift or a proportional change, ji.deletion "
                "of cases and sets, and ji.drop_to_flip."
            )

    def require_in_memory(self, purpose: str) -> None:
        self.require_one_process(purpose)
        if self.streamed:
            raise InputError(
                f"{purpose} needs all rows in memory, but this fit streams them from a memory "
                "map. Use ji.local_influence, or fit np.array(...) copies of the data."
            )

    def check_unchanged(self) -> None:
        """A memory map is not copied, so its file may have been written to since the fit."""
        for name in self._streamed:
            if _checksum(self.columns[name]) != self._checksums[name]:
                raise InputError(
                    f"The memory-mapped column {name!r} has changed since the fit. Fit again."
                )
