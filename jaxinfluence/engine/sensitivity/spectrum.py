"""Eigenpairs of a q × q matrix that is never formed: held by its thin factor, or as an operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from jaxinfluence.engine.arrays import Floats, read_only
from jaxinfluence.engine.likelihood import Placement
from jaxinfluence.engine.sensitivity.perturbation import Perturbation
from jaxinfluence.errors import InputError

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Factor:
    """G: held whole, or recomputed in blocks of rows from (perturbation, x, basis) at each use."""

    placement: Placement | None
    held: Floats | None = None
    source: tuple[Perturbation, Floats, Floats] | None = None

    @classmethod
    def whole(cls, rows: Floats, perturbation: Perturbation | None = None) -> "Factor":
        """From the rows for this perturbation's entries of ω, or without one from all rows."""
        return cls(Placement() if perturbation is None else perturbation.placement, rows)

    @classmethod
    def recomputed(cls, perturbation: Perturbation, x: Floats, basis: Floats) -> "Factor":
        return cls(perturbation.placement, source=(perturbation, x, basis))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle G itself, unless its rows are streamed or spread over processes."""
        if self.placement is None or self.placement.shared:
            return Factor, (None,)
        if self.source is None:
            return Factor, (Placement(), self.held)
        perturbation, x, basis = self.source
        if perturbation.likelihood.store.streamed:
            return Factor, (None,)
        return Factor, (Placement(), perturbation.factor(x, basis))

    def _sweep(
        self, matrix: Floats | None, work: Callable[[int, Floats], Outcome]
    ) -> list[Outcome]:
        """Apply `work(first_row, rows)` to each block of G · matrix, or of G if there is none."""
        if self.held is not None:
            return [work(0, self.held if matrix is None else self.held @ matrix)]
        if self.source is None:
            raise InputError(
                "This result was pickled apart from its streamed or distributed data. It keeps "
                "the curvatures, l_max and the Cᵢ; for more, call ji.local_influence again."
            )
        perturbation, x, basis = self.source
        return perturbation.sweep(x, basis if matrix is None else basis @ matrix, work)

    def times(self, matrix: Floats, size: int) -> Floats:
        """G · matrix, for the `size` rows that this process holds."""
        product = np.empty((size, matrix.shape[1]))
        if matrix.size:
            self._sweep(
                matrix, lambda start, rows: np.copyto(product[start : start + len(rows)], rows)
            )
        return product

    def transposed_times(self, vector: Floats) -> Floats:
        """Gᵀ · vector, summed over this process's rows alone."""

        def part(start: int, rows: Floats) -> Floats:
            return np.einsum("i,ij->j", vector[start : start + len(rows)], rows)

        return np.sum(self._sweep(None, part), axis=0)


def orient(directions: Floats, placement: Placement | None = None) -> Floats:
    """Make each column's largest component positive, in place."""
    if directions.size:
        extremes = np.stack([directions.max(axis=0), -directions.min(axis=0)])
        highest, lowest = (placement or Placement()).gather(extremes).max(axis=0)
        directions *= np.where(highest >= lowest, 1.0, -1.0)
    return directions


@dataclass(frozen=True)
class LowRank:
    """The spectrum of M = G · diag(signs) · Gᵀ, where the factor G is q × k.

    `values` are the nonzero eigenvalues by falling magnitude, G · rotation gives their unit
    eigenvectors, and `diagonal` is M's.
    """

    factor: Factor
    signs: Floats
    values: Floats
    rotation: Floats
    diagonal: Floats
    mean_diagonal: float
    """The mean magnitude of the diagonal, over every process."""
    entries: int
    """How many entries of ω can affect the likelihood, over every process."""

    def check_unchanged(self) -> None:
        """A recomputed factor reads the data again, and a streamed file may have changed."""
        if self.factor.source is not None:
            self.factor.source[0].likelihood.store.check_unchanged()

    def vectors(self, count: int | None = None) -> Floats:
        vectors = self.factor.times(self.rotation[:, :count], len(self.diagonal))
        return read_only(orient(vectors, self.factor.placement))

    def quadratic(self, direction: Floats) -> float:
        """lᵀMl / lᵀl."""
        image = self.factor.transposed_times(direction)
        assert self.factor.placement is not None
        image, length = self.factor.placement.total((image, direction @ direction))
        return float(self.signs @ image**2 / require_direction(length))


def require_direction(squared_length: float) -> float:
    if squared_length == 0:
        raise InputError("The direction must not be zero.")
    return squared_length


@dataclass(frozen=True)
class OperatorSpectrum:
    """The leading eigenpairs of a matrix M known by the product l → Ml, which pickling drops."""

    values: Floats
    leading_vectors: Floats
    product: Callable[[Floats], Floats] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return OperatorSpectrum, (self.values, self.leading_vectors)

    def vectors(self, count: int | None = None) -> Floats:
        return read_only(self.leading_vectors[:, :count])

    def quadratic(self, direction: Floats) -> float:
        if self.product is None:
            raise InputError(
                "A pickled matrix-free result has no fit. Call ji.local_influence again."
            )
        squared = require_direction(float(direction @ direction))
        return float(direction @ self.product(direction) / squared)


Spectrum: TypeAlias = LowRank | OperatorSpectrum
