"""L(x) as a sum over blocks of data, with its gradient and Hessian."""

import copy
import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import chex
import jax
import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs, Ints, pad_rows
from jaxinfluence.engine.devices import put
from jaxinfluence.engine.likelihood.batches import batch_size, in_batches
from jaxinfluence.engine.likelihood.placement import Placement
from jaxinfluence.engine.likelihood.store import WEIGHT, Store
from jaxinfluence.engine.likelihood.terms import (
    Terms,
    Whole,
    derivatives,
    many_derivatives,
)
from jaxinfluence.engine.tolerances import STEP_TOLERANCE_PER_ROOT_CASE, STEP_TOLERANCE_RANGE
from jaxinfluence.engine.tracing import Program, kernel

EXPENSIVE_WORK = 2_000_000  # cases × parameters beyond which Hessians are worth avoiding
FEW_ROWS, FEW_ROWS_BATCH = 4, 256  # one shape for a small fit's cases, pairs and elemental sets
_SMALL_ROWS = 1024  # up to which rows of weight zero are always guarded against
_SMALL_WORK = 2**15  # elements × parameters
IN_TURN = 32  # points; so few are not worth compiling a batched kernel for
_SAMPLE_BLOCKS = (8, 2)  # in a subsample: the first that is at most a quarter of the data
_SAMPLE_ROWS_PER_PARAMETER = 20  # a heuristic: with fewer, a subsample's fit is a poor start
_FEW_PARAMETERS = 100  # up to which a whole Hessian is cheap


@kernel
def _cases(terms: Terms, inputs: Inputs, x: jax.Array) -> jax.Array:
    return terms.cases(x, inputs)


def _add(parts: list[Any]) -> Any:
    """The elementwise sum of tuples of arrays."""
    with np.errstate(all="ignore"):
        return functools.reduce(lambda total, part: tuple(map(np.add, total, part)), parts)


def _stratified_sample(n: int, count: int) -> Ints:
    """One position at random from each of `count` equal runs, so that sorted data are covered."""
    jitter = np.random.default_rng(0).random(count)
    return ((np.arange(count) + jitter) * (n / count)).astype(int)


class Likelihood:
    """prior(x) + Σ terms(x, block), on the engine's own coordinates x."""

    def __init__(self, terms: Terms, store: Store, size: int, prior: Program | None = None) -> None:
        self.terms, self.store, self.size = terms, store, size
        self.prior = None if prior is None else Terms(prior)
        self.footprint = terms.footprint_of(rows := store.rows or 0)
        unpadded = self.footprint * store.n // rows if rows else self.footprint
        cases = int(store.placement.total(store.n)) if terms.by_row else unpadded
        self.cases = cases
        """The number of cases or, where L is not a known sum, its footprint instead."""
        self.step_tolerance = float(
            np.clip(STEP_TOLERANCE_PER_ROOT_CASE * cases**0.5, *STEP_TOLERANCE_RANGE)
        )
        self.expensive = size > 2 and cases * size >= EXPENSIVE_WORK
        self.small = store.count == 1 and self.footprint * size <= _SMALL_WORK
        """Whether compiling a kernel costs more than running a wasteful one ever will."""

    @property
    def factorises(self) -> bool:
        """Whether L calls a matrix factorisation, which must not be batched."""
        return any(terms.program.code.factorises for terms in (self.terms, self.prior) if terms)

    @property
    def opaque(self) -> frozenset[str]:
        """The names of any operations whose insides could not be traced, so may capture data."""
        parts = (terms.program.code.opaque for terms in (self.terms, self.prior) if terms)
        return frozenset().union(*parts)

    def value_afresh(self, x: Floats) -> float:
        """L(x) by a kernel that is compiled now, and so sees what an opaque step captures now."""
        value = kernel(lambda terms, inputs: terms.unless_weightless(terms(x, inputs), inputs))
        own = sum(self.store.map(lambda block: value(self.terms, block.inputs)))
        return float(self.store.placement.total(own) + (value(self.prior, {}) if self.prior else 0))

    def replace(self, changed: Mapping[str, Any]) -> "Likelihood":
        """The same likelihood of data with some columns changed."""
        other = copy.copy(self)
        other.store = self.store.replace(changed)
        if self.terms.by_row and WEIGHT in changed and not np.all(changed[WEIGHT]):
            other.terms = replace(self.terms, guarded=True)
        return other

    def rewritten(self, program: Program) -> "Likelihood":
        """The same likelihood, computed by a program that reads other columns."""
        other = copy.copy(self)
        other.terms = replace(self.terms, program=program)
        return other

    def _parts(self, x: Any, basis: Any, on_device: bool = False) -> list[Any]:
        return self.store.map(
            lambda block: derivatives(self.terms, block.inputs, x, basis, on_device=on_device)
        )

    def _sum(self, x: Floats, basis: Floats | None) -> Any:
        """`derivatives_of` summed over the blocks, the processes and the prior."""
        total = self.store.placement.total(_add(self._parts(x, basis)))
        if self.prior is None:
            return total
        with self.store.placement.reporting():
            return _add([total, derivatives(self.prior, {}, x, basis)])

    @property
    def resident(self) -> bool:
        """Whether all the rows stay on the default device."""
        return not self.store.streamed and self.store.placement == Placement()

    def queued(self, x: Any, basis: Any) -> list[Any]:
        """Shares of `derivatives_of` that sum to L's, left on the device and not waited for."""
        parts = self._parts(x, basis, on_device=True)
        if self.prior is None:
            return parts
        return [*parts, derivatives(self.prior, {}, x, basis, on_device=True)]

    def gradient(self, x: Floats) -> tuple[float, Floats]:
        """L and its gradient, (p,)."""
        # Compiling dominates a small problem's time, so reuse the Hessian's kernel.
        small = not self.expensive and self.size <= _FEW_PARAMETERS
        value, gradient, *_ = self._sum(x, np.eye(self.size) if small else None)
        return float(value), gradient

    def hessian(self, x: Floats, basis: Floats) -> tuple[float, Floats, Floats]:
        """L, its gradient, and its Hessian times `basis`, which is (p, r)."""
        chex.assert_shape([x[:, None], basis], (self.size, None))
        value, gradient, product = self._sum(x, basis)
        return float(value), gradient, product

    def many(
        self, xs: Floats, total: int, varying: Inputs | None = None, basis: Floats | None = None
    ) -> Any:
        """Values and gradients (and Hessian products) at each row of `xs`.

        Each row may have its own copy of some columns, if the store is a single block. `total`
        is the size of the whole job, which fixes the batch shape.
        """
        tangents = 1 if basis is None else basis.shape[1]
        size = batch_size(self.footprint * tangents, total)
        varying = {name: self.store.padded(name, part, 1) for name, part in (varying or {}).items()}

        def sweep(terms: Terms, inputs: Inputs, own: Inputs) -> Any:
            shared = {name: array for name, array in inputs.items() if name not in own}
            if self.small and total <= IN_TURN:
                moves = np.eye(self.size) if basis is None else basis
                each = [
                    derivatives(terms, shared | {name: own[name][i] for name in own}, x, moves)
                    for i, x in enumerate(xs)
                ]
                return tuple(map(np.stack, zip(*each, strict=True)))[: 2 if basis is None else 3]

            def work(rows: slice) -> Any:
                batch = {name: pad_rows(array[rows], size) for name, array in own.items()}
                return many_derivatives(terms, shared, batch, pad_rows(xs[rows], size), basis)

            return in_batches(work, len(xs), size)

        parts = self.store.map(lambda block: sweep(self.terms, block.inputs, varying))
        summed = self.store.placement.total(_add(parts))
        return summed if self.prior is None else _add([summed, sweep(self.prior, {}, {})])

    def case_values(self, x: Floats) -> Floats:
        """The unweighted log-density of each of this process's rows."""

        def work(block: Any) -> Floats:
            return _cases(self.terms, block.inputs, x)[: block.stop - block.start]

        return np.concatenate(self.store.map(work))

    def sample(self) -> "Likelihood | None":
        """An estimate of L from a stratified subsample of the rows, for a cheap starting value.

        The weights are scaled up to stand for all the rows. It is None if the data are too few for
        that to pay, are not in rows, or span processes.
        """
        store = self.store
        blocks = next((blocks for blocks in _SAMPLE_BLOCKS if 4 * blocks <= store.count), 0)
        if store.rows is None or not blocks or store.placement.shared:
            return None
        count = blocks * store.rows  # whole blocks, so that the same kernels serve
        if count < _SAMPLE_ROWS_PER_PARAMETER * self.size:
            return None
        columns = store.take(_stratified_sample(store.n, count))
        columns[WEIGHT] = columns[WEIGHT] * (store.n / count)
        other = copy.copy(self)
        other.store = Store(columns, store.rows, store.placement)
        return other

    def excerpt(self) -> "tuple[Likelihood, Ints | None]":
        """This process's likelihood on one block's worth of rows, so that the same kernels serve.

        Also which rows those are; None if they are all of them.
        """
        store, other = self.store, copy.copy(self)
        if store.rows is None or not (store.count > 1 or not store.in_memory):
            return self, None
        count = min(store.rows, store.n)
        rows = _stratified_sample(store.n, count)
        columns = store.take(rows)
        columns[WEIGHT] = columns[WEIGHT] * (self.cases / count)
        other.store = Store(columns, store.rows, Placement(store.placement.devices[:1]))
        return other, rows

    def whole(self, purpose: str) -> "Whole":
        """L as one JAX function. `purpose` names the caller if the data are not in memory."""
        return Whole(self.terms, self.prior, put(self.store.whole(purpose)))


def sum_of_cases(
    program: Program,
    columns: Mapping[str, Any],
    size: int,
    prior: Program | None = None,
    placement: Placement | None = None,
    dtypes: Mapping[str, Any] | None = None,
) -> Likelihood:
    """Σ weight · program(x, row), with the rows cut into blocks that suit the device."""
    placement = placement or Placement()
    weights = columns[WEIGHT]
    row = sum(math.prod(column.shape[1:]) for column in columns.values())
    width = max(row, program.code.row_footprint)
    # Allow for derivatives in x. With many parameters, a narrow row can read only a few of them.
    width += min(size, 64 if size <= _FEW_PARAMETERS else 2 * width)
    store = Store(columns, Store.block_rows(len(weights), width, placement), placement, dtypes)
    # A guard costs a small problem nothing, and its deletions then share the fit's kernels.
    guarded = len(weights) <= _SMALL_ROWS or (weights.strides != (0,) and not weights.all())
    return Likelihood(Terms(program, by_row=True, guarded=guarded), store, size, prior)
