"""Finds the entries of ω that cannot affect the likelihood, such as masked padding.

A zero row of Δ proves nothing, since a residual may happen to be zero. An entry is inert only if
∂L/∂ωᵢ stays exactly zero away from θ̂, and under moves of ω of every size.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Inputs, random_stream
from jaxinfluence.engine.fitting import Solution, Vicinity
from jaxinfluence.engine.likelihood import SCALE, Block, Edit, Terms
from jaxinfluence.engine.sensitivity.perturbation import (
    Perturbation,
    Perturbed,
    RowChange,
)
from jaxinfluence.engine.tracing import kernel

_WORK = 1_000_000  # entries × sizes of move


def _ever_sloped(loglik: Callable[[Any], Any], omega: jax.Array, moves: jax.Array) -> jax.Array:
    uneven = 1 + jnp.cos(jnp.arange(omega.size)).reshape(omega.shape) / 4

    def look(found: jax.Array, move: jax.Array) -> tuple[jax.Array, None]:
        return found | (jnp.abs(jax.grad(loglik)(omega + move * uneven)) > 0), None

    return jax.lax.scan(look, jnp.zeros(omega.shape, bool), moves)[0]


@kernel
def _block_acts(terms: Terms, edit: Edit, inputs: Inputs, x: jax.Array, moves: jax.Array) -> Any:
    def loglik(omega: jax.Array) -> jax.Array:
        return terms(x, {**inputs, **edit(omega * inputs.get(SCALE, 1.0), inputs)})

    return _ever_sloped(loglik, edit.neutral(inputs), moves)


@kernel
def _whole_acts(perturbed: Perturbed, omega: jax.Array, x: jax.Array, moves: jax.Array) -> Any:
    return _ever_sloped(lambda omega: perturbed(x, omega), omega, moves)


def _acts(perturbation: Perturbation, x: Floats) -> Bools:
    sizes = np.geomspace(1e-4, 1e7, np.clip(_WORK // perturbation.size, 4, 200))
    change, moves = perturbation.change, np.r_[0.0, sizes, -sizes]
    if not isinstance(change, RowChange):
        whole = perturbation.pure("A custom scheme")
        return _whole_acts(whole, perturbation.domain.omega0, x, moves)

    def in_block(block: Block) -> Bools:
        cases, acts = perturbation.on_block(_block_acts, block, x, moves)
        return acts[: cases.stop - cases.start].ravel()

    return np.concatenate(perturbation.likelihood.store.map(in_block))


def inert_entries(solution: Solution, perturbation: Perturbation, idle: Bools) -> Bools:
    """Which of the `idle` entries, those with no effect at θ̂, could never have one."""
    if (absent := perturbation.domain.absent) is None:
        absent = np.zeros(len(idle), bool)
    if np.count_nonzero(idle) == np.count_nonzero(idle & absent):
        return absent
    acting = solution.known.acting
    if perturbation.signature not in acting:
        around = Vicinity.of(solution)
        with np.errstate(all="ignore"):
            x = around.nearby(around.direction(random_stream(0)))
        acting[perturbation.signature] = _acts(perturbation, x)
    acts = acting[perturbation.signature]
    if (groups := perturbation.groups) is not None:
        acts = solution.likelihood.store.by_group(groups, acts) > 0
    return absent | (idle & ~acts)
