"""Finds the entries of ω that cannot affect the likelihood, such as masked padding.

A zero row of Δ proves nothing, since a residual may happen to be zero. An entry is inert only if
∂L/∂ωᵢ stays exactly zero away from θ̂, and under moves of ω of many sizes. This probe is our
own heuristic, and not a proof.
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


def _ever_nonzero_gradient(
    loglik: Callable[[Any], Any], omega: jax.Array, moves: jax.Array
) -> jax.Array:
    """For each entry of ω, whether ∂L/∂ωᵢ is nonzero after any of the scalar `moves`.

    Each entry moves by its own multiple, from 0.75 to 1.25, so that differences between entries
    change too. A NaN derivative counts as zero.
    """
    multipliers = 1 + jnp.cos(jnp.arange(omega.size)).reshape(omega.shape) / 4

    def probe(found: jax.Array, move: jax.Array) -> tuple[jax.Array, None]:
        return found | (jnp.abs(jax.grad(loglik)(omega + move * multipliers)) > 0), None

    return jax.lax.scan(probe, jnp.zeros(omega.shape, bool), moves)[0]


@kernel
def _block_acts(terms: Terms, edit: Edit, inputs: Inputs, x: jax.Array, moves: jax.Array) -> Any:
    def loglik(omega: jax.Array) -> jax.Array:
        return terms(x, {**inputs, **edit(omega * inputs.get(SCALE, 1.0), inputs)})

    return _ever_nonzero_gradient(loglik, edit.neutral(inputs), moves)


@kernel
def _whole_acts(perturbed: Perturbed, omega: jax.Array, x: jax.Array, moves: jax.Array) -> Any:
    return _ever_nonzero_gradient(lambda omega: perturbed(x, omega), omega, moves)


def _acts(perturbation: Perturbation, x: Floats) -> Bools:
    """Whether each entry of ω affects L at x. For a scheme by group, the result is still by case.

    ω has unknown units, so the moves span eleven decades in each sign, in as many steps as the
    budget allows.
    """
    sizes = np.geomspace(1e-4, 1e7, np.clip(_WORK // perturbation.size, 4, 200))
    change, moves = perturbation.change, np.r_[0.0, sizes, -sizes]
    if not isinstance(change, RowChange):
        whole = perturbation.pure("A custom scheme")
        return _whole_acts(whole, perturbation.domain.omega0, x, moves)

    def in_block(block: Block) -> Bools:
        cases, acts = perturbation.on_block(_block_acts, block, x, moves)
        return acts[: cases.stop - cases.start].ravel()

    return np.concatenate(perturbation.likelihood.store.map(in_block))


def inert_entries(solution: Solution, perturbation: Perturbation, zero_at_fit: Bools) -> Bools:
    """A mask of the entries of ω that are declared absent, or can never affect L.

    Only those in `zero_at_fit`, which have no effect at θ̂, are candidates for the latter.
    """
    if (absent := perturbation.domain.absent) is None:
        absent = np.zeros(len(zero_at_fit), bool)
    if np.count_nonzero(zero_at_fit) == np.count_nonzero(zero_at_fit & absent):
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
    return absent | (zero_at_fit & ~acts)
