"""Chooses the optimiser for a problem, and turns its maximum into a `Fit`."""

import contextlib
import functools
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting.certificate import require_true_derivatives
from jaxinfluence.engine.fitting.first_order import require_usable, run_optax
from jaxinfluence.engine.fitting.fixed import fixed_set, fixed_values, start_at
from jaxinfluence.engine.fitting.levels import find_levels
from jaxinfluence.engine.fitting.problem import Problem
from jaxinfluence.engine.fitting.result import Fit
from jaxinfluence.engine.fitting.solution import MATRIX_FREE_ABOVE, Solution
from jaxinfluence.engine.fitting.steadiness import warn_of_unsteady_information
from jaxinfluence.engine.inputs import one_of, refuse_cases, whole_number
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.optimise import (
    DENSE_LIMIT,
    ITERATIONS,
    Bounds,
    Failure,
    Maximum,
    Names,
    Objective,
    Rival,
    UnusableStart,
    ascend,
    highest,
    lbfgs,
    maximise,
    newton_cg,
)
from jaxinfluence.engine.tolerances import TRUSTED_INFORMATION_ERROR
from jaxinfluence.errors import InputError, advise, listing, warn

METHODS = ("auto", "newton", "lbfgs", "newton-cg")
_DENSE_FALLBACK = 5_000  # the most parameters for which "auto" follows Newton-CG by dense Newton
# These failures belong to the likelihood, so a search without profiling would meet them too.
_CONCLUSIVE_CAUSES = ("boundary", "runaway", "singular")
_BAD_START = (
    "The log-likelihood is not finite at `start`, as when it gives some case an impossible mean. "
    "Give other values, or leave `start` out."
)


@dataclass(frozen=True)
class FitOptions:
    """The arguments that every fitting call shares, and a ready-made model's `start=`."""

    max_iterations: int | None = None
    fixed: Any = None
    boundary: str = "error"
    method: Any = "newton"
    start: Any = None

    def __post_init__(self) -> None:
        one_of(self.boundary, ["error", "hold"], "boundary")
        if self.max_iterations is not None:
            whole_number(self.max_iterations, "max_iterations", 1)


def check_method(method: Any, size: int) -> None:
    """Refuse an unknown method, or dense Newton for more parameters than it can hold."""
    if hasattr(method, "init") and hasattr(method, "update"):
        require_usable(method)
    else:
        one_of(method, METHODS, "method (unless an optax transformation)")
    if method == "newton" and size > DENSE_LIMIT:
        raise InputError(
            f'method="newton" builds p × p matrices, and {size:,} parameters pass its limit of '
            f'{DENSE_LIMIT:,}. Use method="auto", which is matrix-free at this size.'
        )


def _refuse_start(problem: Problem) -> InputError:
    """The error for a start at which L or a derivative is not finite, with the likely cause."""
    likelihood, fixed = problem.likelihood, problem.region.fixed
    start = fixed.lift(problem.start[fixed.free])
    cure = advise(
        start="start where the likelihood is finite",
        bounds="declare `bounds` for variances and the like",
    )
    value, gradient = likelihood.gradient(start)
    if np.isfinite(value):
        bad = [problem.layout.names[i] for i in np.flatnonzero(~np.isfinite(gradient))]
        return InputError(
            f"The log-likelihood is finite at the start, but its derivatives are not"
            f"{f' in {listing(bad)}' if bad else ''}. jnp.where does not shield a derivative from "
            "a NaN or infinity in its unused branch: make that branch's input safe first."
        )
    if likelihood.terms.by_row:
        bad_cases = ~np.isfinite(likelihood.case_values(start))
        bad_cases &= likelihood.store.columns[WEIGHT] > 0
        refuse_cases(
            bad_cases,
            problem.labels,
            "At the start, the log-density is not finite",
            f"Check those cases for impossible values. {cure}".strip(),
        )
    data = problem.model.data
    incomplete = [k for k, v in data.numbers.items() if v.ndim and data.rows_with_missing(k).any()]
    hint = f" There are missing values in {listing(incomplete)}." if incomplete else ""
    return InputError(
        f"The log-likelihood is not finite at the start: it is {value}.{hint} Check the data for "
        f"missing or impossible values. {cure}".strip()
    )


def _by_method(
    search: FitOptions,
    problem: Problem,
    objective: Objective,
    bounds: Bounds,
    start: Floats,
    names: Names,
) -> Maximum | Failure:
    """Maximise over the free coordinates by the method that the user chose.

    An optax optimiser or L-BFGS only improves the start, and trust-region Newton then finishes and
    certifies the maximum. Newton-CG, which needs only Hessian-vector products, takes Newton's place
    on request or above `MATRIX_FREE_ABOVE` parameters. If it reaches its cap on iterations, "auto"
    falls back to dense Newton where that is affordable.
    """
    method, iterations, x = search.method, search.max_iterations or ITERATIONS, start
    fixed = problem.region.fixed
    if not isinstance(method, str) and len(x) == len(fixed.free):
        x = run_optax(problem, fixed.lift(x), method, search.max_iterations)[fixed.free]
    if method == "newton-cg" or (method != "newton" and len(x) > MATRIX_FREE_ABOVE):
        outcome = newton_cg(objective, bounds, x, names, iterations)
        ill_conditioned = isinstance(outcome, Failure) and outcome.cause == "cap"
        if not ill_conditioned or method != "auto" or len(x) > _DENSE_FALLBACK:
            return outcome
    if method == "lbfgs" and np.isfinite(objective.gradient(x)[0]):
        x = lbfgs(objective, bounds, x, iterations)
    if x is not start:
        # If this fails, only a search from the user's own start can show what diverges.
        with contextlib.suppress(UnusableStart):
            if (maximum := ascend(objective, bounds, x, iterations, warm=True)[0]) is not None:
                return maximum
    return maximise(objective, bounds, start, names, iterations=iterations)


def _climb(problem: Problem, search: FitOptions, start: Floats, hold: bool) -> Maximum | Failure:
    by_method = functools.partial(_by_method, search, problem)
    return problem.region.maximise(by_method, problem.likelihood, start, hold)


def _highest(
    problem: Problem, search: FitOptions, first: Maximum | Failure
) -> tuple[Maximum | Failure, tuple[Rival, ...]]:
    """The best of `first`, the problem's `other_starts` and a scan of any covariance; with rivals.

    The searches hold any bound that they reach. Unless the user allows that, the first outcome
    stands against a maximum on a bound, though as a lesser one.
    """
    if (problem.cone is None and not problem.other_starts) or problem.levels:
        return first, ()

    def climb(start: Floats) -> Maximum | Failure:
        try:
            return _climb(problem, replace(search, max_iterations=None), start, hold=True)
        except UnusableStart:
            return Failure("stalled", (), None, "The likelihood is not finite at this start.")

    starts = [*([] if search.start is None else [problem.start]), *problem.other_starts]
    held = (
        climb(problem.start) if isinstance(first, Failure) and first.cause == "boundary" else first
    )
    if isinstance(held, Failure) or held.information is None:
        return first, ()
    top, rivals = highest(problem.likelihood, problem.region, held, climb, starts)
    if search.boundary == "hold" or not problem.region.at_bound(top.x):
        # The scan has dealt with any lower maximum that a second path met.
        return replace(top, rival=top.rival if (top.rival or -np.inf) > top.value else None), rivals
    return first if isinstance(first, Failure) else replace(first, rival=top.value), ()


def _maximum(problem: Problem, search: FitOptions) -> Maximum | Failure:
    """The outcome within the problem's constraints, as the model reviews it.

    A failure at a bound gains advice on whether `boundary="hold"` would help.
    """
    hold = search.boundary == "hold"
    outcome = _climb(problem, search, start_at(problem, search.start), hold)
    outcome = problem.model.review(outcome)
    if isinstance(outcome, Maximum) or outcome.cause != "boundary":
        return outcome
    choice = advise(boundary='to keep it on the bound and fit the rest, pass boundary="hold"')
    if outcome.infinite:
        choice = "It cannot be held there, as the likelihood is not finite on that bound."
    return replace(
        outcome, advice=f"{outcome.advice} {choice if outcome.infinite or not hold else ''}"
    )


def warn_of_lost_digits(error: float) -> None:
    """Warn if the information's estimated relative error is too large to trust."""
    if error > TRUSTED_INFORMATION_ERROR:
        warn(
            "The problem is identified but ill-conditioned: curvatures and standard errors may "
            f"have under 4 good digits (estimated relative error {error:.0e}). Centre and scale "
            "the covariates, or use orthogonal polynomials."
        )


def constrained(problem: Problem, search: FitOptions) -> Problem:
    """The problem with `fixed=` applied, and with coordinates that know its bounds."""
    values = fixed_values(search.fixed, problem.layout)
    coordinates = replace(problem.coordinates, bounds=problem.bounds)
    with np.errstate(all="ignore"):
        fixed = fixed_set(problem, values) if values else None
    return replace(problem, coordinates=coordinates, fixed=fixed)


def _by_levels(problem: Problem, search: FitOptions) -> tuple[Problem, Maximum | Failure]:
    """Maximise with any large factor profiled out, and return the problem that was solved.

    The factor is declared by the model or detected here. If the profiled search is inconclusive,
    the search is repeated without profiling. A declared factor in a problem too large for dense
    Newton has no such fallback.
    """
    plain = replace(problem, levels=None) if problem.levels else problem
    detect_levels = problem.levels is None and search.method in ("auto", "newton")
    if detect_levels and (levels := find_levels(problem)):
        problem = replace(problem, levels=levels)
    if problem.levels and not (detect_levels or len(problem.start) <= MATRIX_FREE_ABOVE):
        return problem, _maximum(problem, search)
    with contextlib.suppress(UnusableStart):
        outcome = _maximum(problem, search) if problem.levels else None
        if isinstance(outcome, Maximum) or (outcome and outcome.cause in _CONCLUSIVE_CAUSES):
            return problem, outcome
    return plain, _maximum(plain, search)


def solve(problem: Problem, search: FitOptions) -> Fit:
    """Maximise, check the derivatives by finite differences, and return the `Fit` or raise.

    The derivatives are checked after a failure too, since a wrong one may be its cause.
    """
    problem = constrained(problem, search)
    try:
        with np.errstate(all="ignore"):
            problem, maximum = _by_levels(problem, search)
            maximum, rivals = _highest(problem, search, maximum)
    except UnusableStart:
        raise (_refuse_start(problem) if search.start is None else InputError(_BAD_START)) from None
    require_true_derivatives(problem, maximum)
    if isinstance(maximum, Failure):
        raise problem.error(maximum)
    warn_of_lost_digits(maximum.error)
    if (rival := maximum.rival) is not None:
        other = (
            "ended at another local maximum"
            if rival < maximum.value
            else "rose to a bound or a plateau"
        )
        cure = advise(start="try other starts to see whether there is a higher one")
        warn(
            f"The likelihood has more than one summit: a second search from the same start {other}"
            f", at a log-likelihood of {rival:.6g}. This is the highest maximum found, at "
            f"{maximum.value:.6g}. {cure}".strip()
        )
    parts = {f.name: getattr(problem, f.name) for f in fields(problem)}
    solution = Solution(**parts, maximum=maximum, rivals=rivals)
    warn_of_unsteady_information(solution)
    return Fit(solution)
