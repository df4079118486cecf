"""Batches of the fit's own likelihood, each member with some of its columns changed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import (
    WEIGHT,
    Whole,
    along,
    power_of_two_within,
    share_derivatives,
    shares_of,
)
from jaxinfluence.engine.optimise import Failure, Local
from jaxinfluence.engine.refitting.batch import FEW, Batch
from jaxinfluence.engine.refitting.unidentified import search_without
from jaxinfluence.engine.tolerances import FAR_REFIT
from jaxinfluence.engine.tracing import kernel

WIDEST_SHARE = 4096  # rows; the share of a larger set costs about as much as the rest does
_VARYING_ELEMENTS = 2**23  # in the changed columns that go to the device at once


def zeroed(column: Floats, positions: Ints) -> Floats:
    """A copy with zeros at these positions. −1 is padding."""
    changed = np.array(column)
    changed[positions[positions >= 0]] = 0
    return changed


class Variants(Batch):
    """Member i has the columns `changed(i)` in place of the fit's.

    With `hessians`, each member's steps start from its own information, and otherwise from the
    fit's. The first needs fewer steps, and the second suits a change of rank one.

    Attributes:
        needed: If given, a refit stands when only other parameters are unidentified.
    """

    needed: Ints | None = None

    def __init__(
        self,
        solution: Solution,
        count: int,
        changed: Callable[[int], dict[str, Floats]],
        reach: float = FAR_REFIT,
        hessians: bool = True,
    ) -> None:
        self.likelihood, self.changed = solution.likelihood, changed
        self.reach, self.hessians = reach, hessians
        super().__init__(solution, count, solution.affords() and self._steps_pay(count))

    def _steps_pay(self, count: int) -> bool:
        # With several blocks, one member alone already fills the device.
        return count > FEW and self.likelihood.store.in_one_piece

    def search(self, member: int) -> Solution | Failure:
        likelihood = self.likelihood.replace(self.changed(member))
        return search_without(self.solution, likelihood, self.solution.x, self.needed)

    def _derivatives(self, members: Ints, xs: Floats, basis: Floats | None) -> Any:
        elements = sum(column.size for column in self.changed(members[0]).values())
        most, parts = power_of_two_within(_VARYING_ELEMENTS // elements), []
        for start in range(0, len(members), most):
            own = [self.changed(index) for index in members[start : start + most]]
            varying = {name: np.stack([columns[name] for columns in own]) for name in own[0]}
            points = xs[start : start + most]
            parts.append(self.likelihood.many(points, min(most, self.count), varying, basis))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def gradients(self, members: Ints, xs: Floats) -> tuple[Floats, Floats]:
        values, gradients = self._derivatives(members, xs, None)
        return values, gradients

    def _at_estimate(self, members: Ints) -> Floats:
        return np.broadcast_to(self.solution.x, (len(members), len(self.solution.x)))

    def first(self, members: Ints) -> Local:
        if not self.hessians:
            return super().first(members)
        basis = self.solution.metric.basis
        values, gradients, products = self._derivatives(members, self._at_estimate(members), basis)
        # A held parameter has no curvature in z, so it is given 1, and then never moves.
        return Local(values, gradients @ basis, np.diag(~self.solution.free) - basis.T @ products)


class Deletions(Variants):
    """Member i has zeros at the entries `sets[i]` of the column that deletes cases.

    `sets` is rectangular: a short set is padded with −1.
    """

    def __init__(self, solution: Solution, sets: Ints, needed: Ints | None) -> None:
        self.sets, self.column, self.needed = sets, solution.deleting.column, needed
        weights = solution.likelihood.store.columns[self.column]
        super().__init__(solution, len(sets), lambda i: {self.column: zeroed(weights, sets[i])})


class Downdates(Deletions):
    """Deletions from a sum over rows. Each member is the whole sum less its own rows' share, so
    the members need no copy of the weights, and their first derivatives need no pass at all.

    If `pooled`, every process has the same members, and lists its own rows of each.
    """

    def __init__(
        self, solution: Solution, sets: Ints, needed: Ints | None, pooled: bool = False
    ) -> None:
        super().__init__(solution, sets, needed)
        self.pooled = pooled

    def _steps_pay(self, count: int) -> bool:
        return count > FEW and self.sets.shape[1] <= WIDEST_SHARE

    def _removed(self, members: Ints, xs: Floats, basis: Floats | None = None) -> Any:
        (shares,) = shares_of(self.likelihood, WEIGHT, self.sets)
        own = share_derivatives(self.likelihood, shares, members, xs, basis)
        return self.likelihood.store.total(own) if self.pooled else own

    def first(self, members: Ints) -> Local:
        """At x̂ the whole sum has no slope, and its whitened information is the identity."""
        basis = self.solution.metric.basis
        values, gradients, products = self._removed(members, self._at_estimate(members), basis)
        return Local(
            self.origin - values, -gradients @ basis, np.eye(len(basis)) + basis.T @ products
        )

    def gradients(self, members: Ints, xs: Floats) -> tuple[Floats, Floats]:
        values, gradients = self.likelihood.many(xs, self.count)
        removed_values, removed_gradients = self._removed(members, xs)
        return values - removed_values, gradients - removed_gradients


@kernel
def _case_terms(
    whole: Whole, x: jax.Array, basis: jax.Array, direction: jax.Array, *, column: str
) -> Any:
    """Each case's ωᵢ·∂L/∂ωᵢ, its slope along `direction`, and that slope's derivatives along a
    basis."""
    omega = whole.inputs[column]

    def terms(x: jax.Array) -> jax.Array:
        return omega * jax.grad(lambda omega: whole(x, {column: omega}))(omega)

    def slopes(x: jax.Array) -> Any:
        pair = jax.jvp(terms, (x,), (direction,))
        return pair[1], pair

    curvatures, pair = along(slopes, x, basis, max(whole.terms.footprint({}), omega.size))
    return (*pair, curvatures)


class WeightedDeletions(Deletions):
    """Deletions from Σ ωᵢℓᵢ written as one program. Case i's term is ωᵢ·∂L/∂ωᵢ, so p passes give
    the first derivatives of every member."""

    @functools.cached_property
    def _terms(self) -> tuple[Floats, ...]:
        """Each case's term (n,), and its whitened slope (n, p) and Hessian (n, p, p)."""
        whole, basis = self.likelihood.whole("Deletion"), self.solution.metric.basis
        x = self.solution.x
        parts = [_case_terms(whole, x, basis, move, column=self.column) for move in basis.T]
        return parts[0][0], *(np.stack([part[i] for part in parts], 1) for i in (1, 2))

    def first(self, members: Ints) -> Local:
        sets = self.sets[members]
        values, slopes, hessians = (
            np.einsum("ms...,ms->m...", term[sets], sets >= 0) for term in self._terms
        )
        return Local(self.origin - values, -slopes, np.eye(len(self.solution.x)) + hessians)
