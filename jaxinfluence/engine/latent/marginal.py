"""L(θ) = Σ weight · log ∫ Π density(θ, u, row) φ(u) du, as a program."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from jaxinfluence.engine.arrays import Inputs, Ints
from jaxinfluence.engine.devices import put
from jaxinfluence.engine.latent.integrand import LATENT, Integrand, integrands
from jaxinfluence.engine.latent.mode import implicit_mode, search, whiten
from jaxinfluence.engine.latent.packing import Packing, by_length, codes_of, side_by_side
from jaxinfluence.engine.latent.quadrature import Rule, log_sum
from jaxinfluence.engine.latent.restricted import information, log_volume
from jaxinfluence.engine.likelihood import ROW_WEIGHT, WEIGHT, Shares, Terms
from jaxinfluence.engine.tracing import Program

_MODE = "mode"  # the name under which checkpointing saves the modes
_ARRAYS_KEPT = 8  # an allowance for the node-sized arrays that a second derivative keeps


def over_chunks(function: Any, packing: Packing) -> Any:
    """Apply a function to each chunk, and stack the results.

    The loop is checkpointed: reverse mode stores only the modes, which took a search to find, and
    recomputes the rest.
    """
    if len(packing.rows) == 1:
        results = function(jax.tree.map(lambda array: array[0], packing))
        return jax.tree.map(lambda array: array[None], results)
    policy = jax.checkpoint_policies.save_only_these_names(_MODE)
    return jax.lax.map(jax.checkpoint(function, policy=policy, prevent_cse=False), packing)


@jax.tree_util.register_pytree_node_class
class Marginal(Program):
    """The marginal log-likelihood, by adaptive Gauss–Hermite quadrature in each group.

    Its inputs are whole columns in the user's order, and a weight for each group and row. `row` is
    one row's log-density given u, `starts` is (count, dims) for the search for the modes, and
    `integrated` holds the positions of any parameters that are integrated out with u.
    """

    def __init__(
        self, row: Program, packing: Packing, rule: Rule, starts: Any, integrated: Any
    ) -> None:
        self.row, self.packing, self.rule, self.starts = row, packing, rule, starts
        self.integrated = integrated

    @property
    def dims(self) -> int:
        return int(self.starts.shape[1])

    @property
    def points(self) -> int:
        """The rule's nodes on each axis."""
        return round(len(self.rule.nodes) ** (1 / self.dims))

    @property
    def code(self) -> Any:  # type: ignore[override]
        """The row program's description, with this program's inputs and memory footprint."""
        code, rows = self.row.code, self.packing.rows
        elements_per_row = max(len(self.rule.nodes), self.dims**2, len(self.integrated))
        elements_per_row *= code.row_footprint
        return replace(
            code,
            reads=(*(name for name in code.reads if name != LATENT), WEIGHT, ROW_WEIGHT),
            footprint=max(code.footprint, rows.size, rows.size // len(rows) * elements_per_row),
        )

    def _log_integrals(self, integrand: Integrand, weights: jax.Array) -> Any:
        """Each group's log-likelihood, and the chunk's information on any integrated parameters.

        The first is log Σₖ wₖ exp(h(û + Wzₖ) + |zₖ|²/2) − ½ log det A. With one node the first term
        is h(û), which gives Laplace's method.
        """
        found = search(jax.lax.stop_gradient(integrand), self.starts, len(weights))
        mode = implicit_mode(integrand, checkpoint_name(found, _MODE))
        log_total, _, curvature = integrand.expansion(mode)
        whitener, pivots = whiten(curvature)
        if len(self.rule.nodes) > 1:
            log_total = log_sum(integrand, mode, whitener, self.rule)
        values = log_total - jnp.sum(jnp.log(pivots), axis=0) / 2
        if not len(self.integrated):
            return values, None
        return values, information(integrand, mode, whitener, weights, self.integrated)

    def __call__(self, x: Any, inputs: Inputs) -> Any:
        integrand_of, groups = integrands(self.row, x, inputs), self.packing.groups

        def of_chunk(chunk: Packing) -> Any:
            weights = jnp.where(chunk.groups < 0, 0.0, inputs[WEIGHT][chunk.groups])
            return self._log_integrals(integrand_of(chunk), weights)

        values, shares = over_chunks(of_chunk, self.packing)
        total = jnp.sum(jnp.where(groups < 0, 0.0, inputs[WEIGHT][groups] * values))
        return total if shares is None else total + log_volume(jnp.sum(shares, axis=0))

    @property
    def is_sum(self) -> bool:
        """Whether L is a sum over groups. Parameters that are integrated out couple them."""
        return not len(self.integrated)

    def shares(self, columns: Inputs, column: str, sets: Ints) -> list[Shares]:
        """What deleting each set takes from L, as a `Marginal` of the set's own groups.

        `sets` is (sets, members), padded with −1, and `column` says whether it names groups or
        rows. For groups the share is their likelihood. For rows it is their groups' likelihood less
        the same without those rows, so each group appears twice, with weights of opposite sign.
        """
        codes = codes_of(self.packing)
        sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
        firsts, by_row = np.cumsum(sizes) - sizes, column == ROW_WEIGHT
        groups = np.where(sets < 0, sets[:, :1], sets)
        groups = codes[groups] if by_row else groups
        reads = [name for name in self.row.code.reads if name != LATENT]

        def inputs(length: int, members: Ints) -> Inputs:
            """Each set's groups are laid side by side, padded with weightless copies of a row."""
            own, depths = groups[members], np.arange(length)[:, None]
            rows = order[firsts[own][:, None] + np.minimum(depths, sizes[own][:, None] - 1)]
            present = np.where(depths < sizes[own][:, None], columns[ROW_WEIGHT][rows], 0.0)
            # A group that a set names more than once must count only once.
            repeated = np.tril(own[:, :, None] == own[:, None, :], -1).any(axis=2)
            weights = np.where(repeated, 0.0, columns[WEIGHT][own])
            if by_row:
                deleted = np.any(rows[..., None] == sets[members][:, None, None], axis=-1)
                rows, weights = np.tile(rows, 2), np.hstack([weights, -weights])
                present = np.concatenate([present, present * ~deleted], axis=2)
            rows = rows.reshape(len(members), -1)
            found = {name: columns[name][rows] for name in reads}
            return found | {WEIGHT: weights, ROW_WEIGHT: present.reshape(rows.shape)}

        parts = []
        for length, members in by_length(sizes[groups].max(axis=1)):
            packing = side_by_side(length, sets.shape[1] * (1 + by_row))
            program = placed(self.row, packing, self.rule, self.starts, self.integrated)
            footprint = _ARRAYS_KEPT * program.code.footprint
            parts.append(
                Shares(members, Terms(program), functools.partial(inputs, length), footprint)
            )
        return parts

    def tree_flatten(self) -> Any:
        return (self.row, self.packing, self.rule, self.starts, self.integrated), None

    @classmethod
    def tree_unflatten(cls, _: Any, parts: Any) -> "Marginal":
        return cls(*parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return placed, (self.row, *jax.device_get(self.tree_flatten()[0][1:]))


def placed(row: Program, packing: Packing, rule: Rule, starts: Any, integrated: Any) -> Marginal:
    """A `Marginal` whose arrays are on the device."""
    return Marginal(row, *put((packing, rule, starts, integrated)))
