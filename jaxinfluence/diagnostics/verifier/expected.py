"""The expectation of L's gradient and Hessian over the response, where a fit can give it."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting import Solution, distribution_of
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.response import Distribution
from jaxinfluence.errors import InfluenceError, InputError

ACCURACY = 1e-8  # of an entry's natural scale
_MOST_CASES = 5_000  # for quadrature
_MOST_COLUMNS = 4
_NO_WEIGHT = 1e-200  # a true zero would need another kernel


def moved(solution: Solution, x: Floats) -> Solution:
    """The same model at another point, for its fitted values there."""
    return replace(solution, maximum=replace(solution.maximum, x=x))


@dataclass(frozen=True)
class Expectation:
    solution: Solution

    def _at(self, x: Floats, basis: Floats, changed: dict[str, Floats]) -> Floats:
        _, gradient, product = self.solution.likelihood.replace(changed).hessian(x, basis)
        return np.column_stack([gradient, product])

    def _by_moments(self, x: Floats, basis: Floats) -> Floats:
        """Exact for entries quadratic in y, which two step lengths confirm. The rest are NaN."""
        response, at = self.solution.model.response, moved(self.solution, x)
        mean, sd = response.mean(at), response.sd(at)
        centre, *sides = (
            self._at(x, basis, {str(response.name): mean + step * sd})
            for step in (0.0, 0.25, -0.25, 0.5, -0.5)
        )
        near = centre + (sides[0] + sides[1] - 2 * centre) * 8
        far = centre + (sides[2] + sides[3] - 2 * centre) * 2
        sizes = self.solution.metric.lengths
        scale = np.outer(sizes, np.append(1, np.abs(basis).T @ sizes))
        return np.where(np.abs(near - far) <= ACCURACY / 10 * scale, far, np.nan)

    def _possible(self) -> Iterator[Distribution]:
        solution, response = self.solution, self.solution.model.response
        if response.distribution is not None:
            yield response.distribution
            return
        columns = solution.likelihood.store.columns
        read = [name for name in solution.likelihood.terms.program.code.reads if name in columns]
        names = [response.name] if response.name else sorted(read, key=lambda name: name != "y")
        for name in [name for name in names if columns[name].ndim == 1][:_MOST_COLUMNS]:
            yield replace(distribution_of(solution, name, None), columns=dict(columns))

    @functools.cached_property
    def _distribution(self) -> Distribution | None:
        """Of the response, or failing a declared one, of the column whose density is whole."""
        for distribution in self._possible() if len(self.solution.labels) <= _MOST_CASES else ():
            with contextlib.suppress(InfluenceError):
                distribution.nodes(self.solution.likelihood, self.solution.x)
                return distribution
        return None

    def _by_quadrature(self, x: Floats, basis: Floats) -> Floats | None:
        if (distribution := self._distribution) is None:
            return None
        columns, name = self.solution.likelihood.store.columns, distribution.name
        ys, shares = distribution.nodes(self.solution.likelihood, x)
        # A log-prior comes with every evaluation, and must count once.
        prior = self._at(x, basis, {WEIGHT: _NO_WEIGHT * columns[WEIGHT]})
        total = prior.copy()
        for y, share in zip(ys.T, np.where(shares == 0, _NO_WEIGHT, shares).T, strict=True):
            changed = {name: y.astype(columns[name].dtype), WEIGHT: share * columns[WEIGHT]}
            total += self._at(x, basis, changed) - prior
        return total

    def __call__(self, x: Floats, basis: Floats) -> tuple[Floats, Floats]:
        """The expected gradient at x, and Hessian times the basis, with NaN where unknown."""
        model, found = self.solution.model, None
        if self.solution.likelihood.terms.by_row and model.latent is None:
            if model.response.exact_moments:
                found = self._by_moments(x, basis)
            if found is None or np.isnan(found).any():
                found = found if (whole := self._by_quadrature(x, basis)) is None else whole
        if found is None:
            raise InputError("This fit has no expected information.")
        return np.nan_to_num(found[:, 0]), found[:, 1:]  # a density's score has mean 0
