"""Each group's mode û, and its derivatives by the implicit function theorem.

û maximises the log-integrand h(u), and A = −∂²h/∂u∂uᵀ. Groups lie along the last axis, so a vector
is (dims, groups) and a matrix is (dims, dims, groups).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxinfluence.engine.arrays import EPS
from jaxinfluence.engine.latent.integrand import Integrand
from jaxinfluence.engine.tolerances import MODE_QUADRATIC_RANGE, MODE_STEP_TOLERANCE

_MAX_TRIALS = 200
_MAX_STEP = 4.0  # in prior standard deviations; once |u| is larger, the limit is |u|
_AGREEMENT = 0.75  # a heuristic: steps agree if the new one repeats this share of the old


def whiten(curvature: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse W of A's upper Cholesky factor, so that WᵀAW = I, and the pivots.

    The pivots, (dims, groups), are the D of A = LDLᵀ, so their product is det A. A pivot d ≤ 0 is
    returned as it is, but the elimination goes on with 1 − d, as in a modified Cholesky
    factorisation. WWᵀ is thus always positive definite, and the column of W at the first negative
    pivot is a direction in which h is convex.

    Elimination is written out because batched LAPACK is slow on small matrices, and can deadlock.
    """
    dims, columns, pivots = len(curvature), [], []
    basis = jnp.broadcast_to(jnp.eye(dims)[:, :, None], curvature.shape)
    for _ in range(dims):
        pivot = curvature[0, 0]
        pivots.append(pivot)
        pivot = jnp.where(pivot > 0, pivot, 1 - pivot)
        columns.append(basis[:, 0] * jax.lax.rsqrt(pivot))
        ratios = curvature[:1, 1:] / pivot
        basis = basis[:, 1:] - basis[:, :1] * ratios
        curvature = curvature[1:, 1:] - curvature[1:, :1] * ratios
    return jnp.stack(columns, axis=1), jnp.stack(pivots)


def times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(matrix * vector, axis=1)


def transposed_times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.sum(matrix * vector[:, None], axis=0)


def _length(vector: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.sum(vector**2, axis=0))


class _NewtonState(NamedTuple):
    """The search's state in each group. The next trial is u + step_size · step.

    Attributes:
        u: The last point accepted.
        value: h there.
        step: The modified Newton step from there.
        step_size: The multiple of the step to try next.
        distance: The Newton decrement |Wᵀ∂h/∂u|, or ∞ unless A is positive definite.
        found: Whether the group has converged, after which its state is frozen.
    """

    u: jax.Array
    value: jax.Array
    step: jax.Array
    step_size: jax.Array
    distance: jax.Array
    found: jax.Array


def _advance(integrand: Integrand, state: _NewtonState) -> _NewtonState:
    """One trial of safeguarded Newton for every group.

    The trial is accepted if h does not fall beyond rounding error, or if both points are so near
    the mode that the decrement is a better guide than h. Otherwise the step size is quartered. The
    rules for the step size are our own heuristics.
    """
    u = state.u + state.step_size * state.step
    value, slope, curvature = integrand.expansion(u)
    whitener, pivots = whiten(curvature)
    whitened_slope = transposed_times(whitener, slope)
    # A unit step is added along each non-positive pivot, to escape even an exact saddle point.
    step = times(
        whitener, whitened_slope + (pivots <= 0) * jnp.where(whitened_slope < 0, -1.0, 1.0)
    )
    distance = jnp.where(jnp.all(pivots > 0, axis=0), _length(whitened_slope), jnp.inf)
    close = jnp.maximum(distance, state.distance) < MODE_QUADRATIC_RANGE
    # h is a sum over rows, so allow it 100 rounding errors.
    accepted = close | (value >= state.value - 100 * EPS * jnp.abs(state.value))
    accepted &= jnp.isfinite(value + _length(step) + jnp.sum(pivots, axis=0))
    # Only rounding error is left if the decrement stalls, or the step is a few ulps of u.
    in_rounding = (close & (distance > state.distance / 2)) | (_length(step) < 8 * EPS * _length(u))
    found = accepted & jnp.isfinite(distance) & ((distance < MODE_STEP_TOLERANCE) | in_rounding)
    # On −exp(u) the Newton step is constant, so double it when successive steps agree.
    steps_agree = jnp.sum(step * state.step, axis=0) > _AGREEMENT * jnp.sum(state.step**2, axis=0)
    step_size = jnp.where(steps_agree & ~close, jnp.maximum(2 * state.step_size, 1.0), 1.0)
    step_size = jnp.minimum(step_size, jnp.maximum(_MAX_STEP, _length(u)) / _length(step))
    kept = _NewtonState(u, value, step, step_size, distance, found)
    refused = state._replace(step_size=state.step_size / 4)
    return jax.tree.map(
        lambda new, old: jnp.where(accepted & ~state.found, new, old), kept, refused
    )


def search(integrand: Integrand, starts: jax.Array, groups: int) -> jax.Array:
    """A strict local maximum of each h, (dims, groups), or NaN where none is found.

    Each group runs Newton's method from whichever row of `starts`, (count, dims), gives it the
    highest h.
    """
    u = jnp.broadcast_to(starts[0, :, None], (starts.shape[1], groups))
    if len(starts) > 1:
        values = jax.vmap(lambda start: integrand(jnp.broadcast_to(start[:, None], u.shape)))(
            starts
        )
        u = starts[jnp.argmax(jnp.where(jnp.isfinite(values), values, -jnp.inf), axis=0)].T

    def unfinished(carry: Any) -> jax.Array:
        state, trials = carry
        active = jnp.isfinite(state.value) & ~state.found
        return (trials == 0) | ((trials < _MAX_TRIALS) & jnp.any(active))

    # With a zero step and h = −∞, the first trial evaluates the start and accepts it if finite.
    infinite = jnp.full(groups, jnp.inf)
    first = _NewtonState(u, -infinite, jnp.zeros_like(u), jnp.ones(groups), infinite, infinite < 0)
    state, _ = jax.lax.while_loop(
        unfinished, lambda carry: (_advance(integrand, carry[0]), carry[1] + 1), (first, 0)
    )
    return jnp.where(state.found, state.u + state.step, jnp.nan)


@jax.custom_jvp
def implicit_mode(integrand: Integrand, mode: jax.Array) -> jax.Array:
    """Returns `mode` unchanged, but with its derivatives in whatever the integrand depends on."""
    return mode


def _implicit_mode_jvp(primals: Any, tangents: Any) -> Any:
    """dû = A⁻¹ d(∂h/∂u), from differentiating ∂h/∂u = 0 at the mode.

    û and A are themselves differentiable here, so the rule is right to every order.
    """
    mode = implicit_mode(*primals)
    leaves, structure = jax.tree.flatten(primals[0])
    moving = {
        i: tangent
        for i, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }

    def slope(moved: dict[int, jax.Array]) -> jax.Array:
        parts = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, parts).slope(mode)[0]

    slope_change = jax.jvp(slope, ({i: leaves[i] for i in moving},), (moving,))[1]
    whitener = whiten(primals[0].expansion(mode)[2])[0]
    return mode, times(whitener, transposed_times(whitener, slope_change))


implicit_mode.defjvp(_implicit_mode_jvp, symbolic_zeros=True)
