"""High-breakdown starts by maximum trimmed likelihood (Neykov and Müller 2003).

The estimate maximises the sum of the h largest terms of L. It is approximated as in FAST-LTS
(Rousseeuw and Van Driessen 2006): fit many elemental subsets, which have one case for each
parameter, and improve the best by concentration steps, which refit to the h likeliest cases.
"""

import math

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints, random_stream
from jaxinfluence.engine.refitting import Subsets

CANDIDATES = 3  # starts that each data set keeps
_REFINED = 6  # elemental fits that go on to concentration steps
_CONCENTRATIONS = 5  # concentration steps, at most
_FEWEST, _MOST = 60, 400  # elemental subsets
_CLEAN_SHARE = 0.6
"""The share of clean cases that is planned for, since `unmask` allows for 40% of outliers."""
_MISS_CHANCE = 1e-3
"""The accepted probability that every elemental subset then holds an outlier."""
_ALIKE = 0.6
"""Two starts are alike if they share more than this of their cases. A heuristic margin: two random
halves share about 0.5."""


def half(subsets: Subsets) -> int:
    """h = ⌊(n + p)/2⌋, the number of cases that a start keeps, for a breakdown point near 50%."""
    return min((len(subsets.cases) + subsets.basis.shape[1]) // 2, len(subsets.cases) - 1)


def _best(terms: Floats, count: int) -> Bools:
    """A mask of the `count` largest terms in each row."""
    kept = np.zeros(terms.shape, bool)
    np.put_along_axis(kept, np.argsort(-terms, axis=1, kind="stable")[:, :count], True, axis=1)
    return kept


def _elemental(subsets: Subsets, hold: bool) -> Ints:
    """Random subsets (N, k), with a case for each of the k parameters that move.

    N solves (1 − `_CLEAN_SHARE`ᵏ)ᴺ = `_MISS_CHANCE`, within the budget. The subsets are the same
    whatever the user's seed.
    """
    size, n = int(np.sum(~(subsets.bounded & hold))), len(subsets.cases)
    count = np.clip(math.log(_MISS_CHANCE) / math.log1p(-(_CLEAN_SHARE**size)), _FEWEST, _MOST)
    return np.argsort(random_stream(0).random((int(count), n)), axis=1)[:, :size]


def _unlike(scores: Floats, kept: Bools, leaders: int, count: int) -> list[int]:
    """Choose `count` starts: the `leaders` by score, then the best that are unlike all chosen.

    A tight cluster of outliers with a few other cases can have the highest trimmed likelihood, so
    different starts are kept too. If all are alike, the least alike is taken.
    """
    order = np.argsort(-scores, kind="stable")
    chosen = order[:leaders].tolist()
    while len(chosen) < count:
        shared = np.max(kept[order] @ (1.0 * kept[chosen]).T, axis=1) / kept[0].sum()
        chosen.append(int(order[np.argmax(shared <= max(_ALIKE, shared.min()))]))
    return chosen


def trimmed_starts(subsets: Subsets, offsets: Floats) -> tuple[Floats, Bools]:
    """For each data set in turn, `CANDIDATES` points and their cases, the likeliest first."""
    count, kept_count = subsets.count, half(subsets)

    def trim(sets: Ints, xs: Floats) -> tuple[Bools, Floats]:
        terms = subsets.terms_at(sets, xs) - offsets[sets]
        kept = _best(terms, kept_count)
        return kept, np.sum(terms, axis=1, where=kept)

    def select(scores: Floats, kept: Bools, leaders: int, total: int) -> Ints:
        own = np.arange(len(scores)).reshape(count, -1)
        return np.concatenate([i[_unlike(scores[i], kept[i], leaders, total)] for i in own])

    # An elemental subset cannot estimate a variance or a shape, so bounded parameters stay at the
    # full fit's values. A few Newton steps are enough to rank the subsets.
    hold = not subsets.bounded.all()
    rows = _elemental(subsets, hold)
    sets = np.repeat(np.arange(count), len(rows))
    xs: Floats = np.tile(subsets.home, (len(sets), 1))
    xs = subsets.maximise(sets, np.tile(rows, (count, 1)), xs, 8, hold).xs
    xs[:: len(rows)] = subsets.home  # the full fit competes too
    kept, scores = trim(sets, xs)
    chosen = select(scores, kept, _REFINED // 2, _REFINED)
    sets, xs, kept, scores = sets[chosen], xs[chosen], kept[chosen], scores[chosen]
    changing = np.arange(len(xs))
    for step in range(_CONCENTRATIONS):
        before, own = kept[changing], sets[changing]
        if step == 0:
            xs = subsets.maximise(own, before, xs, 2, hold).xs
        xs[changing] = subsets.maximise(own, before, xs[changing]).xs
        kept[changing], scores[changing] = trim(own, xs[changing])
        if not len(changing := changing[np.any(kept[changing] != before, axis=1)]):
            break
    chosen = select(scores, kept, 1, CANDIDATES)
    return xs[chosen], kept[chosen]


def saturated(subsets: Subsets) -> Floats:
    """The saturated model's terms (data sets, n): each case's maximum over θ, or NaN if none.

    Each case is repeated to the size of an elemental subset, so that the same kernel serves.
    """
    n, width = len(subsets.cases), int(np.sum(~subsets.bounded)) or len(subsets.bounded)
    sets = np.repeat(np.arange(subsets.count), n)
    rows = np.tile(np.arange(n), subsets.count)[:, None].repeat(width, axis=1)
    xs = np.tile(subsets.home, (len(sets), 1))
    found = subsets.maximise(sets, rows, xs, prior=False)
    values = np.where(found.regular, found.values, np.nan) / (width if subsets.by_row else 1)
    return values.reshape(subsets.count, n)
