"""`design`, and the `ModelFrame` that it returns."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.devices import own_settings
from jaxinfluence.engine.inputs import TERMS, Columns, captured, read_data, whole_number
from jaxinfluence.engine.likelihood import unit_weights
from jaxinfluence.errors import InputError
from jaxinfluence.models.formula import (
    MAX_COLUMNS,
    Design,
    Expression,
    Traceable,
    build_together,
    callers_names,
    conditioned,
    entanglement,
    motion,
    parse,
    traced_factor,
)
from jaxinfluence.typing import Array, ArrayLike, Data, PerCase


@dataclass(frozen=True)
class _TracedFactor:
    """A moving factor, and the key in the data of each variable that it reads."""

    function: Traceable
    keys: dict[str, str]

    def __call__(self, data: Mapping[str, Any]) -> Any:
        columns = {name: data[key] for name, key in self.keys.items()}
        first = next(iter(columns.values()))
        if self.function.expression.is_column:
            return _library(first).asarray(first, float)[..., None]
        if _library(*columns.values()) is jnp:
            return (jax.vmap(self.function) if np.ndim(first) else self.function)(columns)
        with own_settings(), jax.ensure_compile_time_eval():
            rows = {name: np.asarray(column, float).ravel() for name, column in columns.items()}
            return np.asarray(jax.vmap(self.function)(rows)).reshape(*np.shape(first), -1)


def _library(*arrays: Any) -> Any:
    return jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np


@dataclass(frozen=True)
class _Matrix:
    """Each column is the product of a stored column, if any, and some moving factors' entries."""

    key: str
    factors: dict[str, _TracedFactor]
    columns: list[tuple[int | None, dict[str, int]]]

    def __call__(self, data: Mapping[str, Any], shape: tuple[int, ...]) -> Any:
        values = {text: factor(data) for text, factor in self.factors.items()}
        blocks = [np.ones((*shape, 0))]
        for still, run in itertools.groupby(self.columns, lambda c: c[0] is not None and not c[1]):
            columns: list[Any] = list(run)
            if still:
                blocks.append(data[self.key][..., columns[0][0] : columns[-1][0] + 1])
                continue
            for stored, entries in columns:
                parts = [values[text][..., i : i + 1] for text, i in entries.items()]
                parts += [] if stored is None else [data[self.key][..., stored : stored + 1]]
                ones = np.broadcast_to(1.0, (*shape, 1))
                blocks.append(math.prod(parts[1:], start=parts[0]) if parts else ones)
        return _library(*blocks).concatenate(blocks[1:] or blocks, axis=-1)


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """A formula's rows and columns, from `ji.models.design`.

    `matrix` and `response` take one case or whole columns, as a likelihood is given them. Given
    `data` itself they return NumPy arrays, which suit starting values and checks.

    Attributes:
        names: The matrix's p columns.
        labels: The n rows that were kept.
        data: Those rows, for `ji.fit`, `ji.fit_cases` or `ji.fit_latent`: the raw columns, the
            further `columns`, and what cannot be computed from them. `data | {...}` adds more.
        response_name: The response's column in `data`, for any `response=`.
        parts: The designs of the further matrices, by name.
    """

    names: tuple[str, ...]
    labels: pd.Index = field(repr=False)
    data: Columns = field(repr=False)
    response_name: str
    _matrix: _Matrix = field(repr=False)
    _response: _TracedFactor | None = field(repr=False)
    _terms: dict[str, list[str]] = field(repr=False)
    _parts: dict[str, "ModelFrame"] = field(repr=False, default_factory=dict)

    @property
    def parts(self) -> Mapping[str, "ModelFrame"]:
        return dict(self._parts)

    @property
    def movable(self) -> tuple[str, ...]:
        """The raw columns with which the matrix moves."""
        pairs = (pair for factor in self._matrix.factors.values() for pair in factor.keys.items())
        return tuple(dict.fromkeys(name for name, key in pairs if name == key))

    def matrix(self, data: Mapping[str, Array]) -> Array:
        """(p,) for one case, or (n, p) for whole columns."""
        return self._matrix(data, np.shape(data[self.response_name]))

    def response(self, data: Mapping[str, Array]) -> Array:
        """The left side. Of two levels, the second is 1 and the first 0, as in R."""
        stored = data[self.response_name]
        if self._response is None:
            return stored
        return stored + (self._response(data)[..., 0] - data[_ORIGIN])

    def coefficients(self, values: ArrayLike = 0.0) -> pd.Series:
        """Starting values named by column. In such a θ, `of="g"` finds all of a term's columns."""
        series = pd.Series(values, list(self.names), float)
        series.attrs[TERMS] = {term: list(names) for term, names in self._terms.items()}
        return series


_ORIGIN = "<origin>"


def _sides(
    formula: Any, parts: Mapping[str, Any], intercept: bool, columns: Collection[str], limit: int
) -> tuple[Expression, list[list[Any]]]:
    response, terms = parse(formula, columns, limit)
    sides = [terms if intercept else parse(f"{formula} + 1", columns, limit)[1]]
    for name, text in parts.items():
        if not isinstance(text, str) or "~" in text.strip().removeprefix("~").partition("(")[0]:
            raise InputError(f'{name} must be a formula\'s right side, such as "1 + x": {text!r}.')
        sides.append(parse(f"_ ~ {text.strip().removeprefix('~')}", columns, limit)[1])
    return response, sides


def _immovable(built: list[Design], columns: Mapping[str, Any]) -> dict[str, str]:
    """The reason, for each variable that feeds something which cannot follow it."""
    first = built[0]
    numeric = first.frame.variables.keys() & first.frame.data.numbers.keys()
    reasons = {
        name: f"Column {name!r} is also the {key.strip('<>')}, which would not move with it."
        for key, name in columns.items()
        if isinstance(name, str) and name in numeric and name != key
    }
    reasons |= {name: entanglement([name]) for name in first.entangled}
    factors = {e: design for design in built for own in design.factors for e in own}
    for expression, design in ({first.response_expression: first} | factors).items():
        for name in (name for name in expression.variables if name in numeric - reasons.keys()):
            try:
                traced_factor(expression, design, [name])
            except InputError as error:
                reasons[name] = str(error)
    return reasons


def design(
    formula: str,
    data: Data,
    *,
    columns: Mapping[str, PerCase | None] | None = None,
    parts: Mapping[str, str] | None = None,
    intercept: bool = True,
    numeric_response: bool = False,
    depth: int = 0,
    max_columns: int = MAX_COLUMNS,
) -> ModelFrame:
    """Read a formula, for a likelihood of your own.

    Rows with missing values are dropped with a warning. A scheme that moves a raw column moves
    every term built from it, and refuses a column that feeds a term which cannot move, such as
    `C(x)` or `I(x > 0)`. The cost is O(np²), for the check of the rank.

    Args:
        formula: As for `ji.models.linear`, but `boxcox` needs a fixed power and the right side.
        data: A pandas or Polars frame, or a dict of columns.
        columns: Further columns of numbers or labels, by the key that each is to have in
            `ModelFrame.data`: a column's name, an array, one number, or None for no column. Their
            missing values drop rows too. A key such as `"<weights>"` clashes with no user's name.
        parts: Right sides of further formulas by name, such as `{"random": "1 + time"}`.
        intercept: If false, the main matrix has no intercept, yet codes its factors as if it had.
        numeric_response: Refuse a response of text or of categories that are not numbers. Without
            it, two levels become 0 and 1, which means nothing for a time or a count.
        depth: How many calls further out the formula's names are looked up: 1 inside a model's
            function, so that they are its caller's.
        max_columns: The most columns that a formula may build.

    Raises:
        InputError: The formula or the data cannot be used.
        IdentifiabilityError: Some terms are aliased. It names them.

    Examples:
        >>> design = ji.models.design("weeks ~ np.log10(wbc)", ji.datasets.load("leukemia"))
        >>> def logpdf(beta, case):  # exponential lifetimes
        ...     eta = design.matrix(case) @ beta
        ...     return -eta - design.response(case) * jnp.exp(-eta)
        >>> ji.fit_cases(logpdf, design.coefficients(), design.data).params.round(3).to_dict()
        {'theta[Intercept]': 8.478, 'theta[np.log10(wbc)]': -1.109}
    """
    columns, parts = dict(columns or {}), dict(parts or {})
    scope = callers_names(whole_number(depth, "depth", 0))
    sides = functools.partial(_sides, formula, parts, intercept)
    built = build_together(
        sides, data, scope, max_columns, {}, columns, numeric_response=numeric_response
    )
    main, *others = model_frames(built, columns, intercept)
    return replace(main, _parts=dict(zip(parts, others, strict=True)))


def model_frames(
    built: list[Design], columns: Mapping[str, Any], intercept: bool
) -> list[ModelFrame]:
    """Designs on the same rows, with one set of data. The first may leave out its intercept."""
    first, frame = built[0], built[0].frame
    for one in built:
        if one.powers or one.response_power:
            raise InputError(
                "boxcox on the left, or with a power to estimate, needs ji.models.linear or glm. "
                "Write the transformation out, as in np.log(y) or boxcox(x, 0.5)."
            )
        conditioned(one.matrix, unit_weights(len(frame.labels)), one.names, frame.labels)
    immovable, numbers = _immovable(built, columns), frame.data.numbers
    movable = frame.variables.keys() & numbers.keys() - immovable.keys()
    stored: dict[str, Floats] = {}

    def reading(function: Traceable) -> _TracedFactor:
        names = [name for name in function.expression.variables if name in numbers]
        keys = {name: name if name in movable else f"<unmoved {name}>" for name in names}
        stored.update({key: numbers[name] for name, key in keys.items() if key != name})
        return _TracedFactor(function, keys)

    def matrix_of(one: Design, key: str, start: int) -> _Matrix:
        factors, moving, static = motion(one, movable)
        shown = range(start, len(one.names))
        kept = [j for j in shown if np.any(static[:, j] != 1)]
        stored.update({key: static[:, kept]} if kept else {})
        places = {j: place for place, j in enumerate(kept)}
        read = {text: reading(function) for text, (function, _) in factors.items()}
        return _Matrix(key, read, [(places.get(j), moving.get(j, {})) for j in shown])

    left, response = first.response_expression, None
    name = left.variables[0] if left.is_column else None
    if name is None or name not in movable or not np.array_equal(numbers[name], first.response):
        stored[name := "<response>"] = first.response
        if not left.is_column and movable.intersection(left.variables):
            function, values = traced_factor(left, first, movable)
            response, stored[_ORIGIN] = reading(function), values[:, 0]
    starts = [int(not intercept), *(0 for _ in built[1:])]
    keys = [f"<matrix {number}>" for number in range(len(built))]
    matrices = list(map(matrix_of, built, keys, starts))
    whole = read_data(Columns(replace(frame.data, private=tuple(numbers))) | stored)
    whole = replace(captured(whole, ()), immovable=immovable, private=tuple(whole.numbers))
    return [
        ModelFrame(
            tuple(b.names[s:]), frame.labels, Columns(whole), str(name), m, response, b.terms
        )
        for b, s, m in zip(built, starts, matrices, strict=True)
    ]
