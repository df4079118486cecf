"""Turns factors into columns of numbers: dummies for levels, and 0 and 1 for a response's two."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.inputs import as_numbers, warn_of_twins
from jaxinfluence.errors import InputError, listing
from jaxinfluence.models.formula.design import refuse_undefined
from jaxinfluence.models.formula.evaluation import EvaluatedFactor
from jaxinfluence.models.formula.expression import Expression
from jaxinfluence.models.formula.parsing import expression_of, expressions_of, first_line
from jaxinfluence.models.formula.variables import is_levels, is_text

Factors = Mapping[Expression, EvaluatedFactor]


def with_levels(
    factor: EvaluatedFactor, name: str, labels: pd.Index, counted: Bools | None
) -> EvaluatedFactor:
    """Text as categories, without the levels that no counted case has.

    A weightless case of such a level joins the first level, as in R's fitted values.
    """
    declared = factor.metadata is not None and factor.metadata.kind.value == "categorical"
    if not (declared or is_levels(factor.values) or is_text(factor.values)):
        return factor
    try:
        values = factor.values.astype("category").cat.remove_unused_categories()
    except (TypeError, NotImplementedError) as error:
        raise InputError(f"{name} holds lists or records, which cannot be levels.") from error
    if counted is not None:
        present = values[counted].cat.remove_unused_categories().cat.categories
        values = values.cat.set_categories(present)
        if len(present):
            values = values.mask(values.isna() & ~counted, present[0])
    refuse_undefined(values.isna().to_numpy(), name, labels)
    warn_of_twins(values.cat.categories, name)
    return replace(factor, values=values)


def refuse_levels_as_response(values: Any, name: str) -> None:
    """For a model in which 0 and 1 for two levels would mean nothing, as for survival times."""
    if (is_levels(values) or is_text(values)) and as_numbers(values) is None:
        raise InputError(
            f"The response {name} holds labels such as {values.dropna().iloc[0]!r}, not numbers, "
            "and this model needs numbers. If they were read as text, convert them with "
            'pd.to_numeric. For a response with two levels, use a model with family="binomial".'
        )


def two_levels(
    values: Any, name: str, binary: bool, counted: Bools | None
) -> tuple[Any, Any] | None:
    """A response's levels for 0 and 1, in R's order; None if it is numbers.

    Categories that are numbers are levels only if the model is `binary`.
    """
    if values.ndim == 1 and values.dtype.kind == "b":
        return False, True
    numeric = as_numbers(values) is not None
    if not (is_levels(values) or is_text(values)) or (numeric and not binary):
        return None
    seen = (values if counted is None else values[counted]).dropna()
    if is_levels(values):
        levels = values.cat.categories.tolist()
        if len(levels) > 2:
            levels = seen.cat.remove_unused_categories().cat.categories.tolist()
    elif pd.api.types.infer_dtype(seen) == "string":
        levels = sorted(seen.unique(), key=lambda level: (level.casefold(), level.swapcase()))
    else:
        return None
    if len(levels) == 2:
        warn_of_twins(levels, name)
        return levels[0], levels[1]
    if numeric:
        return None
    raise InputError(
        f"A response must be numbers or have two levels, but {name} holds "
        f"{type(levels[0]).__name__} values with {len(levels):,}: "
        f"{listing(list(map(repr, levels)))}. Merge them, or model one, as in "
        f"I({name} == {levels[-1]!r})."
    )


def materialise(terms: list[Any], factors: Factors, n: int) -> Any:
    """formulaic's matrix for these terms, in this order. It codes them, and evaluates nothing."""
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError
    from formulaic.parser import types

    scope = {}

    def looked_up(factor: Any) -> Any:
        if (expression := expression_of(factor)) is None:
            return factor
        scope[factor.expr] = factors[expression].for_formulaic()
        return types.Factor(factor.expr, eval_method="lookup")

    known = [types.Term(map(looked_up, term.factors)) for term in terms]
    try:
        with np.errstate(all="ignore"):
            return SimpleFormula(known, _ordering="none").get_model_matrix(
                pd.DataFrame(index=range(n)), context=scope, output="numpy", na_action="ignore"
            )
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"The formula cannot be evaluated: {first_line(error)}") from error


def unnested_booleans(terms: list[Any], factors: Factors) -> dict[Expression, EvaluatedFactor]:
    """As two levels, the booleans of any term that the formula does not also have without them.

    Elsewhere a column of 0 and 1 gives the same model.
    """
    sets = {frozenset(expressions_of(term)) for term in terms}
    return {
        e: replace(factors[e], values=factors[e].values.astype("category"))
        for held in sets
        for e in held
        if factors[e].is_boolean and held - {e} not in sets
    }


def rank(matrix: Floats) -> int:
    matrix = np.nan_to_num(np.asarray(matrix, float), posinf=0.0, neginf=0.0)
    sizes = np.max(np.abs(matrix), axis=0)
    return int(np.linalg.matrix_rank(matrix / np.where(sizes > 0, sizes, 1.0)))
