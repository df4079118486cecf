"""How many points the quadrature needs, and whether one mode describes each group."""

import functools
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints, generic_direction
from jaxinfluence.engine.fitting import Problem, Solution
from jaxinfluence.engine.inputs import show_all
from jaxinfluence.engine.latent.quadrature import MOST_NODES, MOST_POINTS, spread_starts
from jaxinfluence.engine.latent.survey import marginal_of, survey
from jaxinfluence.engine.likelihood import WEIGHT, Likelihood
from jaxinfluence.engine.tolerances import (
    LAPLACE_EXACT,
    QUADRATURE_INEXACT,
    QUADRATURE_VALUE_WEIGHT,
    QUADRATURE_WARNING,
    SECOND_MODE_SHARE,
)
from jaxinfluence.errors import warn

# Points on each axis. All are odd, so every rule has a node at the mode.
_RULE_SIZES = (1, 3, 5, 7, 9, 11, 15, 21, 31, 45, 63, 95, 143, 211, MOST_POINTS)
_DIFFERENCE_STEP = 0.05  # standard errors; the slope of an error needs few digits
_FIRST_POINTS, _FIRST_NODES = 21, 125  # the first rule's limits, on an axis and in all
_FIRST_WORK = 2_000_000  # rows × nodes, up to which compiling twice costs more than spare nodes
_DEFAULT_NODES = 1_000  # the most that refinement may use
_RESTART_WORK = 2_000_000  # rows × searches for a second mode
_SAME_MODE = 1e-3  # posterior standard deviations; far above the error of a converged search


def first_points(dims: int, rows: int) -> int:
    """The points on each axis for the first fit: the most that the budgets allow."""
    nodes = min(_FIRST_NODES, max(_FIRST_WORK // rows, 3**dims))
    return max(k for k in _RULE_SIZES if k <= _FIRST_POINTS and k**dims <= nodes)


def finer_points(points: int, dims: int) -> list[int]:
    """The rules above this one that the default may use."""
    return [k for k in _RULE_SIZES[:-1] if k > points and k**dims <= _DEFAULT_NODES]


def is_gaussian(problem: Problem, dims: int) -> bool:
    """Whether the integrands are normal in u, so that Laplace's method is exact.

    The test is that the rules of 1 and 3 points agree in every group. It is made away from the
    start, where a coefficient of zero may hide what it multiplies.
    """
    if 3**dims > MOST_NODES:
        return False
    start = problem.start
    x = problem.bounds.move(start, generic_direction(len(start)) * (np.abs(start) + 1) / 3)
    laplace, finer = (survey(problem.likelihood, x, points).values for points in (1, 3))
    return bool(np.all(np.abs(finer - laplace) < LAPLACE_EXACT * (1 + np.abs(laplace))))


def is_inexact(likelihood: Likelihood, x: Floats) -> bool:
    """Whether the next finer rule changes some group's log-likelihood at x.

    An inexact rule depends on the mode at which it is centred, so L jumps where a group's search
    switches to another mode.
    """
    points, dims = (marginal := marginal_of(likelihood)).points, marginal.dims
    finer = [k for k in _RULE_SIZES if k > points and k**dims <= MOST_NODES][:1]
    own, *others = (survey(likelihood, x, k).values for k in (points, *finer))
    return any(np.max(np.abs(other - own)) > QUADRATURE_INEXACT for other in others)


class QuadratureError:
    """Estimates a rule's error, in standard errors, by comparison with the next finer rule.

    Let D be the finer rule's L less this rule's, and z the coordinates in which the information is
    the identity. One Newton step on the finer L would move the fit by ∂D/∂z, which is taken by
    forward differences. The estimate is √(|∂D/∂z|² + (cD)²), with c = `QUADRATURE_VALUE_WEIGHT`.
    This measure is our own.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.dims = marginal_of(solution.likelihood).dims
        moves: Any = _DIFFERENCE_STEP * solution.metric.basis.T if solution.has_metric else []
        self._probes = [solution.x, *(solution.bounds.move(solution.x, move) for move in moves)]
        self._values = functools.cache(self._evaluate)

    def _evaluate(self, points: int) -> Floats:
        """The weighted sum over groups by this rule, at x̂ and then a step along each axis of z."""
        likelihood = self.solution.likelihood
        weights = likelihood.store.columns[WEIGHT]
        return np.array([weights @ survey(likelihood, x, points).values for x in self._probes])

    def __call__(self, points: int) -> float:
        """The error with so many points on each axis, or NaN if it cannot be estimated."""
        finer = next(k for k in _RULE_SIZES if k > points)
        if finer**self.dims > MOST_NODES:
            return np.nan
        gaps = self._values(finer) - self._values(points)
        return float(
            np.hypot(
                np.linalg.norm(gaps[1:] - gaps[0]) / _DIFFERENCE_STEP,
                QUADRATURE_VALUE_WEIGHT * gaps[0],
            )
        )

    def warn_if_unsettled(self, points: int) -> None:
        if np.isnan(error := self(points)):
            warn(
                f"The accuracy of points={points} could not be checked: a finer rule has too many "
                "nodes, or the log-density is not finite at them. Pass `points` to accept it."
            )
        elif error > QUADRATURE_WARNING:
            warn(
                f"The quadrature has not settled at points={points}: a finer rule would move the "
                f"fit by about {error:.1g} standard errors. Some groups' likelihoods are far from "
                "normal in u. Compare fits with larger `points`."
            )


def with_other_modes(solution: Solution) -> Ints:
    """The groups of positive weight with a second mode in u that the quadrature misses.

    This is a multistart heuristic. The search is repeated from other starts, the furthest first. A
    mode is missed if its mass by Laplace's method is substantial, and it lies beyond the outermost
    node on some axis of the first mode's whitened coordinates.
    """
    likelihood, x = solution.likelihood, solution.x
    marginal = marginal_of(likelihood)
    outermost_node = max(_SAME_MODE, float(np.max(np.asarray(marginal.rule.nodes))))
    own = survey(likelihood, x)
    missed = np.zeros(len(own.values), bool)
    starts = spread_starts(marginal.dims)
    starts = starts[np.argsort(-np.linalg.norm(starts, axis=1))]
    for start in starts[: max(2, _RESTART_WORK // marginal.packing.rows.size)]:
        other = survey(likelihood, x, start=start)
        substantial = np.flatnonzero(other.values > own.values + np.log(SECOND_MODE_SHARE))
        separation = np.linalg.solve(
            own.whiteners[substantial], (other.modes - own.modes)[substantial, :, None]
        )
        missed[substantial] |= np.max(np.abs(separation), axis=(1, 2)) > outermost_node
    return np.flatnonzero(missed & (likelihood.store.columns[WEIGHT] > 0))


def warn_of_other_modes(solution: Solution, missed: Ints) -> None:
    if len(missed):
        warn(
            f"The likelihood has a second mode in u, which the quadrature does not reach, in these "
            f"groups: {show_all(solution.labels[missed])}. Their terms are too small. Use more "
            "`points`, or write the model so that the data determine u."
        )
