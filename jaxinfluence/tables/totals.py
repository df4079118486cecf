"""Detects totals left in a table, which would pass for one more category."""

import numpy as np

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.inputs import names_a_total, show
from jaxinfluence.errors import InputError
from jaxinfluence.tables.table import ContingencyTable


def _is_sum(slices: Floats, level: int) -> bool:
    return np.allclose(2 * slices[level], slices.sum(axis=0), rtol=1e-12, atol=0)


def _could_be_sum(slices: Floats, level: int) -> bool:
    """Allows for totals that are rounded, mistyped, or older than a dropped row."""
    own, others = slices[level], np.delete(slices, level, axis=0)
    if len(others) == 1:
        return _is_sum(slices, level)
    return bool(np.all(own >= others.max(axis=0)) and own.sum() >= 0.9 * others.sum())


def refuse_totals(table: ContingencyTable) -> None:
    """A total needs two signs: its name and its size, or exact sums at the edges of two axes.

    One sign proves nothing: a category may be called "All", and a row may equal the others' sum.
    """
    named, summed = [], []
    for axis, labels in enumerate(table.axes):
        slices = np.moveaxis(table.counts, axis, 0)
        named += [
            f"{labels.name} {show(label)}"
            for level, label in enumerate(labels)
            if names_a_total(label) and _could_be_sum(slices, level)
        ]
        edges = (0, -1) if len(labels) > 2 else ()
        summed += [f"{labels.name} {show(labels[at])}" for at in edges if _is_sum(slices, at)]
    if named or len(summed) > 1:
        escape = "rename it" if named else "move it away from the table's edge"
        raise InputError(
            f"The table includes its totals (margins), in {' and '.join(named or summed)}. Drop "
            f"them, or make the crosstab with margins=False. If one is a real category, {escape}."
        )
