"""Detects a column of row labels that are numbers, which would pass for counts."""

import re

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.errors import warn
from jaxinfluence.tables.table import ContingencyTable

_SAVED_INDEX = re.compile(r"Unnamed: \d+(_level_\d+)?|index|level_\d|__index_level_\d__|\.\.\.1|")
_IDENTIFIER = re.compile(r"(.*[ _.])?(id|code|zip|fips|postcode)", re.I)
_FACTOR = re.compile(
    r"(.*[ _.])?(year|yr|quarter|month|week|day|date|age|dose|grade|group|level|wave|row)s?", re.I
)
_YEARS = (1800, 2100)


def _are_years(values: Floats) -> bool:
    return bool(np.all((values >= _YEARS[0]) & (values <= _YEARS[1])))


def _by_name(name: str, names: list[str], values: Floats) -> str | None:
    """Names of one kind, such as "week", "month" and "year", are the levels of a factor."""
    for pattern in (_SAVED_INDEX, _IDENTIFIER, _FACTOR):
        if pattern.fullmatch(name):
            alike = sum(bool(pattern.fullmatch(other)) for other in names)
            if alike == 1 or (pattern is not _FACTOR and alike < len(names) - 1):
                return "a saved index" if pattern is _SAVED_INDEX else "labels, by its name"
    return "years" if name.lower() == "year" and _are_years(values) else None


def _by_values(values: Floats) -> str | None:
    """Small counts fall into a short run by chance, and large ones hardly ever do."""
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    if np.any(steps <= 0):
        return None
    if _are_years(values) and len(values) >= (5 if np.ptp(steps) else 3):
        return "years"
    if np.all(steps == 1) and len(values) >= (3 if values.min() >= 100 else 5):
        return "row numbers"
    in_runs = values.min() >= 100 and np.sum(steps == 1) >= max(2, len(steps) / 2)
    return "codes" if in_runs else None


def warn_of_label_columns(table: ContingencyTable) -> None:
    """A frame whose rows have labels already needs more evidence than one whose rows have none."""
    if table.counts.ndim != 2:
        return
    (rows, columns), counts = table.axes, table.counts
    unlabelled = rows.name == "row" and pd.api.types.is_integer_dtype(rows)
    names = [str(name).strip() for name in columns]
    for j in range(len(names)) if len(names) <= 100 else (0, len(names) - 1):
        values = counts[:, j]
        if np.any(values % 1):
            continue
        distinct = len(np.unique(values)) == len(values)
        kind = _by_name(names[j], names, values)
        if not unlabelled and (not names[j] or not distinct or columns.name != "column"):
            kind = None
        if kind is None and unlabelled and (kind := _by_values(values)):
            if kind == "row numbers" and j and values.min() < 100 and len(values) < 7:
                continue
            # Counts that all rise together make every column look alike.
            others = np.delete(counts, j, axis=1).T
            if any(map(_are_years if kind == "years" else _by_values, others)):
                continue
        if kind:
            warn(
                f"Column {columns.tolist()[j]!r} looks like {kind}, but is taken for counts. If it "
                "labels the rows, move it with set_index or index_col=0; in a Polars frame or a "
                "dict, put it first and make it text."
            )
