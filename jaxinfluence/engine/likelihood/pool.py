"""One numbering of items, such as cases or refits, of which each process holds its own."""

from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.likelihood.placement import Placement


class Pool:
    """Numbers the items of process 0, then those of process 1, and so on.

    Most methods are collective: every process must make the same calls, except of `positions` and
    `split`. A loop whose branches depend only on pooled values takes the same path on every
    process, so none is left waiting. With one process, the numbers are the positions.

    Attributes:
        count: The number of items on all processes.
        own: The numbers of this process's items.
    """

    def __init__(self, placement: Placement, count: int) -> None:
        self._placement, self._counts = placement, placement.gather(count)
        self.count = int(self._counts.sum())
        first = int(self._counts[: jax.process_index()].sum()) if placement.shared else 0
        self.own = slice(first, first + count)

    def gather(self, items: NDArray[Any]) -> NDArray[Any]:
        """All the items, from this process's own."""
        if not self._placement.shared or not self.count:
            return items
        padded = np.zeros((self._counts.max(), *items.shape[1:]), items.dtype)
        padded[: len(items)] = items
        parts = zip(self._placement.gather(padded), self._counts, strict=True)
        return np.concatenate([part[:count] for part, count in parts])

    def split(self, items: NDArray[Any]) -> list[NDArray[Any]]:
        """Each process's part of all the items."""
        return np.split(items, np.cumsum(self._counts)[:-1])

    def numbers(self, positions: Ints) -> Ints:
        """The numbers of the items that the processes name, each by position among its own."""
        return Pool(self._placement, len(positions)).gather(self.own.start + positions)

    def _held(self, numbers: Ints) -> Bools:
        return (numbers >= self.own.start) & (numbers < self.own.stop)

    def positions(self, numbers: Ints) -> Ints:
        """The positions among this process's items of those that it holds."""
        return numbers[self._held(numbers)] - self.own.start

    def joined(self, numbers: Ints, own: NDArray[Any]) -> Floats:
        """A value for each numbered item, from each process's values for its `positions`."""
        values = np.zeros((len(numbers), *own.shape[1:]))
        values[self._held(numbers)] = own
        return self._placement.total(values) if len(numbers) else values

    def at(self, values: Floats, numbers: Ints) -> Floats:
        """The numbered items' entries of an array that has one for each of this process's items."""
        return self.joined(numbers, values[self.positions(numbers)])
