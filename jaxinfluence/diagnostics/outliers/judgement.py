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
    """Costs by position: of the outliers, and of all that are borderline at least."""

    outliers: dict[int, float]
    suspects: dict[int, float]
    limit: Floats
    draws: int


def _judged(
    search: ForwardSearch, outliers: dict[int, float], lenient: Floats, limit: Floats, draws: int
) -> Judgement:
    step = search.nearest_miss(lenient, limit, outliers)
    if search.sampled:
        near = search.outliers(lenient)
    else:
        near = (
            search.confirmed(step, float(lenient[-1])) if search.costs[step] > lenient[step] else {}
        )
    return Judgement(outliers, near | outliers, limit, draws)


def uncalibrated(search: ForwardSearch) -> Judgement:
    rough = np.full(len(search.costs), ordinary_cost(len(search.present)) + SUSPICIOUS)
    return _judged(search, {}, rough, rough * np.nan, 0)


def calibrated(search: ForwardSearch, draw: Draw) -> Judgement:
    """Simulate until more draws could not change the outliers, or would cost too much."""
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
