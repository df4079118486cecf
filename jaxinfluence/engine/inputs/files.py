"""Recognises data that are a file not yet read, or read in the wrong way."""

import io
import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import narwhals.stable.v2 as nw

from jaxinfluence.errors import InputError, listing

_FILE_NAME = re.compile(r".*\.(csv|tsv|txt|dat|xlsx?|parquet|feather|json|dta|sav|gz|zip)", re.I)
_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'", ",": "','", " ": r"r'\s+'"}


def refuse_unread_file(data: Any) -> None:
    if isinstance(data, os.PathLike | io.IOBase) or (
        isinstance(data, str) and (_FILE_NAME.fullmatch(data) or os.path.isfile(data))
    ):
        raise InputError(
            f"data is a file or its path, {str(data)!r}. Read it into a frame first, as with "
            "pd.read_csv."
        )
    if nw.dependencies.is_polars_lazyframe(data):
        raise InputError("data is a LazyFrame, which holds no rows yet. Pass data.collect().")


def _separator(names: Collection[Any]) -> str | None:
    """The field separator in a table's only column name, if it has one column and there is one."""
    header = str(next(iter(names))).strip() if len(names) == 1 else ""
    return next((mark for mark in _SEPARATORS if mark in header), None)


def _unsplit(names: Collection[Any], mark: str) -> str:
    return (
        f"The only column is {next(iter(names))!r}, so the file was not split at its separator. "
        f"Read it with sep={_SEPARATORS[mark]}, and skip any lines above the header."
    )


def refuse_unsplit_file(columns: Mapping[Any, Any]) -> None:
    """Refuse a lone text column whose name and first entry hold a separator equally often."""
    if mark := _separator(columns):
        ((name, values),) = columns.items()
        first = next(iter(values), None) if hasattr(values, "__len__") else None
        if isinstance(first, str) and mark != " " and first.count(mark) == name.count(mark):
            raise InputError(_unsplit(columns, mark))


def why_unsplit(name: str, names: Collection[Any]) -> str | None:
    """Advice on the separator, if `name` is part of the table's only column name."""
    mark = _separator(names)
    return _unsplit(names, mark) if mark and name in str(next(iter(names))) else None


def why_no_column(name: str, names: Collection[Any]) -> str:
    """What a table has in place of a column, and the likely reason."""
    if unsplit := why_unsplit(name, names):
        return unsplit
    present = f"They are {listing(list(map(repr, names)), 12)}."  # quotes show stray spaces
    if any(str(other).strip(" \t\xa0\ufeff\"'") == name for other in names):
        return f"{present} Strip the spaces or quotes from the names."
    unnamed = sum(str(other).startswith("Unnamed: ") for other in names)
    if unnamed >= max(len(names) / 2, 1) or len(names) == 1:
        return f"{present} If the file has lines above its header, read it with `skiprows`."
    return f"{present} Put names with spaces or symbols in `backticks`."
