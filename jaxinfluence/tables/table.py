"""A table of counts with labelled axes, and the naming of its cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.inputs import levels_in_order, position, show, show_all, upright
from jaxinfluence.errors import InputError


def _is_collection(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes)


@dataclass(frozen=True, eq=False)
class ContingencyTable:
    """Counts, and for each axis a named index of unique labels. Flat order is NumPy's."""

    counts: Floats
    axes: tuple[pd.Index, ...]

    @property
    def flat(self) -> Floats:
        return self.counts.ravel()

    @property
    def names(self) -> list[Any]:
        return [axis.name for axis in self.axes]

    @cached_property
    def labels(self) -> pd.MultiIndex:
        # Levels in the table's own order, which `from_product` would sort. A missing label needs
        # the code −1 and no level, or pandas misaligns the labels after it.
        by_axis = [np.where(axis.isna(), -1, np.cumsum(axis.notna()) - 1) for axis in self.axes]
        codes = [grid.ravel() for grid in np.meshgrid(*by_axis, indexing="ij")]
        return pd.MultiIndex([axis.dropna() for axis in self.axes], codes, names=self.names)

    def show_cells(self, cells: Any) -> str:
        """Cells, by flat position or mask, for a message."""
        return show_all(self.labels[cells])

    def show_slices(self, margin: tuple[int, ...], mask: Any) -> str:
        """The entries of a margin that a mask of the margin's shape picks, for a message."""
        slices = [
            " and ".join(
                f"{self.axes[axis].name} {show(self.axes[axis][level])}"
                for axis, level in zip(margin, levels, strict=True)
            )
            for levels in np.argwhere(np.reshape(mask, [len(self.axes[axis]) for axis in margin]))
        ]
        return show_all(slices)

    def arrange(self, values: Floats, name: str) -> pd.DataFrame | pd.Series:
        """Flat values as a frame if the table is two-way, and otherwise as a Series by cell."""
        if self.counts.ndim == 2:
            return pd.DataFrame(values.reshape(self.counts.shape), *self.axes, copy=True).copy()
        return pd.Series(values, self.labels.copy(), name=name, copy=True)

    def positions(self, cells: Any, role: str) -> Ints:
        """Flat positions of one cell, a collection of cells, or the cells that a mask picks."""
        cells = _cells_of_mask(cells, [axis.name for axis in self.axes])
        if isinstance(cells, np.ndarray) and cells.dtype == bool:
            if cells.shape != self.counts.shape:
                raise InputError(
                    f"{role} is a mask of shape {cells.shape}, but the table's is "
                    f"{self.counts.shape}."
                )
            return np.flatnonzero(cells)
        if not _is_collection(cells) or isinstance(cells, pd.DataFrame | pd.Series):
            raise InputError(
                f"{role} must list cells, as in [{self._example}], or be a boolean mask, not "
                f"{type(cells).__name__}."
            )
        listed = [cells] if self._is_one_cell(cells) else cells
        found = np.array([self._position(cell, role) for cell in listed], int)
        repeated = pd.Index(found).duplicated()
        if repeated.any():
            raise InputError(f"Cells are repeated in {role}: {self.show_cells(found[repeated])}.")
        return np.sort(found) if isinstance(cells, set | frozenset) else found

    @property
    def _example(self) -> str:
        return repr(tuple(axis[:1].tolist()[0] for axis in self.axes))

    @cached_property
    def _exact_axes(self) -> list[pd.Index]:
        """As objects, so that an interval or a date matches nothing but itself."""
        return [axis.astype(object) for axis in self.axes]

    def _is_one_cell(self, cells: Any) -> bool:
        if not isinstance(cells, tuple) or not cells:
            return False
        try:
            self._position(cells, "")
        except InputError:
            return not all(map(_is_collection, cells))
        return True

    def _position(self, cell: Any, role: str) -> int:
        if not isinstance(cell, tuple | list | np.ndarray) or len(cell) != len(self.axes):
            raise InputError(
                f"{role}: a cell is a tuple of {len(self.axes)} labels, such as {self._example}, "
                f"not {cell!r}."
            )
        levels = []
        for axis, label in zip(self._exact_axes, cell, strict=True):
            try:
                levels.append(position(axis, label))
            except InputError:
                raise InputError(
                    f"{role}: no cell is labelled {show(tuple(cell))}, for no {axis.name} is "
                    f"labelled {label!r}. Cells are named by label, not by position; the labels "
                    f"are {show_all([repr(known) for known in axis], 5)}."
                ) from None
        return int(np.ravel_multi_index(levels, self.counts.shape))


def _cells_of_mask(cells: Any, axes: list[Any]) -> Any:
    """The labels that a boolean Series or frame picks. Anything else is returned as it is."""
    is_boolean = pd.api.types.is_bool_dtype
    if isinstance(cells, pd.Series) and is_boolean(cells.dtype):
        return levels_in_order(cells, axes).index[cells.to_numpy(bool, na_value=False)]
    if isinstance(cells, pd.DataFrame) and all(map(is_boolean, cells.dtypes)):
        cells = upright(cells, axes)
        rows, columns = np.nonzero(cells.to_numpy(bool, na_value=False))
        return list(zip(cells.index[rows], cells.columns[columns], strict=True))
    if isinstance(cells, list) and cells and all(map(_is_flags, cells)):
        return np.array(cells, bool) if len(set(map(len, cells))) == 1 else cells
    return cells


def _is_flags(row: Any) -> bool:
    return isinstance(row, list) and all(isinstance(entry, bool) for entry in row)
