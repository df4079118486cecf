"""What became of each of a set of refits."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.inputs import show_all
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.errors import warn

Sets = Ints | Sequence[Ints]
"""Positions of the cases in each set: the rows of a matrix, or arrays of any lengths."""


def as_matrix(sets: Sets, numbers: Ints, width: int | None = None) -> Ints:
    """The numbered sets as rows, padded with −1 to this width, or to that of the largest."""
    chosen = [sets[number] for number in numbers.tolist()]
    padded = np.full((len(chosen), width or max(map(len, chosen), default=1)), -1)
    for row, members in zip(padded, chosen, strict=True):
        row[: len(members)] = members
    return padded


class Tier(enum.IntEnum):
    """What settled a refit, by finding its maximum or by showing that it has none."""

    PENDING = 0
    ONE_STEP = 1
    """One Newton step, where the caller asked for no more. It takes the polynomial's place."""
    POLYNOMIAL = 2
    STEPS = 3
    SEARCH = 4


@dataclass
class Refits:
    """Numbered refits. `tiers` and `failures` say which of the arrays' entries are known.

    Attributes:
        xs: The maxima, (count, p); NaN if not known.
        values: The value of each member's own likelihood there, less the fit's L(x̂).
        fit_values: The fit's L there, less L(x̂), where a tier came by that on the way; else NaN.
        tiers: Each member's `Tier`.
        failures: Why there is no maximum, by member.
        unidentified: The positions in θ that a refit has no estimate of, for those with any.
        solutions: The whole fits that the full search found, if the batch keeps them.
    """

    xs: Floats
    values: Floats
    fit_values: Floats
    tiers: Ints
    failures: dict[int, Failure] = field(default_factory=dict)
    unidentified: dict[int, Ints] = field(default_factory=dict)
    solutions: dict[int, Solution] = field(default_factory=dict)

    @classmethod
    def found(
        cls,
        tier: Tier,
        settled: Bools,
        xs: Floats,
        values: Floats,
        fit_values: Floats | None = None,
    ) -> "Refits":
        """One tier's outcome. It takes the arrays over, and leaves the other members pending."""
        fit_values = np.full(len(xs), np.nan) if fit_values is None else fit_values
        xs[~settled], values[~settled], fit_values[~settled] = np.nan, np.nan, np.nan
        return cls(xs, values, fit_values, np.where(settled, tier, Tier.PENDING).astype(np.int8))

    @classmethod
    def all_pending(cls, count: int, size: int) -> "Refits":
        nothing = np.zeros(count, bool)
        return cls.found(Tier.PENDING, nothing, np.empty((count, size)), np.empty(count))

    @property
    def pending(self) -> Ints:
        return np.flatnonzero(self.tiers == Tier.PENDING)

    @property
    def converged(self) -> Bools:
        converged = self.tiers != Tier.PENDING
        converged[list(self.failures)] = False
        return np.asarray(converged)

    @property
    def reasons(self) -> list[Failure]:
        """The failures, in the members' order."""
        return [self.failures[member] for member in sorted(self.failures)]

    def fail(self, member: int, tier: Tier, failure: Failure) -> None:
        self.xs[member] = self.values[member] = self.fit_values[member] = np.nan
        self.tiers[member], self.failures[member] = tier, failure

    def put(self, members: Ints, other: "Refits", start: int = 0) -> None:
        """Take these members' outcomes from the entries of `other` that begin at `start`."""
        own = range(start, start + len(members))
        for name in ("xs", "values", "fit_values", "tiers"):
            getattr(self, name)[members] = getattr(other, name)[own.start : own.stop]
        for name in ("failures", "unidentified", "solutions"):
            entries = getattr(other, name).items()
            getattr(self, name).update({int(members[i - start]): e for i, e in entries if i in own})

    def blank(self, thetas: Floats, columns: Ints | None = None) -> Floats:
        """The refits' θ, or these columns of it, changed in place to NaN where unidentified."""
        for member, lost in self.unidentified.items():
            thetas[member, lost if columns is None else np.isin(columns, lost)] = np.nan
        return thetas


@dataclass(frozen=True)
class Measures:
    """What `ji.deletion` reports of each deletion. One that failed is NaN throughout.

    Attributes:
        xs: The refits in the engine's coordinates; None where they were never held together.
        thetas: The entries `columns` of each refit's θ: all of them, unless that is too many.
            An entry that the deletion leaves unidentified is NaN.
        tiers: The `Tier` that settled each refit.
    """

    xs: Floats | None
    thetas: Floats
    columns: Ints
    displacement: Floats
    cook_distance: Floats
    partial: Floats | None
    at_bound: Bools
    tiers: Ints
    failures: list[Failure]


def warn_of_failures(
    failed: Any, total: int, failures: Sequence[Failure], what: str = "refits"
) -> None:
    """`failed` holds the labels of those that have no result."""
    if len(failed):
        first = f" The first: {failures[0]}" if failures else ""
        warn(f"{len(failed):,} of {total:,} {what} did not converge: {show_all(failed)}.{first}")
