"""One block's share of the likelihood, and its derivatives, as functions to trace and compile."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from jaxinfluence.engine.arrays import Inputs
from jaxinfluence.engine.devices import settings
from jaxinfluence.engine.likelihood.store import ROW_WEIGHT, TILE, WEIGHT
from jaxinfluence.engine.tracing import Program, kernel


def unperturbed(weight: str) -> str:
    """The name of the input that holds a column of weights before ω changes it.

    Only rows with no weight there may be swapped out: one that ω alone zeroes still has a
    derivative in ω.
    """
    return f"{weight} as given"


def _swapped(column: jax.Array, weightless: jax.Array, valid_row: jax.Array) -> jax.Array:
    """The column with its weightless rows replaced by the row at position `valid_row`.

    It selects rather than indexes, since indexing would put a scatter in the derivative.
    """
    lax = jax.lax
    row = lax.dynamic_slice_in_dim(
        lax.stop_gradient(column), valid_row, 1, allow_negative_indices=False
    )
    weightless = lax.broadcast_in_dim(weightless, column.shape, (0,))
    return lax.select(weightless, jnp.broadcast_to(row, column.shape), column)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Terms:
    """One block's share of the likelihood, as a function of x and the block's inputs.

    Attributes:
        program: One row's log-density if `by_row`, and otherwise the whole log-likelihood.
        by_row: Whether the share is Σ weight · program(x, row).
        guarded: Whether to replace rows of weight zero, whose density may not be finite.
    """

    program: Program
    by_row: bool = field(default=False, metadata={"static": True})
    guarded: bool = field(default=False, metadata={"static": True})

    def cases(self, x: jax.Array, inputs: Inputs) -> jax.Array:
        """Each row's log-density."""
        return jax.vmap(self.program, (None, 0), axis_size=len(inputs[WEIGHT]))(x, dict(inputs))

    def __call__(self, x: jax.Array, inputs: Inputs) -> jax.Array:
        if not self.by_row:
            return self.program(x, inputs)
        weights = inputs[WEIGHT]
        if self.guarded:
            # 0 × NaN is NaN in every derivative, so swap each weightless row for one that counts.
            given = jax.lax.stop_gradient(inputs.get(unperturbed(WEIGHT), weights))
            weightless, valid_row = given == 0, jnp.argmax(given)
            inputs = {
                name: _swapped(column, weightless, valid_row) for name, column in inputs.items()
            }
            weights = jax.lax.select(weightless, jnp.zeros_like(weights), weights)
        return jnp.sum(weights * self.cases(x, inputs))

    def unless_weightless(self, outputs: Any, inputs: Inputs) -> Any:
        """The outputs, or zeros for a block with no weight, which has no valid row to swap in."""
        if not self.guarded:
            return outputs
        return jax.tree.map(lambda out: jnp.where(jnp.any(inputs[WEIGHT]), out, 0.0), outputs)

    def footprint(self, inputs: Inputs) -> int:
        return self.footprint_of(len(inputs[WEIGHT]) if self.by_row else 0)

    def footprint_of(self, rows: int) -> int:
        """Elements in the largest array that a gradient over so many rows keeps."""
        code = self.program.code
        return max(code.footprint, code.row_footprint * rows * self.by_row)


def along(
    function: Callable[[jax.Array], tuple[jax.Array, Any]],
    x: jax.Array,
    basis: jax.Array,
    footprint: int,
) -> tuple[jax.Array, Any]:
    """(JB, auxiliary) for a function that gives (output, auxiliary), with J its Jacobian at x.

    B is `basis`, (p, r), and its columns become the last axis of the result. Forward-mode
    differentiation along B, rather than multiplying by it afterwards, keeps the digits that an
    ill-conditioned problem would lose. Each column takes `footprint` elements of memory, and they
    go in batches if that demands it.
    """
    width = max(1, settings().tangents // footprint)
    if basis.shape[1] <= width:
        moved = jax.jacfwd(lambda z: function(x + basis @ z), has_aux=True)
        return moved(jnp.zeros(basis.shape[1]))
    _, jvp, auxiliary = jax.linearize(function, x, has_aux=True)
    return jnp.moveaxis(jax.lax.map(jvp, basis.T, batch_size=width), 0, -1), auxiliary


def derivatives_of(terms: Terms, inputs: Inputs, x: jax.Array, basis: jax.Array | None) -> Any:
    """(value, gradient), and the Hessian times the basis if there is one."""
    outputs: tuple[Any, ...]
    if basis is None:
        outputs = jax.value_and_grad(terms)(x, inputs)
    else:

        def gradient(x: jax.Array) -> tuple[jax.Array, Any]:
            pair = jax.value_and_grad(terms)(x, inputs)
            return pair[1], pair

        product, pair = along(gradient, x, basis, terms.footprint(inputs))
        outputs = (*pair, product)
    return terms.unless_weightless(outputs, inputs)


def over_tiles(
    function: Callable[[Inputs], tuple[Any, Any]], terms: Terms, inputs: Inputs, size: int
) -> Any:
    """Apply a function to a block by loop tiling, so that rows and tangents stay in cache.

    The function gives (sums, values by row); over the tiles the first are added and the second
    concatenated. The block is left whole unless it is four or more whole tiles, and the work that
    each tile repeats, on the `size` parameters and arrays free of rows, is small.
    """
    rows = len(inputs[WEIGHT]) if terms.by_row else 0
    code = terms.program.code
    cheap_per_tile = max(code.footprint, size) <= TILE and not code.factorises
    if rows % TILE or rows < 4 * TILE or not cheap_per_tile or not settings().tiled:
        return function(inputs)
    tiles = {name: array.reshape(-1, TILE, *array.shape[1:]) for name, array in inputs.items()}
    function = jax.jit(function)  # so that it is traced once

    def add_tile(total: Any, tile: Inputs) -> Any:
        sums, by_row = function(tile)
        return jax.tree.map(jnp.add, total, sums), by_row

    shapes = jax.eval_shape(function, {name: array[0] for name, array in tiles.items()})[0]
    sums, by_row = jax.lax.scan(add_tile, jax.tree.map(jnp.zeros_like, shapes), tiles)
    return sums, jax.tree.map(lambda part: part.reshape(rows, *part.shape[2:]), by_row)


@kernel
def derivatives(terms: Terms, inputs: Inputs, x: jax.Array, basis: jax.Array | None) -> Any:
    """`derivatives_of` for a whole block, compiled."""
    return over_tiles(
        lambda tile: (derivatives_of(terms, tile, x, basis), None), terms, inputs, len(x)
    )[0]


@kernel
def many_derivatives(
    terms: Terms, shared: Inputs, varying: Inputs, xs: jax.Array, basis: jax.Array | None
) -> Any:
    """`derivatives_of` at each row of `xs`, each with its own slice of the `varying` inputs."""
    return jax.vmap(lambda x, own: derivatives_of(terms, {**shared, **own}, x, basis))(xs, varying)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Whole:
    """The likelihood as one pure JAX function of x and of any columns that change."""

    terms: Terms
    prior: Terms | None
    inputs: dict[str, jax.Array]

    def __call__(self, x: jax.Array, changed: Inputs) -> jax.Array:
        given = {unperturbed(k): v for k, v in self.inputs.items() if k in (WEIGHT, ROW_WEIGHT)}
        value = self.terms(x, {**self.inputs, **changed, **given})
        return value if self.prior is None else value + self.prior(x, {})
