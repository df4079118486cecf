"""A regression's response and design matrix, and what each column is built from."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.inputs import refuse_cases
from jaxinfluence.models.formula.evaluation import EvaluatedFactor
from jaxinfluence.models.formula.expression import Context, Expression
from jaxinfluence.models.formula.frame import Frame
from jaxinfluence.models.formula.large_factor import Coded


@dataclass(frozen=True)
class Power:
    """A variable under `boxcox`. `lam` is None where the power is estimated."""

    inner: Expression
    values: Floats
    lam: float | None = None


@dataclass(frozen=True)
class Design:
    """Columns in the user's order, with each estimated `boxcox(v)` factor set to 1.

    Attributes:
        factors: For each column, the factors whose product it is.
        powers: The covariates with an estimated power, by their factor's text.
        terms: The names of each term's columns.
        evaluated: Each factor's values, and the response's.
        response_levels: The response's values for 0 and 1, if it is not numbers.
        formula: The formulaic terms behind the columns; None for a plain matrix.
        written: The formula as the user wrote it, if as text.
        order: Where each column stands in the matrix that those terms give.
        entangled: Variables of a plain matrix that other columns may be built from.
        coded: A large factor whose columns are in `names` and `factors`, but not in `matrix`.
    """

    frame: Frame
    response: Floats
    response_expression: Expression
    matrix: Floats
    names: list[str]
    factors: list[tuple[Expression, ...]]
    response_power: Power | None = None
    powers: dict[str, Power] = field(default_factory=dict)
    terms: dict[str, list[str]] = field(default_factory=dict)
    context: Context = field(default_factory=Context)
    evaluated: dict[Expression, EvaluatedFactor] = field(default_factory=dict)
    response_levels: tuple[Any, Any] | None = None
    formula: Any = None
    order: Sequence[int] | None = None
    entangled: Collection[str] = ()
    written: str = ""
    coded: Coded | None = None

    @property
    def in_matrix(self) -> Ints:
        """Which of the named columns the matrix holds."""
        start, stop = (self.coded.start, self.coded.stop) if self.coded else (0, 0)
        return np.r_[:start, stop : len(self.names)]


def stand_in(values: Floats, bad: Bools, counted: Bools | None) -> Floats:
    """A weightless case is no part of the fit, so a counted case's value can replace a bad one."""
    if counted is None or not np.any(bad & ~counted):
        return values
    return np.where(bad & ~counted, values[np.argmax(counted)], values)


def refuse_undefined(bad: Bools, name: str, labels: pd.Index) -> None:
    cure = "Drop those rows, or change the term."
    refuse_cases(bad, labels, f"{name} is infinite or undefined", cure)
