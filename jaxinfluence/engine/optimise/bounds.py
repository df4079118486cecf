"""Open box bounds, and steps that stay inside them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.inputs import Layout
from jaxinfluence.engine.tolerances import LEAST_BOUND_OFFSET
from jaxinfluence.errors import InputError, listing

_LEAST_LOG_RATIO = -7.0  # one step may shrink the gap to a bound about a thousandfold
_MOST_LOG_RATIO = 2.0  # beyond this, a step away from a bound grows only linearly
_STRAIGHT_ABOVE = 0.75  # the share of an axis's information that a curved path may cancel


@dataclass(frozen=True)
class Bounds:
    low: Floats
    high: Floats

    @classmethod
    def parse(cls, bounds: Mapping[str, Any] | None, layout: Layout) -> "Bounds":
        """The flat bounds for a user's {name: (low, high)}, in which None means unbounded."""
        low, high = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError('bounds must be a dict, such as {"sigma2": (0, None)}.')
        chosen = [(layout.select(name), name, pair) for name, pair in (bounds or {}).items()]
        # A flat name overrides its key, whichever was written first.
        for positions, name, pair in sorted(chosen, key=lambda entry: -len(entry[0])):
            try:
                below, above = pair
                low[positions] = -np.inf if below is None else np.ravel(below)
                high[positions] = np.inf if above is None else np.ravel(above)
            except (TypeError, ValueError):
                raise InputError(f"bounds[{name!r}] must be (low, high), not {pair!r}.") from None
            if not np.all(low[positions] < high[positions]):
                raise InputError(f"bounds[{name!r}] needs low < high, not {pair!r}.")
        return cls(low, high)

    def subset(self, positions: Ints) -> "Bounds":
        return Bounds(self.low[positions], self.high[positions])

    def contain(self, x: Floats) -> Bools:
        """Whether each vector along the last axis is strictly inside."""
        return np.asarray(np.all((x > self.low) & (x < self.high), axis=-1))

    def admit(self, start: Floats, names: list[str]) -> Floats:
        """The start, moved inside where it lies on a bound."""
        bad = ~np.isfinite(start) | (start < self.low) | (start > self.high)
        if bad.any():
            culprits = listing([f"{names[i]} = {start[i]:g}" for i in np.flatnonzero(bad)])
            raise InputError(f"The start must be finite and within the bounds: {culprits}.")
        inward = np.minimum((self.high - self.low) / 2, np.maximum(1, np.abs(start) / 10))
        return start + inward * (start == self.low) - inward * (start == self.high)

    def nearest(self, x: Floats, xp: Any = np) -> Floats:
        """The nearer bound of each coordinate; infinite where it has none."""
        return xp.where(x - self.low <= self.high - x, self.low, self.high)

    def just_inside(self, x: Floats, floats: int = 1) -> Floats:
        """The point so many floats inside each nearer bound, which stands for the bound itself.

        On the bound, a function such as a square root would have no derivative.
        """
        edge = self.nearest(x)
        gap = floats * np.maximum(np.abs(np.spacing(edge)), LEAST_BOUND_OFFSET)
        return np.where(edge == self.low, edge + gap, edge - gap)

    def touching(self, x: Floats) -> Bools:
        """Which coordinates are on a bound, in the sense of `just_inside`."""
        with np.errstate(invalid="ignore"):
            return (x == self.just_inside(self.low)) | (x == self.just_inside(self.high))

    def path_curvature(self, x: Floats, gradient: Floats, diagonal: Floats) -> Floats:
        """The second derivative c, (p,), of the path that `move` follows from x.

        Steps are taken in the log of the signed gap to the nearer bound, so c = 1/gap. That changes
        the information's `diagonal` by −gradient·c. Where L rises away from a very near bound, this
        would cancel most of the curvature and make the steps tiny, so there c = 0 and the path is
        straight.
        """
        path_curvature = 1 / (x - self.nearest(x))
        return np.where(
            gradient * path_curvature > _STRAIGHT_ABOVE * np.maximum(diagonal, 0),
            0.0,
            path_curvature,
        )

    def move(
        self, x: Floats, step: Floats, path_curvature: Floats | None = None, xp: Any = np
    ) -> Floats:
        """A point strictly inside the bounds that equals x + step to first order.

        A bounded coordinate multiplies its gap by exp(step / gap), which is a step in log(gap). A
        step away from the bound is straight instead, unless a nonzero `path_curvature` is given. A
        coordinate that rounding would put on a bound stays where it is.
        """
        gap = x - self.nearest(x, xp)
        bounded = xp.isfinite(gap)
        if xp is np and not bounded.any():
            return x + step
        gap = xp.where(bounded, gap, 1.0)
        ratio = step / gap
        curved = gap * xp.expm1(xp.clip(ratio, _LEAST_LOG_RATIO, _MOST_LOG_RATIO))
        curved *= xp.maximum(ratio / _MOST_LOG_RATIO, 1)
        straight = ~bounded | (
            (ratio > 0) & (True if path_curvature is None else path_curvature == 0)
        )
        most_of_gap = 1 - np.exp(_LEAST_LOG_RATIO)
        change = xp.where(straight, step, curved)
        moved = x + xp.clip(change, most_of_gap * (self.low - x), most_of_gap * (self.high - x))
        return xp.where((moved > self.low) & (moved < self.high), moved, x)
