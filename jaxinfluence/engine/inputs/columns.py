"""The one place where users' data become float64 arrays. Nothing here writes to its input."""

import contextlib
from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxinfluence.engine.arrays import Floats, is_random_key
from jaxinfluence.engine.inputs.files import refuse_unread_file, refuse_unsplit_file
from jaxinfluence.engine.inputs.foreign import Unread, deferred, in_memory
from jaxinfluence.engine.inputs.matching import aligned
from jaxinfluence.errors import InputError, listing

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def as_columns(data: Any, lazily: bool = False) -> tuple[dict[Any, Any], pd.Index | None] | None:
    """A table's columns and row index; None if `data` is not a table of any kind.

    `lazily` leaves another library's columns `Unread`, unless they are plain numbers.
    """
    refuse_unread_file(data)
    if (table := _table(data)) is None:
        return None
    columns, index = table
    if not lazily or len(columns) == 1:
        columns = {name: in_memory(values) for name, values in columns.items()}
    if not isinstance(data, Mapping):
        refuse_unsplit_file(columns)
    return columns, index


def _table(data: Any) -> tuple[dict[Any, Any], pd.Index | None] | None:
    """The columns and any index of a frame, a structured array or a mapping; otherwise None."""
    if isinstance(data, pd.DataFrame):
        if not data.columns.is_unique:
            repeated = data.columns[data.columns.duplicated()].unique()
            raise InputError(f"Column names are repeated: {listing(repeated)}. Rename them.")
        return dict(data.items()), data.index
    if isinstance(frame := nw.from_native(data, eager_only=True, pass_through=True), nw.DataFrame):
        return {column.name: deferred(column) for column in frame.iter_columns()}, None
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}, None
    if not isinstance(data, Mapping):
        return None
    indexed = [value for value in data.values() if isinstance(value, pd.Series | pd.DataFrame)]
    index = indexed[0].index if indexed else None
    return {k: in_memory(aligned(v, index, f"data[{k!r}]")) for k, v in data.items()}, index


def _from_objects(objects: NDArray[Any]) -> NDArray[Any] | None:
    """An object array as numbers, or None. Integers and booleans with no gaps keep their type."""
    flat = objects.ravel()
    if flat.size and isinstance(flat[0], list | tuple | np.ndarray):
        try:
            return as_numbers(np.array(objects.tolist()))
        except ValueError:
            return None
    kind = pd.api.types.infer_dtype(flat, skipna=True)
    if kind not in _NUMBERS:
        return None
    missing = pd.isna(objects)
    if kind in ("integer", "boolean") and not missing.any():
        with contextlib.suppress(OverflowError):
            return objects.astype(np.int64 if kind == "integer" else bool)
    try:
        return np.where(missing, np.nan, objects).astype(np.float64)
    except OverflowError:
        return None


def as_numbers(values: Any) -> NDArray[Any] | None:
    """A real, integer or boolean array, with NaN for missing; None for anything else.

    The result may share memory with `values`, and a memory map stays one.
    """
    if isinstance(values, Unread) and not values.may_be_numbers:
        return None
    values = in_memory(values)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = np.asarray(values)
        elif not isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb":
            plain = {"b": bool, "i": np.int64, "u": np.uint64}.get(values.dtype.kind)
            whole = plain is not None and not pd.isna(values).any()
            values = values.to_numpy(plain) if whole else values.to_numpy(float, na_value=np.nan)
        elif isinstance(values.dtype, pd.StringDtype):
            return None
    if isinstance(values, np.ma.MaskedArray):
        return (
            np.ma.filled(values.astype(np.float64), np.nan) if values.dtype.kind in "iufb" else None
        )
    if is_random_key(values):
        return None
    try:
        array = values if isinstance(values, np.memmap) else np.asarray(values)
    except (ValueError, TypeError):
        return None
    if array.dtype == object:
        return None if values is None else _from_objects(array)
    return array if array.dtype.kind in "iufb" else None


def why_not_numbers(values: Any, role: str) -> str:
    """Name a value that keeps a column from being numeric."""
    try:
        items = pd.Series(np.asarray(in_memory(values), object).ravel()).dropna()
    except ValueError:
        items = pd.Series([], dtype=object)
    if items.empty or np.ndim(items.iloc[0]):
        return f"{role} is not a rectangular array of numbers: pad rows of unequal length."
    unparsed = items[pd.to_numeric(items.astype(str), errors="coerce").isna()]
    example = (unparsed if len(unparsed) else items).iloc[0]
    return (
        f"{role} holds {type(example).__name__} values such as {example!r}, not numbers. Clean it "
        "with pd.to_numeric, or read the file with the right `decimal`, `thousands` and "
        "`na_values`; code categories as integers or dummies."
    )


def as_floats(values: Any, role: str) -> Floats:
    """A float64 copy, or an error naming a value that is not a number."""
    numbers = as_numbers(values)
    if numbers is None:
        raise InputError(why_not_numbers(values, role))
    return np.array(numbers, np.float64)
