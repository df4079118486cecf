"""A search for a strict maximum in a box, as a pure JAX function.

It is the trust-region Newton method of `optimise/newton.py` (Nocedal and Wright 2006, chapter 4),
in a form that can be traced. Steps are projected on the box, and a coordinate is held while it is
on a face and the slope points out (Bertsekas 1982). z is in the fit's standard errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats
from jaxinfluence.engine.tolerances import CONCAVITY_SLACK, IMPLICIT_SINGULAR, IMPLICIT_STEP_FACTOR

_ITERATIONS = 1000
_BLIND_STEPS = 60  # in a row, whose gain is lost in rounding; enough to cross the box by tenths
_FLAT = 1e-14  # eigenvalues below this share of the largest are rounding error
_SCALE_DECAY = 0.7  # the least share of a scale that survives one step
_MOST_OF_GAP = 0.9  # a step that went all the way to a face could pass over a maximum
_SCATTERED = 4  # random starts, about a standard error away on each axis
_BOLD, _CAUTIOUS = 3.0, 0.1  # first radii, for each √p


class _Point(NamedTuple):
    z: jax.Array
    value: jax.Array
    gradient: jax.Array
    information: jax.Array


class _Ascent(NamedTuple):
    """`trial` is the next point to evaluate: a step of `length` that should gain `promised`."""

    point: _Point
    trial: Any
    scale: Any
    radius: Any
    length: Any = 0.0
    promised: Any = 0.0
    iterations: Any = 0
    blind_steps: Any = 0
    concave: Any = True
    found: Any = False


def _evaluate(loglik: Callable[[jax.Array], jax.Array], z: jax.Array) -> _Point:
    def gradient(z: jax.Array) -> Any:
        pair = jax.value_and_grad(loglik)(z)
        return pair[1], pair

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(z)
    usable = jnp.isfinite(value) & jnp.isfinite(slope).all() & jnp.isfinite(hessian).all()
    return _Point(z, jnp.where(usable, value, -jnp.inf), slope, -hessian)


def _subproblem(values: jax.Array, slopes: jax.Array, radius: jax.Array) -> jax.Array:
    """The s that maximises slopes·s − ½ Σ values·s² for ‖s‖ ≤ radius (Moré and Sorensen 1983).

    It is slopes / (values + λ), and Newton's method on 1/‖s‖ = 1/radius finds λ from below. If that
    falls short where the curvature is negative, as at a saddle, s is extended along that direction.
    """
    floor = _FLAT * jnp.maximum(jnp.max(jnp.abs(values)), 1e-3)
    indefinite = values[0] < -100 * floor
    shifted = jnp.maximum(values - jnp.where(indefinite, values[0], 0.0), floor)

    def damp(_: Any, damping: jax.Array) -> jax.Array:
        step = slopes / (shifted + damping)
        length = jnp.linalg.norm(step)
        more = (length / radius - 1) / jnp.sum((step / length) ** 2 / (shifted + damping))
        return jnp.where(length > radius, damping + more, damping)

    least = jnp.maximum(0.0, jnp.max(jnp.abs(slopes) / radius - shifted))
    step = slopes / (shifted + jax.lax.fori_loop(0, 12, damp, least))
    rest = jnp.sqrt(jnp.maximum(radius**2 - jnp.sum(step[1:] ** 2), step[0] ** 2))
    return step.at[0].set(jnp.where(indefinite, jnp.copysign(rest, step[0]), step[0]))


def _judge(state: _Ascent, trial: _Point) -> _Ascent:
    """Accept or refuse the trial, and set the radius by the ratio of its gain to that promised."""
    point, first = state.point, state.iterations == 0
    # L is a long sum, so a change of 1000 rounding errors says nothing about a step.
    noise = jnp.where(first, 0.0, 1e3 * EPS * (1 + jnp.abs(point.value)))
    gain = trial.value - point.value + noise
    poor, good = ~(gain > jnp.abs(state.promised) / 4), gain > 3 * state.promised / 4
    grown = jnp.where(good, jnp.maximum(state.radius, 2 * state.length), state.radius)
    point = jax.tree.map(lambda new, old: jnp.where(first | (gain > 0), new, old), trial, point)
    own = jnp.sqrt(jnp.abs(jnp.diag(point.information)))
    return state._replace(
        point=point,
        scale=jnp.where(gain > 0, jnp.maximum(own, _SCALE_DECAY * state.scale), state.scale),
        radius=jnp.where(poor, state.length / 4, grown),
        iterations=state.iterations + 1,
        blind_steps=jnp.where(jnp.abs(state.promised) <= noise, state.blind_steps + 1, 0),
    )


def _propose(state: _Ascent, low: Floats, high: Floats, tolerance: float) -> _Ascent:
    """The next trial. If the maximum is `found`, that is Newton's last step."""
    (z, _, gradient, information), scale = state.point, state.scale
    free = ~(((z <= low) & (gradient <= 0)) | ((z >= high) & (gradient >= 0)))
    scaled = jnp.where(free & free[:, None], information / scale / scale[:, None], jnp.eye(len(z)))
    values, vectors = jnp.linalg.eigh(scaled)
    slopes = vectors.T @ (free * gradient / scale)

    diagonal = jnp.where(free, jnp.diag(information), 1.0)
    strict = (values[0] > IMPLICIT_SINGULAR * values[-1]) & (
        diagonal.min() > IMPLICIT_SINGULAR * jnp.maximum(1.0, diagonal.max())
    )
    newton = free * (vectors @ (slopes / values)) / scale
    near = jnp.linalg.norm(newton) <= IMPLICIT_STEP_FACTOR * tolerance * (1 + jnp.linalg.norm(z))
    found = strict & near & jnp.isfinite(state.point.value)

    step = free * (vectors @ _subproblem(values, slopes, state.radius)) / scale
    # The tolerance lets a face be reached in a finite number of steps.
    reach = [_MOST_OF_GAP * gap + tolerance for gap in (z - low, high - z)]
    trial = jnp.clip(z + jnp.where(found, newton, jnp.clip(step, -reach[0], reach[1])), low, high)
    taken = trial - z
    return state._replace(
        trial=trial,
        length=jnp.linalg.norm(scale * step),
        promised=taken @ (gradient - information @ taken / 2),
        concave=state.concave & (values[0] > -CONCAVITY_SLACK),
        found=found,
    )


def _attempts(start: Floats) -> tuple[Floats, Floats]:
    """The start and first radius of each: twice from 0, then from `start`, then scattered."""
    size = len(start)
    scattered = np.random.default_rng(0).normal(size=(_SCATTERED, size))
    starts = np.vstack([np.zeros((2, size)), start, scattered])
    return starts, np.sqrt(size) * np.r_[_BOLD, np.full(len(starts) - 1, _CAUTIOUS)]


def traced_maximum(
    loglik: Callable[[jax.Array], jax.Array],
    low: Floats,
    high: Floats,
    start: Floats,
    tolerance: float,
    vetted: Callable[[jax.Array], jax.Array],
) -> jax.Array:
    """The first strict maximum of loglik(z) that an attempt reaches, or else NaN.

    `vetted` has the last word on each: it gives the point to return, or NaN. A failed attempt along
    which L was concave is the last, since a concave L has no other maximum.
    """
    starts, radii = map(jnp.asarray, _attempts(start))
    size = len(start)

    def unfinished(state: _Ascent) -> jax.Array:
        usable = (state.iterations == 0) | jnp.isfinite(state.point.value)
        patient = (state.iterations < _ITERATIONS) & (state.blind_steps < _BLIND_STEPS)
        return usable & patient & ~state.found & jnp.isfinite(state.trial).all()

    def advance(state: _Ascent) -> _Ascent:
        return _propose(_judge(state, _evaluate(loglik, state.trial)), low, high, tolerance)

    def attempt(outcome: Any) -> Any:
        number = outcome[0]
        z = jnp.clip(starts[number], low, high)
        nowhere = _Point(z, jnp.array(-jnp.inf), z, jnp.eye(size))
        first = _Ascent(nowhere, z, jnp.ones(size), radii[number])
        last = jax.lax.while_loop(unfinished, advance, first)
        z = jnp.where(last.found, vetted(last.trial), jnp.nan)
        return number + 1, z, ~jnp.isnan(z).any() | (last.concave & jnp.isfinite(last.point.value))

    return jax.lax.while_loop(
        lambda outcome: ~outcome[2] & (outcome[0] < len(starts)),
        attempt,
        (0, jnp.zeros(size), False),
    )[1]
