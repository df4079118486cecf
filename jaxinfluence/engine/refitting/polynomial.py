"""A polynomial in many variables, held as sums of powers so that matrix products evaluate it."""

import functools
import itertools
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats, pad_rows
from jaxinfluence.engine.devices import put
from jaxinfluence.engine.likelihood import batch_size, in_batches
from jaxinfluence.engine.tracing import kernel

_BATCH = 1024  # points


def count_of_directions(size: int, degree: int) -> int:
    """How many `polarisation` gives."""
    return math.comb(size + degree, degree) - 1


@functools.lru_cache(maxsize=8)
def polarisation(size: int, degree: int) -> tuple[Floats, Any]:
    """Directions s, and a sparse matrix that turns the derivatives of order k = `degree` along each
    into the coefficients c of the Taylor term Σ c·(s·z)ᵏ.

    The polarisation identity gives a mixed derivative from directional ones:

        T(a₁, …, aₖ) = (1/k!) Σ (−1)^(k − |S|) T(s, …, s),  over subsets S, with s = Σ aᵢ over S

    The same identity writes each monomial in powers of s·z. So the directions are the sums of up to
    k axes, shortest first, and those of a lower degree are the first of those of a higher.
    """
    from scipy.sparse import csr_array

    sums = [
        axes
        for count in range(1, degree + 1)
        for axes in itertools.combinations_with_replacement(range(size), count)
    ]
    numbers = {axes: i for i, axes in enumerate(sums)}
    monomials = [axes for axes in sums if len(axes) == degree]
    entries = [
        ((-1) ** (degree - count) / math.factorial(degree), i, numbers[part])
        for i, axes in enumerate(monomials)
        for count in range(1, degree + 1)
        for part in itertools.combinations(axes, count)
    ]
    signs, *places = zip(*entries, strict=True)
    mixed = csr_array((signs, tuple(places)), (len(monomials), len(sums)))
    # Taylor's formula divides a monomial's derivative by the factorials of its exponents.
    repeats = np.array([math.prod(map(math.factorial, Counter(m).values())) for m in monomials])
    directions = np.array([np.bincount(axes, minlength=size) for axes in sums], float)
    return directions, mixed.T @ mixed.multiply(1 / repeats[:, None])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Polynomial:
    """A function of z that is 0 at 0, with the slope

        `tilt` + Σₖ (z · directionsᵀ)ᵏ · coefficients[k − 1]

    The power is taken entry by entry, and each degree uses as many directions as it has
    coefficients.
    """

    tilt: Any
    directions: Any
    coefficients: tuple[Any, ...]

    @property
    def degree(self) -> int:
        """Of the slope."""
        return len(self.coefficients)

    def with_term(self, directions: Floats, coefficients: Floats) -> "Polynomial":
        return Polynomial(self.tilt, *put((directions, (*self.coefficients, coefficients))))

    def padded(self, degree: int) -> "Polynomial":
        """The same, with zero terms up to this degree, so that a kernel need not be compiled
        again."""
        polynomial, size = self, len(self.tilt)
        while polynomial.degree < degree:
            directions = polarisation(size, polynomial.degree + 1)[0]
            polynomial = polynomial.with_term(directions, np.zeros(directions.shape))
        return polynomial

    def __call__(self, zs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The value and the slope at each row of `zs`, for use while tracing.

        The slope is the class's formula. The value is z times the mean slope from 0 to z, to which
        degree k adds 1/(k + 1) of itself.
        """
        slopes = means = self.tilt
        for degree, coefficients in enumerate(self.coefficients, 1):
            sums = zs if degree == 1 else zs @ self.directions[: len(coefficients)].T
            part = sums**degree @ coefficients
            slopes, means = slopes + part, means + part / (degree + 1)
        return jnp.sum(means * zs, axis=1), slopes

    def at(self, zs: Floats) -> tuple[Floats, Floats]:
        """The same, for use on the host."""
        if not zs.size:
            return np.zeros(len(zs)), np.zeros(zs.shape)
        size = batch_size(len(self.directions), _BATCH)
        return in_batches(lambda rows: _at(self, pad_rows(zs[rows], size)), len(zs), size)


@kernel
def _at(polynomial: Polynomial, zs: jax.Array) -> Any:
    return polynomial(zs)
