"""The Taylor polynomial of the whole likelihood about the estimate, one degree at a time.

Its argument z holds some of the whitened coordinates, the `axes`. Usually these are all the free
ones. Any others, such as a large factor's levels, are profiled out: they follow their own maximum,
x(z) is then a polynomial too, and the polynomial in z is that of the profile likelihood.

Each term comes from the gradient's derivatives of that order along the directions of
`polarisation`. For a plain sum over rows these are exact, by nested forward-mode differentiation.
For anything else that would take many times as long to compile as the fit did, so they come from
differences of true gradients. Either way, `remainder` bounds the error from true gradients alone.
"""

import functools
import math
import threading
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs, Ints
from jaxinfluence.engine.devices import settings
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import IN_TURN, Terms, derivatives_of, over_tiles
from jaxinfluence.engine.progress import progress
from jaxinfluence.engine.refitting.batch import CHUNK_WORK
from jaxinfluence.engine.refitting.polynomial import Polynomial, count_of_directions, polarisation
from jaxinfluence.engine.tracing import kernel

HELD_ELEMENTS = 2**22  # points × parameters, on the host at once
GRADIENT_BATCH = 2 * IN_TURN  # points: one shape for every caller, and a batched kernel
_TANGENTS = 256  # that share one evaluation of the rows
# Of the slope. Each order doubles a nested derivative's cost, and magnifies a difference's
# rounding.
_HIGHEST_EXACT, _HIGHEST_DIFFERENCED = 4, 5
_MOST_COEFFICIENTS, _MOST_PATH_COEFFICIENTS = 2**23, 2**27
# Differences are taken at these multiples of the moves' length, on both sides. Shorter ones would
# magnify rounding, and longer ones the terms that the extrapolation leaves.
_STENCIL = 0.7 * np.arange(1, 4)
_RICHARDSON = np.array([1.5, -0.6, 0.1])  # from a + bt² + ct⁴ at t = 1, 2, 3, these give a


def true_gradients(solution: Solution, xs: Floats) -> tuple[Floats, Floats]:
    """L and its gradient at each row of `xs`; NaN outside the bounds, where L is never
    evaluated."""
    likelihood, inside = solution.likelihood, np.flatnonzero(solution.bounds.contain(xs))
    values, gradients = np.full(len(xs), np.nan), np.full(xs.shape, np.nan)
    size = GRADIENT_BATCH * max(1, CHUNK_WORK // (GRADIENT_BATCH * likelihood.cases))
    with progress(len(inside), "Checking") as advance:
        for start in range(0, len(inside), size):
            rows = inside[start : start + size]
            values[rows], gradients[rows] = likelihood.many(xs[rows], GRADIENT_BATCH)
            advance(len(rows))
    return values, gradients


@kernel
def _directional(
    terms: Terms, inputs: Inputs, x: jax.Array, directions: jax.Array, *, order: int
) -> Any:
    """The gradient's derivative of this order along each direction."""
    count = len(directions)

    def of_tile(tile: Inputs) -> Any:
        def along(order: int, move: jax.Array, x: jax.Array) -> jax.Array:
            if not order:
                return derivatives_of(terms, tile, x, None)[1]
            return jax.jvp(functools.partial(along, order - 1, move), (x,), (move,))[1]

        # A direction keeps about six arrays of the gradient's size alive.
        most = min(_TANGENTS, max(1, settings().tangents // (6 * terms.footprint(tile))))
        batches = -(-count // most)
        padded = jnp.pad(directions, ((0, -count % batches), (0, 0))).reshape(batches, -1, len(x))
        parts = jax.lax.map(jax.vmap(lambda move: along(order, move, x)), padded)
        return parts.reshape(-1, len(x))[:count], None

    return over_tiles(of_tile, terms, inputs, len(x))[0]


def is_exact(solution: Solution, size: int) -> bool:
    """Whether the terms in so many variables come from differentiation, and not differences."""
    return solution.likelihood.terms.by_row and size == np.count_nonzero(solution.free)


def passes_for_term(solution: Solution, size: int, degree: int, count: int) -> float:
    """The cost of the slope's term of this degree, its bound, and `count` solutions with it, in
    passes over the data. It is infinite for a term that is never taken."""
    directions, probes = count_of_directions(size, degree), 4 * size + 32
    if directions * size > _MOST_COEFFICIENTS:
        return np.inf
    if not is_exact(solution, size):
        fits = (
            degree <= _HIGHEST_DIFFERENCED
            and directions * len(solution.x) <= _MOST_PATH_COEFFICIENTS
        )
        return 2 * len(_STENCIL) * directions + probes if fits else np.inf
    # Timed on logistic regressions: directions share a row's work, and a solution takes three
    # steps.
    each = (1 + 3 * count / solution.likelihood.cases) * (size + 8) / (size + 120)
    return directions * each + probes if degree <= _HIGHEST_EXACT else np.inf


@dataclass(frozen=True, eq=False)
class Taylor:
    """L(x(z)) − L(x̂) as a polynomial, where

        x(z) = x̂ + basis·z + Σₖ (z · directionsᵀ)ᵏ · path[k − 1]

    `path` is empty unless some coordinates are profiled out.
    """

    solution: Solution
    axes: Ints
    basis: Floats
    polynomial: Polynomial
    path: tuple[Floats, ...] = ()

    @classmethod
    def quadratic(cls, solution: Solution, axes: Ints) -> "Taylor":
        """The fit's own information was taken a last small step from x̂, so it is taken anew."""
        metric, profiled = solution.metric, len(axes) < np.count_nonzero(solution.free)
        basis = metric.move(1.0 * np.equal.outer(np.arange(len(solution.x)), axes))
        # As many columns as the fit's own passes had, so that their kernel serves.
        spare = solution.linearisation.width + int(profiled) - len(axes)
        _, gradient, product = solution.likelihood.hessian(
            solution.x, np.pad(basis, ((0, 0), (0, spare)))
        )
        derivatives = metric.whiten(product[:, : len(axes)]).T
        polynomial = Polynomial(gradient @ basis, np.eye(len(axes)), (derivatives[:, axes],))
        taylor = cls(solution, axes, basis, polynomial)
        return replace(taylor, path=(taylor.profiled_step(derivatives),)) if profiled else taylor

    @property
    def size(self) -> int:
        return len(self.axes)

    def profiled_step(self, slopes: Floats) -> Floats:
        """For each row of whitened slopes, the Newton step in x of the profiled coordinates
        alone."""
        others = slopes.copy()
        others[:, self.axes] = 0
        return self.solution.metric.move(others.T).T

    def powers(self, zs: Floats) -> list[Floats]:
        """What multiplies each term of the `path`."""
        sums = zs @ np.asarray(self.polynomial.directions).T
        return [
            functools.reduce(np.multiply, [sums[:, : len(term)]] * degree)
            for degree, term in enumerate(self.path, 1)
        ]

    def points(self, zs: Floats) -> Floats:
        """x(z) for each row of `zs`."""
        xs = zs @ self.basis.T
        if self.path:
            xs += sum(map(np.matmul, self.powers(zs), self.path))
        xs += self.solution.x
        return xs

    def moves_to(self, xs: Floats) -> Floats:
        """The z of each row of `xs`."""
        return self.solution.metric.measure((xs - self.solution.x).T)[self.axes].T

    def residuals(self, xs: Floats) -> tuple[Floats, Floats]:
        """The true value (m,) and whitened slope (m, p) at each row of `xs`, less the polynomial's.

        The polynomial has no slope in the profiled coordinates. There the residual is their error.
        """
        values, gradients = true_gradients(self.solution, xs)
        slopes = self.solution.metric.whiten(gradients.T).T
        rises, predicted = self.polynomial.at(
            self.moves_to(xs)
        )  # at the points as they were rounded
        slopes[:, self.axes] -= predicted
        return values - self.solution.maximum.value - rises, slopes

    def _differentiated(self, directions: Floats, order: int) -> Floats:
        """The whitened gradient's derivatives of this order, in one pass; NaN if L has none."""
        likelihood, moves, refused = (
            self.solution.likelihood,
            directions @ self.basis.T,
            threading.Event(),
        )

        def share(terms: Terms, inputs: Inputs) -> Floats:
            if not refused.is_set():
                try:
                    return _directional(terms, inputs, self.solution.x, moves, order=order)
                except Exception:  # a custom rule may raise anything; true gradients still serve
                    refused.set()
            return np.full(moves.shape, np.nan)

        own = sum(likelihood.store.map(lambda block: share(likelihood.terms, block.inputs)))
        total = likelihood.store.total(own)
        if likelihood.prior is not None:
            total = total + share(likelihood.prior, {})
        return self.solution.metric.whiten(total.T).T

    def _differenced(self, directions: Floats, order: int, radius: float) -> Floats:
        """The same derivatives, by central differences of the residual and Richardson
        extrapolation.

        Along a direction the residual is cₖtᵏ + cₖ₊₁tᵏ⁺¹ + …, for k = `order`. The part with k's
        parity, over tᵏ, is cₖ + O(t²), and the derivative is k!·cₖ.
        """
        steps = np.r_[_STENCIL, -_STENCIL]
        weights = math.factorial(order) * np.tile(_RICHARDSON, 2) / (2 * steps**order)
        # A multiple of another direction needs no gradients of its own.
        multiples = np.gcd.reduce(directions.astype(int), axis=1, keepdims=True)
        lines, line_of = np.unique(directions / multiples, axis=0, return_inverse=True)
        pieces, parts = 1 + len(lines) * len(steps) * len(self.basis) // HELD_ELEMENTS, []
        for some in np.array_split(lines, min(pieces, len(lines))):
            scales = radius / np.linalg.norm(some, axis=1, keepdims=True)
            zs = (steps[:, None, None] * (scales * some)).reshape(-1, self.size)
            slopes = self.residuals(self.points(zs))[1].reshape(len(steps), len(some), -1)
            parts.append(np.einsum("t,tdp->dp", weights, slopes) / scales**order)
        return np.concatenate(parts)[line_of.ravel()] * multiples**order

    def raised(self, radius: float) -> "Taylor | None":
        """With one more term, for moves of about this length; None if L has no such derivative."""
        order = self.polynomial.degree + 1
        directions, to_coefficients = polarisation(self.size, order)
        if is_exact(self.solution, self.size):
            derivatives = self._differentiated(directions, order)
        else:
            derivatives = self._differenced(directions, order, radius)
        if self.solution.likelihood.store.total(np.count_nonzero(~np.isfinite(derivatives))):
            return None
        coefficients = to_coefficients @ derivatives
        polynomial = self.polynomial.with_term(directions, coefficients[:, self.axes])
        path = (*self.path, self.profiled_step(coefficients)) if self.path else ()
        return replace(self, polynomial=polynomial, path=path)
