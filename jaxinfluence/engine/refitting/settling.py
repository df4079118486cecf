"""Maximises the polynomial less each deleted share, in one compiled loop.

In whitened coordinates the information is nearly the identity, so the iteration is

    z ← z + (the polynomial's slope at z) − (the share's slope at z)

and no deletion needs a matrix of its own. It converges at the rate of the share's leverage. One
that removes much of the information does not converge, and is left to the next tier.

A case of leverage 1 has no slope at x̂, and would seem to have converged at once. So each step also
does power iteration on the share's whitened Hessian H. If ‖Hᵏv‖ does not fall, the leverage is near
1 and the refit is singular.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Inputs, Ints, generic_direction, pad_rows
from jaxinfluence.engine.likelihood import (
    Shares,
    Terms,
    block_elements,
    derivatives_of,
    in_batches,
    power_of_two_within,
    share_derivatives,
    shares_of,
)
from jaxinfluence.engine.refitting.expansion import Expansion, Moves
from jaxinfluence.engine.refitting.outcomes import Refits, Tier
from jaxinfluence.engine.refitting.polynomial import Polynomial, count_of_directions
from jaxinfluence.engine.refitting.search import in_doubt
from jaxinfluence.engine.refitting.taylor import Taylor, is_exact, passes_for_term
from jaxinfluence.engine.tolerances import FAR_REFIT, RATE_SAFETY, SINGULAR_RESIDUE
from jaxinfluence.engine.tracing import kernel

_STEPS = 30  # enough to gain ten digits at a leverage of 0.45
_ROUGH = 2  # first steps, which take the polynomial to be its quadratic
_BATCH = 2048  # deletions
_STRAGGLERS = 1 / 16  # of a batch, which may be left to a later one so as not to hold it up
_IDLE_DIRECTIONS = 2_000  # that may be evaluated for nothing, to spare a compilation


class _State(NamedTuple):
    """For each deletion. `iterates` holds Hᵏv, and `lengths` the last step's."""

    zs: Any
    iterates: Any
    lengths: Any
    values: Any
    removed: Any
    done: Any
    step: Any


@kernel
def _settle(
    terms: Terms,
    polynomial: Polynomial,
    frame: tuple[jax.Array, jax.Array],
    inputs: Inputs,
    starts: jax.Array,
    offsets: jax.Array,
    settings: jax.Array,
) -> Any:
    """`frame` is x̂ and the basis of z. `afresh` is 0 for moves that have converged once before."""
    (centre, basis), (tolerance, stragglers, afresh) = frame, settings

    def share(inputs: Inputs, z: jax.Array, iterate: jax.Array) -> Any:
        def slope(z: jax.Array) -> Any:
            value, gradient = derivatives_of(terms, inputs, centre + z @ basis.T, None)
            return gradient @ basis, value

        return jax.jvp(slope, (z,), (iterate,), has_aux=True)

    def advance(state: _State) -> _State:
        zs, rough = state.zs, state.step < _ROUGH * afresh
        lost, iterates, removed = jax.vmap(share)(inputs, zs, state.iterates)
        values, slopes = jax.lax.cond(
            rough, lambda: (state.values, polynomial.tilt - zs), lambda: polynomial(zs)
        )
        steps = slopes + offsets - lost
        lengths = jnp.linalg.norm(steps, axis=1)
        # The first full step follows another iteration, so their ratio is no rate. Relative to z,
        # the last rough step shows the share's rate, and this one the polynomial's.
        first_rates = (lengths + state.lengths) / jnp.linalg.norm(zs, axis=1)
        rates = jnp.where(afresh * state.step == _ROUGH, first_rates, lengths / state.lengths)
        done = ~rough & (lengths * jnp.fmin(1.0, RATE_SAFETY * rates) <= tolerance)
        done &= jnp.linalg.norm(iterates, axis=1) <= SINGULAR_RESIDUE
        values += jnp.sum((slopes - steps / 2) * steps, axis=1)
        removed += jnp.sum(lost * steps, axis=1)
        return _State(zs + steps, iterates, lengths, values, removed, done, state.step + 1)

    def going(state: _State) -> jax.Array:
        hopeful = ~state.done & (state.lengths <= FAR_REFIT)
        return (state.step < _STEPS) & (jnp.mean(hopeful) > stragglers)

    zeros = jnp.zeros(len(starts))
    iterates = jnp.broadcast_to(afresh * generic_direction(starts.shape[1]), starts.shape)
    last = jax.lax.while_loop(
        going, advance, _State(starts, iterates, zeros, zeros, zeros, zeros > 0, 0)
    )
    valid = last.done & jnp.isfinite(last.removed) & (jnp.linalg.norm(last.zs, axis=1) <= FAR_REFIT)
    zs, values = jnp.where(valid[:, None], last.zs, jnp.nan), jnp.where(valid, last.values, jnp.nan)
    return zs, values, last.removed


def _of_lasting_shape(taylor: Taylor, polynomial: Polynomial) -> Polynomial:
    """Where terms are differenced, it is because the share is slow to compile. So the polynomial
    is padded to the degree that it may reach."""
    solution, size, degree = taylor.solution, taylor.size, polynomial.degree
    while (
        not is_exact(solution, size)
        and passes_for_term(solution, size, degree + 1, 0) < np.inf
        and count_of_directions(size, degree + 1) <= _IDLE_DIRECTIONS
    ):
        degree += 1
    return polynomial.padded(degree)


def _solve(
    taylor: Taylor,
    shares: Shares,
    polynomial: Polynomial,
    members: Ints,
    near: tuple[Floats, Floats] | None,
) -> Moves:
    """A `Solver`, for members that are numbered within `shares`."""
    solution, polynomial = taylor.solution, _of_lasting_shape(taylor, polynomial)
    footprint = max(len(polynomial.directions), shares.footprint)
    size = power_of_two_within(min(_BATCH, 2 * block_elements() // footprint))
    zeros, frame = np.zeros((size, taylor.size)), (solution.x, taylor.basis)

    def run(some: Ints, stragglers: float) -> Moves:
        # Half of the tolerance is left for the polynomial's own error.
        settings = np.array([solution.tolerance / 2, stragglers, near is None], float)

        def work(part: slice) -> Any:
            chosen = pad_rows(some[part], size)
            given = (zeros, zeros) if near is None else (array[chosen] for array in near)
            inputs = shares.inputs(shares.members[members[chosen]])
            return _settle(shares.terms, polynomial, frame, inputs, *given, settings)

        if not len(some):
            return Moves(zeros[:0], np.empty(0), np.empty(0))
        return Moves(*in_batches(work, len(some), size))

    if len(members) <= size:
        return run(np.arange(len(members)), 0.0)
    moves = run(np.arange(len(members)), _STRAGGLERS)
    left = np.flatnonzero(np.isnan(moves.values))
    moves.put(left, run(left, 0.0))
    return moves


def _deleted(
    expansion: Expansion, shares: Shares, require_affordable: Callable[[int], None]
) -> Refits:
    solution = expansion.solution

    def removed(some: Bools, xs: Floats) -> Any:
        return share_derivatives(solution.likelihood, shares, shares.members[some], xs)

    def remaining(some: Bools, xs: Floats) -> tuple[Floats, Floats]:
        """At one point, which every row of `xs` holds."""
        (value, gradient), lost = solution.likelihood.gradient(xs[0]), removed(some, xs)
        return value - lost[0], gradient - lost[1]

    solve = functools.partial(_solve, expansion.taylor, shares)
    moves = expansion.moves(solve, len(shares.members), require_affordable)
    xs, values = expansion.taylor.points(moves.zs), moves.values - moves.removed
    settled = expansion.admits(xs, lambda some, points: removed(some, points[some])[1])
    settled &= ~in_doubt(solution, xs, solution.maximum.value + values, remaining)
    return Refits.found(Tier.POLYNOMIAL, settled, xs, values, moves.values)


def delete_shares(
    expansion: Expansion, sets: Ints, require_affordable: Callable[[int], None]
) -> Refits:
    """The first tier's refits without each row of `sets`."""
    solution = expansion.solution
    every = shares_of(solution.likelihood, solution.deleting.column, sets)
    parts = [_deleted(expansion, shares, require_affordable) for shares in every]
    if len(parts) == 1:
        return parts[0]
    refits = Refits.all_pending(len(sets), len(solution.x))
    for shares, part in zip(every, parts, strict=True):
        refits.put(shares.members, part)
    return refits
