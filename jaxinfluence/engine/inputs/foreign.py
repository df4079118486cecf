"""Columns of Polars, Arrow and other frame libraries, as pandas or NumPy holds them."""

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd


def _from_arrow(column: Any) -> Any:
    """An Arrow column as a NumPy or pandas array. Integers with nulls do not become floats."""
    if nw.from_native(column, series_only=True).dtype.is_integer() and column.null_count:
        return _with_gaps(nw.from_native(column, series_only=True))
    series = column.to_pandas(date_as_object=False)
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def _with_gaps(integers: Any) -> Any:
    """A narwhals column of integers with nulls, as a nullable pandas array."""
    return pd.arrays.IntegerArray(integers.fill_null(0).to_numpy(), integers.is_null().to_numpy())


def _converted(column: Any) -> Any:
    """A narwhals column as a NumPy or pandas array that keeps its levels, nulls and time zone."""
    native, dtype = column.to_native(), column.dtype
    if nw.dependencies.is_pyarrow_chunked_array(native):
        return _from_arrow(native)
    if dtype == nw.Enum:
        return pd.Categorical(column.to_list(), dtype.categories, ordered=True)
    if dtype in (nw.Int128, nw.UInt128):  # NumPy has no such type
        fits = all(abs(end or 0) < 2**63 for end in (column.min(), column.max()))
        return _converted(column.cast(nw.Int64 if fits else nw.Float64))
    if dtype.is_integer() and column.null_count():
        return _with_gaps(column)
    if dtype == nw.Datetime and dtype.time_zone:
        return pd.DatetimeIndex(native.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    if dtype.is_nested() and "Int128" in str(dtype):
        return pd.Series(column.to_list(), dtype=object).to_numpy()
    return native.to_numpy()  # narwhals' own would pad all text to the longest


@dataclass(frozen=True, eq=False)
class Unread:
    """Some rows of a column that is converted only if it is asked for."""

    column: Any
    rows: Any = None

    @property
    def shape(self) -> tuple[int]:
        return (len(self.column if self.rows is None else self.rows),)

    @property
    def may_be_numbers(self) -> bool:
        dtype = self.column.dtype
        return not (dtype.is_temporal() or dtype in (nw.String, nw.Binary))

    def __reduce__(self) -> tuple[Any, ...]:
        return in_memory, (in_memory(self),)  # not every library's column can be pickled


def deferred(column: Any) -> Any:
    """A narwhals column of plain numbers as an array, and any other left unread."""
    dtype = column.dtype
    plain = dtype.is_float() or dtype.is_integer() or dtype == nw.Boolean
    return _converted(column) if plain and dtype not in (nw.Int128, nw.UInt128) else Unread(column)


def in_memory(values: Any) -> Any:
    """A column from any library, with its declared levels in order. Anything else is unchanged."""
    if isinstance(values, Unread):
        column = _converted(values.column)
        return column if values.rows is None else column[values.rows]
    if isinstance(values, pd.Series):
        arrow = getattr(values.dtype, "pyarrow_dtype", None)
        if hasattr(arrow, "index_type"):  # a dictionary
            levels = values.array.__arrow_array__().to_pandas().array
            return pd.Series(levels, values.index, name=values.name)
        return values
    if (arrow := nw.dependencies.get_pyarrow()) and isinstance(values, arrow.Array):
        values = arrow.chunked_array([values])
    if nw.dependencies.is_polars_series(values) or nw.dependencies.is_pyarrow_chunked_array(values):
        return _converted(nw.from_native(values, series_only=True))
    return values
