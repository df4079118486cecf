"""A log-density as a function of the response, and the ranges over which it is integrated."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Inputs, Ints, pad_rows
from jaxinfluence.engine.likelihood import in_batches, power_of_two_within
from jaxinfluence.engine.tolerances import LOG_DENSITY_ROUNDING
from jaxinfluence.engine.tracing import Program, kernel

NODES = 16
"""Every evaluation takes a multiple of this many responses a row, so one kernel serves all."""
BY_ROW = ("cases", "low", "high", "atoms")
"""The fields of `Ranges` that always have one entry for each integral."""
LOG_OVERFLOW = 700
"""A logarithm above this stands for infinity, since exp overflows at 709.8."""
_BATCH_ELEMENTS = 2**22


def nearly_equal(logs: Floats, floor: Floats) -> Any:
    """Whether these log-densities are equal but for rounding."""
    return np.isclose(logs, floor, rtol=LOG_DENSITY_ROUNDING, atol=0.0)


@kernel
def _at_responses(program: Program, x: jax.Array, rows: Inputs, ys: jax.Array, *, name: str) -> Any:
    """log f for each of m rows of data, with column `name` set to each of its `ys` (m, k)."""

    def at(row: Inputs, y: jax.Array) -> jax.Array:
        return program(x, {**row, name: y.astype(row[name].dtype)})

    return jax.vmap(jax.vmap(at, (None, 0)))(dict(rows), ys)


@dataclass(frozen=True, eq=False)
class Density:
    """`program` at the point `x`, for the cases in `columns`, of which `name` is the response."""

    program: Program
    x: Floats
    columns: Mapping[str, Any]
    name: str

    @property
    def observed(self) -> Floats:
        return np.asarray(self.columns[self.name], float)

    def __call__(self, cases: Ints, ys: Floats) -> Floats:
        """log f at the responses `ys` (cases, k), or −∞ wherever it is not finite.

        k must be a multiple of `NODES`.
        """
        if not len(cases):
            return np.empty(ys.shape)
        cases, flat = np.repeat(cases, ys.shape[1] // NODES), ys.reshape(-1, NODES)
        widths = (self.columns[name][0].size for name in self.columns)
        most_rows = _BATCH_ELEMENTS // (NODES * max(self.program.code.row_footprint, *widths))
        # Every batch is padded to one size, so that one compiled kernel serves all.
        size = power_of_two_within(
            min(most_rows, 256 if len(self.columns[self.name]) < 500 else 2048)
        )

        def work(part: slice) -> Any:
            chosen = pad_rows(cases[part], size)
            rows = {name: column[chosen] for name, column in self.columns.items()}
            given = pad_rows(flat[part], size)
            return (_at_responses(self.program, self.x, rows, given, name=self.name),)

        values = in_batches(work, len(cases), size)[0].reshape(ys.shape)
        return np.where(np.isfinite(values), values, -np.inf)

    def at(self, cases: Ints, y: Floats) -> Floats:
        """log f at one response for each case."""
        return self(cases, np.repeat(y[:, None], NODES, axis=1))[:, 0]


@dataclass(frozen=True, eq=False)
class Ranges:
    """One integral a row: the density of that row's case from `low` to `high`, both included.

    Attributes:
        landmarks: Sixteen quantiles of the observed responses, from the least to the greatest.
        discrete: Whether the integral is a sum over whole numbers.
        values: The only whole numbers that count, if not all do.
        atoms: Whether `low` and `high` have a probability, which the density gives: (rows, 2).
        floor: A constant that the log-density takes where it should be −∞.
    """

    density: Density
    cases: Ints
    low: Floats
    high: Floats
    atoms: Bools
    landmarks: Floats
    discrete: bool
    values: tuple[float, ...] | None = None
    floor: Floats | None = None

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, rows: Any) -> "Ranges":
        floor = None if self.floor is None else self.floor[rows]
        return replace(self, floor=floor, **{name: getattr(self, name)[rows] for name in BY_ROW})

    @property
    def observed(self) -> Floats:
        return np.asarray(self.density.columns[self.density.name][self.cases], float)

    @property
    def spread(self) -> float:
        """The range of the observed responses, or a positive scale if they are all equal."""
        return float(np.ptp(self.landmarks) or abs(self.landmarks[0]) or 1.0)

    def log(self, rows: Ints, ys: Floats) -> Floats:
        """The log-density of these integrals at `ys` (rows, k), with −∞ outside the support."""
        values = self.density(self.cases[rows], ys)
        inside = (ys >= self.low[rows, None]) & (ys <= self.high[rows, None])
        if self.values is not None:
            inside &= np.isin(ys, self.values)
        if self.floor is not None:
            inside &= ~nearly_equal(values, self.floor[rows, None])
        return np.where(inside, values, -np.inf)
