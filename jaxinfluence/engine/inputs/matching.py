"""Pairs a labelled argument with the cases that it belongs to."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Ints
from jaxinfluence.engine.inputs.foreign import in_memory
from jaxinfluence.errors import InputError, listing, warn


def same_labels(first: pd.Index, second: pd.Index) -> bool:
    """Whether one is a reordering of the other, with no label repeated."""
    unique = len(first) == len(second) and first.is_unique and second.is_unique
    return unique and bool(second.isin(first).all())


def levels_in_order(values: Any, names: Sequence[Any]) -> Any:
    """A pandas object, with its index's levels in this order if they have these names."""
    own = list(values.index.names)
    swapped = own != list(names) and None not in own and Counter(own) == Counter(names)
    return values.reorder_levels(names) if swapped else values


def aligned(values: Any, index: pd.Index | None, role: str) -> Any:
    """Put a pandas object with the same labels in the data's row order."""
    if index is None or not isinstance(values, pd.Series | pd.DataFrame):
        return values
    values = levels_in_order(values, index.names)
    if len(values) != len(index) or values.index.equals(index):
        return values
    if same_labels(values.index, index):
        return values.reindex(index)
    if any(other.equals(pd.RangeIndex(len(index))) for other in (values.index, index)):
        warn(
            f"The index of {role} does not match the data's, so the rows are paired by position. "
            "Pass .to_numpy() if that is meant, or give it the data's labels."
        )
        return values
    raise InputError(
        f"The index of {role} does not match the data's. Give it the same labels, or pass "
        ".to_numpy() to pair the rows by position."
    )


def upright(frame: pd.DataFrame, axes: Sequence[Any]) -> pd.DataFrame:
    """The frame, transposed if the names of its (columns, index) are `axes`."""
    own = [frame.columns.name, frame.index.name]
    return frame.T if own == list(axes) and own[0] != own[1] else frame


def in_order(values: Any, labels: pd.Index, role: str) -> Any:
    """As `aligned`, but a frame's rows and columns may spell out labels (case, column)."""
    if not isinstance(values, pd.DataFrame) or labels.nlevels == 1:
        return aligned(values, labels, role)
    rows, columns = labels.droplevel(-1), labels.get_level_values(-1)
    frame = upright(values, labels.names)
    if frame.index.is_unique and frame.columns.is_unique and frame.index.nlevels == rows.nlevels:
        cells = frame.index.get_indexer(rows), frame.columns.get_indexer(columns)
        if np.min(cells) >= 0:
            return frame.to_numpy()[cells]
    width = labels.levshape[-1]
    return aligned(aligned(frame, rows[::width], role).T, columns[:width], role).T


@dataclass(frozen=True, eq=False)
class Rows:
    """The data's `index`, if any. Where rows may have been dropped, `given` labels all those that
    the user gave, and `kept` holds the positions among them of those that remain."""

    index: pd.Index | None = None
    given: pd.Index | None = None
    kept: Any = None

    def match(self, values: Any, role: str, labels: pd.Index, columns: Mapping[Any, Any]) -> Any:
        """One entry a case, from a column's name or from an entry for each case or row given.

        A Series goes by the data's index or the cases' labels, and by position if there are none.
        If a model dropped rows, `given` is the index before that, and `kept` selects the rest.
        """
        n, given, values = len(labels), self.given, in_memory(values)
        if isinstance(values, str):
            if values not in columns:
                raise InputError(f"{role}: no column is named {values!r} among {listing(columns)}.")
            values = in_memory(columns[values])
        elif given is not None and hasattr(values, "__len__") and len(values) == len(given) != n:
            series = isinstance(values, pd.Series) and values.index.is_unique
            if series and given.hasnans and labels.isin(values.index).all():
                return values.reindex(labels)  # statsmodels has lost the dropped rows' labels
            values = Rows(given).match(values, role, given, {})
            return pd.Series(values).iloc[self.kept].set_axis(labels)
        elif isinstance(values, pd.MultiIndex):
            values = values.to_flat_index()
        else:
            values = aligned(values, self._meant_by(values, role, labels), role)
        try:
            shape = np.shape(values)
        except ValueError:
            shape = (len(values), "ragged")
        if shape != (n,):
            raise InputError(f"{role} needs one entry for each of {n:,} cases, not shape {shape}.")
        return values

    def _meant_by(self, values: Any, role: str, labels: pd.Index) -> pd.Index | None:
        """The index by which to align a Series: the data's if it fits, else the cases' labels."""
        index = self.index
        if not isinstance(values, pd.Series) or index is None or values.index.equals(index):
            return index
        if not same_labels(values.index, index):
            return labels
        if same_labels(values.index, labels) and not index.equals(labels):
            raise InputError(
                f"The index of {role} could mean the data's rows or the cases' labels, and "
                "their orders differ. Put it in the data's order, and pass .to_numpy()."
            )
        return index


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedRows(Rows):
    """Rows whose cases are groups. `codes` gives each row's position among the `groups`."""

    codes: Ints
    groups: pd.Index

    def match(self, values: Any, role: str, labels: pd.Index, columns: Mapping[Any, Any]) -> Any:
        """One entry a group, from an entry for each, or from a column that is constant in each."""
        assert self.index is not None
        if self._is_by_group(values := in_memory(values)):
            return Rows(self.groups).match(values, role, self.groups, {})
        by_row = pd.Series(Rows(self.index).match(values, role, self.index, columns))
        levels, first = pd.factorize(by_row)[0], np.unique(self.codes, return_index=True)[1]
        if len(varying := np.unique(self.codes[levels != levels[first][self.codes]])):
            raise InputError(
                f"{role} must be constant within each group, since the groups are this fit's "
                f"cases, but it varies within {listing(self.groups[varying])}."
            )
        return by_row.iloc[first].set_axis(self.groups)

    def _is_by_group(self, values: Any) -> bool:
        """Whether there is one entry a group. If every group is one row, the labels decide."""
        if isinstance(values, str) or not hasattr(values, "__len__"):
            return False
        if len(self.groups) < len(self.codes):
            return len(values) == len(self.groups)
        labelled = isinstance(values, pd.Series) and not values.index.equals(self.index)
        return labelled and same_labels(values.index, self.groups)
