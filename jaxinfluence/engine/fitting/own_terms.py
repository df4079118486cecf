"""Tests that `logpdf` is the log-density of its own case, and not of all the data.

Otherwise the likelihood is counted once for each case. The estimate may well be right, but the
standard errors are too small by √n, and no case has any influence.
"""

from collections.abc import Collection

import numpy as np

from jaxinfluence.engine.arrays import norm, random_stream
from jaxinfluence.engine.fitting.certificate import Vicinity
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.tracing import Program, dependence
from jaxinfluence.errors import warn

# The spread of the cases' scores, relative to their mean, below which they are all the same. A
# tenth of a standard error from the estimate it is otherwise above 1, so this only allows rounding.
_EQUAL_SCORES = 1e-8
_LEAST_FOR_A_TOTAL = 6  # cases; with fewer, an axis may well have their number by chance

_CURE = (
    "So the same likelihood is counted once for each case, the standard errors are too small, and "
    'the influence of a case has no meaning. Take all of its data from the case, as in case["y"], '
    "and return that case's log-density alone. For a whole log-likelihood, use ji.fit."
)
_SAME = "logpdf is the same function of theta for every case, whatever the case's data."


def _flaw(program: Program, n: int, latent: Collection[str] = ()) -> str | None:
    found = dependence(program, n if n >= _LEAST_FOR_A_TOTAL else -1, latent)
    if found.own or n == 1:
        return None
    if found.total:
        return f"For each case, logpdf sums over a captured array of all {n:,} cases."
    return _SAME


def warn_without_own_term(program: Program, n: int, latent: Collection[str]) -> None:
    """Warn if the form of the program shows that a case has no term of its own."""
    if flaw := _flaw(program, n, latent):
        warn(f"{flaw} {_CURE}")


def warn_of_equal_scores(solution: Solution) -> None:
    """Warn if cases with different data have the same score, where the form did not show it.

    Moving weight between the cases at random then leaves the gradient as it is. That takes three
    gradients on at most one block of rows, by the fit's own kernel.
    """
    around = Vicinity.of(solution)
    likelihood, rng = around.likelihood, random_stream(0)
    columns, program = likelihood.store.columns, likelihood.terms.program
    weights = columns[WEIGHT]
    if not weights.any() or _flaw(program, solution.likelihood.store.n):
        return
    direction, moved = around.direction(rng), weights * rng.uniform(0.5, 1.5, len(weights))

    @np.errstate(all="ignore")
    def are_equal(distance: float) -> bool:
        x = solution.bounds.move(solution.x, distance * direction)
        given = likelihood.gradient(x)[1]
        # Differences leave out the prior.
        spread, mean = (
            around.whitened(likelihood.replace({WEIGHT: other}).gradient(x)[1] - given)
            for other in (moved * weights.sum() / moved.sum(), 2 * weights)
        )
        return norm(spread) < _EQUAL_SCORES * norm(mean) / len(weights) ** 0.5

    # A bounded score, as of a Huber loss, is the same for all cases once x is far from them all.
    if are_equal(0.1) and are_equal(1e-4):
        present = (columns[name][weights > 0] for name in program.code.reads)
        if any(np.any(column != column[0]) for column in present):
            warn(f"{_SAME} {_CURE}")
