"""A panel is a subinterval of the response's axis. This is the rule that integrates over one.

The integrand is interpolated at 16 Chebyshev–Lobatto points, and the polynomial is integrated
exactly (Clenshaw and Curtis 1960). The size of its last coefficients estimates the error. Sums over
whole numbers use our own adaptation of the same rule.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.response.density import NODES, Ranges

CELLS = 256
"""A draw inverts the panel's distribution function between this many equal steps."""
_LOBATTO = (1 - np.cos(np.linspace(0, np.pi, NODES))) / 2


class Rule(NamedTuple):
    """Matrices that act on the values at `nodes`, which lie in [0, 1]."""

    nodes: Floats
    cumulative: Floats
    """Gives the integral from 0 to each j/CELLS: (NODES, CELLS + 1). The last column holds the
    quadrature weights."""
    highest_coefficients: Floats
    """Gives the last three Chebyshev coefficients, which estimate the error: (NODES, 3)."""


@functools.cache
def rule(length: float) -> Rule:
    """The rule for `length` whole numbers, a power of two; or with 0, for an interval.

    For a sum, the k-th term is given the cell [k, k + 1]/length of [0, 1]. The polynomial is the
    one whose mean over each node's cell is that node's term. Its integral over [0, 1] then
    approximates the mean of all the terms.
    """
    steps = np.linspace(0, 1, CELLS + 1)
    # With a node for every term, the sum is exact.
    if length == NODES:
        nodes = np.arange(NODES) / NODES
        return Rule(nodes, np.clip(steps - nodes[:, None], 0, 1 / NODES), np.zeros((NODES, 3)))
    nodes, cell = _LOBATTO, 1 / length if length else 0.0
    if length:
        # Distinct whole numbers, spaced nearly as the Lobatto points are.
        nodes = (np.arange(NODES) + np.rint((length - NODES) * _LOBATTO)) / length
    # Eight Gauss–Legendre points give the exact mean of a polynomial of degree 15 over a cell.
    within, weights = legendre.leggauss(NODES // 2)
    basis = chebyshev.chebvander(2 * nodes[:, None] + cell * (within + 1) - 1, NODES - 1)
    coefficients = np.linalg.inv(np.einsum("ijk,j->ik", basis, weights / 2))
    integrals = chebyshev.chebint(coefficients, lbnd=-1, scl=0.5)
    return Rule(nodes, chebyshev.chebval(2 * steps - 1, integrals), coefficients[-3:].T)


class Panels(NamedTuple):
    """Subintervals from `near` to `far`, each in the integral numbered `row`.

    A continuous panel is integrated in s ∈ [0, 1], where

        y = anchor + (near − anchor)·exp(s·g),  g = log((far − anchor)/(near − anchor)).

    A power of |y − anchor| is then an exponential in s, which a polynomial fits well. A discrete
    panel holds the whole numbers from `near` up to `far`, which is left out.
    """

    row: Ints
    near: Floats
    far: Floats
    anchor: Floats

    def _log_ratio(self) -> Floats:
        return np.log1p((self.far - self.near) / (self.near - self.anchor))

    def point(self, share: Floats, discrete: bool) -> Floats:
        """The responses y at s = `share`: (panels, k)."""
        near, far = self.near[:, None], self.far[:, None]
        if discrete:
            return near + np.minimum(np.floor(share * (far - near)), far - near - 1)
        moved = (near - self.anchor[:, None]) * np.expm1(share * self._log_ratio()[:, None])
        return np.where(share == 1, far, near + moved)

    def rules(self, discrete: bool) -> Iterator[tuple[Any, Rule]]:
        """Each rule that is needed, after an index of the panels that use it."""
        if not discrete:
            yield slice(None), rule(0)
            return
        lengths = self.far - self.near
        for length in np.unique(lengths):
            yield lengths == length, rule(float(length))

    def integrand(self, ranges: Ranges) -> tuple[Floats, Floats]:
        """The nodes y, and log(f(y)·|dy/ds|) there: both (panels, NODES)."""
        shares = np.empty((len(self.row), NODES))
        for chosen, own in self.rules(ranges.discrete):
            shares[chosen] = own.nodes
        ys = self.point(shares, ranges.discrete)
        if ranges.discrete:
            return ys, ranges.log(self.row, ys) + np.log(self.far - self.near)[:, None]
        log_ratio = self._log_ratio()
        log_jacobian = np.log(np.abs(self.near - self.anchor)) + np.log(log_ratio)
        return ys, ranges.log(self.row, ys) + log_jacobian[:, None] + shares * log_ratio[:, None]

    def middle(self, discrete: bool) -> Floats:
        return self.point(np.full((1, 1), 0.5), discrete)[:, 0]

    def divisible(self, discrete: bool) -> Bools:
        """Whether each holds more whole numbers, or more floats, than the rule has nodes."""
        if discrete:
            return self.far - self.near > NODES
        return np.abs(self.far - self.near) > NODES * np.spacing(np.abs(self.near))

    def halves(self, discrete: bool) -> "Panels":
        middle = self.middle(discrete)
        return joined([self._replace(far=middle), self._replace(near=middle)])


def taken(arrays: Any, chosen: Any) -> Any:
    """These rows of a named tuple of arrays."""
    return type(arrays)(*(array[chosen] for array in arrays))


def joined(parts: list[Any]) -> Any:
    """Concatenate named tuples of arrays, field by field."""
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))
