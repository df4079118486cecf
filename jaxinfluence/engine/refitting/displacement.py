"""The likelihood displacement 2[L(θ̂) − L(θ)], profiled over the parameters not of interest."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import Pool
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting.batch import FEW, Batch
from jaxinfluence.engine.refitting.expansion import Expansion
from jaxinfluence.engine.refitting.outcomes import Refits, Tier
from jaxinfluence.engine.refitting.planner import refit
from jaxinfluence.engine.refitting.profiles import profiles, values_and_gradients
from jaxinfluence.engine.refitting.remainder import CACHED_ROWS, lengths_of
from jaxinfluence.engine.refitting.search import moved_far
from jaxinfluence.engine.tolerances import HIGHER_MAXIMUM
from jaxinfluence.errors import warn


@dataclass(frozen=True)
class _Job:
    """The planner's view of the profile at each row of `anchors`."""

    solution: Solution
    anchors: Floats
    chosen: Ints
    expansion: Expansion | None
    pool: Callable[[int], Pool]

    def without_passes(self) -> Refits:
        refits = Refits.all_pending(*self.anchors.shape)
        if self.expansion is None or not self.expansion.shells:
            return refits
        batch = profiles(self.solution, self.anchors, self.chosen, self.expansion)
        for members in batch.chunks():
            refits.put(members, batch.by_chord_steps(members))
        settled = self.expansion.admits(refits.xs)
        return Refits.found(
            Tier.POLYNOMIAL, settled, refits.xs, refits.values, refits.values.copy()
        )

    def batch_of(self, members: Ints) -> tuple[Batch, int]:
        pool = self.pool(len(members))
        return profiles(
            self.solution, pool.gather(self.anchors[members]), self.chosen
        ), pool.own.start


def _by_passes(solution: Solution, xs: Floats) -> Floats:
    """2[L(x̂) − L(x)] from the data.

    A small displacement is lost in the rounding of two large values. The cubic through the slope
    and curvature at x̂ and the slope at x gives (|z|² − 2·gᵀd)/3 for the move d, with no such loss.
    That is taken wherever it agrees with the difference to within the difference's own rounding.
    """
    values, gradients = values_and_gradients(solution, xs, len(xs))
    if (latent := solution.model.latent) is not None:
        far = moved_far(solution, xs)
        values[far] += [latent.quadrature.shortfall(solution.likelihood, x) for x in xs[far]]
    moves, top = xs - solution.x, solution.maximum.value
    direct = np.where(np.isnan(values), np.inf, 2 * (top - values))
    squared = np.sum(solution.metric.measure(moves.T) ** 2, axis=0)
    cubic = (squared - 2 * np.sum(gradients * moves, axis=1)) / 3
    return np.where(np.abs(cubic - direct) <= 16 * EPS * abs(top), cubic, direct)


def displacement(
    solution: Solution,
    xs: Floats,
    chosen: Ints,
    fit_values: Floats | None = None,
    expansion: Expansion | None = None,
    require_affordable: Callable[[int], None] = lambda count: None,
) -> tuple[Floats, list[Failure]]:
    """The displacement at each row of `xs`, NaN where the row is or its profile fails, and why.

    Args:
        solution: The fit. If it spans processes, each gives its own rows.
        xs: The refits.
        chosen: The parameters of interest.
        fit_values: L − L(x̂) at each row, where a refit came with it; otherwise NaN.
        expansion: A polynomial for the profiles, if there is one.
        require_affordable: Is told how many need passes over the data.
    """

    def pool(count: int) -> Pool:
        require_affordable((pooled := Pool(solution.likelihood.store.placement, count)).count)
        return pooled

    known, failures = np.flatnonzero(np.isfinite(xs).all(axis=1)), []
    points = xs if len(known) == len(xs) else xs[known]
    values = np.full(len(known), np.nan) if fit_values is None else fit_values[known]
    if len(chosen := np.union1d(chosen, solution.region.fixed.held)) < xs.shape[1]:
        solution.require_representable(chosen)
        refits = refit(_Job(solution, points, chosen, expansion, pool), "Profiling")
        found, failures = refits.converged, refits.reasons
        known, points, values = known[found], refits.xs[found], refits.fit_values[found]
    # The estimate is the maximum only to the tolerance, so a value may be just above 0.
    drops, unknown = np.full(len(xs), np.nan), ~(values <= solution.tolerance**2)
    drops[known] = 2 * np.abs(values)
    if (left := pool(int(np.count_nonzero(unknown)))).count:
        with np.errstate(all="ignore"):
            drops[known[unknown]] = _by_passes(solution, left.gather(points[unknown]))[left.own]
    rounding = 1e3 * EPS * abs(solution.maximum.value)
    if (lowest := np.nanmin(drops, initial=0.0)) < -HIGHER_MAXIMUM - rounding:
        warn(
            f"A displacement is negative ({lowest:.3g}): that refit has a higher likelihood on the "
            "full data, so the fit is only a local maximum. Fit again, starting from its row of "
            "`params`."
        )
    return drops, failures


def quadratic_displacement(solution: Solution, xs: Floats, chosen: Ints) -> Floats:
    """(θ − θ̂)ᵀ cov⁻¹ (θ − θ̂) over the chosen parameters, with θ linearised at the fit.

    That is ‖K(x − x̂)‖² for the `metric_factor` K. If K is too large, it is the squared length of
    the shortest move that agrees with x − x̂ on the chosen parameters.
    """
    metric = solution.metric
    if len(chosen) > FEW and not solution.affords(len(chosen)):
        moves = (xs - solution.x).T
        if solution.free[chosen].sum() < solution.free.sum():
            moves = moves - solution.solve_holding(metric.unwhiten(metric.measure(moves)), chosen)
        return np.sum(metric.measure(moves) ** 2, axis=0)
    factor = solution.metric_factor(chosen)
    assert factor is not None  # so few of a fit with a metric always have one
    parts = np.array_split(xs, 1 + len(xs) // CACHED_ROWS)
    return np.concatenate([lengths_of((part - solution.x) @ factor.T) ** 2 for part in parts])
