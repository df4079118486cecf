"""Each density's total and first two moments, by adaptive Clenshaw–Curtis quadrature.

An integral is the sum of three kinds of piece: panels, which are halved until their error estimates
are small; power laws, which extrapolate beyond the outermost panels; and point masses. Each piece
carries its own logarithmic scale, so that a tiny or huge density neither underflows nor overflows.
"""

from typing import NamedTuple

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.response.density import NODES, Ranges
from jaxinfluence.engine.response.panels import Panels, joined, taken
from jaxinfluence.engine.response.survey import Survey, survey
from jaxinfluence.engine.tolerances import (
    HALVINGS_BEFORE_LOOSENING,
    LEAST_TAIL_DECAY,
    PANEL_TOLERANCE,
)

_ROUNDS = 64  # of halving; more than the 53 bits of a float
_BLOCK = 1024  # integrals at a time
_NEGLIGIBLE_SHARE = 1e-14  # of a total; a lighter piece would in practice never be drawn
_POWERS = np.arange(3)  # the orders of the moments
_SHARP_CURVATURE = 4  # in log f; a normal density has it when nodes are 2 standard deviations apart
_LOOSEST_FOR_PEAKS = 1e-3  # once the tolerance has grown to this, sharp peaks are taken for noise


class Integrals(NamedTuple):
    """One row an integral. A moment that does not exist is infinite."""

    log_total: Floats
    mean: Floats
    sd: Floats
    error: Floats
    """Estimates of the relative errors of the total and the two moments: (rows, 3)."""
    tail: Floats
    """The a for which the heavier tail's density falls as |y|^−(a + 1)."""


class Pieces(NamedTuple):
    """The parts of each distribution, with their probabilities in `share`.

    One with `rate` 0 is a panel. Any other is a power law, in which

        y = anchor + (near − anchor)·exp(E/rate),  E standard exponential.

    So a positive rate runs out to infinity, and a negative one in to the anchor. One with `near`
    equal to `anchor` is a point mass.
    """

    row: Ints
    near: Floats
    far: Floats
    anchor: Floats
    rate: Floats
    share: Floats


class _Sums(NamedTuple):
    """∫ f zᵏ dy over each piece for k = 0, 1, 2, where z = (y − centre)/width.

    `moments` and `errors` are (pieces, 3), in units of exp(`peak`).
    """

    peak: Floats
    moments: Floats
    errors: Floats
    hidden_peak: Floats
    """The logarithm of the mass that a peak between the nodes could have."""


def _panel_sums(plan: Survey, panels: Panels) -> _Sums:
    """Apply the quadrature rule to each panel."""
    ys, logs = panels.integrand(plan.ranges)
    peak = logs.max(axis=1)
    values = np.exp(logs - np.where(np.isfinite(peak), peak, 0.0)[:, None])
    z = (ys - plan.centre[panels.row, None]) / plan.width[panels.row, None]
    moments, errors = np.empty((2, len(peak), 3))
    for power in _POWERS:
        for chosen, rule in panels.rules(plan.ranges.discrete):
            moments[chosen, power] = values[chosen] @ rule.cumulative[:, -1]
            errors[chosen, power] = np.abs(values[chosen] @ rule.highest_coefficients) @ np.ones(3)
        values = values * z
    # A narrow mode between nodes may be negligible at every node, yet show as a sharp local maximum
    # of log f. Its height is put, generously, at that maximum plus the second difference's size.
    increment = np.diff(logs, axis=1)
    curvature = increment[:, :-1] - increment[:, 1:]
    sharp_peak = (
        (increment[:, :-1] > 0)
        & (increment[:, 1:] < 0)
        & (curvature > _SHARP_CURVATURE)
        & np.isfinite(curvature)
    )
    hidden_peak = np.where(sharp_peak, logs[:, 1:-1] + curvature, -np.inf).max(axis=1)
    return _Sums(peak, moments, errors, hidden_peak)


def _power_law_tails(plan: Survey) -> tuple[_Sums, Floats]:
    """The sums beyond each end of the panels, and the `Pieces.rate` of each.

    With d = |y − anchor|, suppose that the mass per unit of log d, which is f·d, decays past the
    cut at a constant rate a. In units of f·d at the cut, the k-th moment is then about

        z(cut)ᵏ/(a − k)  towards infinity, and
        z(anchor)ᵏ/a  towards a finite edge.

    Three points, from the cut back among the panels, give two estimates of a. The first is used,
    and the difference that the second would make is the error.
    """
    row, cut, anchor, step = plan.ends
    # The third point is repeated to fill a row of `NODES`.
    powers = np.minimum(np.arange(NODES), 2)
    ys = anchor[:, None] + (cut - anchor)[:, None] * step[:, None] ** powers
    ys = np.rint(ys) if plan.ranges.discrete else ys
    distance = np.log(np.abs(ys[:, :3] - anchor[:, None]))
    logs = plan.ranges.log(row, ys)[:, :3] + distance
    slopes = np.diff(logs, axis=1) / np.abs(np.diff(distance, axis=1))
    empty = ~np.isfinite(logs[:, 0])
    slopes = np.where(empty[:, None] | ~np.isfinite(slopes), np.inf, slopes)
    outwards = step < 1
    decay = slopes[:, :, None] - outwards[:, None, None] * _POWERS
    z = (np.where(outwards, cut, anchor) - plan.centre[row]) / plan.width[row]
    estimates = np.where(decay > LEAST_TAIL_DECAY, z[:, None, None] ** _POWERS / decay, np.inf)
    errors = np.nan_to_num(np.abs(estimates[:, 0] - estimates[:, 1]), nan=0.0, posinf=1e200)
    sums = _Sums(logs[:, 0], estimates[:, 0], errors, np.full(len(row), -np.inf))
    return sums, np.where(outwards, 1, -1) * slopes[:, 0]


def _atoms(plan: Survey) -> tuple[Panels, _Sums]:
    """The point masses on the limits, as panels of no length, and their exact sums."""
    ranges = plan.ranges
    row, side = np.nonzero(ranges.atoms)
    y = np.where(side, ranges.high[row], ranges.low[row])
    moments = ((y - plan.centre[row]) / plan.width[row])[:, None] ** _POWERS
    peak = ranges.density.at(ranges.cases[row], y)
    return Panels(row, y, y, y), _Sums(peak, moments, 0 * moments, np.full(len(row), -np.inf))


def _log_scale(count: int, row: Ints, peak: Floats) -> Floats:
    """The greatest `peak` in each of `count` integrals, or 0 if that is not finite."""
    top = np.full(count, -np.inf)
    np.maximum.at(top, row, peak)
    return np.where(np.isfinite(top), top, 0.0)


def _sum_by_row(count: int, row: Ints, values: Floats) -> Floats:
    """Add the pieces' values (pieces, k) within each integral: (count, k)."""
    return np.column_stack([np.bincount(row, column, count) for column in values.T]).astype(float)


def _needs_halving(count: int, row: Ints, sums: _Sums, halvings: Floats) -> Bools:
    """Whether each panel's error, or a peak between its nodes, could matter to its integral.

    Errors are relative to the sum of the panels' absolute moments, since the first moment about the
    centre may be 0. `halvings` counts those made so far in each integral.
    """
    top = _log_scale(count, row, sums.peak)
    scale = np.exp(sums.peak - top[row])[:, None]
    tolerance = PANEL_TOLERANCE * (1 + (halvings / HALVINGS_BEFORE_LOOSENING) ** 4)
    allowed = (tolerance[:, None] * _sum_by_row(count, row, scale * np.abs(sums.moments)))[row]
    hiding = (sums.hidden_peak - top[row] > np.log(allowed[:, 0])) & (
        tolerance[row] < _LOOSEST_FOR_PEAKS
    )
    return (scale * sums.errors > allowed).any(axis=1) | hiding


def _refined(plan: Survey) -> tuple[Panels, _Sums]:
    """Halve panels until none needs it. An integral with no more to halve leaves the loop."""
    count, discrete = len(plan.ranges), plan.ranges.discrete
    panels, sums, halvings = plan.panels, _panel_sums(plan, plan.panels), np.zeros(count)
    done = []
    for _ in range(_ROUNDS):
        split = _needs_halving(count, panels.row, sums, halvings) & panels.divisible(discrete)
        if not split.any():
            break
        now = np.bincount(panels.row[split], minlength=count)
        halvings += now
        settled = now[panels.row] == 0
        done.append((taken(panels, settled), taken(sums, settled)))
        halves, kept = taken(panels, split).halves(discrete), ~split & ~settled
        panels = joined([taken(panels, kept), halves])
        sums = joined([taken(sums, kept), _panel_sums(plan, halves)])
    all_panels, all_sums = zip(*done, (panels, sums), strict=True)
    return joined(list(all_panels)), joined(list(all_sums))


def _block(ranges: Ranges, thorough: bool) -> tuple[Integrals, Pieces]:
    """Integrate some densities together: lay panels, refine them, and add tails and atoms."""
    plan, count = survey(ranges, thorough), len(ranges)
    (panels, inner), (outer, rate), ends = _refined(plan), _power_law_tails(plan), plan.ends
    points, masses = _atoms(plan)
    sums = joined([inner, outer, masses])
    every = joined([panels, Panels(ends.row, ends.cut, ends.cut, ends.anchor), points])
    top = _log_scale(count, every.row, sums.peak)
    scale = np.exp(sums.peak - top[every.row])[:, None]
    parts = np.where(np.isinf(sums.moments), np.inf, scale * sums.moments)
    total, first, second = _sum_by_row(count, every.row, parts).T
    size = _sum_by_row(count, every.row, np.abs(parts))
    error = np.nan_to_num(_sum_by_row(count, every.row, scale * sums.errors) / size)
    shift, tail = first / total, np.full(count, np.inf)
    variance = np.where(np.isinf(second), np.inf, np.maximum(second / total - shift**2, 0))
    np.minimum.at(tail, ends.row[ends.step < 1], rate[ends.step < 1])
    mean, sd = plan.centre + plan.width * shift, plan.width * np.sqrt(variance)
    rates = np.concatenate([np.zeros(len(panels.row)), rate, np.full(len(points.row), np.inf)])
    pieces = Pieces._make([*every, rates, parts[:, 0] / total[every.row]])
    integrals = Integrals(top + np.log(total), mean, sd, error, tail)
    return integrals, taken(pieces, pieces.share > _NEGLIGIBLE_SHARE)


def tabulate(ranges: Ranges, thorough: bool = False, keep: bool = True) -> tuple[Integrals, Pieces]:
    """The integrals and, with `keep`, the pieces from which to draw.

    A `thorough` survey starts from many more panels, so fewer integrals are taken at a time.
    """
    size, integrals, pieces = _BLOCK // 16 if thorough else _BLOCK, [], []
    with np.errstate(all="ignore"):
        for start in range(0, len(ranges), size):
            found, own = _block(ranges[start : start + size], thorough)
            integrals.append(found)
            pieces.append(taken(own._replace(row=own.row + start), slice(None) if keep else []))
    return joined(integrals), joined(pieces)


def integrate(ranges: Ranges, thorough: bool = False) -> Integrals:
    return tabulate(ranges, thorough, keep=False)[0]
