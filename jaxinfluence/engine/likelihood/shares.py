"""What deleting a set of cases takes from the likelihood, at the cost of those cases alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs, Ints, pad_rows
from jaxinfluence.engine.likelihood.batches import batch_size, in_batches
from jaxinfluence.engine.likelihood.blocked import FEW_ROWS, FEW_ROWS_BATCH, Likelihood
from jaxinfluence.engine.likelihood.store import WEIGHT, weightless_padding
from jaxinfluence.engine.likelihood.terms import Terms, many_derivatives


@dataclass(frozen=True)
class Shares:
    """Sets whose shares have one shape, and so one compiled kernel.

    Attributes:
        members: The sets' numbers.
        terms: A set's share, L less L without it, as a function of x and of its inputs.
        inputs: Gives the inputs of the numbered sets, stacked.
        footprint: Elements in the largest array that one share's gradient keeps.
    """

    members: Ints
    terms: Terms
    inputs: Callable[[Ints], Inputs]
    footprint: int


@runtime_checkable
class Separable(Protocol):
    """A program for the whole likelihood that may be a sum, though not over rows."""

    @property
    def is_sum(self) -> bool: ...

    def shares(self, columns: Inputs, column: str, sets: Ints) -> list[Shares]:
        """As `shares_of`, for the likelihood of these columns."""


def has_shares(likelihood: Likelihood) -> bool:
    """Whether L is a sum, over rows or groups, from which a set's share can be computed alone."""
    program = likelihood.terms.program
    return likelihood.terms.by_row or (isinstance(program, Separable) and program.is_sum)


def shares_of(likelihood: Likelihood, column: str, sets: Ints) -> list[Shares]:
    """For each row of `sets`, what zeros at those entries of a column of weights remove.

    A short set is padded with −1.
    """
    terms, store, width = likelihood.terms, likelihood.store, sets.shape[1]
    if isinstance(terms.program, Separable):
        return terms.program.shares(store.columns, column, sets)

    def inputs(members: Ints) -> Inputs:
        chosen = sets[members]
        # Padding is a weightless copy of the set's first row, since zeros may not be valid data.
        rows = store.take(np.where(chosen < 0, chosen[:, :1], chosen))
        return rows | {WEIGHT: np.where(chosen < 0, 0.0, rows[WEIGHT])}

    footprint = max(terms.footprint_of(width), likelihood.size)
    return [Shares(np.arange(len(sets)), terms, inputs, footprint)]


def share_derivatives(
    likelihood: Likelihood, shares: Shares, members: Ints, xs: Floats, basis: Floats | None = None
) -> Any:
    """Each member's share at its own row of `xs`: values, gradients, and any Hessians × basis."""
    total, inputs, wanted = len(shares.members), shares.inputs(members), 2 if basis is None else 3
    footprint = shares.footprint
    if shares.terms.by_row and likelihood.small and inputs[WEIGHT].shape[1] <= FEW_ROWS:
        # Compiling dominates a small fit's time, so all small sets are padded to one shape.
        inputs = {k: weightless_padding(v, FEW_ROWS, k == WEIGHT, 1) for k, v in inputs.items()}
        total, basis = FEW_ROWS_BATCH, np.eye(likelihood.size) if basis is None else basis
        footprint = max(shares.terms.footprint_of(FEW_ROWS), likelihood.size)
    size = batch_size(footprint * (1 if basis is None else basis.shape[1]), total)

    def work(chosen: slice) -> Any:
        batch = {name: pad_rows(array[chosen], size) for name, array in inputs.items()}
        return many_derivatives(shares.terms, {}, batch, pad_rows(xs[chosen], size), basis)

    return in_batches(work, len(xs), size)[:wanted]
