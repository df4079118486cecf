"""The maximum of a likelihood with many levels when some parameters are held."""

import functools
from dataclasses import replace

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints, norm
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.optimise import ActiveSet, Arrow, Failure, UnusableStart, maximise

_STEPS = 20


def _face(solution: Solution, arrow: Arrow, x: Floats, chosen: Ints) -> ActiveSet:
    if arrow.levels.matrix is None:
        return ActiveSet(x, chosen)
    among = np.isin(chosen, arrow.levels.border)
    rows, slopes = solution.coordinates.rows(x, chosen[among]), np.zeros((len(chosen), len(x)))
    within = -np.linalg.solve(rows[:, chosen[among]], rows)
    within[:, chosen] = 0
    slopes[among] = within
    return ActiveSet(x, chosen, slopes)


def profile_holding(solution: Solution, x: Floats, chosen: Ints) -> Floats | Failure:
    """The best point whose θ[chosen] are those of x. Chord steps usually find it."""
    arrow, likelihood = solution.arrow, solution.likelihood
    assert arrow is not None
    point = x - arrow.solve_holding(arrow.times(x - solution.x), chosen)
    last = np.inf if not solution.region.pinned(solution.x).any() else 0.0
    for _ in range(_STEPS if last else 0):
        if not solution.bounds.contain(point):
            break
        step = arrow.solve_holding(likelihood.gradient(point)[1], chosen)
        if not (length := norm(arrow.measure(step))) < last / 2:
            break
        point, last = point + step, length
        # The value is second order in the distance from the profile's maximum.
        if length <= max(solution.tolerance, 1e-8 * solution.maximum.unit):
            return point
    region = replace(solution.region, fixed=_face(solution, arrow, x, chosen))
    try:
        outcome = region.maximise(functools.partial(maximise, warm=True), likelihood, x, hold=True)
    except UnusableStart:
        return Failure("stalled", (), None, "The likelihood is not finite at the refit.")
    return outcome if isinstance(outcome, Failure) else outcome.x
