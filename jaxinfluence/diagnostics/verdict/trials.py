"""The report's exact refits."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Covariance, Solution
from jaxinfluence.engine.inference import Wald, signed, wald_test
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import Removal, Simulations, displacement, refit_at
from jaxinfluence.engine.refitting import refit as refit_all
from jaxinfluence.schemes import bind

Cases = tuple[int, ...]
"""Positions, in rising order."""

ALPHA = 0.05  # the level of the report's two-sided tests
_NO_MAXIMUM = ("boundary", "runaway", "singular")
_WIDE_WORK = 3e10  # the budget for a derivative pass along every parameter
_REMNANT = 0.01  # of a positive ω: near enough to deletion, while ω = 0 may be out of bounds


@dataclass(frozen=True, eq=False)
class Trial:
    """A refit without some cases, or with one entry of ω changed. It is NaN if there is none.

    Attributes:
        before: The estimates that it is measured against, with their errors `se_before`.
        se: The refit's own standard errors, of the report's kind.
        moves: Each estimate's change, in `se_before`.
        reach: The largest absolute move of a parameter of interest, in standard errors. With
            robust errors, these are the smaller of the fit's and the refit's.
        lead: The parameter of interest that moves most.
        failure: Why no maximum was found, or else None.
        omega: The entry's old and new values, where ω is not a weight.
        reversals: The conclusions that change, in words, by parameter.
        x: The refit in the engine's coordinates.
        critical: The critical values of the fit's test and of the refit's.
    """

    cases: Cases
    before: Floats
    se_before: Floats
    theta: Floats
    se: Floats
    moves: Floats
    reach: float
    lead: int
    displacement: float
    failure: Failure | None
    omega: tuple[float, float] | None = None
    reversals: dict[int, str] = field(default_factory=dict)
    x: Floats | None = None
    critical: tuple[float, float] = (np.nan, np.nan)

    @property
    def vital(self) -> bool:
        """Whether there is evidence that no maximum exists. Any other failure is numerical."""
        return self.failure is not None and self.failure.cause in _NO_MAXIMUM

    @property
    def move(self) -> float:
        return float(self.moves[self.lead])


def is_wide(solution: Solution) -> bool:
    """Whether it has so many levels that work along all of them would hold up the report."""
    return solution.has_metric and not solution.affords(budget=_WIDE_WORK)


def tests_of(solution: Solution, covariance: Covariance, chosen: Ints) -> Wald:
    """Of every parameter, or only of those chosen if the fit is wide."""
    return wald_test(solution, covariance, chosen if is_wide(solution) else None)


def _displacement(solution: Solution, x: Floats, chosen: Ints) -> float:
    """The displacement, left unprofiled if the profile has no maximum."""
    drop = displacement(solution, x[None], chosen)[0][0]
    return float(
        displacement(solution, x[None], np.arange(len(x)))[0][0] if np.isnan(drop) else drop
    )


class _Comparison:
    """Measures refits against the fit, in one kind of standard error."""

    def __init__(self, solution: Solution, chosen: Ints, covariance: Covariance | None) -> None:
        self.solution, self.chosen, self.covariance = solution, chosen, covariance or Covariance()

    @functools.cached_property
    def test(self) -> Wald:
        """The fit's own. A simulated fit never needs it."""
        return tests_of(self.solution, self.covariance, self.chosen)

    def _reversals(self, refit: Solution, test: Wald) -> dict[int, str]:
        """For each parameter whose bound, sign or significance changes, how it does."""
        theta = self.solution.theta
        tested = np.isin(np.arange(len(theta)), self.chosen) & signed(self.solution)
        before, after = self.test.significant(ALPHA), test.significant(ALPHA)
        testable = tested & ~np.isnan(self.test.se + test.se)
        kinds = {
            "ends on its bound": self.solution.free & ~refit.free & ~np.isnan(refit.theta),
            "changes sign": tested & (np.sign(theta) * np.sign(refit.theta) < 0),
            "loses significance": testable & before & ~after,
            "gains significance": testable & ~before & after,
        }
        return {
            i: " and ".join(words for words, which in kinds.items() if which[i])
            for i in np.flatnonzero(np.any(list(kinds.values()), axis=0)).tolist()
        }

    def trial(self, cases: Cases, refit: Solution | Failure) -> Trial:
        """Measure one refit. A failure gives NaN throughout."""
        solution, chosen = self.solution, self.chosen
        known = cases, solution.theta, (before := self.test.se)
        if isinstance(refit, Failure):
            unknown = np.full(len(solution.x), np.nan)
            return Trial(*known, unknown, unknown, unknown, np.nan, int(chosen[0]), np.nan, refit)
        change, test = refit.theta - solution.theta, tests_of(refit, self.covariance, chosen)
        se, critical = test.se, (self.test.critical(ALPHA), test.critical(ALPHA))
        # An outlier inflates a sandwich by about as much as it moves the estimate, and so hides.
        least = np.where(se < before, se, before) if self.covariance.robust else before
        with np.errstate(all="ignore"):
            moves, reach = change / before, float(np.fmax.reduce(np.abs(change / least)[chosen]))
        lead = int(chosen[np.argmax(np.nan_to_num(np.abs(moves[chosen]), nan=-1.0))])
        drop = _displacement(solution, refit.x, chosen)
        reversals = self._reversals(refit, test)
        return Trial(
            *known,
            refit.theta,
            se,
            moves,
            reach,
            lead,
            drop,
            None,
            None,
            reversals,
            refit.x,
            critical,
        )


class Deletions:
    """Refits without cases, each made once. They hold no data, so memory stays linear in n."""

    def __init__(
        self, removal: Removal, chosen: Ints, covariance: Covariance | None = None
    ) -> None:
        self.removal, self.chosen = removal, chosen
        self._comparison = _Comparison(removal.solution, chosen, covariance)
        self._trials: dict[Cases, Trial] = {}
        self._alone: dict[tuple[int, Cases], float] = {}

    def trial(self, cases: Cases) -> Trial:
        if cases not in self._trials:
            refit = self.removal.without(np.array(cases))
            self._trials[cases] = self._comparison.trial(cases, refit)
        return self._trials[cases]

    def drop(self, cases: Cases) -> float | Failure:
        """A trial's displacement alone, which is all that a simulation needs."""
        solution = self.removal.solution
        batch = Simulations(solution, 1, lambda _: self.removal.changed(np.array(cases)))
        batch.needed = self.removal.needed
        refits = refit_all(batch)
        return refits.failures.get(0) or _displacement(solution, refits.xs[0], self.chosen)

    def unmasked(self, case: int, cases: Cases) -> float:
        """The displacement from deleting one of a refitted set, once the others have gone."""
        if (case, cases) not in self._alone:
            others, x = np.array([other for other in cases if other != case]), self.trial(cases).x
            assert x is not None
            rest = self.removal.without(others, x)
            drop = np.nan if isinstance(rest, Failure) else _displacement(rest, x, self.chosen)
            self._alone[case, cases] = drop
        return self._alone[case, cases]


def perturb_entry(solution: Solution, chosen: Ints, entry: int) -> Trial:
    """Refit with one entry of ω lowered and raised, and return the larger displacement's trial.

    This stands in for deletion where ω is not a weight. If ω₀ is positive, the entry goes nearly to
    zero, and doubles. Otherwise it moves by one unit each way.
    """
    perturbation, comparison, trials = bind(None, solution), _Comparison(solution, chosen, None), []
    omega0 = perturbation.domain.omega0
    start = float(omega0[entry])
    for end in (_REMNANT * start, 2 * start) if np.all(omega0 > 0) else (start - 1, start + 1):
        omega = np.array(omega0)
        omega[entry] = end
        refit = refit_at(solution, perturbation.at(omega))
        trials.append(replace(comparison.trial((entry,), refit), omega=(start, end)))
    return max(trials, key=lambda trial: -1.0 if trial.failure else trial.displacement)
