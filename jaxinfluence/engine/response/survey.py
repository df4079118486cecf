"""Finds each density's mode, width and edges, and lays the first panels around them.

Adaptive quadrature refines only what its first nodes detect, so these must be near the mass. The
method is our own heuristic: scan log f over many orders of magnitude, refine the mode and the edges
by grid search, and lay panels that grow geometrically away from each. Distances are in *spreads*,
the range of the observed responses.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.response.density import NODES, Ranges, nearly_equal
from jaxinfluence.engine.response.panels import Panels, joined, taken
from jaxinfluence.engine.tolerances import DENSITY_FLOOR_DEPTH, FURTHEST_DENSITY_EDGE

# The scan's distances from a case's own response: densest near one spread, where mass is likeliest.
_DECADES = [-12, -9, -6, -4, -3, -2, -1.5, -1, -0.5, -0.25, 0, 0.25, 0.5, 1, 2, 3, 5, 8, 12, 20]
_OFFSETS = 10.0 ** np.array([*_DECADES, 30, 45, 60])
_FURTHEST = _OFFSETS[-1]  # spreads of the data; beyond, a tail is taken for a power law
# Logarithms of the panels' distances from an anchor. The last exceeds the whole range of floats.
_LOG_BREAKS = np.array([0, 1, 2, 3, 5, 9, 20, 50, 140, 1500.0])
_ZOOMS = 40  # rounds of grid search; each narrows the interval at least 7.5 times
_NEGLIGIBLE_LOG = -1e4  # a log-density far below that at which exp underflows
_EVEN = np.linspace(0, 1, NODES)
_THOROUGH_PANELS = 512  # further panels over the data, in a thorough survey


class Ends(NamedTuple):
    """The points `cut` at which the panels stop short of an edge, or of infinity.

    Beyond one, the density is taken for a power of the distance from `anchor`, which is the edge or
    else the mode. `step` is below 1 exactly where the tail runs to infinity.
    """

    row: Ints
    cut: Floats
    anchor: Floats
    step: Floats
    """The factor on the distance from `anchor` that leads back among the panels."""


class Survey(NamedTuple):
    """The first panels and their ends, with each density's approximate mode and width."""

    ranges: Ranges
    centre: Floats
    width: Floats
    panels: Panels
    ends: Ends


def _grid(start: Floats, stop: Floats) -> Floats:
    """Evenly spaced points that include both ends exactly: (rows, NODES)."""
    return np.where(_EVEN == 1, stop[:, None], start[:, None] + (stop - start)[:, None] * _EVEN)


def _scan(ranges: Ranges, largest: float) -> tuple[Floats, Floats]:
    """64 sorted points for each integral, and the log-density there: both (rows, 64).

    They are the data's quantiles, 0, and points ever further from the case's own response. None
    exceeds `largest` in size.
    """
    offsets = ranges.spread * np.concatenate([-_OFFSETS, [0], _OFFSETS])
    shared = np.tile(np.append(ranges.landmarks, 0.0), (len(ranges), 1))
    ys = np.sort(np.hstack([ranges.observed[:, None] + offsets, shared]), axis=1)
    ys = np.clip(np.clip(ys, -largest, largest), ranges.low[:, None], ranges.high[:, None])
    ys = np.rint(ys) if ranges.discrete else ys
    return ys, ranges.log(np.arange(len(ranges)), ys)


def _neighbours(ys: Floats, logs: Floats) -> tuple[Floats, Ints, Ints]:
    """The highest of each row of sorted points, and the indices of the distinct ones beside it."""
    best = np.take_along_axis(ys, logs.argmax(axis=1)[:, None], axis=1)
    before, after = (ys < best).sum(axis=1) - 1, (ys <= best).sum(axis=1)
    return best[:, 0], np.maximum(before, 0), np.minimum(after, ys.shape[1] - 1)


def _peak(ranges: Ranges, ys: Floats, logs: Floats) -> tuple[Floats, Floats]:
    """Each mode and a width, by repeated grid search from the scan `ys`, `logs`.

    The grid shrinks to the highest point's neighbours until log f drops by less than 1 in a step. A
    normal density drops by step²/(2σ²) from its mode, so the width step/√drop is of the order of σ.
    On a flat top it is capped at 1,000 steps.
    """
    rows = np.arange(len(ranges))
    centre, before, after = _neighbours(ys, logs)
    width = np.full(len(rows), ranges.spread)
    start, stop = ys[rows, before], ys[rows, after]
    for _ in range(_ZOOMS):
        ys = _grid(start, stop)
        ys = np.rint(ys) if ranges.discrete else ys
        logs, each = ranges.log(rows, ys), np.arange(len(rows))
        best, before, after = _neighbours(ys, logs)
        top, step = logs.max(axis=1), (stop - start) / (NODES - 1)
        drops = top[:, None] - np.column_stack([logs[each, before], logs[each, after]])
        drop = np.where(np.isfinite(drops), drops, -1.0).max(axis=1)
        found, flat = np.isfinite(top), (drop >= 0) & (drop < 1) & (step > 0)
        centre[rows[found]] = best[found]
        width[rows[flat]] = (step / np.sqrt(np.maximum(drop, 1e-6)))[flat]
        going = found & ~flat & (step > (1 if ranges.discrete else np.spacing(np.abs(best))))
        if not going.any():
            break
        rows, start, stop = rows[going], ys[each, before][going], ys[each, after][going]
    # A panel of the least width still holds enough floats for distinct nodes.
    least = np.maximum(64 * np.spacing(np.abs(centre)), ranges.spread / _FURTHEST)
    return centre, np.maximum(width, 1.0 if ranges.discrete else least)


def _edge(ranges: Ranges, ys: Floats, logs: Floats, bound: Floats) -> Floats:
    """Where the log-density first becomes finite, for points `ys` that run inwards from `bound`.

    Grid search narrows the bracket (outer, inner) to adjacent floats, and gives its outer end. The
    edge is `bound` itself if log f is finite at the first point.
    """
    first = np.isfinite(logs).argmax(axis=1)
    edge, rows = bound.copy(), np.flatnonzero(first > 0)
    outer, inner = ys[rows, first[rows] - 1], ys[rows, first[rows]]
    for _ in range(_ZOOMS):
        edge[rows] = outer
        away = np.abs(outer - ranges.observed[rows]) > ranges.spread
        gap = np.abs(inner - outer)
        # Floats are dense near 0, so an edge there is accepted within 10⁻²⁰ spreads.
        going = gap > np.maximum(np.spacing(np.abs(inner)), 1e-20 * ranges.spread * (outer == 0))
        if not going.any():
            break
        rows, grid = rows[going], _grid(outer[going], inner[going])
        logs, each = ranges.log(rows, grid), np.arange(len(rows))
        first = np.maximum(np.isfinite(logs).argmax(axis=1), 1)
        # Far out, a density that is already negligible needs no exact edge.
        negligible = (
            away[going] & (logs[each, first] < _NEGLIGIBLE_LOG) & (logs[:, -1] > logs[each, first])
        )
        outer = grid[each, first - 1]
        inner = np.where(negligible, outer, grid[each, first])
    return edge


def _with_floor_detected(ranges: Ranges, ys: Floats, logs: Floats) -> Ranges:
    """The ranges, with `floor` set where log f is a low constant at either end of the scan.

    A clipped argument or a penalty leaves such a constant in place of −∞, and its integral out to
    infinity would diverge.
    """
    floor = np.full(len(ranges), np.nan)
    for last, other in [(0, 1), (-1, -2)]:
        flat = nearly_equal(logs[:, last], logs[:, other]) & (ys[:, last] != ys[:, other])
        low = np.isfinite(logs[:, last]) & (logs[:, last] < logs.max(axis=1) - DENSITY_FLOOR_DEPTH)
        floor = np.where(flat & low, logs[:, last], floor)
    return ranges if np.isnan(floor).all() else replace(ranges, floor=floor)


def _panels_between(
    rows: Ints, anchor: Floats, start: Floats, stop: Floats, inner_breaks: Floats
) -> Panels:
    """Panels from `start` to `stop`, away from `anchor`, cut at any `inner_breaks` between."""
    sign = np.sign(stop - anchor)[:, None]
    first, last = sign * start[:, None], sign * stop[:, None]
    breaks = sign * np.sort(
        np.clip(np.hstack([first, sign * inner_breaks, last]), first, last), axis=1
    )
    which, place = np.nonzero((np.diff(breaks, axis=1) != 0) & (first < last))
    return Panels(rows[which], breaks[which, place], breaks[which, place + 1], anchor[which])


def _continuous(ranges: Ranges, thorough: bool) -> Survey:
    """Lay panels on each side of each mode.

    Towards a finite edge, half of the way is anchored near the mode, and the other half at the
    edge, where the density may behave as a power. Towards infinity, only the first kind is laid.
    Panels also break at the observed response, and in a `thorough` survey at a fine grid over the
    data and one spread to each side.
    """
    ys, logs = _scan(ranges, 1e300)
    ranges = _with_floor_detected(ranges, ys, logs)
    if ranges.floor is not None:
        logs = np.where(nearly_equal(logs, ranges.floor[:, None]), -np.inf, logs)
    low = _edge(ranges, ys, logs, ranges.low)
    high = _edge(ranges, ys[:, ::-1], logs[:, ::-1], ranges.high)
    centre, width = _peak(ranges, ys, logs)
    width = np.where(high > low, np.minimum(width, (high - low) / 2), width)
    centre = np.clip(centre, low + width / 2, high - width / 2)
    rows = np.flatnonzero(np.isfinite(logs).any(axis=1) & (high > low))
    middle, unit, must_resolve = centre[rows], width[rows], ranges.observed[rows, None]
    if thorough:
        fine = ranges.landmarks[0] + ranges.spread * np.linspace(-1, 2, _THOROUGH_PANELS)
        must_resolve = np.hstack([must_resolve, np.tile(fine, (len(rows), 1))])
    panels, ends = [], []
    for sign, edge, bound in [(-1, low[rows], ranges.low), (1, high[rows], ranges.high)]:
        to_limit = np.abs(edge - middle)
        unbounded = np.isinf(bound[rows]) & (
            to_limit > FURTHEST_DENSITY_EDGE * np.maximum(ranges.spread, unit)
        )
        extent = np.minimum(
            to_limit / 2, np.where(unbounded, min(_FURTHEST * ranges.spread, 1e300), np.inf)
        )
        anchor, stop = middle - sign * unit, middle + sign * extent
        inner_breaks = anchor[:, None] + sign * unit[:, None] * np.exp(_LOG_BREAKS)
        panels.append(
            _panels_between(rows, anchor, middle, stop, np.hstack([inner_breaks, must_resolve]))
        )
        # The tail's exponent is measured over an eighth of the panels' range in log-distance.
        ends.append(taken(Ends(rows, stop, middle, (unit / extent) ** 0.125), unbounded))
        # Stop short of the edge, where the density may be infinite. At 2⁻³⁰·|edge| from it, the
        # distance y − edge still has 22 bits. An edge at 0 loses none, so the gap is far smaller.
        gap = np.maximum(np.minimum(2.0**-30 * np.abs(edge), 2.0**-22 * extent), 1e-306)
        gap = np.maximum(gap, np.where(edge == 0, extent / _FURTHEST, np.spacing(np.abs(edge))))
        cut, inner_breaks = (
            edge - sign * gap,
            edge[:, None] - sign * extent[:, None] * np.exp(-_LOG_BREAKS),
        )
        to_edge = (rows, edge, cut, stop, np.hstack([inner_breaks, must_resolve]))
        panels.append(_panels_between(*(part[~unbounded] for part in to_edge)))
        step = np.where(edge == 0, np.maximum((extent / gap) ** 0.125, 2.0), 2.0)
        ends.append(taken(Ends(rows, cut, edge, step), ~unbounded))
    return Survey(ranges, centre, width, joined(panels), joined(ends))


def _discrete(ranges: Ranges, thorough: bool) -> Survey:
    """Cover each range with one panel, and halve it down to single terms near likely counts.

    Its length is a power of two, so that few different rules are needed. A `thorough` survey also
    halves the panels among the data. An infinite range is cut off at about 1,000 times the largest
    count, and at no less than 2²⁴.
    """
    # Further out than this, differences of log-gamma functions keep few digits.
    extent = float(np.clip(2.0**10 * np.ceil(np.abs(ranges.landmarks).max()), 2.0**24, 2.0**51))
    centre, width = _peak(ranges, *_scan(ranges, extent))
    low, high = np.maximum(ranges.low, -extent), np.minimum(ranges.high, extent)
    rows = np.flatnonzero(low <= high)
    stop = low + 2.0 ** np.ceil(np.log2(np.maximum(high - low + 1, NODES)))
    # Any single count may have a mass of its own, and these are the likely ones.
    must_resolve = np.column_stack([centre, ranges.observed, ranges.high, np.zeros(len(ranges))])
    panels, done = Panels(rows, low[rows], stop[rows], low[rows]), list[Panels]()
    while not done or len(panels.row):
        own = must_resolve[panels.row]
        marked = ((own >= panels.near[:, None]) & (own < panels.far[:, None])).any(axis=1)
        if thorough:
            among = (panels.far > ranges.landmarks[0]) & (panels.near <= ranges.landmarks[-1])
            marked |= among & (panels.far - panels.near > ranges.spread / _THOROUGH_PANELS)
        marked &= panels.divisible(True)
        done.append(taken(panels, ~marked & (panels.near <= ranges.high[panels.row])))
        panels = taken(panels, marked).halves(True)
    # A sum's tail is approximated by the integral from half a unit beyond its last term.
    ends = [
        taken(Ends(rows, cut[rows], centre[rows], np.full(len(rows), 0.5)), np.isinf(bound[rows]))
        for cut, bound in [(low - 0.5, ranges.low), (stop - 0.5, ranges.high)]
    ]
    return Survey(ranges, centre, width, joined(done), joined(ends))


def survey(ranges: Ranges, thorough: bool) -> Survey:
    """The first panels. A `thorough` survey lays many more, to find narrow modes among the data."""
    return (_discrete if ranges.discrete else _continuous)(ranges, thorough)
