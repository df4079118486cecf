"""L-BFGS ascent, ahead of Newton's polishing."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine import devices
from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.looping import iterate, summed
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.engine.tracing import kernel

LBFGS_STEPS = 500
_TRIES = 40  # lengths of one step, each a third of the last
_ARMIJO = 1e-4  # the usual constant of sufficient increase (Nocedal and Wright 2006, section 3.1)


@functools.cache
def _lbfgs() -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=20)


class _Ascent(NamedTuple):
    """The last point accepted, and the trial of a step from it."""

    x: Any
    value: Any
    gradient: Any
    history: Any
    step: Any
    trial: Any
    bounds: Any
    tolerance: Any
    steps_left: Any
    first_value: Any = np.float64(np.inf)
    tries: Any = np.int64(0)
    going: Any = np.True_


@kernel
def _no_history(x: jax.Array, *, optimiser: Any) -> Any:
    return optimiser.init(x)


@kernel
def _judge_trial(old: _Ascent, shares: list[Any]) -> _Ascent:
    """Accept the trial and take optax's next direction, or else shorten the step.

    A trial x + s is accepted on Armijo's condition, L(x + s) > L(x) + c·gᵀs. Nothing enforces the
    curvature condition, so the next direction may lead downhill. The gradient, cut to at most unit
    length, then replaces it.
    """
    value, gradient = summed(shares)
    sufficient = value > old.value + _ARMIJO * jnp.maximum(old.gradient @ (old.trial - old.x), 0.0)

    def accept() -> _Ascent:
        descent, history = _lbfgs().update(-gradient, old.history, old.trial)
        largest = jnp.maximum(1.0, jnp.max(jnp.abs(gradient)))  # so that the norm cannot overflow
        uphill = gradient / largest / jnp.maximum(1.0, jnp.linalg.norm(gradient / largest))
        first = jnp.minimum(old.first_value, value)
        gaining = value - old.value > old.tolerance * jnp.minimum(1.0, value - first)
        return old._replace(
            x=old.trial,
            value=value,
            gradient=gradient,
            history=history,
            step=jnp.where(gradient @ descent < 0, -descent, uphill),
            steps_left=old.steps_left - 1,
            first_value=first,
            tries=0 * old.tries,
            going=gaining & (old.steps_left > 0),
        )

    def shorten() -> _Ascent:
        going = old.going & (old.tries + 1 < _TRIES)
        return old._replace(step=old.step / 3, tries=old.tries + 1, going=going)

    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    new = jax.lax.cond(old.going & sufficient & finite, accept, shorten)
    return new._replace(trial=Bounds(*new.bounds).move(new.x, new.step, xp=jnp))


def lbfgs(
    objective: Objective, bounds: Bounds, x: Floats, iterations: int, tolerance: float = 1e-10
) -> Floats:
    """L-BFGS (Liu and Nocedal 1989): optax's directions, with a backtracking line search.

    The line search takes one gradient a call, so that data may stream. The start is the first
    trial. It stops when a step gains at most `tolerance` × min(1, the gain so far), and certifies
    nothing.
    """
    steps = min(iterations, LBFGS_STEPS)
    start = _Ascent(
        x=x,
        value=np.float64(-np.inf),
        gradient=np.zeros(len(x)),
        history=_no_history(x, optimiser=_lbfgs(), on_device=True),
        step=np.zeros(len(x)),
        trial=x,
        bounds=(bounds.low, bounds.high),
        tolerance=np.float64(tolerance),
        steps_left=np.int64(steps),
    )
    end = iterate(objective, start, lambda at: (at.trial, None), _judge_trial, 1 + steps * _TRIES)
    return np.array(devices.fetch(end.x))
