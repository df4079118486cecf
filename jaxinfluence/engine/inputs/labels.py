"""Names cases, and finds them by name."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Ints
from jaxinfluence.errors import InputError, listing


def as_labels(labels: Any) -> pd.Index:
    """A one-dimensional sequence of labels as an index that shares no memory with it."""
    if isinstance(labels, pd.RangeIndex):
        return labels.copy()
    if isinstance(labels, pd.Index):
        return labels.copy(deep=True)
    if isinstance(labels, str) or not np.iterable(labels):
        raise InputError(f"labels must be a sequence with one label a case, not {labels!r}.")
    if isinstance(labels, pd.Series | np.ndarray):
        if labels.ndim != 1:
            raise InputError(f"labels must be one-dimensional, not of shape {labels.shape}.")
        return pd.Index(labels, copy=True)
    return pd.Index(labels if isinstance(labels, range) else list(labels))


def by_column(cases: pd.Index, columns: Sequence[Any]) -> pd.MultiIndex:
    """Labels (case, column), the column changing fastest."""
    rows = cases if isinstance(cases, pd.MultiIndex) else pd.MultiIndex.from_arrays([cases])
    names = [name or "case" for name in rows.names] if rows.nlevels == 1 else rows.names
    codes = [np.repeat(level, len(columns)) for level in rows.codes]
    return pd.MultiIndex(
        levels=[*rows.levels, pd.Index(columns)],
        codes=[*codes, np.tile(np.arange(len(columns)), len(cases))],
        names=[*names, "column"],
    )


def _matches(labels: pd.Index, label: Any) -> Ints:
    """The positions of the cases with this label. Part of a multi-level label matches none."""
    if isinstance(label, jax.Array | np.ndarray) and not label.ndim:
        label = label.item()
    if isinstance(label, bool | np.bool_) and labels.inferred_type != "boolean":
        return np.empty(0, int)  # or a mask would pass for the labels 0 and 1
    if isinstance(labels, pd.MultiIndex) and not (
        isinstance(label, tuple) and len(label) == labels.nlevels
    ):
        return np.empty(0, int)
    try:
        if isinstance(labels, pd.MultiIndex) and not labels.is_unique:
            labels = labels.to_flat_index()
        found = labels.get_loc(label)
    except (KeyError, TypeError, pd.errors.InvalidIndexError):
        return np.empty(0, int)
    return np.array([found]) if np.isscalar(found) else np.arange(len(labels))[found]


def position(labels: pd.Index, label: Any) -> int:
    """The position of the one case with this label, or an error if there are none or several."""
    found = _matches(labels, label)
    if len(found) == 0:
        raise InputError(
            f"No case is labelled {label!r}. Cases are named by label, not by position; the "
            f"labels are {listing(labels, 5)}. A row dropped for missing values is not a case."
        )
    if len(found) > 1:
        raise InputError(
            f"The label {label!r} is repeated: {len(found)} cases share it, so it is ambiguous. "
            "Give unique labels, as with reset_index(drop=True)."
        )
    return int(found[0])


def is_one_label(labels: pd.Index, item: Any) -> bool:
    """Whether an item is one label and not a collection. A tuple is one if a case has it."""
    if isinstance(item, str | bytes) or not np.iterable(item):
        return True
    return isinstance(item, tuple) and len(_matches(labels, item)) > 0


def positions(labels: pd.Index, wanted: Any) -> Ints:
    """Positions of one label or a collection of them, each once."""
    items: Iterable[Any] = [wanted] if is_one_label(labels, wanted) else wanted
    found = list(dict.fromkeys(position(labels, item) for item in items))
    return np.array(sorted(found) if isinstance(wanted, set | frozenset) else found, int)


def set_labels(labels: pd.Index, sets: Iterable[Ints]) -> pd.Index:
    """An index whose entries are tuples of labels."""
    return pd.Index([tuple(labels[members].tolist()) for members in sets], tupleize_cols=False)


def show(label: Any) -> str:
    """A label as a reader would write it."""
    if isinstance(label, tuple):
        return "(" + ", ".join(map(show, label)) + ")"
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)


def show_all(labels: Sequence[Any] | pd.Index, most: int = 8) -> str:
    shown = ", ".join(map(show, labels[:most]))
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most:,} more"


def by_case_and_column(labels: pd.Index) -> bool:
    """Whether the labels have the form (case, column) that `by_column` gives."""
    return isinstance(labels, pd.MultiIndex) and labels.names[-1] == "column"
