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
    """The input with a weight as given. A row that ω alone zeroes still has a derivative in ω."""
    return f"{weight} as given"


def _swapped(column: jax.Array, idle: jax.Array, sound: jax.Array) -> jax.Array:
    """With one row in place of the idle ones. Indexing would put a scatter in the derivative."""
    lax = jax.lax
    row = lax.dynamic_slice_in_dim(
        lax.stop_gradient(column), sound, 1, allow_negative_indices=False
    )
    idle = lax.broadcast_in_dim(idle, column.shape, (0,))
    return lax.select(idle, jnp.broadcast_to(row, column.shape), column)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Terms:
    """One block's share of the likelihood: a weighted sum over rows, or the whole of it."""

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
            idle, sound = given == 0, jnp.argmax(given)
            inputs = {name: _swapped(column, idle, sound) for name, column in inputs.items()}
            weights = jax.lax.select(idle, jnp.zeros_like(weights), weights)
        return jnp.sum(weights * self.cases(x, inputs))

    def unless_weightless(self, outputs: Any, inputs: Inputs) -> Any:
        """Zeros for a block with no weight at all, which has no good row to swap in."""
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
    """Forward derivatives of a function with auxiliary output along each column of `basis`.

    Differentiating along the basis, rather than multiplying by it afterwards, keeps the digits
    that an ill-conditioned problem would lose. Columns go in batches if memory demands it.
    """
    width = max(1, settings().tangents // footprint)
    if basis.shape[1] <= width:
        moved = jax.jacfwd(lambda z: function(x + basis @ z), has_aux=True)
        return moved(jnp.zeros(basis.shape[1]))
    _, push, auxiliary = jax.linearize(function, x, has_aux=True)
    return jnp.moveaxis(jax.lax.map(push, basis.T, batch_size=width), 0, -1), auxiliary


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
    """Apply a function that gives (sums, values by row) to a block, tile by tile where that
    pays: a tile's rows and tangents stay in the nearest cache."""
    rows = len(inputs[WEIGHT]) if terms.by_row else 0
    code = terms.program.code
    repeats_little = max(code.footprint, size) <= TILE and not code.factorises
    if rows % TILE or rows < 4 * TILE or not repeats_little or not settings().tiled:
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
    return over_tiles(
        lambda tile: (derivatives_of(terms, tile, x, basis), None), terms, inputs, len(x)
    )[0]


@kernel
def many_derivatives(
    terms: Terms, shared: Inputs, varying: Inputs, xs: jax.Array, basis: jax.Array | None
) -> Any:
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
