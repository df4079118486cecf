"""Writes a design's columns in JAX, as products of factors that move with the raw columns."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats, pad_rows
from jaxinfluence.engine.likelihood import padded_rows
from jaxinfluence.engine.tracing import Program, UserFunction, kernel, specs_of, trace
from jaxinfluence.errors import InputError, listing
from jaxinfluence.models.formula.coding import materialise
from jaxinfluence.models.formula.design import Design
from jaxinfluence.models.formula.evaluation import EvaluatedFactor
from jaxinfluence.models.formula.expression import Expression, Traceable
from jaxinfluence.models.formula.variables import is_levels


@kernel
def _values_and_slopes(
    program: Program, columns: dict[str, jax.Array], moved: dict[str, jax.Array]
) -> Any:
    def values(changed: dict[str, jax.Array]) -> jax.Array:
        return jax.vmap(lambda row: program(jnp.zeros(0), row))(columns | changed)

    outputs = [
        jax.jvp(values, ({name: column},), ({name: jnp.ones_like(column)},))
        for name, column in moved.items()
    ]
    return outputs[0][0], sum(jnp.abs(slope) for _, slope in outputs)


def traced_factor(
    expression: Expression, design: Design, moved: Collection[str]
) -> tuple[Traceable, Floats]:
    """The factor in JAX and its values, once they prove to be the formula's own."""
    frame, moved = design.frame, [name for name in expression.variables if name in moved]
    refusal = f"The term {expression.text} cannot be differentiated in {listing(moved)}"
    cure = "Use arithmetic, np functions, poly, center, scale or boxcox, or another scheme."
    raw = {
        name: frame.data.column(name) for name in expression.variables if name in frame.data.numbers
    }
    # A plain matrix has only bare columns.
    factor = design.evaluated.get(expression) or EvaluatedFactor(raw[expression.variables[0]])
    if is_levels(factor.values):
        raise InputError(f"{refusal}: it is categorical. {cure}")
    if expression.is_column:
        return Traceable(expression, {}, design.context), raw[moved[0]][:, None]
    try:
        fitted_to = {name: pd.Series(column) for name, column in factor.inputs.items()}
        function = Traceable(expression, fitted_to, design.context)
        program = trace(
            lambda _, row: UserFunction(function, "it")(row), 0, specs_of(raw, per_row=True)
        )
        n = len(raw[moved[0]])
        padded = {name: pad_rows(column, padded_rows(n)) for name, column in raw.items()}
        both = _values_and_slopes(program, padded, {name: padded[name] for name in moved})
        values, slopes = (part[:n] for part in both)
        expected = np.asarray(factor.values, float).reshape(values.shape)
    except (InputError, ValueError, TypeError) as error:
        raise InputError(f"{refusal}: JAX cannot evaluate it. {cure}") from error
    rows = slice(None) if frame.counted is None else frame.counted
    if not np.all(np.abs(values[rows] - expected[rows]) <= 1e-8 * np.abs(expected[rows]).max(0)):
        raise InputError(f"{refusal}: one row's value depends on the other rows. {cure}")
    if not slopes.any():
        raise InputError(f"{refusal}: it is a step function. {cure}")
    return function, values


def _with_factors(design: Design, replaced: Mapping[str, Floats]) -> Floats:
    """The design matrix, had some factors these values."""
    if design.formula is None:
        return np.column_stack(
            [
                replaced.get(factors[0].text, column) if factors else column
                for factors, column in zip(design.factors, design.matrix.T, strict=True)
            ]
        )
    factors = {
        e: EvaluatedFactor(replaced[e.text]) if e.text in replaced else factor
        for e, factor in design.evaluated.items()
    }
    matrix = np.asarray(materialise(design.formula, factors, len(design.matrix)), float)
    return matrix if design.order is None else matrix[:, design.order]


def entanglement(names: Collection[str]) -> str:
    """Why these variables of a plain matrix cannot move."""
    return (
        f"Other columns of this design are built from {listing(names)}, in ways that could "
        "not be recovered. Fit the formula with ji.models to move it."
    )


class Motion(NamedTuple):
    """Each column is its `static` part times one entry of each of its moving factors.

    Attributes:
        factors: The moving factors by their text, in JAX and as values.
        columns: For each moving column of the matrix, which entry of each moving factor it holds.
    """

    factors: dict[str, tuple[Traceable, Floats]]
    columns: dict[int, dict[str, int]]
    static: Floats


def motion(design: Design, names: Collection[str]) -> Motion:
    """How the matrix moves with these raw columns, apart from under an estimated power."""
    live = {
        e.text: e
        for factors in dict.fromkeys(design.factors)
        for e in factors
        if any(name in names for name in e.variables) and e.text not in design.powers
    }
    traced = {text: traced_factor(expression, design, names) for text, expression in live.items()}
    ones: dict[str, Floats] = {text: np.ones(values.shape) for text, (_, values) in traced.items()}
    static = _with_factors(design, ones) if live else design.matrix
    columns = {
        j: {e.text: 0 for e in design.factors[named] if e.text in live}
        for j, named in enumerate(design.in_matrix.tolist())
    }
    columns = {j: entries for j, entries in columns.items() if entries}
    for text in (text for text in live if ones[text].shape[1] > 1):
        # Number the factor's columns, to read off which of them each design column holds.
        numbered = _with_factors(design, ones | {text: np.cumsum(ones[text], axis=1)})
        for j in (j for j in columns if text in columns[j]):
            number = numbered[:, j] @ static[:, j] / (static[:, j] @ static[:, j])
            columns[j][text] = round(float(number)) - 1
    return Motion(traced, columns, static)
