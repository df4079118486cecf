"""The full search for one refit, which checks whatever the first fit checked."""

import contextlib
import functools
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import Likelihood
from jaxinfluence.engine.optimise import (
    Failure,
    Maximum,
    Objective,
    Region,
    UnusableStart,
    highest,
    maximise,
)
from jaxinfluence.engine.tolerances import RECHECKED_REFIT

Derivatives = Callable[[Bools, Floats], tuple[Floats, Floats]]
"""The values and gradients of the marked objectives, each at its own row of points."""


def search_from(
    objective: Objective, region: Region, starts: Iterable[Floats]
) -> Maximum | Failure:
    """The certified maximum from the first start that reaches one, or else the first failure."""
    first, search = None, functools.partial(maximise, warm=True)
    for start in starts:
        with contextlib.suppress(UnusableStart):
            if isinstance(outcome := region.maximise(search, objective, start, hold=True), Maximum):
                return outcome
            first = first or outcome
            if objective.expensive:
                break
    return first or Failure("stalled", (), None, "The perturbed likelihood is not finite.")


@np.errstate(all="ignore")
def completed(solution: Solution, likelihood: Likelihood, x: Floats) -> Solution | None:
    """The whole fit of a changed likelihood whose maximum x is known; None if that is singular."""
    if (found := solution.region.information_at(likelihood, x)) is None:
        return None
    maximum = replace(solution.maximum, x=x, value=found[0], information=found[1])
    return replace(solution, likelihood=likelihood, maximum=maximum)


def moved_far(solution: Solution, xs: Floats) -> Bools:
    """Which rows are too far from the estimate to inherit the checks that were made there."""
    far = np.linalg.norm(solution.metric.measure((xs - solution.x).T), axis=0) > RECHECKED_REFIT
    pinned = solution.region.pinned
    return np.asarray(far | np.any(pinned(xs) != pinned(solution.x), axis=1))


def in_doubt(
    solution: Solution, xs: Floats, tops: Floats, derivatives: Derivatives | None
) -> Bools:
    """Which local maxima, at `xs` with the values `tops`, need the first fit's checks again.

    Those do that moved far, and those that one of the fit's rivals may overtake. With no
    `derivatives`, the objective is the fit's own under a constraint, so a rival can only if it is
    higher. A row of NaN is not in doubt.
    """
    known = np.isfinite(xs).all(axis=1)
    if not solution.rivals and solution.model.latent is None:
        return np.zeros(len(xs), bool)
    doubted = known & moved_far(solution, xs)
    for rival in solution.rivals:
        if not (left := known & ~doubted).any():
            break
        if derivatives is None:
            doubted[left] = (rival.axis is None) & (rival.value > tops[left])
        else:
            there = derivatives(left, np.broadcast_to(rival.x, xs[left].shape))
            doubted[left] = rival.threatens(xs[left], tops[left], *there)
    return doubted


def _with(changed: Solution, outcome: Maximum | Failure) -> Solution | Failure:
    return outcome if isinstance(outcome, Failure) else replace(changed, maximum=outcome)


def _highest(refit: Solution) -> Solution:
    """The highest maximum from this one, from the fit's other maxima and by a scan."""
    likelihood, region = refit.likelihood, refit.region
    others = [rival.x for rival in refit.rivals if rival.axis is None]
    maximum, rivals = highest(
        likelihood, region, refit.maximum, lambda x: search_from(likelihood, region, [x]), others
    )
    return replace(refit, maximum=maximum, rivals=rivals)


def rechecked(changed: Solution, outcome: Solution | Failure) -> Solution | Failure:
    """Look for a higher maximum, and search again while a finer quadrature is needed."""
    fit, latent = changed, changed.model.latent
    while True:
        if isinstance(outcome, Solution):
            outcome = _highest(outcome)
        if latent is None:
            return outcome
        if (finer := latent.quadrature.finer(changed.likelihood, outcome)) is None:
            return outcome if isinstance(outcome, Failure) else latent.quadrature.review(outcome)
        starts = [outcome.x, fit.x] if isinstance(outcome, Solution) else [fit.x]
        changed = replace(fit, likelihood=finer)
        outcome = _with(changed, search_from(finer, changed.region, starts))


def search(
    solution: Solution, likelihood: Likelihood, starts: Iterable[Floats], recheck: bool = True
) -> Solution | Failure:
    """The whole fit of a changed likelihood, within the fit's own constraints."""
    changed = replace(solution, likelihood=likelihood)
    outcome = _with(changed, search_from(likelihood, solution.region, starts))
    if not recheck:
        return outcome

    def derivatives(_: Bools, xs: Floats) -> tuple[Floats, Floats]:
        value, gradient = likelihood.gradient(xs[0])
        return np.array([value]), gradient[None]

    if isinstance(outcome, Solution):
        top = np.array([outcome.maximum.value])
        if not in_doubt(solution, outcome.x[None], top, derivatives)[0]:
            return outcome
    return rechecked(changed, outcome)
