"""What the rest of the engine may ask about an estimate: how it moves, and how far that is.

Near the estimate x̂ the score is −A(x − x̂), so adding b to the score moves x̂ by A⁻¹b. A move d has
the length √(dᵀMd), in standard errors. For a likelihood the Jacobian A and the metric M are both
the observed information, but no caller assumes that they are equal, or that A is symmetric.

There are three forms, and no caller asks which it has: `Information` is dense, `Arrow` holds a
large factor in O(p) numbers, and `Products` is matrix-free.

Every method takes a vector (p,), or a matrix with one vector in each column. A parameter that is
held constant never moves, and adds nothing to a length.
"""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from jaxinfluence.engine.arrays import Floats, Ints

Rows: TypeAlias = Callable[[Ints], Floats] | None
"""Gives ∂θ[chosen]/∂x, (k, p), for the user's parameters θ. None means that θ is x."""


class Metric(Protocol):
    """M = RᵀR. In the whitened coordinates z = R(x − x̂), a unit is one standard error."""

    @property
    def width(self) -> int:
        """As for `Linearisation`."""

    def measure(self, move: Floats) -> Floats:
        """R·move: a move in whitened coordinates."""

    def move(self, whitened: Floats) -> Floats:
        """R⁻¹·whitened: the inverse of `measure`."""

    def whiten(self, gradient: Floats) -> Floats:
        """R⁻ᵀ·gradient: a function's gradient in whitened coordinates."""

    def unwhiten(self, slope: Floats) -> Floats:
        """Rᵀ·slope: the inverse of `whiten`."""

    def magnitude(self, x: Floats) -> Floats:
        """|R|·|x|. Times the machine epsilon, it is the rounding error of x in standard errors."""

    @property
    def lengths(self) -> Floats:
        """√diag(M): the length of a unit move along each axis."""

    @property
    def spreads(self) -> Floats:
        """√diag(M⁻¹): the standard error of each entry of x."""

    @property
    def basis(self) -> Floats:
        """R⁻¹ itself, (p, p). It raises an `InputError` if that is too large to form."""


class Linearisation(Protocol):
    """A, with the metric M. No parameter in any `chosen` may be held."""

    @property
    def width(self) -> int:
        """The number of directions along which the fit differentiated the score in one pass.

        Work along no more directions than this costs no more than a step of the fit did.
        """

    @property
    def metric(self) -> Metric | None:
        """None if M is known only through products. Standard errors and refits need it."""

    def structural(self, chosen: Ints) -> Ints:
        """Those that are not incidental, as the effects of many levels are (Neyman and Scott
        1948)."""

    def solve(self, rhs: Floats) -> Floats:
        """A⁻¹·rhs."""

    def solve_transposed(self, rhs: Floats) -> Floats:
        """A⁻ᵀ·rhs."""

    def solve_holding(self, rhs: Floats, chosen: Ints, rows: Rows) -> Floats:
        """The d that maximises rhsᵀd − ½dᵀMd, among the moves that leave θ[chosen] as it is."""

    def displacement_form(self, rhs: Floats, chosen: Ints, rows: Rows) -> Floats:
        """A⁻ᵀKᵀKA⁻¹·rhs, without forming the K of `metric_factor`."""

    def metric_factor(self, chosen: Ints, rows: Rows) -> Floats | None:
        """K, (k, p), such that KᵀK is M with all but θ[chosen] profiled out.

        None if it would cost too many solves.
        """

    def standard_errors(self, rows: Rows) -> Floats | None:
        """Of each entry of θ; None without a `metric`."""
