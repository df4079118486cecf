"""Judges a search against the same search of simulated data."""

from dataclasses import dataclass

import numpy as np

from jaxinfluence.diagnostics.outliers.forward import ordinary_cost
from jaxinfluence.diagnostics.outliers.limits import BORDERLINE, DRAWS, LEVEL, limits
from jaxinfluence.diagnostics.outliers.search import SUSPICIOUS, ForwardSearch
from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.refitting import Draw


@dataclass(frozen=True)
class Judgement:
    """The outcome of a search.

    Attributes:
        outliers: Each outlier's cost, by position.
        suspects: The same for all cases that are at least borderline.
        limit: The limit at each step, or only one if the search took a sample.
        draws: How many data sets were simulated.
    """

    outliers: dict[int, float]
    suspects: dict[int, float]
    limit: Floats
    draws: int


def _judged(
    search: ForwardSearch, outliers: dict[int, float], lenient: Floats, limit: Floats, draws: int
) -> Judgement:
    """Add to the outliers the suspects that pass the `lenient` limits."""
    step = search.nearest_miss(lenient, limit, outliers)
    if search.sampled:
        near = search.outliers(lenient)
    else:
        near = (
            search.confirmed(step, float(lenient[-1])) if search.costs[step] > lenient[step] else {}
        )
    return Judgement(outliers, near | outliers, limit, draws)


def uncalibrated(search: ForwardSearch) -> Judgement:
    """With no simulator, name suspects by a rule of thumb, and no outliers."""
    rough = np.full(len(search.costs), ordinary_cost(len(search.present)) + SUSPICIOUS)
    return _judged(search, {}, rough, rough * np.nan, 0)


def calibrated(search: ForwardSearch, draw: Draw) -> Judgement:
    """Simulate until more draws could not change the outliers, or would take too long.

    They could not if both ends of the limits' Monte Carlo interval give the same outliers.
    """
    parts, done = [], 0
    for count in DRAWS:
        if done and count > search.most_draws:
            break
        parts.append(search.simulated_costs(draw, range(done, count)))
        costs, done = np.concatenate(parts), count
        lenient, strict = (search.outliers(limits(costs, LEVEL, side)) for side in (-1, 1))
        if lenient.keys() == strict.keys():
            break
    limit = limits(costs, LEVEL)
    return _judged(search, search.outliers(limit), limits(costs, BORDERLINE), limit, done)
