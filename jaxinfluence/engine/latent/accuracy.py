"""How many points the quadrature needs, and whether one mode describes each group."""

import functools
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Floats, generic_direction
from jaxinfluence.engine.fitting import Problem, Solution
from jaxinfluence.engine.inputs import show_all
from jaxinfluence.engine.latent.quadrature import MOST_NODES, MOST_POINTS, spread_starts
from jaxinfluence.engine.latent.survey import marginal_of, survey
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.errors import warn

LADDER = (1, 3, 5, 7, 9, 11, 15, 21, 31, 45, 63, 95, 143, 211, MOST_POINTS)
SETTLED = 1e-3  # standard errors
_TOLERATED = 1e-2
_VALUE_SHARE = 0.1  # the standard errors that one unit of log-likelihood counts as
_STEP = 0.05  # standard errors
_FIRST_POINTS, _FIRST_NODES = 21, 125
_FIRST_WORK = 2_000_000  # rows × nodes, up to which compiling twice costs more than spare nodes
_DEFAULT_NODES = 1_000
_ROUGH = 1e-5  # in one group's log-likelihood
_RIVAL_SHARE = 0.01
_RESTART_WORK = 2_000_000  # rows × searches


def first_points(dims: int, rows: int) -> int:
    nodes = min(_FIRST_NODES, max(_FIRST_WORK // rows, 3**dims))
    return max(k for k in LADDER if k <= _FIRST_POINTS and k**dims <= nodes)


def finer_points(points: int, dims: int) -> list[int]:
    """The rules above this one that the default may use."""
    return [k for k in LADDER[:-1] if k > points and k**dims <= _DEFAULT_NODES]


def is_gaussian(problem: Problem, dims: int) -> bool:
    """Whether the integrands are normal in u, so that Laplace's method is exact.

    It is tried away from the start, where a coefficient of zero may hide what it multiplies.
    """
    if 3**dims > MOST_NODES:
        return False
    start = problem.start
    x = problem.bounds.move(start, generic_direction(len(start)) * (np.abs(start) + 1) / 3)
    laplace, finer = (survey(problem.likelihood, x, points).values for points in (1, 3))
    return bool(np.all(np.abs(finer - laplace) < 1e-11 * (1 + np.abs(laplace))))


def is_rough(problem: Problem, x: Floats) -> bool:
    """Whether the rule is inexact at x. The likelihood then jumps where a group changes mode."""
    latent = problem.model.latent
    assert latent is not None
    finer = [k for k in LADDER if k > latent.points and k**latent.dims <= MOST_NODES][:1]
    own, *others = (survey(problem.likelihood, x, k).values for k in (latent.points, *finer))
    return any(np.max(np.abs(other - own)) > _ROUGH for other in others)


class Errors:
    """How far the next rule of the ladder would move a fit's estimates, in standard errors.

    That is the whitened slope of the difference between the two likelihoods.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.dims = marginal_of(solution.likelihood).starts.shape[1]
        moves: Any = _STEP * solution.metric.basis.T if solution.has_metric else []
        self._places = [solution.x, *(solution.bounds.move(solution.x, move) for move in moves)]
        self._values = functools.cache(self._evaluate)

    def _evaluate(self, points: int) -> Floats:
        likelihood = self.solution.likelihood
        weights = likelihood.store.columns[WEIGHT]
        return np.array([weights @ survey(likelihood, x, points).values for x in self._places])

    def __call__(self, points: int) -> float:
        finer = next(k for k in LADDER if k > points)
        if finer**self.dims > MOST_NODES:
            return np.nan
        gaps = self._values(finer) - self._values(points)
        return float(np.hypot(np.linalg.norm(gaps[1:] - gaps[0]) / _STEP, _VALUE_SHARE * gaps[0]))

    def warn_if_unsettled(self, points: int) -> None:
        if np.isnan(error := self(points)):
            warn(
                f"The accuracy of points={points} could not be checked: a finer rule has too many "
                "nodes, or the log-density is not finite at them. Pass `points` to accept it."
            )
        elif error > _TOLERATED:
            warn(
                f"The quadrature has not settled at points={points}: a finer rule would move the "
                f"fit by about {error:.1g} standard errors. Some groups' likelihoods are far from "
                "normal in u. Compare fits with larger `points`."
            )


def warn_of_other_modes(solution: Solution) -> None:
    """Search again from other starts, for a mode of some weight that lies beyond the nodes."""
    likelihood, x = solution.likelihood, solution.x
    marginal = marginal_of(likelihood)
    reach = max(1e-3, float(np.max(np.asarray(marginal.rule.nodes))))
    own, missed = survey(likelihood, x), np.zeros(len(solution.labels), bool)
    starts = spread_starts(marginal.starts.shape[1])
    starts = starts[np.argsort(-np.linalg.norm(starts, axis=1))]
    for start in starts[: max(2, _RESTART_WORK // marginal.packing.rows.size)]:
        other = survey(likelihood, x, start=start)
        heavy = np.flatnonzero(other.values > own.values + np.log(_RIVAL_SHARE))
        apart = np.linalg.solve(own.whiteners[heavy], (other.modes - own.modes)[heavy, :, None])
        missed[heavy] |= np.max(np.abs(apart), axis=(1, 2)) > reach
    if missed.any():
        warn(
            f"The likelihood has a second mode in u, which the quadrature does not reach, in these "
            f"groups: {show_all(solution.labels[missed])}. Their terms are too small. Use more "
            "`points`, or write the model so that the data determine u."
        )
