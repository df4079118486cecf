"""Finds a large block of the parameters of which no term of the likelihood reads two."""

import numpy as np

from jaxinfluence.engine.arrays import generic_direction
from jaxinfluence.engine.fitting.problem import Problem
from jaxinfluence.engine.optimise import Levels, are_separate
from jaxinfluence.engine.tracing import looks_up

MANY_LEVELS = 100  # the smallest block that is profiled out
_WIDEST_BORDER = 500  # the most parameters outside the block, whose Hessian stays dense
_PROPOSALS = 3  # how many of the largest arrays of θ are tried


def find_levels(problem: Problem) -> Levels | None:
    """The largest unbounded array of θ whose block of the Hessian is diagonal, if any.

    The test is a Hessian-vector product along a random direction. It is made about 1% away from the
    start, since cross derivatives can vanish at a start such as zero.
    """
    likelihood, bounds, start = problem.likelihood, problem.bounds, problem.start
    size, leaves = len(start), sorted(problem.layout.leaves, key=lambda at: at.start - at.stop)
    plain = problem.coordinates.identity and problem.cone is None and not problem.model.latent
    if size <= MANY_LEVELS or not plain or not looks_up(likelihood.terms.program, MANY_LEVELS):
        return None
    nudge = 1e-2 * generic_direction(size) * size**0.5 * np.where(start == 0, 1.0, np.abs(start))
    for leaf in leaves[:_PROPOSALS]:
        levels = Levels(leaf.start, leaf.stop, size)
        if (
            levels.count >= MANY_LEVELS
            and size - levels.count <= _WIDEST_BORDER
            and np.isinf(bounds.nearest(start)[levels.block]).all()
            and are_separate(likelihood, levels, bounds.move(start, nudge))
        ):
            return levels
    return None
