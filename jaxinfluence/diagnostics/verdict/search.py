"""A greedy search for a fit's most influential case, pair and larger sets. It is not random."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxinfluence.diagnostics.verdict.candidates import Candidates, ranked
from jaxinfluence.diagnostics.verdict.screening import Screen, can_screen, screen
from jaxinfluence.diagnostics.verdict.trials import Cases, Deletions, Trial, perturb_entry
from jaxinfluence.engine.arrays import Ints
from jaxinfluence.engine.fitting import Covariance, Solution
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import Removal

_PERTURBED = 6  # entries of ω that are refitted, where cases cannot be deleted
_PAIRS = 4  # of the best by one step, refitted exactly


def strongest_first(trials: Iterable[Trial]) -> list[Trial]:
    """By falling displacement, with failures last. Ties to seven digits keep their order."""
    return sorted(trials, key=lambda t: np.inf if t.failure else -float(f"{t.displacement:.7g}"))


class InfluenceSearch:
    """Exact refits of one fit's candidates. The cases `aside` were already deleted from it."""

    def __init__(
        self,
        solution: Solution,
        chosen: Ints,
        of: Any,
        covariance: Covariance | None = None,
        screens: Iterable[Screen] = (),
        aside: Cases = (),
    ) -> None:
        self.solution, self.chosen, self.of, self.covariance = solution, chosen, of, covariance
        self.aside = aside
        self._screens = [own for own in screens if own.width]
        self.deletes = not solution.deleting.obstacle(solution)

    @functools.cached_property
    def refits(self) -> Deletions:
        return Deletions(Removal(self.solution, needed=self.chosen), self.chosen, self.covariance)

    @functools.cached_property
    def candidates(self) -> Candidates:
        screens = self._screens or [screen(self.solution, None, self.of)]
        return Candidates(self.refits.removal, self.chosen, screens)

    def alone(self, cases: Iterable[int]) -> list[Trial]:
        """The refit for each of these cases singly, the strongest first."""
        if not self.deletes:
            return strongest_first(
                perturb_entry(self.solution, self.chosen, entry) for entry in cases
            )
        return strongest_first(self.refits.trial((case,)) for case in dict.fromkeys(cases))

    @functools.cached_property
    def singles(self) -> list[Trial]:
        """The refits of the candidate cases, the strongest first."""
        if self.deletes:
            return self.alone(self.candidates.singles())
        curvatures = screen(self.solution, None, self.of).local.individual
        return self.alone(ranked(curvatures, self.solution.labels)[:_PERTURBED].tolist())

    def without(self, cases: Cases) -> "InfluenceSearch | None":
        """The search of the fit without these cases too; None if it has nothing to search."""
        rest = self.refits.removal.without(np.array(cases), self.refits.trial(cases).x)
        if isinstance(rest, Failure) or not can_screen(rest, self.of):
            return None
        return InfluenceSearch(
            rest, self.chosen, self.of, self.covariance, aside=self.aside + cases
        )

    def _grown(self, smaller: Trial, size: int, vital: list[int]) -> list[Cases]:
        """A leading set, filled up to `size` with the cases that lead once it has gone."""
        if smaller.failure or (later := self.without(smaller.cases)) is None:
            return []
        more = [case for case in later.candidates.next_in_line() if case not in vital]
        return [tuple(sorted([*smaller.cases, *more][:size]))]

    @functools.cached_property
    def leading(self) -> list[Trial]:
        """The strongest refit of each size. The first that fails ends the list."""
        leading = self.singles[:1]
        vital = [trial.cases[0] for trial in self.singles if trial.vital]
        for size in self.candidates.set_sizes() if self.deletes else []:
            rivals = self._grown(leading[-1], size, vital)
            rivals += self.candidates.sets(size, vital, _PAIRS)
            trials = strongest_first(self.refits.trial(c) for c in rivals if len(c) == size)
            # If no refit outdoes the smaller set's, prefer a set that leaves no maximum.
            if trials and not trials[0].displacement > leading[-1].displacement:
                trials.sort(key=lambda trial: not trial.vital)
            leading += trials[:1]
            if leading[-1].failure:
                break
        return leading
