"""Coordinates z, in a fit's standard errors, in which its bounds are still a box."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.fitting import Solution

_MARGIN = 1e-10
"""How far inside a bound, in units of z, the box ends. On the bound itself a standard deviation has
no slope to say whether it should leave, and a square root has no derivative. Here the slope still
has several digits, while the other estimates are off by only about this much."""
_MARGIN_FLOATS = 100  # the least margin, so that rounding cannot carry x over its bound


def _whitened(basis: Floats, bounded: Ints) -> Floats:
    """Another square `basis` of unit columns, in which only column j moves a bounded coordinate j.

    The unbounded columns whiten the information given the bounded coordinates. A bounded column
    moves its own coordinate by a conditional standard error, and the unbounded ones in response.
    """
    if not (count := len(bounded)):
        return basis
    turned = basis @ np.linalg.qr(basis[bounded].T, mode="complete")[0]
    lengths = np.linalg.norm(basis[bounded], axis=1)
    inverse = np.linalg.inv(turned[bounded, :count] / lengths[:, None])
    result = np.empty_like(basis)
    result[:, bounded] = turned[:, :count] @ (inverse / np.linalg.norm(inverse, axis=0))
    result[:, np.delete(np.arange(len(basis)), bounded)] = turned[:, count:]
    result[bounded] *= np.eye(len(basis))[bounded]
    return result


@dataclass(frozen=True)
class Box:
    """x = centre + basis·z for low ≤ z ≤ high, with an entry of z for each parameter not fixed.

    Attributes:
        positions: Where those parameters are in x.
        edges: Their lower and upper bounds, in the sense of `Bounds.just_inside`.
        idle: Which of them have no effect at the fit, such as the correlation of a zero effect.
        start: The z at which the fit's own search began.
    """

    centre: Floats
    basis: Floats
    low: Floats
    high: Floats
    positions: Ints
    edges: tuple[Floats, Floats]
    idle: Bools
    start: Floats

    @classmethod
    def around(cls, solution: Solution) -> "Box":
        region, x = solution.region, solution.x.copy()
        positions = region.fixed.free
        bounds, own = region.bounds.subset(positions), x[positions]
        free, pinned = solution.free[positions], region.pinned(x)[positions]
        # A parameter that is held has no standard error, so its typical size stands in.
        basis = np.diag(np.where(pinned, np.abs(region.typical[positions] - own), 1.0))
        basis[np.ix_(free, free)] = _whitened(
            solution.metric.basis[np.ix_(solution.free, solution.free)],
            np.flatnonzero(np.isfinite(bounds.nearest(own))[free]),
        )

        def face(bound: Floats, inwards: int) -> Floats:
            finite = np.isfinite(bound)
            unit, size = np.diag(basis)[finite], np.maximum(np.abs(bound), np.abs(own))[finite]
            margin = np.maximum(_MARGIN, _MARGIN_FLOATS * np.spacing(size) / unit)
            faces = bound.copy()
            faces[finite] = (bound - own)[finite] / unit + inwards * margin
            return faces

        with np.errstate(invalid="ignore"):
            edges = bounds.just_inside(bounds.low), bounds.just_inside(bounds.high)
        return cls(
            centre=x,
            basis=region.fixed.along(basis),
            low=face(bounds.low, 1),
            high=face(bounds.high, -1),
            positions=positions,
            edges=(np.nan_to_num(edges[0]), np.nan_to_num(edges[1])),
            idle=~free & ~pinned,
            start=np.linalg.solve(basis, solution.start[positions] - own),
        )

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).any())

    def inside(self, z: Any) -> Any:
        return jnp.dot(self.basis, z) + self.centre

    def held(self, z: Any) -> Any:
        return (z <= self.low) | (z >= self.high) | (self.idle & (z == 0))

    def point(self, z: Any) -> Any:
        """As `inside`, but a coordinate on a face of the box is put on the bound itself."""
        x = self.inside(z)
        if not self.bounded:
            return x
        own = jnp.where(z <= self.low, self.edges[0], x[self.positions])
        return x.at[self.positions].set(jnp.where(z >= self.high, self.edges[1], own))
