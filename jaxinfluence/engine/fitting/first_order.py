"""Ascent by any optax transformation, to give Newton's method a better start."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.devices import own_settings
from jaxinfluence.engine.fitting.problem import Problem
from jaxinfluence.engine.likelihood import Whole
from jaxinfluence.engine.tracing import kernel
from jaxinfluence.errors import InputError

OPTAX_STEPS = 2000


@kernel
def _run_optax(
    whole: Whole, x: jax.Array, low: jax.Array, high: jax.Array, *, optimiser: Any, steps: int
) -> Any:
    """Minimise −L within [low, high], and return the best point whose gradient is finite."""
    import optax

    def loss(x: jax.Array) -> jax.Array:
        return -whole(x, {})

    def advance(carry: Any, _: None) -> tuple[Any, None]:
        x, state, best, least = carry
        value, gradient = jax.value_and_grad(loss)(x)
        better = jnp.isfinite(value) & (value < least) & jnp.isfinite(gradient).all()
        best, least = jnp.where(better, x, best), jnp.where(better, value, least)
        extras = {"value": value, "grad": gradient, "value_fn": loss}
        step, state = optax.with_extra_args_support(optimiser).update(gradient, state, x, **extras)
        # A step covers at most 90% of the way to a bound, so x stays strictly inside.
        return (x + jnp.clip(step, 0.9 * (low - x), 0.9 * (high - x)), state, best, least), None

    start = (x, optimiser.init(x), x, jnp.inf)
    return jax.lax.scan(advance, start, length=steps)[0][2]


def require_usable(optimiser: Any) -> None:
    """Try one step on a toy problem, so that the likelihood cannot be to blame."""
    import optax

    def step(x: jax.Array) -> Any:
        extras = {"value": x @ x, "grad": x, "value_fn": lambda x: x @ x}
        update = optax.with_extra_args_support(optimiser).update
        return x + update(x, optimiser.init(x), x, **extras)[0]

    try:
        with own_settings():
            jax.eval_shape(step, np.zeros(2))
    except Exception as error:
        raise InputError(
            "This optax transformation cannot be used as `method`: it must step a plain vector, "
            "given only the gradient, `value` and `value_fn`. Wrappers with parameters or "
            "arguments of their own, such as lookahead and sophia, do not. Try optax.adam, or "
            f'"lbfgs". It failed with {type(error).__name__}: {error}'
        ) from error


def run_optax(problem: Problem, x: Floats, optimiser: Any, steps: int | None) -> Floats:
    """The best point that any optax transformation visits in a fixed number of steps."""
    whole, bounds = problem.likelihood.whole("An optax optimiser"), problem.bounds
    fixed = np.isin(np.arange(len(x)), problem.region.fixed.held)
    low, high = np.where(fixed, x, bounds.low), np.where(fixed, x, bounds.high)
    return _run_optax(whole, x, low, high, optimiser=optimiser, steps=steps or OPTAX_STEPS)
