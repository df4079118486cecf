"""The steps that every fitting call takes with the user's arguments."""

import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import jax
import pandas as pd

from jaxinfluence.engine.arrays import Floats, Inputs
from jaxinfluence.engine.devices import snapshot
from jaxinfluence.engine.fitting.method import check_method
from jaxinfluence.engine.fitting.own_terms import warn_without_own_term
from jaxinfluence.engine.inputs import (
    Dataset,
    Layout,
    Rows,
    as_floats,
    as_labels,
    captured,
    check_weights,
    refuse_cases,
    why_not_numbers,
    why_unsplit,
)
from jaxinfluence.engine.likelihood import unit_weights
from jaxinfluence.engine.optimise import Bounds
from jaxinfluence.engine.tracing import (
    Program,
    UserFunction,
    require_scalar,
    trace,
    warn_of_single_precision,
)
from jaxinfluence.errors import InputError, listing
from jaxinfluence.typing import ScalarFunction


def _call_prior(log_prior: ScalarFunction, theta: Layout, x: Any, inputs: Inputs) -> jax.Array:
    return require_scalar(log_prior(theta.unflatten(x)), "log_prior", "Sum over the parameters.")


def parameters(theta0: Any, bounds: Any, method: Any) -> tuple[Layout, Bounds, Floats]:
    """θ's layout, its bounds and the flat start, after checking them and `method`."""
    layout = Layout(theta0, "theta")
    if not layout.size:
        raise InputError("theta0 holds no parameters.")
    check_method(method, layout.size)
    box = Bounds.parse(bounds, layout)
    return layout, box, box.admit(layout.values, layout.names)


def trace_likelihood(
    function: Callable[..., Any],
    role: str,
    size: int,
    dataset: Dataset,
    own: Mapping[str, jax.ShapeDtypeStruct],
    *,
    per_row: bool,
    stream: bool = False,
) -> tuple[Dataset, Program]:
    """Trace and check the user's function of `size` parameters, and take a copy of their data.

    `own` are its inputs besides the data's columns, such as ω. With `stream`, large memory maps
    are not copied.
    """
    dataset, program = _trace_on(
        dataset, lambda typed: trace(function, size, {**own, **typed.specs(per_row)})
    )
    if not program.code.uses_x:
        raise InputError(f"{role} ignores theta, so there is nothing to fit.")
    warn_of_single_precision(program, role)
    if per_row:
        warn_without_own_term(program, count_cases(dataset), own)
    return captured(dataset, program.code.reads, stream=stream), program


def _trace_on(dataset: Dataset, attempt: Callable[[Dataset], Program]) -> tuple[Dataset, Program]:
    """Trace with as many columns as possible as floats, which do not wrap around as integers do.

    If tracing with all floats fails, it starts from the integer and boolean columns in their own
    types, and greedily turns each into floats if the trace still succeeds. Those left are used as
    indices or masks, and become the dataset's `whole_numbers`.
    """
    exact = [key for key, array in dataset.numbers.items() if array.dtype.kind != "f"]

    def tried(whole_numbers: Collection[str]) -> Program | InputError:
        try:
            return attempt(replace(dataset, whole_numbers=whole_numbers))
        except InputError as error:
            return error

    if isinstance(outcome := tried(()), Program):
        return dataset, outcome
    if isinstance(program := tried(exact) if exact else outcome, InputError):
        raise _explained(dataset, program) from program.__cause__
    needed = [key for key in exact if key in program.code.reads]
    for key in list(needed):
        if isinstance(tried([other for other in needed if other != key]), Program):
            needed.remove(key)
    typed = replace(dataset, whole_numbers=tuple(needed))
    return typed, attempt(typed)


def indexed(dataset: Dataset, given: Any, labels: pd.Index) -> Dataset:
    """Data with no index take it from labels that the user gave."""
    if dataset.index is not None or given is None:
        return dataset
    index = as_labels(given.index) if isinstance(given, pd.Series) else labels
    return replace(dataset, rows=Rows(index))


def _explained(dataset: Dataset, error: InputError) -> InputError:
    """A clearer error if the user's function raised a `KeyError`; otherwise the same one."""
    cause = error.__cause__
    if not isinstance(cause, KeyError) or not cause.args:
        return error
    key = str(cause.args[0])
    if key in dataset.others:
        return InputError(why_not_numbers(dataset.others[key], f"Column {key!r}"))
    if unsplit := why_unsplit(key, dataset.columns):
        return InputError(unsplit)
    return InputError(
        f"{error} It is not a key of theta0, nor one of the columns {listing(dataset.numbers, 12)}."
    )


def count_cases(dataset: Dataset) -> int:
    """The number of rows, which every numeric column must share."""
    shapes = {key: array.shape for key, array in dataset.numbers.items()}
    if not shapes:
        for key, column in dataset.others.items():
            raise InputError(why_not_numbers(column, f"Column {key!r}"))
        raise InputError("data must be a DataFrame or a dict of arrays with one row a case.")
    if len({shape[:1] for shape in shapes.values()}) > 1 or () in shapes.values():
        raise InputError(
            "Every column needs one row a case, so their lengths must agree, but the shapes are "
            f"{listing([f'{key} {shape}' for key, shape in shapes.items()])}. Let logpdf capture "
            "anything that all cases share."
        )
    n = next(iter(shapes.values()))[0]
    if n == 0:
        raise InputError("The data have no rows.")
    return n


def _case_labels(labels: Any, dataset: Dataset, default: pd.Index) -> pd.Index:
    if labels is None:
        return default if dataset.index is None else dataset.index
    if isinstance(labels, str):
        return as_labels(dataset.per_case(labels, "labels", default))
    index = as_labels(labels)
    if len(index) != (n := len(default)):
        raise InputError(f"labels has {len(index):,} entries, but there are {n:,} cases.")
    return index


def label_cases(
    dataset: Dataset, labels: Any, default: pd.Index, read: Collection[str]
) -> tuple[Dataset, pd.Index]:
    """The indexed data and the cases' labels. A case that lacks a value in `read` is refused."""
    index = _case_labels(labels, dataset, default)
    dataset = indexed(dataset, labels, index)
    for name in read:
        refuse_cases(
            dataset.rows_with_missing(name),
            index,
            f"Column {name!r} has missing values (NaN)",
            "Drop those cases, or fill the gaps and mask them with another column.",
        )
    return dataset, index


def case_weights_of(
    weights: Any, dataset: Dataset, labels: pd.Index, may_all_be_zero: bool = False
) -> Floats:
    """A checked private copy of `weights=`, (n,), or ones by default."""
    if weights is None:
        return unit_weights(len(labels))
    column = dataset.per_case(weights, "weights", labels)
    values = as_floats(column, "weights")
    check_weights(values, labels, may_all_be_zero=may_all_be_zero)
    return snapshot(values)


def traced_prior(log_prior: ScalarFunction | None, layout: Layout) -> Program | None:
    if log_prior is None:
        return None
    function = functools.partial(_call_prior, UserFunction(log_prior, "log_prior"), layout)
    prior = trace(function, layout.size, {})
    warn_of_single_precision(prior, "log_prior")
    return prior
