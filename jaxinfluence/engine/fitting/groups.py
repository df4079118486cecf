"""Clusters of cases, and cases that are groups of rows."""

import copy
import io
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Ints
from jaxinfluence.engine.fitting.problem import Deleting, Groups
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.inputs import (
    Dataset,
    GroupedRows,
    Grouping,
    Rows,
    one_factor,
    one_of,
    refuse_cases,
    warn_of_twins,
)
from jaxinfluence.engine.likelihood import ROW_WEIGHT, Pool
from jaxinfluence.errors import InputError


def _tidy(values: Any) -> Any:
    """Whole numbers that were kept as floats, as integers again."""
    if getattr(values, "dtype", None) == np.float64 and np.all(np.abs(values) < 2**53):
        return values.astype(np.int64) if np.all(values % 1 == 0) else values
    return values


def _numbered(
    data: Dataset, groups: Any, labels: pd.Index, role: str, grouping: Grouping
) -> tuple[Ints, pd.Index]:
    """Each case's group number, and the groups' labels: sorted, where they can be."""
    with one_factor(groups, role, data.columns, len(labels), grouping):
        values = data.per_case(groups, role, labels)
    column = pd.Series(_tidy(values) if isinstance(groups, str) else values)
    refuse_cases(column.isna().to_numpy(), labels, "The group is missing")
    try:
        codes, names = pd.factorize(column, sort=True)
    except TypeError:
        codes, names = pd.factorize(column)
    return codes, pd.Index(
        np.asarray(names), name=groups if isinstance(groups, str) else column.name
    )


def codes_of(data: Dataset, groups: Any, labels: pd.Index, role: str) -> tuple[Ints, pd.Index]:
    """Each row's group number, and the labels of the groups, which share latent effects."""
    codes, names = _numbered(data, groups, labels, role, "effects")
    warn_of_twins(names, role)
    return codes, names


def _packed(names: pd.Index, role: str) -> Any:
    """Labels as bytes that another process can read without unpickling them."""
    text, file = names.inferred_type == "string", io.BytesIO()
    values = np.array(names.tolist(), str) if text else names.infer_objects().to_numpy()
    if values.dtype.hasobject:
        raise InputError(
            f"Across processes, {role} must be all numbers, all text, or dates with no time zone."
        )
    np.save(file, values)
    return np.frombuffer(file.getvalue(), np.uint8)


def _numbered_jointly(solution: Solution, groups: Any, role: str) -> tuple[Ints, pd.Index]:
    """Processes share one numbering, so a group may have rows on several."""
    placement = solution.likelihood.store.placement
    with placement.reporting():
        codes, names = _numbered(solution.model.data, groups, solution.labels, role, "clusters")
        if not placement.shared:
            return codes, names
        packed = _packed(names, role)
    pool = Pool(placement, len(packed))
    parts = [np.load(io.BytesIO(part.tobytes())) for part in pool.split(pool.gather(packed))]
    if len({"number" if part.dtype.kind in "biuf" else part.dtype.kind for part in parts}) > 1:
        raise InputError(
            f"The processes label {role} in different ways, such as by numbers and by text. A "
            "group needs the same label on each."
        )
    every = pd.Index(np.unique(np.concatenate(parts)), name=names.name)
    return every.get_indexer(parts[jax.process_index()])[codes], every


def group_codes(solution: Solution, groups: Any, role: str = "groups") -> tuple[Ints, pd.Index]:
    """Each case's cluster number, and the clusters' labels."""
    codes, names = _numbered_jointly(solution, groups, role)
    warn_of_twins(names, role)
    return codes, names


def by_row(solution: Solution) -> Solution:
    """The same fit with the data's rows for its cases, as they are already in most fits."""
    model, data = copy.copy(solution.model), solution.model.data
    if not isinstance(data.rows, GroupedRows) or data.index is None:
        return solution
    model.data = replace(data, rows=Rows(data.index))
    return replace(solution, labels=data.index, model=model, deleting=Deleting(ROW_WEIGHT))


def at_level(solution: Solution, level: str) -> Solution:
    """The fit with the cases that `level` names: its rows for "row", and otherwise its own."""
    rows = one_of(level, ["case", "group", "row"], "level") == "row"
    if level == "group" and solution.model.latent is None:
        raise InputError(
            'level="group" is for a fit from ji.fit_latent. Name the clusters with groups=...'
        )
    return by_row(solution) if rows else solution


def in_units(solution: Solution, level: str, groups: Any) -> Solution:
    """`at_level`, with any `groups` as the units that a search deletes."""
    solution = at_level(solution, level)
    if groups is None:
        return solution
    solution.likelihood.store.require_one_process("Deletion of groups")
    codes, labels = group_codes(solution, groups)
    if len(labels) < 2:
        raise InputError("All the cases are in one group, so none would be left. Check `groups`.")
    return replace(solution, groups=Groups(codes, labels))
