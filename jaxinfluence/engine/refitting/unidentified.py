"""A deletion that leaves some parameters unidentified, while those of interest still are."""

from dataclasses import replace

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import Likelihood
from jaxinfluence.engine.optimise import Failure, find_ridge
from jaxinfluence.engine.refitting.search import search, search_from
from jaxinfluence.engine.tolerances import (
    RATE_SAFETY,
    RIDGE_HEIGHT,
    RIDGE_MOVE,
    RIDGE_STEP,
    VALUE_ROUNDING,
)

_ADVICE = (
    "The refit stands if `of` names only what they do determine. Name the coefficients that you "
    "report, such as the slopes, and not the factor's levels or the intercept."
)


def unidentified_of_interest(solution: Solution, lost: Ints, needed: Ints) -> Failure | None:
    """The failure of a deletion, if some of the parameters that it has `lost` are `needed`."""
    if not len(missing := np.intersect1d(lost, needed)):
        return None
    return Failure(
        "singular",
        tuple(solution.layout.names[i] for i in missing),
        None,
        "The information is singular: the remaining cases do not determine {}.",
        _ADVICE if len(needed) > len(missing) else "",
    )


def _on_ridge(
    solution: Solution, likelihood: Likelihood, x: Floats, recheck: bool
) -> Solution | None:
    """The maximum on a ridge through x, with what it leaves unidentified; None if there is none.

    The ridge is confirmed by the result: L has no slope along it, and a second maximum, with the
    pivots held at other values, is just as high. The parameters that differ between the two maxima
    are the unidentified ones.
    """
    information, region = solution.maximum.information, solution.region
    if information is None or (ridge := find_ridge(likelihood, region, information, x)) is None:
        return None
    pivots = np.isin(np.arange(len(x)), ridge.pivots)
    held = replace(solution, fixed=region.fixed.holding(x, pivots))
    if isinstance(refit := search(held, likelihood, [x], recheck), Failure):
        return None
    # A gross outlier in a covariate takes nearly all its information, but leaves a slope.
    slope = refit.likelihood.gradient(refit.x)[1] @ ridge.direction
    if not abs(slope) <= RATE_SAFETY * solution.tolerance:
        return None
    start = solution.bounds.move(refit.x, RIDGE_STEP * ridge.direction)
    start = np.where(region.pinned(refit.x), refit.x, start)
    moved = replace(region, fixed=region.fixed.holding(start, pivots))
    other, height = search_from(refit.likelihood, moved, [start]), refit.maximum.value
    gap = RIDGE_HEIGHT + VALUE_ROUNDING * abs(height)
    if isinstance(other, Failure) or abs(other.value - height) > gap:
        return None
    first, second = solution.coordinates.values(np.stack([refit.x, other.x]))
    differ = pivots | (np.abs(second - first) > RIDGE_MOVE * solution.tolerance * solution.se)
    return replace(refit, unidentified=np.union1d(refit.unidentified, np.flatnonzero(differ)))


def search_without(
    solution: Solution,
    likelihood: Likelihood,
    near: Floats,
    needed: Ints | None,
    recheck: bool = True,
) -> Solution | Failure:
    """As `search`, but the refit stands if the `needed` parameters are identified.

    A straight ridge shows in the information at any point, and a curved one only at a maximum.
    Looking first takes one Hessian, which is far less than a search that fails.
    """
    look_first = needed is not None and len(needed) < len(near) and not likelihood.expensive
    if not look_first or (refit := _on_ridge(solution, likelihood, near, recheck)) is None:
        outcome = search(solution, likelihood, solution.starts(likelihood, near), recheck)
        if needed is None or not isinstance(outcome, Failure):
            return outcome
        refit = None if look_first else _on_ridge(solution, likelihood, near, recheck)
        if refit is None and outcome.cause == "singular" and outcome.x is not None:
            refit = _on_ridge(solution, likelihood, outcome.x, recheck)
        if refit is None:
            return outcome
    assert needed is not None
    return unidentified_of_interest(solution, refit.unidentified, needed) or refit
