"""Turns a formula and a frame into a design, through formulaic."""

import contextlib
import inspect
import itertools
import types
from collections import ChainMap
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence import special
from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.devices import snapshot
from jaxinfluence.engine.inputs import (
    Grouping,
    aligned,
    as_floats,
    in_memory,
    one_factor,
    refuse_cases,
    whole_number,
    why_no_column,
)
from jaxinfluence.errors import InputError
from jaxinfluence.models.formula.aliases import with_names
from jaxinfluence.models.formula.coding import (
    materialise,
    rank,
    refuse_levels_as_response,
    two_levels,
    unnested_booleans,
    with_levels,
)
from jaxinfluence.models.formula.design import Design, Power, refuse_undefined, stand_in
from jaxinfluence.models.formula.evaluation import EvaluatedFactor, evaluate, value_of
from jaxinfluence.models.formula.expression import Context, Expression
from jaxinfluence.models.formula.frame import Frame, complete_rows, per_row, table_columns
from jaxinfluence.models.formula.large_factor import as_two_levels, largest_factor, spelt_out
from jaxinfluence.models.formula.parsing import bare_columns, expressions_of, parse, title
from jaxinfluence.models.formula.size import check_size, declared_width, refuse_identifier
from jaxinfluence.models.formula.transforms import host_scope
from jaxinfluence.models.formula.variables import gaps_in, variable

_GROUPINGS: dict[str, Grouping] = {"groups": "effects", "cluster": "clusters", "strata": "strata"}


def _resolve(
    expressions: list[Expression],
    columns: dict[str, Any],
    index: pd.Index,
    caller: Mapping[str, Any],
) -> Context:
    """The caller's names that the formula uses. One with an entry a row becomes a column."""
    context, known = Context(), host_scope({})
    for expression in expressions:
        for name in expression.variables:
            value = caller.get(name)
            if name in columns:
                continue
            if isinstance(value, pd.DataFrame) and not expression.is_column:
                raise InputError(
                    f"{expression.text} reads the frame {name}, whose rows may not match the "
                    "data's. Make it a column of the data, and name that."
                )
            if isinstance(value, np.ndarray | pd.Series) and value.shape == (len(index),):
                columns[name] = pd.Series(aligned(value, index, name)).array
            elif name in caller and not expression.is_column:
                context[name] = value.copy() if isinstance(value, np.ndarray | list) else value
            elif expression.is_column or name not in {*known, *expression.local_names}:
                raise InputError(f"No column is named {name!r}. {why_no_column(name, columns)}")
        context |= {
            name: value
            for name in expression.functions
            if callable(value := caller.get(name)) or isinstance(value, types.ModuleType)
        }
    context.pop("boxcox", None)
    return context


def _inner(expression: Expression) -> Expression:
    """What is evaluated on the data: under `boxcox`, its variable."""
    return (expression.boxcox() or (expression,))[0]


def _on_kept_rows(expression: Expression, factor: EvaluatedFactor, frame: Frame) -> EvaluatedFactor:
    """In memory that is not the user's."""
    if expression.is_column and factor.values.dtype.kind in "fiu":
        return EvaluatedFactor(pd.Series(frame.data.numbers[expression.variables[0]], copy=False))
    kept = factor.take(frame.data.rows.kept)
    return replace(kept, values=kept.values.copy()) if expression.is_column else kept


def _numeric(values: Any, name: str, frame: Frame, spared: Bools | None) -> Floats:
    numbers = as_floats(values, name)
    if numbers.shape != (len(frame.labels),):
        raise InputError(f"{name} must give one number a row, not shape {numbers.shape}.")
    numbers = stand_in(numbers, ~np.isfinite(numbers), spared)
    refuse_undefined(~np.isfinite(numbers), name, frame.labels)
    return numbers


def _power(expression: Expression, values: Floats, frame: Frame, context: Context) -> Power | None:
    if (parts := expression.boxcox()) is None:
        return None
    inner, fixed = parts
    values = stand_in(values, values <= 0, frame.counted)
    problem = f"{expression.text} needs positive values, but {inner.text} is zero or negative"
    refuse_cases(values <= 0, frame.labels, problem, f"Shift it, as in boxcox({inner.text} + 1).")
    if fixed is not None:
        lam = value_of(fixed, {k: pd.Series(v) for k, v in frame.variables.items()}, context)
        if np.ndim(lam) or not isinstance(lam, int | float | np.number) or not np.isfinite(lam):
            raise InputError(f"{expression.text}: the fixed power must be one finite number.")
        return Power(inner, values, float(lam))
    if np.ptp(values) == 0:
        raise InputError(
            f"{inner.text} is constant, so {expression.text} has no power to estimate."
        )
    return Power(inner, values)


def _response(
    factor: EvaluatedFactor, name: str, frame: Frame, binary: bool, numeric: bool
) -> tuple[Floats, tuple[Any, Any] | None]:
    values = factor.values
    if numeric:
        refuse_levels_as_response(values, name)
    if levels := two_levels(values, name, binary, frame.counted):
        values = np.select([np.asarray(values == level) for level in levels], [0.0, 1.0], np.nan)
    return _numeric(values, name, frame, frame.counted), levels


def _covariates(
    covariates: list[Expression],
    values: Mapping[Expression, EvaluatedFactor],
    frame: Frame,
    context: Context,
) -> tuple[dict[Expression, EvaluatedFactor], dict[str, Power]]:
    """The factors as they enter the matrix, where an estimated power is 1, and those powers."""
    factors, powers, counted = {}, {}, frame.counted
    for expression in covariates:
        factor, name = values[_inner(expression)], _inner(expression).text
        if not expression.boxcox():
            factors[expression] = with_levels(factor, name, frame.labels, counted)
            continue
        power = _power(expression, _numeric(factor.values, name, frame, None), frame, context)
        assert power is not None
        if power.lam is None:
            powers[expression.text], column = power, np.ones(len(power.values))
        else:
            column = special.boxcox(power.values, power.lam)
        factors[expression] = replace(factor, values=pd.Series(column), metadata=None)
    return factors, powers


def _columns(
    terms: list[Any], factors: dict[Expression, EvaluatedFactor], frame: Frame, max_columns: int
) -> tuple[Floats, list[str], list[Any]]:
    """The matrix, its columns' names, and the term of each. Booleans may become levels."""
    n, booleans = len(frame.labels), unnested_booleans(terms, factors)
    sizes = {e: factor.width for e, factor in factors.items()}
    check_size(terms, sizes, n, max_columns)
    refuse_identifier(sizes, n)
    if frame.matrix is not None and not booleans:
        return frame.matrix, ["Intercept" if c is None else c for c in bare_columns(terms)], terms
    built = materialise(terms, factors, n)
    if booleans:
        check_size(terms, sizes | dict.fromkeys(booleans, 2), n, max_columns)
        if rank(as_levels := materialise(terms, factors | booleans, n)) > rank(built):
            built = as_levels
            factors |= booleans
    spans = built.model_spec.term_indices
    owners = [term for term in terms for _ in spans[term]]
    names = list(map(with_names, built.model_spec.column_names))
    return snapshot(np.asarray(built), np.float64), names, owners


def _coded_columns(
    terms: list[Any], factors: dict[Expression, EvaluatedFactor], frame: Frame, max_columns: int
) -> tuple[Floats, list[str], list[Any], dict[str, Any]]:
    """As `_columns`, less the dummies of one large factor; and what the design says of that."""
    large = largest_factor(terms, factors)
    if large is None or unnested_booleans(terms, factors):
        return *_columns(terms, factors, frame, max_columns), {}
    refuse_identifier({e: factor.width for e, factor in factors.items()}, len(frame.labels))
    whole, factors[large] = factors[large], as_two_levels(factors[large])
    matrix, names, owners = _columns(terms, factors, frame, max_columns)
    own = [j for j, term in enumerate(owners) if expressions_of(term) == (large,)]
    span, kept = slice(own[0], own[-1] + 1), np.delete(np.arange(len(names)), own)
    coded, names[span] = spelt_out(large.text, whole, span.start, names[span])
    owners[span] = owners[span][:1] * coded.count
    return snapshot(matrix[:, kept]), names, owners, {"coded": coded, "order": kept.tolist()}


def _members(names: list[str], owners: list[Any], covariates: list[Expression]) -> dict[str, Any]:
    """The names of each term's columns. `of="g"` also finds C(g)."""
    members: dict[str, list[str]] = {}
    for term, pairs in itertools.groupby(zip(owners, names, strict=True), lambda pair: pair[0]):
        members.setdefault(title(term), []).extend(name for _, name in pairs)
    return (
        members
        | {
            e.level_variables[0]: members[e.text]
            for e in covariates
            if e.is_categorical and e.level_variables and e.text in members
        }
        | members
    )


def _read_as_one(key: str, values: Any, columns: dict[str, Any], n: int) -> Any:
    """A column under its own name, such as "school/class", is taken to be a model's groups."""
    role = "groups" if values is key or key == "<group>" else key.strip("<>")
    if role not in _GROUPINGS:
        return contextlib.nullcontext()
    return one_factor(values, role, columns, n, _GROUPINGS[role])


def _carried(given: Mapping[str, Any], columns: dict[str, Any], index: pd.Index) -> dict[str, Any]:
    """Further columns by key, as numbers or as labels."""
    carried = {}
    for key, values in given.items():
        if values is None:
            continue
        if key in columns and not (isinstance(values, str) and values == key):
            raise InputError(f"The data already have a column named {key!r}. Rename it.")
        with _read_as_one(key, values, columns, len(index)):
            column = variable(per_row(values, key.strip("<>"), columns, index), key)
        carried[key] = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return carried


def build_together(
    sides: Callable[[Collection[str], int], tuple[Expression, list[list[Any]]]],
    data: Any,
    caller: Mapping[str, Any],
    max_columns: int,
    extras: Mapping[str, Any],
    carried: Mapping[str, Any] | None = None,
    binary: bool = False,
    gaps_error: str | None = None,
    may_code: bool = False,
    numeric_response: bool = False,
) -> list[Design]:
    """A design for each list of terms that `sides` parses, all on the rows that are complete.

    `extras` are kept apart as floats. Columns that are `carried` join the data, whose own columns
    are then not views of the matrix. With `may_code`, one large factor is kept as codes.
    """
    max_columns = whole_number(max_columns, "max_columns", 1)
    columns, index = table_columns(data)
    response, parts = sides(columns, max_columns)
    covariates = [
        list(dict.fromkeys(e for t in terms for e in expressions_of(t))) for terms in parts
    ]
    expressions = [response, *(e for own in covariates for e in own)]
    if any("offset" in expression.functions for expression in expressions[1:]):
        raise InputError("Pass an offset as in ji.models.glm(..., offset=...), not in the formula.")
    context = _resolve(expressions, columns, index, caller)
    used = dict.fromkeys(name for e in expressions for name in e.variables if name in columns)
    columns |= {name: in_memory(columns[name]) for name in used}
    variables = {name: variable(columns[name], name) for name in used}
    for terms, own in zip(parts, covariates, strict=True):
        declared = {e: declared_width(e, variables, context) for e in own}
        check_size(terms, declared, len(index), max_columns)

    values = {
        e: evaluate(e, variables, index, context) for e in dict.fromkeys(map(_inner, expressions))
    }
    missing = {e.text: factor.gaps for e, factor in values.items()}
    if gaps_error and any(map(np.any, missing.values())):
        raise InputError(gaps_error)
    further = _carried(carried or {}, columns, index)
    missing |= {f"the {key.strip('<>')}": gaps_in(column) for key, column in further.items()}
    plain = bare_columns(parts[0]) if carried is None and len(parts) == 1 else []
    frame = complete_rows(
        columns | {k: v for k, v in further.items() if k not in columns},
        index,
        used,
        extras,
        missing,
        plain,
    )
    values = {e: _on_kept_rows(e, factor, frame) for e, factor in values.items()}

    coded = [_covariates(own, values, frame, context) for own in covariates]
    outcome = _inner(response)
    y, levels = _response(values[outcome], outcome.text, frame, binary, numeric_response)
    response_power = _power(response, y, frame, context)
    designs = []
    for terms, own, (factors, powers) in zip(parts, covariates, coded, strict=True):
        if may_code and not powers and not response_power:
            matrix, names, owners, large = _coded_columns(terms, factors, frame, max_columns)
        else:
            (matrix, names, owners), large = _columns(terms, factors, frame, max_columns), {}
        parts_of = {id(term): expressions_of(term) for term in terms}
        designs.append(
            Design(
                frame=frame,
                response=response_power.values if response_power else y,
                response_expression=outcome,
                matrix=matrix,
                names=names,
                factors=[parts_of[id(term)] for term in owners],
                response_power=response_power,
                powers=powers,
                terms=_members(names, owners, own),
                context=context,
                evaluated=values | factors,
                response_levels=levels,
                formula=terms,
                **large,
            )
        )
    return designs


def build(
    formula: Any,
    data: Any,
    extras: Mapping[str, Any],
    caller: Mapping[str, Any],
    max_columns: int,
    binary: bool = False,
    may_drop: bool = True,
    may_code: bool = False,
    numeric_response: bool = False,
) -> Design:
    """`binary` says that the response is one trial's success or failure, and `numeric_response`
    that it may not be labels."""

    def sides(columns: Collection[str], limit: int) -> tuple[Expression, list[list[Any]]]:
        response, terms = parse(formula, columns, limit)
        return response, [terms]

    error = None if may_drop else f"The formula {formula!r} has missing values in some rows."
    (design,) = build_together(
        sides, data, caller, max_columns, extras, None, binary, error, may_code, numeric_response
    )
    return replace(design, written=formula if isinstance(formula, str) else "")


def callers_names(depth: int = 0) -> Mapping[str, Any]:
    """The names in scope where the function that calls this was called, or further out."""
    frame: Any = inspect.currentframe()
    for _ in range(depth + 2):
        frame = frame.f_back or frame
    return ChainMap(frame.f_locals, frame.f_globals)
