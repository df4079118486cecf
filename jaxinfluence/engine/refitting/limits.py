"""The most work that deletions may take, so that a call is refused at once and not after hours.

Work is in the units of `max_work`: one row, in one batched refit of up to 20 parameters.
"""

from typing import NamedTuple

from jaxinfluence.engine.fitting import Solution
from jaxinfluence.errors import InputError

MAX_WORK = 5e10  # the default; some minutes
MOST_ESTIMATES = 2**25  # deletions × parameters; a quarter of a gigabyte
# These three were timed on logistic and Poisson regressions.
_USUAL_SIZE = 20  # parameters; with more, a pass over the data costs in proportion
_SEARCHED_ROW = 200  # for a row of a refit that takes the full search
_USUAL_ROW = 100  # elements × tangents, up to which such a row costs no more


class Cost(NamedTuple):
    """Of a Newton step for each of some sets: operations on p × p matrices, and estimates that are
    held in their place."""

    operations: float
    estimates: int


def searched_row_work(solution: Solution, elements: int = 1) -> float:
    """For each row of a refit by the full search, if evaluating a row keeps so many elements."""
    width = solution.linearisation.width
    return _SEARCHED_ROW * max(1.0, max(elements, width) * (width + 1) / _USUAL_ROW)


def refit_work(solution: Solution, cases: int) -> float:
    """For one refit by passes over the data. Chord steps need a p × p matrix for each refit."""
    size = len(solution.x)
    if solution.has_metric and not solution.affords():
        return cases * searched_row_work(solution)
    return (cases + size**2 / 10) * max(1.0, size / _USUAL_SIZE)


def require_room(solution: Solution, count: int) -> None:
    """Refuse more estimates than can be held, where the fit has more parameters than its width."""
    if not solution.affords() and count * (size := len(solution.x)) > MOST_ESTIMATES:
        raise InputError(
            f"{count:,} refits of {size:,} parameters pass the limit of {MOST_ESTIMATES:,} "
            "estimates. Exact ji.deletion of single cases or of groups has no such limit, if `of` "
            "is left out or names no level. Take candidates from it, and pass them as sets=..."
        )
