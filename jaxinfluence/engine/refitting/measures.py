"""From a set of deletions to what is reported of each: the estimates, and how far they moved."""

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.refitting.batch import FEW
from jaxinfluence.engine.refitting.displacement import displacement, quadratic_displacement
from jaxinfluence.engine.refitting.level_measures import measure_by_levels
from jaxinfluence.engine.refitting.outcomes import Measures, Sets
from jaxinfluence.engine.refitting.removal import Removal
from jaxinfluence.engine.tolerances import SINGULAR_COVARIANCE


def _cook_distance(solution: Solution, xs: Floats, thetas: Floats, chosen: Ints) -> Floats:
    """(θ − θ̂)ᵀ cov⁻¹ (θ − θ̂) / k, over the k chosen parameters that are free (Cook 1977).

    If that covariance cannot be inverted on the user's scale, θ is linearised in x.
    """
    if not len(chosen := chosen[solution.free[chosen]]):
        return np.full(len(xs), np.nan)
    if solution.coordinates.linear:
        return quadratic_displacement(solution, xs, chosen) / len(chosen)
    se = solution.se[chosen]
    with np.errstate(all="ignore"):
        root = np.linalg.qr((solution.spread[chosen] / se[:, None]).T, "r")
        if not np.isfinite(root).all() or np.linalg.cond(root) > SINGULAR_COVARIANCE:
            return quadratic_displacement(solution, xs, chosen) / len(chosen)
        whitened = ((thetas - solution.theta)[:, chosen] / se) @ np.linalg.inv(root)
        return np.sum(whitened**2, axis=1) / len(chosen)


def measure_deletions(
    removal: Removal,
    sets: Sets,
    chosen: Ints,
    one_step: bool = False,
    reduced: Removal | None = None,
) -> Measures:
    """Refit without each set, and measure the move of the chosen parameters.

    With a `reduced` model of the same cases, a deletion fails if it does in either model.
    """
    solution, singly = removal.solution, isinstance(sets, np.ndarray) and sets.shape[1] == 1
    by_levels = (singly or len(sets) > FEW) and not one_step and reduced is None
    if by_levels and (terms := removal.level_terms) and (parts := terms.parts(sets)):
        return measure_by_levels(terms, sets, parts, chosen, removal.max_work)
    refits = removal.refits(sets, one_step)
    xs, failures, partial = refits.xs, refits.reasons, None
    if reduced is not None:
        others = reduced.refits(sets, one_step)
        partial = 2 * (others.values - refits.values)
        xs[~others.converged] = np.nan
        failures += others.reasons
    if one_step:
        drops = quadratic_displacement(solution, xs, chosen)
    else:
        drops, more = displacement(
            solution, xs, chosen, refits.fit_values, removal.expansion, removal.require_affordable
        )
        failures += more
    xs[failed := np.isnan(drops)] = np.nan
    thetas = refits.blank(solution.coordinates.values(xs))
    return Measures(
        xs=xs,
        thetas=thetas,
        columns=np.arange(len(solution.x)),
        displacement=drops,
        cook_distance=_cook_distance(solution, xs, thetas, chosen),
        partial=None if partial is None else np.where(failed, np.nan, partial),
        at_bound=solution.region.at_bound(xs),
        tiers=refits.tiers,
        failures=failures,
    )
