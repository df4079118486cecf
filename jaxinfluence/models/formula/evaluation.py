"""Evaluates a factor as statsmodels does: on the user's own columns, before any row is dropped."""

import types
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.inputs import aligned, as_numbers, same_labels
from jaxinfluence.errors import InputError, warn
from jaxinfluence.models.formula.expression import Expression
from jaxinfluence.models.formula.parsing import first_line
from jaxinfluence.models.formula.transforms import host_scope, unwrapped
from jaxinfluence.models.formula.variables import (
    gaps_in,
    is_levels,
    is_text,
    refuse_dates_and_complex,
    refuse_numbers_as_text,
    variable,
)

Columns = Mapping[str, pd.Series]

_FROM_R = {
    "factor(": "Write C(v) for a factor",
    "cbind(": "Put the successes alone on the left, and pass their totals as `trials`",
    "Surv(": "Put the time alone on the left, and pass `event` and `entry` to ji.models.cox",
    "strata(": "Pass `strata` to ji.models.cox",
    "ifelse(": "Write np.where for ifelse",
}


@dataclass(frozen=True, eq=False)
class EvaluatedFactor:
    """A factor's values: a Series, or a matrix with a row for each of the data's.

    Attributes:
        metadata: How formulaic names and codes them, if a transform said so.
        keys: The names of a matrix's columns, if they came as a dict or a frame.
        gaps: The rows to drop as missing, or False.
        inputs: The columns to which centring, scaling or `poly` was fitted.
    """

    values: Any
    metadata: Any = None
    keys: list[Any] | None = None
    gaps: Any = False
    inputs: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def width(self) -> int:
        if is_levels(self.values):
            return len(self.values.cat.categories)
        return 1 if self.values.ndim == 1 else self.values.shape[1]

    @property
    def is_boolean(self) -> bool:
        return self.values.ndim == 1 and self.values.dtype.kind == "b"

    def take(self, rows: Any) -> "EvaluatedFactor":
        if self.values.ndim > 1:
            return replace(self, values=self.values[rows], gaps=False)
        return replace(self, values=variable(self.values.iloc[rows], "a term"), gaps=False)

    def for_formulaic(self) -> Any:
        from formulaic.materializers.types import FactorValues

        values = self.values if is_levels(self.values) else np.asarray(self.values, float)
        if self.keys is not None:
            values = dict(zip(self.keys, values.T, strict=True))
        return values if self.metadata is None else FactorValues(values, metadata=self.metadata)


def value_of(expression: Expression, columns: Columns, context: Mapping[str, Any]) -> Any:
    """What Python makes of it. It gets copies, since a user's function may write to them."""
    copies = {name: columns[name].copy() for name in expression.variables if name in columns}
    try:
        with np.errstate(all="ignore"):
            return expression.evaluate(copies, host_scope(context))
    except Exception as error:
        cures = [cure for idiom, cure in _FROM_R.items() if idiom in expression.text]
        problem = f"{expression.text} cannot be evaluated: {first_line(error)}"
        raise InputError(". ".join([problem.rstrip("."), *cures]) + ".") from error


def _numbers(factor: EvaluatedFactor | None) -> Floats | None:
    numbers = None if factor is None or is_levels(factor.values) else as_numbers(factor.values)
    return None if numbers is None else numbers.astype(float, copy=False)


def _agree(first: Floats, second: Floats) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-9, 0, equal_nan=True)


@dataclass(frozen=True)
class _Evaluation:
    expression: Expression
    columns: Columns
    labels: pd.Index
    context: Mapping[str, Any]

    def on(self, rows: Bools) -> "_Evaluation":
        columns = {name: variable(column[rows], name) for name, column in self.columns.items()}
        return replace(self, columns=columns, labels=self.labels[rows])

    def factor(self, index: pd.Index | None = None) -> EvaluatedFactor:
        """With the rows numbered, or else with this index."""
        text, n = self.expression.text, len(self.labels)
        by_label, index = index is not None, pd.RangeIndex(n) if index is None else index
        columns = {name: column.set_axis(index) for name, column in self.columns.items()}
        result = value_of(self.expression, columns, self.context)
        values, keys = unwrapped(result), None
        if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(index):
            own_labels = by_label and not values.index.equals(pd.RangeIndex(n))
            if own_labels or same_labels(values.index, index):
                values = aligned(values, index, text)
        try:
            if isinstance(values, dict | pd.DataFrame):
                keys = list(values)
                values = np.column_stack([values[key] for key in keys])
            if np.shape(values)[:1] != (n,) or np.ndim(values) > 2:
                raise InputError(f"{text} must give one value a row, not {np.shape(values)}.")
            values = np.array(values, float) if np.ndim(values) > 1 else variable(values, text)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"{text} must give numbers, or one column of levels.") from error
        return EvaluatedFactor(values.copy(), getattr(result, "__formulaic_metadata__", None), keys)

    def converted(self, dtype: type, kinds: str) -> "_Evaluation | None":
        """With another type for the columns of these kinds; None if there are none."""
        changed = {k: v.astype(dtype) for k, v in self.columns.items() if v.dtype.kind in kinds}
        return replace(self, columns={**self.columns, **changed}) if changed else None

    def as_type(self, dtype: type, kinds: str) -> EvaluatedFactor | None:
        try:
            return other.factor() if (other := self.converted(dtype, kinds)) else None
        except InputError:
            return None

    def exact(self, own: EvaluatedFactor) -> EvaluatedFactor:
        """The factor in the columns' own types, unless that wraps round or loses digits."""
        kinds = {column.dtype.kind for column in self.columns.values()} & set("iub")
        if not kinds or (numbers := _numbers(own)) is None:
            return own
        real = self.as_type(float, "iub")
        if (reals := _numbers(real)) is not None and _agree(numbers, reals):
            return own
        if kinds != {"b"}:
            unbounded = self.as_type(object, "iu")  # Python's integers
            if unbounded and (exact := _numbers(unbounded)) is not None:
                if not _agree(numbers, exact):
                    return unbounded
            elif real and not self.expression.takes_remainder:
                return real
        if "b" in kinds and real and reals is not None and reals.shape == numbers.shape:
            if np.allclose(numbers, reals, 1e-2, 0, equal_nan=True):
                return real  # NumPy's functions of booleans have half precision
            warn(
                f"In {self.expression.text}, booleans follow logic, where + means or, and - means "
                "not. To count them, write .astype(int) first."
            )
        return own

    def require_free_of_labels(self, by_position: EvaluatedFactor) -> None:
        """The values must not rely on pandas to match rows by label."""
        reaches_out = any(not isinstance(held, types.ModuleType) for held in self.context.values())
        if not reaches_out and self.labels.equals(pd.RangeIndex(len(self.labels))):
            return
        by_label = self.factor(self.labels)
        if not pd.DataFrame(by_label.values).equals(pd.DataFrame(by_position.values)):
            raise InputError(
                f"{self.expression.text} depends on the rows' labels, as when it uses a Series "
                "from outside the data. Make it a column of the data, and name that."
            )

    def checked(self) -> EvaluatedFactor:
        try:
            own = self.factor()
        except InputError:  # whole numbers have no negative powers, and booleans no differences
            if (real := self.converted(float, "iub")) is None:
                raise
            return real.checked()
        self.require_free_of_labels(own)
        factor = self.exact(own)
        if not self.expression.is_fitted_to_data:
            return factor
        inputs = {name: as_numbers(column) for name, column in self.columns.items()}
        return replace(
            factor, inputs={k: np.array(v, float) for k, v in inputs.items() if v is not None}
        )


def _is_spoilt(factor: EvaluatedFactor, complete: Bools) -> bool:
    """Whether a gap has reached every row, as through a mean or a median."""
    return bool((pd.DataFrame(factor.values)[complete].nunique() <= 1).all())


def _around_gaps(evaluation: _Evaluation, gaps: Bools) -> EvaluatedFactor:
    """A factor of columns that have missing values."""
    try:
        whole = evaluation.checked()
    except InputError:
        whole = None
    if whole and evaluation.expression.minds_gaps and not np.all(gaps_in(whole.values)):
        return whole
    if whole is None or _is_spoilt(whole, ~gaps):
        part = evaluation.on(~gaps).checked()
        return replace(part.take(np.maximum(np.cumsum(~gaps) - 1, 0)), gaps=gaps)
    spread = gaps_in(whole.values) & ~gaps
    if spread.any():  # what is undefined even without the gaps is an error, and is not dropped
        spread[~gaps] &= np.logical_not(gaps_in(evaluation.on(~gaps).checked().values))
    return replace(whole, gaps=gaps | spread)


def evaluate(
    expression: Expression, variables: Columns, labels: pd.Index, context: Mapping[str, Any]
) -> EvaluatedFactor:
    columns = {name: variables[name] for name in expression.variables if name in variables}
    if expression.is_column:
        ((name, values),) = columns.items()
        refuse_dates_and_complex(values, f"Column {name!r}", name)
        refuse_numbers_as_text(values, name)
        return EvaluatedFactor(values, gaps=gaps_in(values))
    if expression.has_caret_power:
        raise InputError(f"{expression.text}: write a power with **, as in I(x**2).")
    evaluation = _Evaluation(expression, columns, labels, context)
    gaps = np.zeros(len(labels), bool)
    for column in columns.values():
        gaps |= gaps_in(column)
    if gaps.all() and not expression.minds_gaps:
        return EvaluatedFactor(pd.Series(np.nan, range(len(labels))), gaps=gaps)
    try:
        some = gaps.any() and not gaps.all()
        factor = _around_gaps(evaluation, gaps) if some else evaluation.checked()
    except InputError:
        for name, column in columns.items():
            if not expression.is_categorical:
                refuse_numbers_as_text(column, name)
        raise
    if factor.values.ndim == 1:
        refuse_dates_and_complex(factor.values, expression.text, expression.text)
    if is_text(factor.values) and expression.is_arithmetic:
        for name, column in columns.items():
            refuse_numbers_as_text(column, name)
    if expression.minds_gaps:
        return replace(factor, gaps=factor.gaps | gaps_in(factor.values))
    return factor
