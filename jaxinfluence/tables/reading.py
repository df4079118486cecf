"""Turns what users call a table into a checked `ContingencyTable`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import read_only
from jaxinfluence.engine.inputs import (
    as_columns,
    as_floats,
    as_labels,
    as_numbers,
    show_all,
    warn_of_twins,
)
from jaxinfluence.errors import InputError, warn
from jaxinfluence.tables.label_columns import warn_of_label_columns
from jaxinfluence.tables.table import ContingencyTable
from jaxinfluence.tables.totals import refuse_totals

MAX_CELLS = 10**7


def _table(counts: Any, axes: list[pd.Index]) -> ContingencyTable:
    """Name the axes, and flatten a MultiIndex into tuples."""
    if counts.ndim < 2 or min(counts.shape) < 2:
        raise InputError(
            f"A table needs two or more axes, each with two or more levels, but its shape is "
            f"{counts.shape}. Count raw data with pd.crosstab or value_counts."
        )
    defaults = ["row", "column"] if len(axes) == 2 else [f"axis{k}" for k in range(len(axes))]
    own = [default if a.name is None else a.name for a, default in zip(axes, defaults, strict=True)]
    names = own if len(set(own)) == len(own) else defaults
    flat = [as_labels(axis).to_flat_index() for axis in axes]
    named = tuple(axis.set_names([name]) for axis, name in zip(flat, names, strict=True))
    return ContingencyTable(read_only(np.ascontiguousarray(counts)), named)


def _refuse_repeats(labels: pd.Index, what: str) -> None:
    if not labels.is_unique:
        raise InputError(
            f"{what} labels are repeated: {show_all(labels[labels.duplicated()].unique())}. "
            "Rename them, or add their counts together with groupby."
        )


def _cure_for_labels(frame: pd.DataFrame, column: int) -> str:
    labelling = [_holds_labels(values) for _, values in frame.items()]
    if labelling.count(False) == 1 and labelling[column]:
        return (
            " If there is a row for each cell, move every column of labels with set_index, and "
            "pass the Series of counts."
        )
    if labelling[column] or not column:
        return " If it holds the row labels, move it with set_index."
    return ""


def _from_frame(frame: pd.DataFrame) -> ContingencyTable:
    _refuse_repeats(frame.index, "Row")
    _refuse_repeats(frame.columns, "Column")
    as_columns(frame)  # refuses a file that was not split
    counts = np.empty(frame.shape)
    for j, (name, column) in enumerate(frame.items()):
        try:
            counts[:, j] = as_floats(column, f"Column {name!r}")
        except ValueError as error:
            raise InputError(f"{error}{_cure_for_labels(frame, j)}") from None
    return _table(counts, [frame.index, frame.columns])


def _holds_labels(column: Any) -> bool:
    """Text that is mostly numbers is taken for badly read counts, and so is refused later."""
    if as_numbers(column) is not None:
        return False
    text = pd.Series(np.asarray(column, object)).astype(str)
    return bool(pd.to_numeric(text, errors="coerce").notna().mean() < 0.5)


def _from_columns(columns: Mapping[Any, Any], index: pd.Index | None) -> ContingencyTable:
    try:
        frame = pd.DataFrame(columns, index)
    except ValueError:
        raise InputError("The table's columns must be sequences of one length.") from None
    if index is None and frame.size and _holds_labels(frame.iloc[:, 0]):
        frame = frame.set_index(frame.columns[:1].tolist())
    return _from_frame(frame)


def _from_series(series: pd.Series) -> ContingencyTable:
    index = series.index
    _refuse_repeats(index, "Cell")
    values = as_floats(series, "The table")
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    coded = [level.factorize(use_na_sentinel=False) for level in levels]
    shape = tuple(len(labels) for _, labels in coded)
    if math.prod(shape) > MAX_CELLS:
        raise InputError(
            f"The index's levels cross into a table of shape {shape}, past the limit of "
            f"{MAX_CELLS:,} cells. Drop any level that identifies cases, or merge rare labels."
        )
    # A full grid keeps its order. Any other, such as that of value_counts, is not the levels' own.
    if not series.empty and not _is_grid([codes for codes, _ in coded], shape):
        coded = [level.factorize(sort=True, use_na_sentinel=False) for level in levels]
    counts = np.zeros(shape)
    counts[tuple(codes for codes, _ in coded)] = values
    axes = [labels.set_names([name]) for (_, labels), name in zip(coded, index.names, strict=True)]
    return _table(counts, axes)


def _is_grid(codes: list[Any], shape: tuple[int, ...]) -> bool:
    return np.array_equal(np.ravel_multi_index(codes, shape), np.arange(math.prod(shape)))


def _convert(table: Any) -> ContingencyTable:
    if isinstance(table, pd.DataFrame):
        return _from_frame(table)
    if isinstance(table, pd.Series):
        return _from_series(table)
    if (columns := as_columns(table)) is not None:
        return _from_columns(*columns)
    counts = as_floats(table, "The table")
    return _table(counts, [pd.RangeIndex(size) for size in counts.shape])


def _refuse_bad_counts(table: ContingencyTable) -> None:
    for bad, problem in (
        (np.isnan(table.flat), "missing at {}. Fill them with 0 if nothing was counted there"),
        (np.isinf(table.flat), "infinite at {}"),
        (table.flat < 0, "negative at {}"),
    ):
        if bad.any():
            raise InputError(f"Counts are {problem.format(table.show_cells(bad))}.")
    for axis in range(table.counts.ndim):
        others = tuple(k for k in range(table.counts.ndim) if k != axis)
        if (empty := ~table.counts.any(others)).any():
            raise InputError(
                f"The table is empty in {table.show_slices((axis,), empty)}: every count there is "
                "zero, and so is every expected count. Drop it, or merge it with another."
            )


def _warn_of_proportions(counts: Any) -> None:
    if np.array_equal(counts, np.round(counts)):
        return
    sums = [counts.sum(), *(counts.sum(axis) for axis in range(counts.ndim))]
    if any(np.allclose(total, whole, rtol=2e-3) for total in sums for whole in (1, 100)):
        warn(
            "The table seems to hold proportions or percentages, but every statistic takes its "
            "entries for counts. Make the crosstab without `normalize`."
        )


def as_table(table: Any) -> ContingencyTable:
    """A float64 copy of the user's table, or an error that names what is wrong with it."""
    converted = _convert(table)
    _refuse_bad_counts(converted)
    refuse_totals(converted)
    _warn_of_proportions(converted.counts)
    for axis in converted.axes:
        warn_of_twins(axis, f"The table's axis {axis.name!r}")
    if not isinstance(table, pd.Series):
        warn_of_label_columns(converted)
    return converted
