"""The test that a density must pass: its total is finite, and the same at another θ."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.response.density import Ranges
from jaxinfluence.engine.response.quadrature import Integrals, integrate
from jaxinfluence.engine.tolerances import DENSITY_TOTAL_AGREEMENT, LARGEST_QUADRATURE_ERROR


class Totals(NamedTuple):
    """log ∫ f(y|θ) dy for each case, at θ (`here`) and at another θ (`there`).

    `error` is the sum of the estimated relative errors of the integrals that were computed.
    """

    here: Floats
    there: Floats
    error: Floats

    @property
    def slack(self) -> Floats:
        """The largest difference in a log-total that numerical error can explain."""
        return DENSITY_TOTAL_AGREEMENT + 2 * np.minimum(self.error, LARGEST_QUADRATURE_ERROR)

    @property
    def drift(self) -> Floats:
        """The change in the log-total between the two θ; infinite unless both are finite."""
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.abs(self.here - self.there), nan=np.inf, posinf=np.inf)

    @property
    def valid(self) -> Bools:
        """Whether the total is accurate and free of θ, so that f is a density up to a constant."""
        return (self.drift <= self.slack) & (self.error <= LARGEST_QUADRATURE_ERROR)

    @property
    def is_one(self) -> Bools:
        """Whether the total is valid and equal to 1."""
        return self.valid & (np.abs(self.here) <= self.slack)


def totals(
    ranges: Ranges, found: Integrals, other: Floats, thorough: bool = False, trust_one: bool = True
) -> Totals:
    """Compare the totals in `found` with those at the point `other`.

    With `trust_one`, a total of 1 is not integrated again, since a wrong density is unlikely to
    give 1 by chance.
    """
    result = Totals(found.log_total, found.log_total.copy(), found.error[:, 0].copy())
    unchecked = np.isfinite(result.here) & ~(result.is_one & trust_one)
    if unchecked.any():
        moved = replace(ranges[unchecked], density=replace(ranges.density, x=other))
        again = integrate(moved, thorough)
        result.there[unchecked] = again.log_total
        result.error[unchecked] += again.error[:, 0]
    return result
