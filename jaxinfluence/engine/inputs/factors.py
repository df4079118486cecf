"""Explains what to do when several grouping factors are given where one is taken."""

import contextlib
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np

from jaxinfluence.errors import InputError, listing

Grouping: TypeAlias = Literal["effects", "clusters", "strata"]

_OPERATORS = re.compile(r"[/+:*,;|&~()]|%in%")


def _factors(values: Any, columns: Collection[Any], rows: int) -> list[Any]:
    """A name for each factor in `values`, or None for one that has none."""
    if isinstance(values, str):
        parts = [part.strip(" `") for part in _OPERATORS.split(values)]
        named = [part for part in dict.fromkeys(parts) if part in columns]
        return [] if values in columns else named
    if isinstance(values, Mapping) or hasattr(values, "columns"):
        names = values if isinstance(values, Mapping) else getattr(values, "column_names", None)
        names = list(values.columns if names is None else names)
        return names if len(names) < rows else []
    if not isinstance(values, Collection) or not getattr(values, "ndim", 1) or not len(values):
        return []
    if len(values) >= rows:  # a tuple of labels for each row
        first = next(iter(values))
        return [None] * len(first) if isinstance(first, tuple | list) or np.ndim(first) else []
    if all(isinstance(item, str) and item in columns for item in values):
        return list(map(str, values))
    if all(hasattr(item, "shape") or isinstance(item, list) for item in values):
        whole = all(np.ndim(item) == 1 and len(item) >= rows for item in values)
        return [getattr(item, "name", None) for item in values] if whole else []
    return []


def _advice(grouping: Grouping, names: list[str]) -> str:
    combined = ' + "/" + '.join(f'data[{name!r}].astype("string")' for name in names)
    combine = f"pass one column of combined labels, as in pandas {combined}"
    if grouping == "strata":
        return f"For a stratum of each combination, {combine}."
    if grouping == "clusters":
        return (
            "Two-way clusters are only for a test, as a list in `cluster=`. If one factor is "
            f"nested in another, pass the outer one. For a cluster of each combination, {combine}."
        )
    term = names[0] if names[0].isidentifier() else f"`{names[0]}`"
    return (
        f"Nested and crossed random effects are not supported. For an effect of each combination, "
        f"{combine}. Or group by one factor and give the other fixed effects, as with C({term}) "
        "in the formula; if they are nested, the outer one is the one to fix. Or, for a normal "
        "response, write the marginal covariance σ²I + Σₖ σₖ²ZₖZₖᵀ in a likelihood for ji.fit."
    )


@contextlib.contextmanager
def one_factor(
    values: Any, role: str, columns: Collection[Any], rows: int, grouping: Grouping
) -> Iterator[None]:
    """Reword a failure to read `values` as one column, if it is because they are several."""
    try:
        yield
    except InputError:
        if len(names := _factors(values, columns, rows)) < 2:
            raise
        named = all(isinstance(name, str) for name in names)
        given = f" ({listing(names)})" if named else ""
        advice = _advice(grouping, names if named else ["a", "b"])
        raise InputError(
            f"{role} takes one grouping factor, but was given {len(names)}{given}. {advice}"
        ) from None
