"""Detects a row of totals left among the cases, where it would pass for one more of them.

The rules are our own heuristics, and lead only to a warning here.
"""

import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.inputs.dataset import Dataset
from jaxinfluence.engine.inputs.foreign import Unread
from jaxinfluence.engine.inputs.labels import show
from jaxinfluence.engine.tolerances import NAMED_TOTAL_GAP, TOTAL_COINCIDENCE, UNNAMED_TOTAL_GAP
from jaxinfluence.errors import listing, warn

_TOTAL = r"\W*(all|overall|margins?|{before}(total|sum)s?{after})\W*"
_TOTAL_ALONE = re.compile(_TOTAL.format(before="((grand|row|col|column)[ _]?)?", after=""), re.I)
_TOTAL_IN_PHRASE = re.compile(_TOTAL.format(before=r"(\w+[ _])?(grand)?", after=r"(\W.*)?"), re.I)
_SAMPLE = 2_000  # about how many entries of a long column are examined


def names_a_total(label: Any, *, in_phrase: bool = False) -> bool:
    """Whether a label, or any part of a tuple, is a word such as "Total" or "All".

    `in_phrase` admits "UK total" and "Total (2020)" too. That is enough for a warning but not for
    a refusal, since "Total loss" may be a real category.
    """
    pattern = _TOTAL_IN_PHRASE if in_phrase else _TOTAL_ALONE
    parts = label if isinstance(label, tuple) else (label,)
    return any(isinstance(part, str) and pattern.fullmatch(part) for part in parts)


def _suspects(columns: list[Any]) -> set[int]:
    """The rows that might be totals. Long data cost a scan of one column only.

    A total is half its column's sum, so in short data these are the rows nearest to that, with the
    first and the last. In long data they are the ends and the first column's extremes, if they
    exceed five times the 99th percentile of some column's magnitudes.
    """
    n = len(columns[0])
    if n <= _SAMPLE:
        return {0, n - 1, *(int(np.argmin(np.abs(2.0 * c - c.sum(dtype=float)))) for c in columns)}
    samples = [np.abs(column[1 : -1 : n // _SAMPLE].astype(float)) for column in columns]
    rows = {0, n - 1}
    if not isinstance(columns[0], np.memmap):
        rows |= {int(np.argmax(columns[0])), int(np.argmin(columns[0]))}
    large = [5 * np.quantile(sample, 0.99) for sample in samples]
    return {
        row
        for row in rows
        if any(abs(float(column[row])) > size for column, size in zip(columns, large, strict=True))
    }


def _grid_spacing(values: Floats) -> float:
    """The values' greatest common divisor if they have at most four decimals, and otherwise 0."""
    scaled = values * 1e4
    on_grid = np.all(np.abs(scaled - np.rint(scaled)) < 1e-3) and np.max(np.abs(scaled)) < 2**62
    return float(np.gcd.reduce(np.rint(scaled).astype(np.int64))) / 1e4 if on_grid else 0.0


def _agreement(column: Any, row: int) -> tuple[float, float, float]:
    """How well one entry matches the sum of the others, as three sizes relative to that entry.

    They are its distance from that sum, the least distance that the data's rounding can show, and
    the largest of the others. The distance is infinite if the column says nothing: the entry is
    zero or not finite, or fewer than three sampled entries are nonzero.
    """
    own = float(column[row])
    sample = np.asarray(column[:: len(column) // _SAMPLE + 1], float)
    if not own or not math.isfinite(own) or np.count_nonzero(sample) < 3:
        return math.inf, 1.0, 1.0
    sides = [side for side in (column[:row], column[row + 1 :]) if len(side)]
    rest = sum(side.sum(dtype=float) for side in sides)
    largest = max(max(float(side.max()), -float(side.min())) for side in sides)
    return abs(rest / own - 1), max(_grid_spacing(sample) / abs(own), 1e-9), largest / abs(own)


def _is_named_total(data: Dataset, labels: pd.Index, row: int) -> bool:
    """Whether the row's label, or its entry in a text column, is a word such as "Total"."""
    names = list(label) if isinstance(label := labels[row], tuple) else [label]
    for column in data.others.values():
        if isinstance(column, Unread):
            if not column.may_be_numbers:
                names.append(column.column[row if column.rows is None else int(column.rows[row])])
        elif isinstance(column, list) or getattr(column, "shape", None) == labels.shape:
            names += list(getattr(column, "iloc", column)[row : row + 1])
    return names_a_total(tuple(names), in_phrase=True)


def _summed(data: Dataset, columns: dict[str, Any], labels: pd.Index, row: int) -> list[str]:
    """The columns that this row totals, if that is too much for a coincidence.

    A row named as a total needs only rough agreement. For any other, the chance of a coincidence is
    scored as a product over the columns that agree: the relative gap, times the relative size of
    the largest other entry. The second factor is small if the row dwarfs the rest, as a total does.
    """
    found = {name: _agreement(column, row) for name, column in columns.items()}
    if _is_named_total(data, labels, row):
        return [
            name
            for name, (off, _, largest) in found.items()
            if off < NAMED_TOTAL_GAP and largest != 1
        ]
    close = {name: sizes for name, sizes in found.items() if sizes[0] < UNNAMED_TOTAL_GAP}
    chance = math.prod(
        min(max(off, step), 1) * min(largest, 1) for off, step, largest in close.values()
    )
    # A Bonferroni correction for the choice of columns, and tenfold for a row not at either end.
    tries = math.comb(len(columns), len(close)) * (1 if row in (0, len(labels) - 1) else 10)
    # In a series that doubles, each entry is nearly the sum of those before it.
    doubling = all(0.45 < largest < 0.55 for _, _, largest in close.values())
    return list(close) if chance < TOTAL_COINCIDENCE / tries and not doubling else []


def warn_of_totals(
    data: Dataset, read: Collection[str], labels: pd.Index, weights: Floats | None = None
) -> None:
    """Warn of a row that is the sum of the others in the columns that a model reads."""
    columns = {
        name: data.numbers[name]
        for name in read
        if name in data.numbers and data.numbers[name].shape == labels.shape
    }
    if not columns or len(labels) < 3:
        return
    with np.errstate(all="ignore"):
        for row in sorted(_suspects(list(columns.values()))):
            counts = weights is None or weights[row] > 0
            if counts and (summed := _summed(data, columns, labels, row)):
                warn(
                    f"Case {show(labels[row])} looks like a row of totals: it is the sum of the "
                    f"other rows in {listing(summed)}. It is fitted as one more case, so drop it "
                    "unless it is one."
                )
                return
