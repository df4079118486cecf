"""Directions along which a changed likelihood has no information left.

Deleting a cluster that has its own effect leaves that effect with no data, and deleting a reference
level leaves the intercept aliased with the other levels. L then has a ridge of maxima, on which the
remaining parameters are constant. Holding one coordinate for each flat direction picks one point of
it, as dropping aliased columns does in least squares (Searle 1971, chapter 5).
"""

from dataclasses import dataclass

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints, generic_direction
from jaxinfluence.engine.optimise.active_set import Region
from jaxinfluence.engine.optimise.arrow import Arrow
from jaxinfluence.engine.optimise.failure import Names
from jaxinfluence.engine.optimise.information import Information
from jaxinfluence.engine.optimise.objective import Objective, hessian_along
from jaxinfluence.engine.optimise.profiled import Profiled, levels_information
from jaxinfluence.engine.tolerances import ALIASED_SHARE, RIDGE_INFORMATION


@dataclass(frozen=True)
class Ridge:
    """What the information suggests is flat. The caller must confirm it.

    Attributes:
        pivots: Coordinates that, if held, leave no flat direction.
        direction: A generic one of those directions, (p,), about a standard error long.
    """

    pivots: Ints
    direction: Floats


def _dense(objective: Objective, information: Information, x: Floats, names: Names) -> Ridge:
    """The null space N of the information at x, whitened by the fit's.

    The pivots are those of a QR factorisation of Nᵀ with column pivoting. Holding a coordinate
    counts as holding the user's parameter in that place, so they are among those that move along N.
    """
    from scipy.linalg import qr

    basis = information.whitener[:, information.moving]
    left = -basis.T @ hessian_along(objective, x, basis)[2] if basis.size else np.eye(0)
    values, vectors = np.linalg.eigh(left if np.isfinite(left).all() else np.eye(len(left)))
    null = basis @ vectors[:, np.abs(values) < RIDGE_INFORMATION]
    if not null.size:
        return Ridge(np.empty(0, int), np.zeros(len(x)))
    scale = 1 / np.where(information.moving, information.spreads, 1.0)
    movers = np.isin(names.names, names.blame(x, null, scale, ALIASED_SHARE)) & information.moving
    order = qr(null.T * scale * movers, mode="r", pivoting=True)[1]
    return Ridge(order[: null.shape[1]], null @ generic_direction(null.shape[1]))


def _by_levels(objective: Objective, arrow: Arrow, x: Floats, region: Region) -> Ridge:
    """The levels with no information of their own, and the null space of the border's profile."""
    levels, moving = arrow.levels, arrow.diagonal > 0
    empty = moving & (levels_information(objective, levels, x) == 0)
    profiled, z = Profiled(objective, levels, x, moving & ~empty), x[levels.border]
    border = _dense(profiled, arrow.border, z, region.border(levels).names)
    block = empty / np.sqrt(np.where(empty, arrow.diagonal, 1.0))
    if len(border.pivots) and (section := profiled.section(z)) is not None:
        block = block - section.slopes @ border.direction
    pivots = np.r_[levels.start + np.flatnonzero(empty), levels.border[border.pivots]]
    return Ridge(pivots, levels.join(block, border.direction))


def find_ridge(
    objective: Objective, region: Region, information: Information | Arrow, x: Floats
) -> Ridge | None:
    """The directions in which the objective, at x, keeps none of the fit's `information`."""
    if isinstance(information, Arrow):
        ridge = _by_levels(objective, information, x, region)
    else:
        ridge = _dense(objective, information, x, region.names)
    return ridge if len(ridge.pivots) else None
