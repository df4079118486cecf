"""Checks that a fitted likelihood is the one that its author meant."""

from dataclasses import replace

import jax
import numpy as np

from jaxinfluence.engine.arrays import EPS, Bools, Floats, Inputs
from jaxinfluence.engine.fitting.problem import Problem
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.inputs import refuse_cases
from jaxinfluence.engine.likelihood import WEIGHT, Block, Likelihood, Terms
from jaxinfluence.engine.tolerances import UNCHANGED_LIKELIHOOD
from jaxinfluence.engine.tracing import (
    CLAMPED,
    DROPPED,
    DROPPED_CURE,
    ZERO_ROW_CURE,
    Fault,
    ZeroRow,
    clamping_cure,
    kernel,
    matters,
    missing_codes,
    require_in_range,
    warn_of_unchecked_codes,
)
from jaxinfluence.errors import InputError, listing, warn

# The score statistic, in standard errors, below which a level's own score equation holds. It is
# then zero but for truncation, and otherwise standard normal at the least.
_SOLVED_SCORE = 1e-2


def _affected(likelihood: Likelihood, x: Floats, fault: Fault) -> Bools:
    """Which cases of positive weight the indexing fault affects at x, (n,).

    A likelihood that is not a known sum of cases gets one answer, (1,).
    """
    program, store = likelihood.terms.program, likelihood.store

    def in_block(block: Block) -> Bools:
        found = matters(program, x, block.inputs, rows=store.rows or 0, fault=fault)
        return found[: block.stop - block.start] if store.rows else found[None]

    affected = np.concatenate(store.map(in_block))
    return affected & (store.columns[WEIGHT] > 0) if store.rows else affected


def _refuse(problem: Problem, bad: Bools, what: str, cure: str) -> None:
    if problem.likelihood.terms.by_row:
        refuse_cases(bad, problem.labels, what, cure)
    elif bad.any():
        raise InputError(f"{what}. {cure}")


def require_likelihood_in_range(problem: Problem, x: Floats, hint: str = "") -> None:
    """Refuse a likelihood or prior that reads an array out of range at x, which JAX allows."""
    likelihood = problem.likelihood
    if likelihood.prior is not None:
        require_in_range(likelihood.prior.program, x, {}, "log_prior")
    if CLAMPED.possible(likelihood.terms.program):
        cure = clamping_cure(problem.model.data.whole_numbers) + hint
        _refuse(problem, _affected(likelihood, x, CLAMPED), "An index is out of range", cure)


def _warn(problem: Problem, bad: Bools, what: str, cure: str) -> None:
    if bad.any():
        by_row = problem.likelihood.terms.by_row
        warn(f"{what}{f' (cases: {listing(problem.labels[bad])})' if by_row else ''}. {cure}")


@kernel
def _with_zero_rows_moved(terms: Terms, inputs: Inputs, x: jax.Array) -> jax.Array:
    """A block's share of L, with one_hot's rows of zeros moved by −1, 0 and 1 small steps."""
    moved = (replace(terms, program=ZeroRow().program(terms.program, v)) for v in (-1, 0, 1))
    return terms.unless_weightless(jax.numpy.stack([one(x, inputs) for one in moved]), inputs)


def _is_reference_level(likelihood: Likelihood, x: Floats) -> bool:
    """Whether the code k in one_hot(code, k) is a reference level, which an intercept fits.

    It is if an effect of its own would add nothing: Rao's score statistic for that effect, here by
    central differences, is then zero. With several processes it is not tried.
    """
    store = likelihood.store
    if store.placement.shared or _affected(likelihood, x, ZeroRow(beside_k=True)).any():
        return False
    parts = store.map(lambda block: _with_zero_rows_moved(likelihood.terms, block.inputs, x))
    below, at, above = np.sum(parts, axis=0)
    return bool(abs(above - below) / 2 <= _SOLVED_SCORE * abs(above - 2 * at + below) ** 0.5)


def refuse_missing_codes(problem: Problem, x: Floats) -> None:
    """Refuse pandas' code for a missing level as an index, and warn of other doubtful codes."""
    likelihood = problem.likelihood
    program, store = likelihood.terms.program, likelihood.store
    missing = np.zeros(1, bool)
    for code in missing_codes(program, store.columns):
        bad = _affected(likelihood, x, code)
        (_refuse if code.certain else _warn)(problem, bad, code.message, code.cure)
        missing = missing | bad
    if DROPPED.possible(program):
        dropped = _affected(likelihood, x, DROPPED) & ~missing
        _warn(problem, dropped, "A write is out of range", DROPPED_CURE)
    if ZeroRow().possible(program):
        zero = _affected(likelihood, x, ZeroRow()) & ~missing
        if zero.any() and not _is_reference_level(likelihood, x):
            _warn(problem, zero, "A code is outside the width of one_hot", ZERO_ROW_CURE)
    warn_of_unchecked_codes(program, store.columns, "The likelihood")


def require_same_function(solution: Solution) -> None:
    """An opaque step cannot be frozen, so test whether L(θ̂) is still what the fit found."""
    if not (steps := solution.likelihood.opaque):
        return
    now, then = solution.likelihood.value_afresh(solution.x), solution.maximum.value
    rounding = 1e3 * EPS * abs(then)  # the sum may be taken in another order
    if not abs(now - then) <= UNCHANGED_LIKELIHOOD * solution.maximum.unit**2 + rounding:
        raise InputError(
            f"The log-likelihood at the estimate was {then:.10g}, and is now {now:.10g}. The fit "
            f"has no copy of what is read inside {listing(sorted(steps))}, and that has changed. "
            "Fit again, or pass those values as `data`."
        )
