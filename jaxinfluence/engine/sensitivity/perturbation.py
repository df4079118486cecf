"""A scheme bound to a fit: how ω changes the likelihood's inputs, and Δ from that."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import chex
import jax
import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs, Ints, pad_rows
from jaxinfluence.engine.inputs import Domain, refuse_cases
from jaxinfluence.engine.likelihood import (
    SCALE,
    Block,
    Edit,
    Likelihood,
    Placement,
    Terms,
    Whole,
    edited_rows,
    mixed,
    mixed_derivatives,
    over_tiles,
)
from jaxinfluence.engine.tracing import Program, evaluate, kernel, products_of

Outcome = TypeVar("Outcome")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowChange:
    """An edit whose amounts are scale · ω, case by case, or ω[groups]."""

    edit: Edit
    scale: Floats | None = None
    groups: Ints | None = None

    def __call__(self, omega: Any, inputs: Inputs) -> dict[str, Any]:
        amounts = omega if self.groups is None else omega[self.groups]
        amounts = amounts.reshape(len(inputs[self.edit.columns[0]]), -1)
        return self.edit(amounts if self.scale is None else amounts * self.scale, inputs)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Perturbed:
    """L(x|ω) as one pure JAX function."""

    whole: Whole
    change: RowChange | Program

    def inputs(self, omega: jax.Array) -> dict[str, jax.Array]:
        """The likelihood's inputs as ω changes them."""
        return {**self.whole.inputs, **self.change(omega, self.whole.inputs)}

    def __call__(self, x: jax.Array, omega: jax.Array) -> jax.Array:
        return self.whole(x, self.inputs(omega))


@kernel
def _block_products(
    terms: Terms, edit: Edit, inputs: Inputs, x: jax.Array, basis: jax.Array
) -> Any:
    """One block's share of GᵀG, and the squared lengths of its rows of G = ΔᵀB."""

    def products(tile: Inputs) -> Any:
        factor = edited_rows(terms, edit, tile, x, basis)
        gram, squares = products_of(factor.reshape(-1, basis.shape[1]))
        return gram, squares.reshape(factor.shape[:2])

    return over_tiles(products, terms, inputs, len(x))


@kernel
def _whole_factor(perturbed: Perturbed, omega: jax.Array, x: jax.Array, basis: jax.Array) -> Any:
    """ΔᵀB, (q, r), for a change that cannot be cut into blocks of rows."""
    footprint = max(perturbed.whole.terms.footprint(perturbed.whole.inputs), omega.size)
    return mixed(perturbed, omega, x, basis, footprint)


@kernel
def _delta_times(perturbed: Perturbed, omega: jax.Array, x: jax.Array, direction: jax.Array) -> Any:
    """Δl, (p,): the derivative of the score along a direction l in ω."""
    return jax.jvp(lambda omega: jax.grad(perturbed)(x, omega), (omega,), (direction,))[1]


@dataclass(frozen=True, eq=False)
class Perturbation:
    """L(x|ω) for q numbers ω, and products with Δ = ∂²L/∂x∂ωᵀ, which is p × q.

    Attributes:
        likelihood: L at ω₀.
        change: Gives the inputs that ω changes: row by row, or by any traced function.
        domain: ω₀ and the labels of its entries.
        description: The scheme's name in messages.
    """

    likelihood: Likelihood
    change: RowChange | Program
    domain: Domain
    description: str

    @property
    def size(self) -> int:
        return len(self.domain.omega0)

    @functools.cached_property
    def signature(self) -> str:
        """A hash of the change's form, under which checks of it are remembered.

        Of a float array only the pattern of zeros counts, so that a scale taken from a refit does
        not alter the hash.
        """
        change = self.change
        if isinstance(change, RowChange):
            form = str(change.edit)
        else:
            form = change.code.signature.structure + change.code.signature.nonce
        digest = hashlib.sha256(f"{self.description} {form} {self.size}".encode())
        for leaf in jax.tree.leaves(change):
            if isinstance(leaf.dtype, np.dtype):  # not a random key
                array = np.asarray(leaf)
                digest.update((array != 0 if array.dtype.kind == "f" else array).tobytes())
        return digest.hexdigest()

    @property
    def groups(self) -> Ints | None:
        return self.change.groups if isinstance(self.change, RowChange) else None

    @property
    def placement(self) -> Placement:
        """How the entries of ω are spread over processes. If ω is by group, each has them all."""
        return self.likelihood.store.placement if self.groups is None else Placement()

    def total(self, own: Any) -> Any:
        """The sum over all entries of ω, from the sum over those held here."""
        return self.placement.total(own)

    @property
    def in_blocks(self) -> bool:
        """Whether the factor comes in many blocks, and is cheaper to recompute than to hold."""
        by_row = isinstance(self.change, RowChange) and self.change.groups is None
        store = self.likelihood.store
        return by_row and (store.count > 1 or store.streamed)

    def on_block(self, function: Any, block: Block, x: Floats, basis: Floats) -> tuple[slice, Any]:
        """The block's cases, and a kernel's result for them and their padding."""
        assert isinstance(self.change, RowChange)
        edit, scale = self.change.edit, self.change.scale
        inputs: dict[str, Any] = dict(block.inputs)
        rows = len(inputs[edit.columns[0]])
        cases = block.cases(edit.columns[0])
        if scale is not None:
            inputs[SCALE] = pad_rows(scale if len(scale) == 1 else scale[cases], rows)
        return cases, function(self.likelihood.terms, edit, inputs, x, basis)

    def products(self, x: Floats, basis: Floats) -> tuple[Floats, Floats]:
        """GᵀG and the squared length of each row of G = ΔᵀB, if `in_blocks`, without G."""
        squares = np.empty(self.size).reshape(self.likelihood.store.n, -1)

        def gram_of(block: Block) -> Floats:
            cases, (gram, own) = self.on_block(_block_products, block, x, basis)
            squares[cases] = own[: cases.stop - cases.start]
            return gram

        with np.errstate(all="ignore"):
            return np.sum(self.likelihood.store.map(gram_of), axis=0), squares.ravel()

    def pure(self, purpose: str) -> Perturbed:
        """L(x|ω) as one JAX function. `purpose` names the caller if the data are not in memory."""
        return Perturbed(self.likelihood.whole(purpose), self.change)

    def at(self, omega: Floats) -> Likelihood:
        """The likelihood of the data perturbed by ω."""
        store = self.likelihood.store
        store.require_one_process("A refit")
        if isinstance(self.change, RowChange):
            changed = self.change(omega, store.columns)
        else:
            changed = evaluate(self.change, omega, store.whole("A custom scheme"))
        chex.assert_trees_all_equal_shapes(changed, {name: store.columns[name] for name in changed})
        return self.likelihood.replace({name: np.asarray(part) for name, part in changed.items()})

    def sweep(
        self, x: Floats, basis: Floats, work: Callable[[int, Floats], Outcome]
    ) -> list[Outcome]:
        """Apply `work(first_row, rows)` to successive blocks of ΔᵀB, which is q × r."""
        change, store = self.change, self.likelihood.store
        if not isinstance(change, RowChange):
            perturbed = self.pure("A custom scheme")
            return [work(0, _whole_factor(perturbed, self.domain.omega0, x, basis))]

        def rows_of(block: Block) -> tuple[slice, Floats]:
            # A small problem pads B to p columns, so that one kernel serves any choice of them.
            spare_columns = max(len(x) - basis.shape[1], 0) * self.likelihood.small
            cases, factor = self.on_block(
                mixed_derivatives, block, x, np.pad(basis, ((0, 0), (0, spare_columns)))
            )
            return cases, factor[: cases.stop - cases.start, :, : basis.shape[1]]

        def by_case(block: Block) -> Outcome:
            cases, factor = rows_of(block)
            return work(cases.start * factor.shape[1], factor.reshape(-1, basis.shape[1]))

        def by_group(block: Block) -> tuple[Ints, Floats]:
            assert change.groups is not None
            cases, factor = rows_of(block)
            present, members = np.unique(change.groups[cases], return_inverse=True)
            sums = np.zeros((len(present), basis.shape[1]))
            np.add.at(sums, members, factor[:, 0])
            return present, sums

        if change.groups is None:
            return store.map(by_case)
        total = np.zeros((self.size, basis.shape[1]))
        for present, sums in store.map(by_group):
            total[present] += sums
        return [work(0, store.total(total))]

    def factor(self, x: Floats, basis: Floats) -> Floats:
        """ΔᵀB in one piece."""
        parts = self.sweep(x, basis, lambda _, rows: rows)
        factor = parts[0] if len(parts) == 1 else np.concatenate(parts)
        chex.assert_shape(factor, (self.size, basis.shape[1]))
        return factor

    def finite_factor(self, x: Floats, basis: Floats) -> Floats:
        """ΔᵀB, or an `InputError` that names the entries of ω whose rows are not finite."""
        factor = self.factor(x, basis)
        with np.errstate(all="ignore"):
            self.require_finite(factor.sum(axis=1))
        return factor

    def require_finite(self, by_entry: Floats) -> None:
        with self.placement.reporting():
            refuse_cases(
                ~np.isfinite(by_entry),
                self.domain.labels,
                f"The likelihood has no finite derivative under {self.description}",
                "The perturbation may leave the domain of a log or root, or pass a jnp.where "
                "whose unused branch is NaN.",
            )

    def pusher(self, x: Floats) -> Callable[[Floats], Floats]:
        """The map l → Δl."""
        perturbed = self.pure("The matrix-free curvature")
        return lambda direction: _delta_times(perturbed, self.domain.omega0, x, direction)
