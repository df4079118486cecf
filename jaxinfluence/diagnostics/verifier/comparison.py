"""A claimed array beside a true one, at θ̂ and perhaps at some points nearby."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats

ROUNDING = 1e-11  # of an entry's natural scale
SINGLE = float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Axis:
    """Each row's name and, if the rows are parameters, the key of θ that it belongs to."""

    names: Any
    keys: Sequence[str] | None = None

    def blocks(self) -> dict[str, Bools]:
        if self.keys is None:
            return {"": np.ones(len(self.names), bool)}
        return {key: np.array(self.keys) == key for key in dict.fromkeys(self.keys)}


@dataclass(frozen=True)
class Comparison:
    """Every array is (points, rows, columns), and the first point is θ̂.

    Attributes:
        floor: Each entry's size below which the truth is only rounding.
        slack: How far printing may have moved each claimed entry.
    """

    claimed: Floats
    true: Floats
    floor: Floats
    slack: Floats
    rtol: float

    def errors(self) -> Floats:
        """Each entry's error on its own scale; infinite where the claim is not finite."""
        with np.errstate(all="ignore"):
            gap = np.abs(self.claimed - self.true)
            relative = np.where(gap == 0, 0.0, gap / (np.abs(self.true) + self.floor / self.rtol))
        return np.where(np.isnan(relative), np.inf, relative)

    def matches(self, factor: Any = 1.0, room: float = 1.0) -> Bools:
        """Where the claim is this multiple of the truth. A fitted factor needs more `room`."""
        allowed = np.abs(factor) * (self.rtol * np.abs(self.true) + self.floor) + self.slack
        return np.isfinite(allowed) & (np.abs(self.claimed - factor * self.true) <= room * allowed)

    @functools.cached_property
    def wrong(self) -> Bools:
        """(rows, columns): the entries that fail at some point."""
        return np.asarray(~self.matches().all(axis=0))

    @property
    def telling(self) -> Bools:
        return np.abs(self.true) > 1e3 * self.floor

    def __getitem__(self, index: Any) -> "Comparison":
        parts = (part[index] for part in (self.claimed, self.true, self.floor, self.slack))
        claimed, true, floor, slack = parts
        return Comparison(claimed, true, floor, slack, self.rtol)

    def surest(self) -> "Comparison":
        """In each column, the one entry that gives the ratio of claim to truth best."""
        blur = self.floor / np.abs(self.true) + self.slack / (np.abs(self.claimed) + 1e-300)
        best = np.argmin(np.where(self.telling, blur, np.inf), axis=1, keepdims=True)
        points, _, columns = np.ogrid[: len(best), :1, : best.shape[2]]
        return self[points, best, columns]

    @property
    def ratio(self) -> Floats:
        """Claim over truth, or 1 where the truth is nothing."""
        return np.where(self.telling, self.claimed / self.true, 1.0)


def printing_slack(claimed: Floats) -> Floats:
    """Half a unit in the last place, if every entry is cut to the same three to seven digits."""
    size = np.abs(claimed)
    if np.isfinite(size).all() and size.any():
        leading = np.floor(np.log10(np.where(size > 0, size, size.max())))
        for digits in range(3, 8):
            for place in (np.full(size.shape, leading.max()), leading):  # decimals, then figures
                unit = 10.0 ** (place + 1 - digits)
                if np.all(np.abs(size / unit - np.rint(size / unit)) < 1e-8):
                    return unit / 2
    return np.zeros(size.shape)


def is_single(claimed: Floats) -> bool:
    """Whether the numbers have been through float32, and are not just round."""
    with np.errstate(over="ignore"):
        exact = np.array_equal(claimed, claimed.astype(np.float32))
    # A round number such as 40 or 2.5 fills no more than half of float32's 24 bits.
    return exact and bool(np.any(np.frexp(claimed)[0] * 2**12 % 1))
