"""Iterations whose vectors stay on the device, with the host testing for the end every few
steps."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar, runtime_checkable

import jax
import numpy as np

from jaxinfluence.engine import devices
from jaxinfluence.engine.optimise.objective import Objective

State = TypeVar("State", bound=Any)


@runtime_checkable
class Queueing(Protocol):
    """An objective that can dispatch its derivatives asynchronously, if its data are `resident`.

    `queued` gives a list of shares, which add up to the value, the gradient and any product.
    """

    @property
    def resident(self) -> bool: ...

    def queued(self, x: Any, basis: Any) -> list[Any]: ...


def summed(shares: list[Any]) -> Any:
    """Add up the shares inside a kernel, to the value, the gradient and any Hessian product."""
    return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *shares)


def iterate(
    objective: Objective,
    state: State,
    ask: Callable[[State], tuple[Any, Any]],
    advance: Callable[..., State],
    most: int,
) -> State:
    """Advance a state until its `going` is false, by at most `most` steps.

    `ask` gives the point and basis of the next derivatives; a basis of None asks for the gradient
    alone. The kernel `advance` takes the state and their shares. It must leave a finished state as
    it is, since several steps are dispatched before `going` is read.
    """
    queue = devices.settings().queue
    if queue > 1 and isinstance(objective, Queueing) and objective.resident:
        shares = objective.queued
    else:
        queue = 1

        def shares(x: Any, basis: Any) -> list[Any]:
            x, basis = devices.fetch((x, basis))
            value, *rest = objective.gradient(x) if basis is None else objective.hessian(x, basis)
            return [(np.float64(value), *rest)]

    state = devices.put(state)
    for step in range(most):
        if step % queue == 0 and not devices.fetch(state.going):
            break
        state = advance(state, shares(*ask(state)), on_device=True)
    return state
