"""From a set of deletions to what is reported of each: the estimates, and how far they moved."""

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.refitting.displacement import displacement, quadratic_displacement
from jaxinfluence.engine.refitting.level_measures import by_levels, measure_by_levels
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


def _rescaled(
    full: Solution, reduced: Solution, weights: Floats, sets: Sets, partial: Floats
) -> Floats:
    """dᵢ when each refit's sampling weights are scaled to a mean of 1 again, as a fresh fit's
    are."""
    count = full.likelihood.store.total(np.count_nonzero(weights))
    gone = np.array([(np.count_nonzero(weights[own]), weights[own].sum()) for own in sets])
    ratio = 2 * (full.maximum.value - reduced.maximum.value)
    return np.asarray(ratio - (ratio - partial) * (count - gone[:, 0]) / (count - gone[:, 1]))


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
    solution = removal.solution
    if not one_step and reduced is None and (job := by_levels(removal, sets)) is not None:
        return measure_by_levels(job, chosen)
    refits = removal.refits(sets, one_step)
    xs, failures = refits.xs, refits.reasons
    partial: Floats | None = None
    if reduced is not None:
        others = reduced.refits(sets, one_step)
        partial = 2 * (others.values - refits.values)
        if (weights := solution.model.sampling_weights) is not None:
            partial = _rescaled(solution, reduced.solution, weights, sets, partial)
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
