"""Recognises a failed search over probabilities that must sum to 1.

A simplex has one dimension fewer than it has entries, and box bounds cannot describe it. The
search then fails in one of several ways, according to how the likelihood keeps the sum. Nothing
declares a simplex, so the evidence is in the start, the end and L's invariance.
"""

import re
from collections.abc import Collection, Iterator

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, Ints, generic_direction
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.errors import listing

_SUM_TOLERANCE = 1e-4  # JAX's Dirichlet allows 10⁻⁶, and a search stalls a little short of an edge
_INVARIANCE = 1e-6  # of the change that one entry makes alone: far above rounding, and below chance
_MOST_GROUPS = 4  # that are tested, since the rows of one matrix are alike

_CURE = (
    "To estimate k probabilities that sum to 1, take k − 1 unbounded logits z as the parameters, "
    "and write jax.nn.softmax(jnp.append(0.0, z)). Drop any category whose probability goes to 0."
)


def _groups(names: list[str], blamed: Collection[str]) -> Iterator[Ints]:
    """Sets of entries that may be a simplex: each blamed vector or row, then all those blamed."""
    rows = np.array([re.sub(r"[\[,][^\[,]*\]$", "", name) for name in names])
    chosen = np.flatnonzero(np.isin(names, list(blamed)))
    for row in list(dict.fromkeys(rows[chosen]))[:_MOST_GROUPS]:
        yield np.flatnonzero(rows == row)
    yield chosen


def _redundancy(objective: Objective, bounds: Bounds, start: Floats, group: Ints) -> str | None:
    """How L reads the group, if scaling or shifting all of its entries leaves L as it is."""
    size = np.where(start == 0, 1.0, np.abs(start))
    x = bounds.move(start, 0.1 * size * generic_direction(len(start)))  # a start may be symmetric
    inside, value = np.isin(np.arange(len(x)), group), objective.gradient(x)[0]

    def change(move: Floats) -> float:
        return abs(objective.gradient(x + move)[0] - value) if bounds.contain(x + move) else np.nan

    step = 0.01 * np.min(size[group])
    alone = change(step * (np.arange(len(x)) == group[0]))
    if not _INVARIANCE * alone > EPS * abs(value):
        return None
    if change(-0.01 * x * inside) < _INVARIANCE * alone:
        return "ratios, as in p / p.sum()"
    if change(step * inside) < _INVARIANCE * alone:
        return "differences, as in a softmax of them all"
    return None


def _sums_to_one(values: Floats) -> bool:
    return bool(abs(values.sum() - 1) < _SUM_TOLERANCE and np.all(values > -_SUM_TOLERANCE))


def simplex_evidence(
    objective: Objective,
    bounds: Bounds,
    start: Floats,
    end: Floats,
    names: list[str],
    blamed: Collection[str],
    obstructed: bool,
) -> tuple[str, bool] | None:
    """What suggests a simplex among the blamed parameters, with the cure; None if nothing does.

    Also whether that alone explains the failure. `obstructed` says that L was still rising.
    """
    for group in (group for group in _groups(names, blamed) if len(group) > 1):
        which = listing([names[i] for i in group])
        if reading := _redundancy(objective, bounds, start, group):
            return (
                f"The likelihood reads {which} only through their {reading}, so one is redundant: "
                f"hold it with `fixed`. {_CURE}"
            ), False
        if not (np.all(start[group] > 0) and start[group].sum() < 1 + _SUM_TOLERANCE):
            continue
        if obstructed and _sums_to_one(end[group]):
            return (
                f"The search stopped where {which} sum to 1, as probabilities on a simplex do. It "
                f"moves each one freely, and cannot follow that constraint. {_CURE}"
            ), True
        if end[group].sum() > 1 + _SUM_TOLERANCE:
            return (
                f"If {which} are probabilities on a simplex, the cause is that nothing keeps their "
                f"sum from passing 1. {_CURE}"
            ), False
    return None
