"""Chooses a finer quadrature rule where one is needed, for the first fit and for refits alike."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.latent.accuracy import (
    QuadratureError,
    finer_points,
    is_inexact,
    with_other_modes,
)
from jaxinfluence.engine.latent.marginal import placed
from jaxinfluence.engine.latent.packing import pack
from jaxinfluence.engine.latent.quadrature import product_rule, spread_starts
from jaxinfluence.engine.latent.survey import marginal_of, survey
from jaxinfluence.engine.likelihood import WEIGHT, Likelihood, block_elements
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.tolerances import (
    QUADRATURE_GROWTH,
    QUADRATURE_TOLERANCE,
    QUADRATURE_VALUE_WEIGHT,
    QUADRATURE_WARNING,
)
from jaxinfluence.engine.tracing import Program

OBSTRUCTED = ("stalled", "kink", "cap")
"""The failures of a search that an inexact rule can cause."""
_CHUNK_SHARE = 8  # chunks to a block, since a Hessian holds many arrays of a chunk's size
_LEAST_CHUNK = 128  # rows


def marginal(
    row: Program, codes: Ints, dims: int, points: int, integrated: Any, gaussian: bool = False
) -> Program:
    """The marginal likelihood's program, in chunks sized for this rule's memory.

    A normal integrand has one mode, so its search needs only one start.
    """
    rule, starts = product_rule(points, dims), spread_starts(dims)
    elements_per_row = (
        max(len(rule.nodes), 4 * dims**2, 4 * len(integrated)) * row.code.row_footprint
    )
    packing = pack(codes, max(_LEAST_CHUNK, block_elements() // (_CHUNK_SHARE * elements_per_row)))
    return placed(row, packing, rule, starts[:1] if gaussian else starts, integrated)


@dataclass(frozen=True, eq=False)
class Refinement:
    """The `Quadrature` of a latent fit.

    Attributes:
        codes: Each row's group.
        least_points: The coarsest rule worth compiling. None if the user chose the rule.
        accepted_error: The first fit's own error, in standard errors.
        accepted_modes: The groups in which the first fit warned of a second mode.
    """

    codes: Ints
    least_points: int | None
    accepted_error: float = 0.0
    accepted_modes: Ints = field(default_factory=lambda: np.empty(0, int))

    def choices(self, likelihood: Likelihood) -> list[int]:
        """The finer rules that may replace this likelihood's, by their points on each axis."""
        own, least = marginal_of(likelihood), self.least_points
        return (
            [] if least is None else [k for k in finer_points(own.points, own.dims) if k >= least]
        )

    def needed(self, errors: QuadratureError) -> int | None:
        """The points for the next fit; None if this one is within `QUADRATURE_TOLERANCE`, if its
        error is unknown, or if there is no finer rule.

        It is the smallest rule whose error here is within half the tolerance, which leaves room for
        the estimate to move.
        """
        finer = self.choices(likelihood := errors.solution.likelihood)
        if not finer or not errors(marginal_of(likelihood).points) > QUADRATURE_TOLERANCE:
            return None
        return next((k for k in finer if not errors(k) > QUADRATURE_TOLERANCE / 2), finer[-1])

    def with_points(
        self, likelihood: Likelihood, points: int, gaussian: bool = False
    ) -> Likelihood:
        old, prior = marginal_of(likelihood), likelihood.prior.program if likelihood.prior else None
        program = marginal(
            old.row, self.codes, old.dims, points, np.asarray(old.integrated), gaussian
        )
        terms = likelihood.rewritten(program).terms
        return Likelihood(terms, likelihood.store, likelihood.size, prior)

    def finer(self, likelihood: Likelihood, outcome: Solution | Failure) -> Likelihood | None:
        points = None
        if isinstance(outcome, Solution):
            points = self.needed(QuadratureError(outcome))
        elif outcome.cause in OBSTRUCTED and outcome.x is not None:
            inexact = is_inexact(likelihood, outcome.x)
            points = max(self.choices(likelihood), default=None) if inexact else None
        return None if points is None else self.with_points(likelihood, points)

    def review(self, refit: Solution) -> Solution | Failure:
        """Where the first fit would warn, a refit fails, since one row cannot carry a warning."""
        own = marginal_of(refit.likelihood)
        error = 0.0 if self.least_points is None else QuadratureError(refit)(own.points)
        if error > max(QUADRATURE_WARNING, QUADRATURE_GROWTH * self.accepted_error):
            finding = (
                f"The quadrature has not settled at points={own.points}: a finer rule would move "
                f"the refit by about {error:.1g} standard errors. There may be no maximum, as when "
                "a standard deviation runs off towards infinity."
            )
            return Failure("stalled", (), refit.x, finding)
        if len(np.setdiff1d(with_other_modes(refit), self.accepted_modes)):
            finding = "The refit's likelihood has a second mode in u, which the quadrature misses."
            return Failure("stalled", (), refit.x, finding, "Fit again with more `points`.")
        return refit

    def shortfall(self, likelihood: Likelihood, x: Floats) -> float:
        if not (finer := self.choices(likelihood)):
            return 0.0
        own, finest = (
            survey(likelihood, x, k).values for k in (marginal_of(likelihood).points, finer[-1])
        )
        gap = float(likelihood.store.columns[WEIGHT] @ (finest - own))
        # The estimate's own value is only as accurate as this, so a smaller gap would add noise.
        return gap if QUADRATURE_VALUE_WEIGHT * abs(gap) > QUADRATURE_TOLERANCE else 0.0
