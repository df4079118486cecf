"""The schemes that a formula may have been derived for, in place of the one that was named."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxinfluence import schemes
from jaxinfluence.engine.fitting import Solution, by_row
from jaxinfluence.engine.sensitivity import Perturbation, RowChange
from jaxinfluence.errors import InfluenceError

_MOST_COLUMNS = 12  # each is compiled anew


class Other(NamedTuple):
    """The scheme `base`, with each entry of ω in units of `scale`, at no further cost."""

    name: str
    base: schemes.Scheme
    scale: Any = 1.0


CASE_WEIGHTS = Other("case weights", schemes.case_weights())


def _of_the_response(solution: Solution) -> Iterator[Other]:
    response, base = solution.model.response, schemes.response(1.0)
    if response.name is not None:
        yield Other("schemes.response(scale=1)", base)
        values = solution.likelihood.store.columns[response.name]
        yield Other('schemes.response(scale="sd")', base, np.std(values, ddof=1))
        with contextlib.suppress(InfluenceError):
            yield Other("schemes.response()", base, response.sd(solution))


def _of_columns(solution: Solution, perturbation: Perturbation) -> Iterator[Other]:
    """Each column that the likelihood reads, and those that the named scheme moves together."""
    model, change = solution.model, perturbation.change
    numbers = model.data.numbers
    own = change.edit.columns if isinstance(change, RowChange) else ()
    choices = dict.fromkeys([tuple(own), *((name,) for name in model.reads(solution.likelihood))])
    fitting = [
        names
        for names in choices
        if all(name in numbers and np.ndim(numbers[name]) for name in names)
        and sum(np.size(numbers[name]) for name in names) == perturbation.size
    ]
    for names in fitting[:_MOST_COLUMNS]:
        values = np.column_stack([np.reshape(numbers[k], (len(numbers[k]), -1)) for k in names])
        quoted, base = ", ".join(f'"{name}"' for name in names), schemes.shift(names)
        quoted = f"[{quoted}]" if len(names) > 1 else quoted
        spreads = np.tile(np.std(values, axis=0, ddof=1), len(values))
        yield Other(f"schemes.shift({quoted})", base)
        yield Other(f'schemes.shift({quoted}, scale="sd")', base, spreads)
        yield Other(f"schemes.proportional({quoted})", base, values.ravel())


def other_schemes(solution: Solution, perturbation: Perturbation) -> Iterator[Other]:
    """Those whose ω is as long as the named scheme's. Some may not apply to this fit."""
    rows = by_row(solution)
    if len(solution.labels) == perturbation.size:
        yield CASE_WEIGHTS
    if len(rows.labels) == perturbation.size:
        yield Other("schemes.variance()", schemes.variance())
        if solution.model.series is not None:
            for make in (schemes.additive_outliers, schemes.innovational_outliers):
                yield Other(f"schemes.{make.__name__}()", make())
            yield Other("schemes.level_shifts()", schemes.level_shifts())
        yield from _of_the_response(rows)
    yield from _of_columns(rows, perturbation)
