"""A bound on the error of the Taylor polynomial's slope, from true gradients.

The gradients are taken at the corners ±√r·ρ·eₖ of a cross-polytope, which encloses every move of
length ρ or less in r variables. The errors at opposite corners are split into an even and an odd
part.

    The part with the parity of the first omitted term is that term. It falls as |z| to its degree.
    The other part holds any kink. A kink's error is convex, so one that any move inside can cross
    shows at a corner, and its error falls at least in proportion to |z|.

Both parts are derivatives of one function, and so symmetric in the move and the slope: if no
corner's slope errs in some direction, a move in that direction causes no error. So the bound on a
move z is ‖Ez‖, for the matrix E of the corners' errors, and a rare level spoils only the moves
that touch it. The error of any profiled coordinates has no such symmetry, and counts for all moves.
"""

from dataclasses import dataclass

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, Ints, random_stream
from jaxinfluence.engine.refitting.taylor import Taylor
from jaxinfluence.engine.tolerances import VALUE_JUMP

CACHED_ROWS = 1024  # moves whose products stay in the cache
_LEAST_AXES = 12  # with few parameters, several frames of axes leave no blind direction


def lengths_of(zs: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->i", zs, zs))


def corners(size: int) -> Floats:
    """Those of randomly turned cross-polytopes around the unit ball. The second half mirrors the
    first."""
    frames = random_stream(size).normal(size=(-(-_LEAST_AXES // max(size, 1)), size, size))
    axes = np.concatenate(np.linalg.qr(frames)[0]) * size**0.5
    return np.concatenate([axes, -axes])


def slope_errors(taylor: Taylor, slopes: Floats) -> tuple[Floats, Floats]:
    """Residual slopes along the polynomial's axes, and the largest in any profiled coordinate."""
    others = np.delete(slopes, taylor.axes, axis=1)
    return slopes[:, taylor.axes], np.max(np.abs(others), axis=1, initial=0.0)


@dataclass(frozen=True)
class Shell:
    """The bound within one radius.

    Attributes:
        degree: Of the slope's first omitted term.
        leading: E for that term, scaled so that ‖Ez‖ bounds it where |z| is the radius.
        other: E for the other part.
    """

    radius: float
    degree: int
    leading: Floats
    other: Floats

    @classmethod
    def probe(cls, taylor: Taylor, radius: float) -> "Shell | None":
        """None if the likelihood is not finite at a corner, or its value jumps on the way."""
        maximum, size, degree = taylor.solution.maximum, taylor.size, taylor.polynomial.degree + 1
        zs = radius * corners(size)
        values, slopes = taylor.residuals(taylor.points(zs))
        # A value's error is the integral of its slope's, unless L jumps. 10³ covers a long sum.
        rounding = VALUE_JUMP * maximum.unit**2 + 1e3 * EPS * abs(maximum.value)
        if not np.all(np.abs(values) <= rounding + lengths_of(zs) * np.max(lengths_of(slopes))):
            return None
        ahead, behind = np.split(slopes / 2, 2)

        def matrix(sign: int) -> Floats:
            own, profiled = slope_errors(taylor, ahead + sign * (-1) ** degree * behind)
            own = own / (len(own) / size) ** 0.5  # the root mean square over the frames
            return np.vstack([own, profiled.max() * np.eye(size)]) if taylor.path else own

        # The constants make each bound exact for the worst error that one row could cause.
        return cls(radius, degree, matrix(1) / (radius * size**0.5), 2 * matrix(-1) / radius)

    def parts(self, zs: Floats, members: Ints) -> Floats:
        """Bounds on the two parts of these moves' errors, (2, members): infinite beyond the
        radius."""
        parts = np.empty((2, len(members)))
        for start in range(0, len(members), CACHED_ROWS):
            moves = zs[members[rows := slice(start, start + CACHED_ROWS)]]
            shares = lengths_of(moves) / self.radius
            leading = lengths_of(moves @ self.leading.T) * shares ** (self.degree - 1)
            parts[:, rows] = (
                np.where(shares <= 1, leading, np.inf),
                lengths_of(moves @ self.other.T),
            )
        return parts
