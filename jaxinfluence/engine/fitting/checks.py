"""Checks that a fitted likelihood is the one that its author meant."""

import numpy as np

from jaxinfluence.engine.arrays import EPS, Bools, Floats
from jaxinfluence.engine.fitting.problem import Problem
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.inputs import refuse_cases
from jaxinfluence.engine.likelihood import WEIGHT, Block, Likelihood
from jaxinfluence.engine.tolerances import UNCHANGED_LIKELIHOOD
from jaxinfluence.engine.tracing import (
    CLAMPED,
    DROPPED,
    DROPPED_CURE,
    MISSING_CODE_CURE,
    Fault,
    clamping_cure,
    matters,
    missing_codes,
    require_in_range,
    warn_of_unchecked_codes,
)
from jaxinfluence.errors import InputError, listing, warn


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


def refuse_missing_codes(problem: Problem, x: Floats) -> None:
    """Refuse pandas' code for a missing level as an index, and warn of codes that JAX drops."""
    likelihood = problem.likelihood
    program, store = likelihood.terms.program, likelihood.store
    for code in missing_codes(program, store.columns):
        _refuse(problem, _affected(likelihood, x, code), code.message, MISSING_CODE_CURE)
    if DROPPED.possible(program) and (dropped := _affected(likelihood, x, DROPPED)).any():
        cases = f" (cases: {listing(problem.labels[dropped])})" if likelihood.terms.by_row else ""
        warn(f"A write is out of range{cases}. {DROPPED_CURE}")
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
