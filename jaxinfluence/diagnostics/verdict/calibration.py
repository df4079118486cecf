"""The null distribution of the displacement of the leading case and pair, by simulation."""

from collections.abc import Iterator
from itertools import chain, tee
from typing import Literal

import numpy as np

from jaxinfluence.diagnostics import largest
from jaxinfluence.diagnostics.verdict.candidates import can_step_every_case, one_step_scores
from jaxinfluence.diagnostics.verdict.screening import can_screen, screen
from jaxinfluence.diagnostics.verdict.search import InfluenceSearch
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import Draw, simulated_fits

Grade = Literal["unusual", "borderline", "ordinary"]
Test = Literal["case", "pair", "neighbours"]

LEVELS: dict[Test, float] = {"case": 0.02, "pair": 0.0, "neighbours": 0.02}
"""The share of clean data sets whose leader is called unusual. The tests overlap, and only a
series, which has no forward search, has neighbours. Any other pair is at most borderline: being
the pick of so many, it is seldom far enough from the limit for every seed to agree."""
_BORDERLINE = 0.1
"""The share of clean data sets whose leader is called at least borderline."""

_FEWEST, _MOST, _MOST_IF_LARGE = 19, 199, 49  # draws
_BATCH = 25  # simulated data sets that are fitted at once
_SLACK = 2  # matches beyond the borderline share, so that a few early ones do not clear a finding
_HOPELESS = 10  # matches, after which no more draws could give a finding: 2% of 200 is only 4
_GROSS = 2
"""A displacement this many times both the limit and the largest draw is unusual with no more draws.
A heuristic margin for the error of a limit from few draws."""
_TIE = 1e-9
"""A margin for rounding, so that equal displacements, or a whole-number rank, count as such."""
_WARM_UP = 8  # simulations before their median score is used to skip refits
_RIVALS = 3  # refits of one case in each simulation, at most
_CLOSE = 0.6  # of the leader's score; a case below it will hardly overtake in an exact refit
_SMALL_WORK = 2**18  # cases × parameters², above which there are fewer draws
_LARGE_WORK = 2**24  # and above which there are none
_SERIES_COST = 80  # of a step of the Kalman filter, against a row of a regression


class NoReference(Exception):
    """Simulation cannot judge this fit. The message says why."""


def _work(solution: Solution) -> int:
    cost = _SERIES_COST if solution.model.series else 1
    return cost * len(solution.labels) * len(solution.x) ** 2


class Reference:
    """A sequential Monte Carlo test of a displacement, against the largest in simulated data.

    A match is a simulated data set whose largest displacement is at least the one observed.
    Stopping early where many draws match follows Besag and Clifford (1991); the other stopping
    rules in `grade` are our own.

    Attributes:
        largest: For each test, the largest displacement in each data set drawn so far.
    """

    def __init__(self, search: InfluenceSearch, draw: Draw) -> None:
        solution = search.solution
        if _work(solution) > _LARGE_WORK or solution.likelihood.store.streamed:
            raise NoReference("the fit is too large to simulate quickly")
        self.search, self.draw, self.small = search, draw, _work(solution) <= _SMALL_WORK
        self.largest: dict[Test, list[float]] = {test: [] for test in LEVELS}
        # Every test sees the same draws. Only small fits are worth holding for the next.
        fits = tee(self._fits(), len(LEVELS)) if self.small else [self._fits() for _ in LEVELS]
        self._streams = dict(zip(LEVELS, map(self._stream, LEVELS, fits), strict=True))
        self._scores: list[float] = []

    def _single(self, search: InfluenceSearch) -> float:
        """The largest displacement by one case in a simulated fit, from refits of its leaders.

        It is 0 if no case scores high enough to be worth a refit.
        """
        if not search.deletes:
            return float(np.nan_to_num(search.singles[0].displacement))
        removal = search.refits.removal
        present = np.flatnonzero(removal.weights)
        if self.small and can_step_every_case(removal):
            scores = one_step_scores(removal, search.chosen, present[:, None])[0]
        else:
            scores = screen(search.solution, None, search.of).by_case[present]
        # Only the upper tail is wanted, and a draw that scores below the median will not reach it.
        floor = float(np.median(self._scores)) if len(self._scores) >= _WARM_UP else 0.0
        self._scores.append(float(np.nanmax(scores)))
        drop = 0.0
        for leader in largest(scores, _RIVALS):
            if scores[leader] < floor:
                break
            if not isinstance(own := search.refits.drop((present[leader],)), Failure):
                drop, floor = max(drop, own), max(floor, _CLOSE * scores[leader])
        return drop

    def _pair(self, search: InfluenceSearch, test: Test) -> float:
        """The largest displacement by a candidate pair in a simulated fit.

        It is infinite if the estimates diverge without some pair. A pair that prevents separation
        outdoes any other, and small binary data have many.
        """
        vital = [trial.cases[0] for trial in self.search.singles if trial.vital]
        pairs = (
            search.candidates.sets(2, vital) if test == "pair" else search.candidates.neighbours()
        )
        drops = list(map(search.refits.drop, dict.fromkeys(pairs)))
        if any(isinstance(drop, Failure) and drop.cause == "runaway" for drop in drops):
            return np.inf
        return max((drop for drop in drops if not isinstance(drop, Failure)), default=0.0)

    def _batch(self, first: int) -> Iterator[Solution | None]:
        return simulated_fits(self.search.solution, lambda i: self.draw(first + i), _BATCH, [])

    def _fits(self) -> Iterator[Solution | None]:
        return chain.from_iterable(map(self._batch, range(0, 3 * _MOST, _BATCH)))

    def _stream(self, test: Test, fits: Iterator[Solution | None]) -> Iterator[float]:
        """The test's statistic in each usable simulated fit. It gives up if most are unusable."""
        own, failed = self.search, 0
        for fitted in fits:
            if fitted is not None and can_screen(fitted, own.of):
                search = InfluenceSearch(fitted, own.chosen, own.of)
                yield self._single(search) if test == "case" else self._pair(search, test)
            elif (failed := failed + 1) > max(len(self.largest[test]), _FEWEST):
                raise NoReference("most data sets simulated from the fit have no interior maximum")

    @property
    def usual(self) -> float:
        """Roughly the displacement at which one case turns borderline."""
        self.grade(0.0)
        return float(np.quantile(self.largest["case"], 1 - _BORDERLINE, method="lower"))

    def limit(self, test: Test) -> float:
        """The critical value: of N draws the kth largest, where k = ⌊level·(N + 1)⌋.

        With too few draws for k ≥ 1, the largest is extrapolated from its tail probability 1/(N +
        1), by taking the tail to fall as 1/x.
        """
        draws = sorted(self.largest[test])
        rank = LEVELS[test] * (len(draws) + 1) + _TIE
        return draws[-int(rank)] if rank >= 1 else draws[-1] / rank

    def grade(self, displacement: float, test: Test = "case") -> Grade:
        """Grade a displacement, drawing more data sets until a stopping rule applies.

        It is ordinary once the matches clearly exceed the borderline share. Otherwise it is
        compared with the limit when there are many matches, it is far beyond all draws, or the
        draws run out. A test at level 0 gives at most borderline.
        """
        draws = self.largest[test]
        while True:
            if test == "case" and len(draws) >= _FEWEST and not max(draws) > 0:
                raise NoReference("no refit could be made in the data simulated from the fit")
            matches = sum(drawn >= displacement * (1 - _TIE) for drawn in draws)
            # The single case's limit is reported, so it needs some draws whatever the grade.
            if matches > _SLACK + _BORDERLINE * len(draws) and (
                test != "case" or len(draws) >= _FEWEST
            ):
                return "ordinary"
            if not LEVELS[test] and len(draws) >= _MOST_IF_LARGE:
                return "borderline"
            if (
                LEVELS[test]
                and len(draws) >= _FEWEST
                and (
                    matches >= _HOPELESS
                    or displacement > _GROSS * max(self.limit(test), *draws)
                    or len(draws) >= (_MOST if self.small else _MOST_IF_LARGE)
                )
            ):
                return "unusual" if displacement > self.limit(test) * (1 + _TIE) else "borderline"
            draws.append(next(self._streams[test]))
