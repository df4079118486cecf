"""A log-linear model of a table: its margins, its design and its size."""

import itertools
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import DENSE_LIMIT
from jaxinfluence.engine.inputs import show, show_all
from jaxinfluence.errors import InputError, warn
from jaxinfluence.tables.reading import as_table
from jaxinfluence.tables.table import ContingencyTable

Margin = tuple[int, ...]

MAX_ENTRIES = 2**28  # cells × terms: 2 GB
UNIFORM_ASSOCIATION = "uniform-association"


def margin_sums(values: Any, margin: Margin) -> Any:
    """Sums over the other axes, in a shape that broadcasts against the table."""
    return values.sum(tuple(k for k in range(values.ndim) if k not in margin), keepdims=True)


@dataclass(frozen=True, eq=False)
class Predictor:
    """θ → log(e / baseline), for NumPy or for JAX (`xp`). See `LogLinear` for the two arrays."""

    columns: Ints
    scores: Floats | None

    def __call__(self, theta: Any, xp: Any = np) -> Any:
        eta = xp.append(theta, 0.0)[self.columns].sum(axis=-1)
        return eta if self.scores is None else eta + theta[-1] * self.scores


@dataclass(frozen=True, eq=False)
class LogLinear:
    """log e is a sum of terms, one for each subset of each margin.

    Under uniform association, the last parameter times each cell's entry of `scores` is added.
    """

    table: ContingencyTable
    margins: tuple[Margin, ...]
    scores: Floats | None = None

    @cached_property
    def terms(self) -> list[Margin]:
        subsets = {
            subset
            for margin in self.margins
            for size in range(len(margin) + 1)
            for subset in itertools.combinations(margin, size)
        }
        return sorted(subsets, key=lambda term: (len(term), term))

    @property
    def is_independence(self) -> bool:
        return self.scores is None and self.margins == _each_axis(self.table)

    @property
    def description(self) -> str:
        if self.is_independence:
            return "independence"
        if self.scores is not None:
            return "uniform association"
        names = self.table.names
        return "margins " + ", ".join(show(tuple(names[k] for k in m)) for m in self.margins)

    def _free_shape(self, term: Margin) -> list[int]:
        return [self.table.counts.shape[axis] - 1 for axis in term]

    @property
    def size(self) -> int:
        """The number of parameters, p."""
        in_terms = sum(math.prod(self._free_shape(term)) for term in self.terms)
        return in_terms + (self.scores is not None)

    @cached_property
    def columns(self) -> Ints:
        """Cells × terms: the parameter that each term adds to each cell, or p for none.

        Each axis is contrasted with its fullest level, which keeps the information well scaled.
        """
        counts = self.table.counts
        levels = np.indices(counts.shape).reshape(counts.ndim, -1)
        reference = np.array([[margin_sums(counts, (k,)).argmax()] for k in range(counts.ndim)])
        free_levels = levels - (levels > reference)
        columns, first = np.full((counts.size, len(self.terms)), self.size), 0
        for column, term in zip(columns.T, self.terms, strict=True):
            axes, shape = list(term), self._free_shape(term)
            free = np.all(levels[axes] != reference[axes], axis=0)
            column[free] = first + np.ravel_multi_index(tuple(free_levels[axes][:, free]), shape)
            first += math.prod(shape)
        return columns

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.columns, self.scores)

    def design(self) -> Any:
        """The sparse design matrix, cells × p."""
        from scipy import sparse

        cells, terms = np.nonzero(self.columns < self.size)
        entries = np.ones(len(cells)), (cells, self.columns[cells, terms])
        design = sparse.csr_array(entries, (len(self.columns), self.size))
        if self.scores is None:
            return design
        return sparse.hstack([design[:, :-1], sparse.csr_array(self.scores[:, None])], "csr")

    def main_effects(self, counts: Floats) -> Floats:
        """The flat fit of the main effects alone: N times the product of the marginal shares."""
        counts = counts.reshape(self.table.counts.shape)
        total = counts.sum()
        expected = np.full(counts.shape, total)
        for axis, length in enumerate(map(len, self.table.axes)):
            expected *= (
                margin_sums(counts, (axis,)) / total if (axis,) in self.terms else 1 / length
            )
        return expected.ravel()


def _each_axis(table: ContingencyTable) -> tuple[Margin, ...]:
    return tuple((axis,) for axis in range(len(table.axes)))


def _axis(table: ContingencyTable, name: Any) -> int:
    if isinstance(name, str | int | np.integer) and not isinstance(name, bool):
        if name in table.names:
            return table.names.index(name)
        if name in range(len(table.axes)):
            return int(name)
    stacked = any(isinstance(axis[0], tuple) for axis in table.axes)
    raise InputError(
        f"margins: no axis is named {name!r}. Name them by {table.names}, or by number from 0 to "
        f"{len(table.axes) - 1}."
        + (" A DataFrame is two-way: stack it into a Series first." if stacked else "")
    )


def _margin(table: ContingencyTable, names: Any) -> Margin:
    one = isinstance(names, str) or not np.iterable(names)
    axes = [_axis(table, name) for name in ([names] if one else names)]
    if not axes or len(set(axes)) < len(axes):
        raise InputError(f"A margin must name one or more axes, none repeated, not {names!r}.")
    return tuple(sorted(axes))


def _require_within_limits(model: LogLinear) -> None:
    """The largest margin is checked first, since listing its terms is work already."""
    counts = model.table.counts
    widest = max(math.prod(counts.shape[axis] for axis in margin) for margin in model.margins)
    if widest > DENSE_LIMIT or model.size > DENSE_LIMIT:
        raise InputError(
            f"The model has {widest if widest > DENSE_LIMIT else model.size:,} parameters or more, "
            f"past the limit of {DENSE_LIMIT:,}. Merge levels, or give smaller margins."
        )
    if counts.size * len(model.terms) > MAX_ENTRIES:
        raise InputError(
            f"{counts.size:,} cells and {len(model.terms):,} terms pass the limit of "
            f"{MAX_ENTRIES:,} on their product. Sum over an axis, or give smaller margins."
        )


def _is_alphabetical(axis: pd.Index) -> bool:
    """Whether pandas may have put these words in order, and not their meaning."""
    if len(axis) < 3 or getattr(axis, "ordered", False):
        return False
    words = all(isinstance(x, str) and len(x) > 1 and not re.search(r"\d", x) for x in axis)
    return words and list(axis) == sorted(axis)


def _uniform_association(table: ContingencyTable) -> LogLinear:
    shape = table.counts.shape
    if len(shape) != 2 or shape == (2, 2):
        raise InputError(
            "Uniform association needs a two-way table larger than 2 × 2, which it would fit "
            f"exactly, but the shape is {shape}."
        )
    for axis in filter(_is_alphabetical, table.axes):
        warn(
            f"Uniform association takes the levels of {axis.name} in the table's order, which is "
            f"alphabetical: {show_all(axis)}. Give their true order with an ordered pd.Categorical."
        )
    # Any equally spaced scores give the same fit. These are of the size of the other columns.
    scores = np.outer(*(np.linspace(-1, 1, length) for length in shape)).ravel()
    model = LogLinear(table, _each_axis(table), scores)
    _require_within_limits(model)
    return model


def model_of(table: Any, margins: Any) -> LogLinear:
    """The checked table and model that a public call was given."""
    checked = as_table(table)
    if margins is None:
        return LogLinear(checked, _each_axis(checked))
    if isinstance(margins, str) and margins == UNIFORM_ASSOCIATION:
        return _uniform_association(checked)
    if not isinstance(margins, list | tuple | set | frozenset) or not margins:
        raise InputError(
            f'margins must list the fitted margins, as in [("a", "b"), ("c",)], or be '
            f'"{UNIFORM_ASSOCIATION}", not {margins!r}.'
        )
    given = {_margin(checked, names) for names in margins}
    maximal = [m for m in given if not any(set(m) < set(other) for other in given)]
    model = LogLinear(checked, tuple(sorted(maximal)))
    if len(maximal[0]) == len(checked.axes):
        raise InputError(
            f"The model with {model.description} is saturated: it fits every cell exactly and "
            "leaves no degrees of freedom. Give smaller margins."
        )
    if not model.is_independence:
        _require_within_limits(model)
    return model
