"""The cases and sets that the report finds worth an exact refit."""

import itertools

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import largest
from jaxinfluence.diagnostics.verdict.screening import Screen
from jaxinfluence.diagnostics.verdict.trials import Cases
from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.refitting import Removal, quadratic_displacement

LARGEST_SET = 20
_SET_SIZES = (2, 3, 5, 10, LARGEST_SET)
_CASES_PER_MEMBER = 7  # a larger share of the data is no longer "a few cases"
_LEADERS = 4  # of each ranking, refitted one by one
_SOLE_SUPPORT = 0.9  # a case with this share of the information in some direction may be vital
_STEP_WORK = 2**26  # the most that cases × parameters² may be, for a Newton step without each


def one_step_scores(removal: Removal, chosen: Ints, sets: Ints) -> tuple[Floats, Floats]:
    """The displacement after one Newton step without each of `sets` (m, k), and its leverage."""
    xs, _, leverage, _ = removal.steps(sets)
    return quadratic_displacement(removal.solution, xs, chosen), leverage


def can_step_every_case(removal: Removal) -> bool:
    work = len(removal.weights) * len(removal.solution.x) ** 2
    return removal.has_cheap_steps and work <= _STEP_WORK


def ranked(scores: Floats, labels: pd.Index) -> Ints:
    """Positions of the `LARGEST_SET` largest scores in absolute value, with NaN last.

    Scores that agree in single precision tie. Labels break ties, so that the order of rows does
    not.
    """
    with np.errstate(over="ignore"):
        sizes = np.nan_to_num(np.abs(scores), nan=-1.0).astype(np.float32)
    leaders = np.flatnonzero(sizes >= np.sort(sizes)[-LARGEST_SET:][0])
    names = np.array([str(label) for label in labels[leaders]])
    return leaders[np.lexsort((names, -sizes[leaders]))[:LARGEST_SET]]


def _as_cases(positions: Ints) -> Cases:
    return tuple(sorted(positions.tolist()))


class Candidates:
    """Rankings of the cases by each scheme's Cᵢ, by l_max, by one Newton step and by leverage.

    A masked case has little influence while its partners remain, but it shares their sign in l_max,
    or holds much of the information in some direction.

    Attributes:
        alone: The rankings whose leaders are refitted singly.
        together: The rankings whose first k cases are a candidate set of size k.
        vital: Cases of such high leverage that there may be no maximum without them.
    """

    def __init__(self, removal: Removal, chosen: Ints, screens: list[Screen]) -> None:
        self.removal, self.chosen = removal, chosen
        self.present = np.flatnonzero(removal.weights)
        self.vital: list[int] = []
        self._labels = removal.solution.unit_labels[self.present]
        self.alone = [self._rank(screen.by_case) for screen in screens if screen.width]
        self.together = self.alone[:1]
        self._curvatures = next((own.by_case for own in screens if own.width), np.empty(0))
        for l_max in [screen.local.l_max for screen in screens if screen.width == 1][:1]:
            self.together += [self._side(side * l_max) for side in (1, -1)]
        if can_step_every_case(removal):
            steps, leverage = one_step_scores(removal, chosen, self.present[:, None])
            leaders = [self.present[ranked(score, self._labels)] for score in (steps, leverage)]
            self.alone.append(leaders[0])
            self.together += leaders
            self.vital = leaders[1][: np.count_nonzero(leverage > _SOLE_SUPPORT)].tolist()
        if not self.alone:  # as for groups of a series' points, which have no weights
            xs = removal.refits(self.present[:, None]).xs
            scores = quadratic_displacement(removal.solution, xs, chosen)
            self.alone = self.together = [self.present[ranked(scores, self._labels)]]

    def _rank(self, scores: Floats) -> Ints:
        return self.present[ranked(scores[self.present], self._labels)]

    def _side(self, direction: Floats) -> Ints:
        """The cases with a positive entry in this direction, the largest first."""
        own = np.flatnonzero(direction[self.present] > 0)
        cases = self.present[own]
        return cases[ranked(direction[cases], self._labels[own])] if len(own) else cases

    def next_in_line(self) -> list[int]:
        """The best single ranking: by one step, where that is cheap."""
        return self.alone[-1].tolist()

    def singles(self) -> list[int]:
        leaders = (case for ranking in self.alone for case in ranking[:_LEADERS].tolist())
        return list(dict.fromkeys([*leaders, *self.vital]))

    def neighbours(self) -> list[Cases]:
        """In a series, the pairs of adjacent points with the largest sums of Cᵢ."""
        if self.removal.solution.model.series is None or not len(self._curvatures):
            return []
        firsts = self.present[:-1][np.diff(self.present) == 1]
        scores = self._curvatures[firsts] + self._curvatures[firsts + 1]
        return [(first, first + 1) for first in firsts[largest(scores, _LEADERS)].tolist()]

    def set_sizes(self) -> list[int]:
        """The sizes that are a small share of the cases, and leave one for each parameter,
        or else two groups."""
        most = max(len(self.present) // _CASES_PER_MEMBER, 2)
        solution = self.removal.solution
        spare = len(self.present) - (2 if solution.groups else int(solution.free.sum()))
        return [size for size in _SET_SIZES if size <= min(most, spare)]

    def sets(self, size: int, without: list[int], pairs: int = 1) -> list[Cases]:
        """Candidates for the most influential set of this size: the head of each ranking.

        The cases `without` are left out of the rankings. For size 2, every pair of the rankings'
        leaders is also scored by one Newton step, and the best `pairs` of them come first.
        """
        rankings = [ranking[~np.isin(ranking, without)] for ranking in self.together]
        rivals = [_as_cases(ranking[:size]) for ranking in rankings if len(ranking) >= size]
        rivals += self.neighbours()[:1] if size == 2 else []
        if size == 2 and rivals and self.removal.has_cheap_steps:
            pool = pd.unique(np.concatenate([ranking[:_LEADERS] for ranking in rankings]))
            # Repeated up to a fixed count, so that one compiled kernel serves every report.
            tried = np.array(list(itertools.combinations(pool, 2)))
            steps = one_step_scores(self.removal, self.chosen, np.resize(tried, (256, 2)))[0]
            best = largest(steps[: len(tried)].astype(np.float32), pairs)
            rivals[:0] = map(_as_cases, tried[best])
        return rivals
