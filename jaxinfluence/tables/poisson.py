"""A log-linear model as a Poisson likelihood, for the engine to fit and to refit."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.fitting import Solution, fit, solution_of
from jaxinfluence.engine.likelihood import OMEGA
from jaxinfluence.engine.refitting import Refits, Variants, refit
from jaxinfluence.tables.estimability import require_estimable
from jaxinfluence.tables.loglinear import LogLinear, Predictor

_EXACT_FIT = 1e-12
_REACH = 5.0  # standard errors; L is concave, so chord steps cannot end at a wrong maximum


def loglik(counts: Any, baseline: Floats, predictor: Predictor, theta: Any, weights: Any) -> Any:
    """Measured from its value at the baseline, so that large counts do not drown its changes."""
    eta = predictor(theta, jnp)
    return jnp.sum(weights * (counts * eta - baseline * jnp.expm1(eta)))


@dataclass(frozen=True, eq=False)
class PoissonFit:
    """The engine's fit of the kept cells. `baseline` is any set of means that the model holds."""

    model: LogLinear
    kept: Bools
    baseline: Floats
    solution: Solution

    def expected_at(self, theta: Floats) -> Floats:
        return self.baseline * np.exp(self.model.predictor(theta))

    @property
    def expected(self) -> Floats:
        return self.expected_at(self.solution.x)

    def switched(self, cell: int) -> Bools:
        """The kept cells, with this one put back if it is omitted, or omitted if it is kept."""
        kept = self.kept.copy()
        kept[cell] = not kept[cell]
        return kept

    def refit_switching(self, cells: Ints) -> Refits:
        """An exact refit with each of these cells alone switched."""

        def weights(member: int) -> dict[str, Floats]:
            return {OMEGA: 1.0 * self.switched(cells[member])}

        # One cell changes the information by rank one, which chord steps learn with no Hessian.
        return refit(Variants(self.solution, len(cells), weights, _REACH, hessians=False))


def fit_poisson(model: LogLinear, omitted: Ints | None = None) -> PoissonFit:
    """Maximum likelihood without the omitted cells."""
    counts = model.table.flat
    kept = np.ones(len(counts), bool)
    if omitted is not None:
        kept[omitted] = False
    require_estimable(model, kept)
    baseline = model.main_effects(kept * counts)
    weighted = partial(loglik, counts, baseline, model.predictor)
    fitted = fit(weighted, np.zeros(model.size), 1.0 * kept, method="newton")
    return PoissonFit(model, kept, baseline, solution_of(fitted))


def expected_counts(model: LogLinear) -> Floats:
    """The flat fit of the whole table."""
    counts = model.table.flat
    expected = model.main_effects(counts) if model.is_independence else fit_poisson(model).expected
    # Where the model holds exactly, rounding would otherwise lend the slope a direction.
    return counts if np.allclose(expected, counts, rtol=_EXACT_FIT, atol=0) else expected
