"""The forward search: cases join the fit in turn, the likeliest first (Atkinson and Riani 2000).

The statistic that is monitored is our own. With M(S) the maximum of L over a subset S, and ℓ̄ the
mean term of its members there, the cost of adding case i is

    M(S) + ℓ̄ − M(S ∪ {i}).

In a normal model this is about half the squared prediction residual. The parameters are refitted,
so a good leverage point costs little. The first case of a distant cluster costs much, however many
follow it. `offsets` (data sets, n) are subtracted from the cases' terms before they are compared.
"""

import math
from dataclasses import dataclass

import numpy as np

from jaxinfluence.diagnostics.outliers.start import CANDIDATES, half, trimmed_starts
from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.refitting import Rough, Subsets

_STRIDES = 8
"""To save refits, cases of ordinary cost join in blocks of up to (n − h) over this."""
_SINGLES = 30
"""The most costly cases that join one at a time. After that they too join in blocks."""
_RETRY_MARGIN = 4.0
"""A refit whose cost is this far above the ordinary is repeated from the full fit. The previous
subset may have been separated, and L is too flat there for an ascent to start."""
_CLEAR_GAP = 25.0
"""A path with a cost this high, a normal residual of about 7, is preferred to any less likely."""
_PEAK_SHARE = 0.6
"""So is a path whose highest cost is this share of the highest on any path. A heuristic margin: a
start inside a cluster of outliers can be the likeliest, and yet show a much weaker gap."""


@dataclass(frozen=True)
class Paths:
    """One search for each data set, of n cases, from a start of h.

    Attributes:
        order: The cases in the order that they joined (sets, n).
        costs: The costs of the last n − h. One is NaN where the subset before it had no proper
            maximum, as when it fits exactly, and until costs are ordinary again.
        xs: The fits that those cases joined (sets, n − h, p).
    """

    order: Ints
    costs: Floats
    xs: Floats

    @property
    def first(self) -> int:
        return self.order.shape[1] - self.costs.shape[1]


def ordinary_cost(n: int) -> float:
    """A cost that a few of n clean cases exceed.

    A heuristic: if costs have a tail like exp(−c), then e² ≈ 7 of them exceed log n − 2. The floor
    keeps it positive in small samples.
    """
    return max(math.log(n) - 2, 1.5)


def _strides(ranked: Floats, left: Ints, singles: Ints, n: int, most: int) -> Ints:
    """How many cases join each search next: those of ordinary cost up to `most`, or else one.

    `ranked` (searches, n) has the sorted costs before refitting, `left` counts the cases still
    outside, and `singles` the costly ones that have joined.
    """
    cheap = np.count_nonzero(ranked <= ordinary_cost(n), axis=1)
    return np.minimum(np.where(singles < _SINGLES, np.clip(cheap, 1, most), most), left)


def _search(subsets: Subsets, offsets: Floats, xs: Floats, inside: Bools) -> Paths:
    """Run all searches in step, from points `xs` (searches, p) and subsets `inside` (searches, n).

    There are `CANDIDATES` consecutive searches for each data set. `inside` is overwritten.
    """
    (count, n), first = inside.shape, half(subsets)
    sets, going = np.repeat(np.arange(subsets.count), CANDIDATES), np.arange(count)
    order, sizes = np.argsort(~inside, axis=1, kind="stable"), np.full(count, first)
    costs, points = np.empty((count, n - first)), np.empty((count, n - first, xs.shape[1]))
    fits = subsets.maximise(sets, inside, xs)
    singles, doubtful = np.zeros(count, int), np.zeros(count, bool)
    while len(going):
        own, size = sets[going], sizes[going]
        terms = subsets.terms_at(own, fits.xs) - offsets[own]
        typical = np.sum(terms, axis=1, where=inside[going]) / size
        # ℓ̄ − ℓᵢ bounds the cost from above. Members are NaN, so that they sort last.
        unrefitted = np.where(inside[going], np.nan, np.fmin(typical[:, None] - terms, np.inf))
        queue = np.argsort(unrefitted, axis=1, kind="stable")
        ranked = np.take_along_axis(unrefitted, queue, axis=1)
        strides = _strides(ranked, n - size, singles[going], n, -((first - n) // _STRIDES))
        member, place = np.nonzero(np.arange(n) < strides[:, None])
        joining, slot = queue[member, place], (going[member], size[member] + place - first)
        inside[going[member], joining], order[slot[0], slot[1] + first] = True, joining
        # The maximum that the larger subset would have if the new cases were average members.
        average = (
            fits.values + strides * typical + np.bincount(member, offsets[own[member], joining])
        )
        expected = average - strides * (ordinary_cost(n) + _RETRY_MARGIN)
        larger = subsets.rejoined(own, inside[going], fits.xs, expected)
        total = average - larger.values
        # In a block, a case gets the lesser of its own bound and the whole block's cost.
        cost = np.fmin(ranked[member, place], total[member])
        ordinary = np.fmin(ranked[:, 0], total) <= ordinary_cost(n)
        # After an exact fit all costs are huge, so they are ignored until one is ordinary.
        doubtful[going] = ~fits.regular | (doubtful[going] & ~ordinary)
        costs[slot], points[slot] = np.where(doubtful[slot[0]], np.nan, cost), fits.xs[member]
        sizes[going] += strides
        singles[going] += ranked[:, 0] > ordinary_cost(n)
        more = sizes[going] < n
        going, fits = going[more], Rough(*(part[more] for part in larger))
    return Paths(order, costs, points)


def forward_search(subsets: Subsets, offsets: Floats) -> Paths:
    """Each data set's path from its likeliest start, unless another shows a far clearer gap."""
    with np.errstate(all="ignore"):
        paths = _search(subsets, offsets, *trimmed_starts(subsets, offsets))
    peaks = np.nanmax(paths.costs, axis=1, initial=0.0).reshape(subsets.count, CANDIDATES)
    chosen = np.argmax(
        peaks >= np.minimum(_PEAK_SHARE * peaks.max(axis=1, keepdims=True), _CLEAR_GAP), axis=1
    )
    chosen += CANDIDATES * np.arange(subsets.count)
    return Paths(paths.order[chosen], paths.costs[chosen], paths.xs[chosen])


def costs_of_return(subsets: Subsets, offsets: Floats, inside: Bools, x: Floats) -> Floats:
    """The cost of each case outside a subset of the first data set, if it alone joined."""
    outside = np.flatnonzero(~inside)
    sets = np.zeros(len(outside), int)
    with np.errstate(all="ignore"):
        fit = subsets.maximise(sets[:1], inside[None], x[None])
        terms = subsets.terms_at(sets[:1], fit.xs)[0] - offsets[0]
        members = inside | (outside[:, None] == np.arange(len(inside)))
        average = fit.values + terms[inside].mean() + offsets[0, outside]
        return average - subsets.rejoined(sets, members, fit.xs[sets], average).values
