"""Sums over risk sets, by additions alone and each on its own scale.

A slot is one event time of one stratum, and a case is at risk over a range of slots. The usual
cumulative sums take away those who have not yet entered, or who belong to earlier strata, and
lose every digit when those have much the larger risk.

Here each range is one piece that starts at its stratum's first slot, or else two pieces that run
outwards from its roundest slot in binary. Pieces with the same anchor and direction are nested, so
a running sum from the longest to the shortest serves every slot that they cover. A slot then adds
up at most log₂ m + 2 such sums, for m slots.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.errors import InputError

_MOST_EVENTS = 2**24
_NOBODY = -1e300  # the log of an empty sum's scale
_LARGEST_EXPONENT = 200.0  # reached only by a weightless case, which does not set the scale


class RiskSets(NamedTuple):
    """Sum k is over the cases that survive slot k, and sum m + k over its events.

    Attributes:
        events: The cases with an event, in the order of their slots.
        slots: Each of those events' slot.
        firsts: Each slot's first position among the events, (m,).
        cases: The case of each piece.
        fresh: Whether a running sum starts at that piece.
        sources: The pieces at which a running sum is read.
        targets: The sum to which each reading is added.
        copies: How many times each of `events` is listed there.
    """

    events: Ints
    slots: Ints
    firsts: Ints
    cases: Ints
    fresh: Bools
    sources: Ints
    targets: Ints
    copies: Floats | int = 1


def _pieces(first: Ints, stop: Ints, base: Ints) -> list[tuple[Ints, Ints, int, Ints]]:
    """The cases, anchors, direction and lengths of pieces that tile each range [first, stop)."""
    cases = np.flatnonzero(first < stop)
    first, last, base = first[cases], stop[cases] - 1, base[cases]
    shared = np.maximum(np.frexp(first ^ last)[1] - 1, 0)
    pivot = np.where(first == base, first, last >> shared << shared)
    late = first < pivot
    return [
        (cases, pivot, 1, last - pivot + 1),
        (cases[late], pivot[late] - 1, -1, (pivot - first)[late]),
    ]


def risk_sets(time: Floats, event: Bools, entry: Floats | None, strata: Ints) -> RiskSets:
    """A case is at risk at the times t of its stratum with entry < t ≤ time."""
    times, ranks = np.unique(time, return_inverse=True)
    origins = strata.astype(np.int64) * (len(times) + 1)
    keys, events = origins + ranks, np.flatnonzero(event)
    events = events[np.argsort(keys[events], kind="stable")]
    slot_keys, firsts, slots = np.unique(keys[events], return_index=True, return_inverse=True)
    first = base = np.searchsorted(slot_keys, origins)
    if entry is not None:
        first = np.searchsorted(slot_keys, origins + np.searchsorted(times, entry, "right"))
    stop = np.searchsorted(slot_keys, keys, "right") - event
    families = [*_pieces(first, stop, base), (events, len(firsts) + slots, 1, np.ones_like(slots))]
    cases, anchors, directions, lengths = np.concatenate(
        [np.broadcast_arrays(*family) for family in families], axis=1, dtype=np.int32
    )
    order = np.lexsort((-lengths, directions, anchors))
    cases, anchors, directions, lengths = (a[order] for a in (cases, anchors, directions, lengths))
    fresh = np.r_[True, (np.diff(anchors) != 0) | (np.diff(directions) != 0)]
    # A piece is read for the slots that it covers and the next of its run does not.
    counts = lengths - np.r_[np.where(fresh, 0, lengths)[1:], 0]
    sources = np.repeat(np.arange(len(cases), dtype=np.int32), counts)
    steps = (lengths - np.cumsum(counts))[sources] + np.arange(len(sources))
    targets = (anchors[sources] + directions[sources] * steps).astype(np.int32)
    return RiskSets(events, slots, firsts, cases, fresh, sources, targets)


def with_copies(sets: RiskSets, frequencies: Floats) -> RiskSets:
    """The sets with each event listed once for each of its copies, as Efron's ties need."""
    counts = np.maximum(frequencies[sets.events], 1)
    if counts.sum() > _MOST_EVENTS:
        raise InputError(
            f"Efron's ties take each of the {counts.sum():,.0f} events in turn, and the limit is "
            f'{_MOST_EVENTS:,}. Pass ties="breslow".'
        )
    events, slots, copies = (
        np.repeat(part, counts.astype(int)) for part in (sets.events, sets.slots, counts)
    )
    firsts = np.searchsorted(slots, np.arange(len(sets.firsts)))
    return sets._replace(events=events, slots=slots, firsts=firsts, copies=1.0 * copies)


def _running_peaks(values: jax.Array, fresh: Bools) -> jax.Array:
    def step(peak: jax.Array, piece: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        peak = jnp.maximum(jnp.where(piece[1], _NOBODY, peak), piece[0])
        return peak, peak

    return jax.lax.scan(step, values[0], (values, jnp.asarray(fresh)))[1]


def _running_sums(values: jax.Array, decays: jax.Array) -> jax.Array:
    def step(total: jax.Array, piece: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        total = total * piece[1] + piece[0]
        return total, total

    return jax.lax.scan(step, jnp.zeros_like(values[0]), (values, decays))[1]


def risk_sums(sets: RiskSets, eta: jax.Array, weights: jax.Array) -> tuple[jax.Array, ...]:
    """For each slot a scale s, and Σ w·exp(η − s) over those who survive it and over its events.

    s is the largest η at risk. It cancels from the likelihood, so it needs no derivative.
    """
    count, eta, weights = len(sets.firsts), eta[sets.cases], weights[sets.cases]
    peaks = _running_peaks(jnp.where(weights != 0, jax.lax.stop_gradient(eta), _NOBODY), sets.fresh)
    decays = jnp.exp(jnp.where(sets.fresh, -jnp.inf, jnp.roll(peaks, 1) - peaks))
    totals = _running_sums(weights * jnp.exp(jnp.minimum(eta - peaks, _LARGEST_EXPONENT)), decays)
    peaks, slots = peaks[sets.sources], sets.targets % count
    scales = jax.ops.segment_max(peaks, slots, count)
    readings = totals[sets.sources] * jnp.exp(peaks - scales[slots])
    sums = jax.ops.segment_sum(readings, sets.targets, 2 * count)
    return scales, sums[:count], sums[count:]
