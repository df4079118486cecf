"""The greedy search behind `drop_to_flip`.

Cases are ranked by the derivative of the margin in their weights, as in the approximate maximum
influence perturbation of Broderick, Giordano and Meager (2020). The rest is our own heuristic:
delete some of the leaders, refit exactly, and rank again; then put back any that are not needed.
The set that it finds does flip the conclusion, but may not be the smallest.

The limit on the set's size only stops the search, and never steers it. So a higher limit gives the
same set, if the lower gave one.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import (
    Covariance,
    Solution,
)
from jaxinfluence.engine.inference import se_slope, wald_test
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import MOST_ESTIMATES, Removal
from jaxinfluence.engine.sensitivity import wald
from jaxinfluence.schemes import bind, case_weights

_ONE_AT_A_TIME = 8  # up to this many cases to go, each is chosen by exact refits
_CANDIDATES = 6  # cases refitted for each such choice
_WATCHED = 16  # cases with the longest Newton steps, and as many with the highest leverage
_SCREENING = 2e9  # the most that cases × p³ may be, for a Newton step without each
_TRIMMED = 24  # the least useful members that are tried back in
_SMALL = 20_000  # cases; beyond this a refit is expensive, and one case matters little
_FIRST_STRIDE = 100  # the first step looks ahead by one case in so many
_SETBACKS = 3  # steps that fail to lower the margin, after which the search gives up


@dataclass(frozen=True)
class Step:
    """A refit without some units, with its test, and its margin: how far it is from the flip."""

    cases: Ints
    solution: Solution
    se: float
    critical: float
    p_value: float
    margin: float


class FlipSearch:
    """Deletes cases until margin = side·θ̂ⱼ + width·c·seⱼ is at most zero, for j = `position`.

    c is each refit's critical value at the level `alpha`, and `width` is 0 or ±1. Where the
    solution has `groups`, those take the place of the cases throughout.

    Cases are numbered over all processes. Every decision uses only values that all of them hold, so
    they take the same steps.

    Attributes:
        visited: The full fit, and each step taken since.
        block_limit: The most cases that the next step may delete. It shrinks after a failed refit.
        small: Whether there are few enough cases to choose among them by exact refits.
    """

    def __init__(
        self,
        removal: Removal,
        covariance: Covariance,
        position: int,
        side: float,
        width: float,
        alpha: float,
    ) -> None:
        self.covariance, self.alpha = covariance, alpha
        self.removal, self.position, self.side, self.width = removal, position, side, width
        self.full = self._state(np.empty(0, int), removal.solution)
        self.visited = [self.full]
        self.pool = removal.pool(len(removal.weights))
        self.block_limit = self.pool.count
        self.small = self.pool.count <= _SMALL

    def _state(self, cases: Ints, solution: Solution) -> Step:
        test = wald_test(solution, self.covariance, np.array([self.position]))
        se, critical = float(test.se[self.position]), test.critical(self.alpha)
        offset = self.width * critical * se if self.width else 0.0
        p_value = test.columns(np.array([self.position]), self.alpha)["p_value"].item()
        margin = float(self.side * solution.theta[self.position] + offset)
        return Step(cases, solution, se, critical, p_value, margin)

    def without(self, cases: Ints, near: Step) -> Step | None:
        """The exact refit without these cases, started from `near`; None if it has no margin."""
        solution = self.removal.without(self.pool.positions(cases), near.solution.x)
        # A parameter on its bound has no standard error, and no slope to follow.
        if isinstance(solution, Failure) or not solution.free[self.position]:
            return None
        # Nor is there a test once the sandwich has vanished, as with one cluster left.
        return None if math.isnan((state := self._state(cases, solution)).margin) else state

    def gains(self, state: Step) -> Floats:
        """∂margin/∂ωᵢ, the first-order fall from removing each of this process's cases.

        It is −∞ for a case that is already gone.
        """
        solution, column = state.solution, self.removal.column
        weights = bind(case_weights(), solution)
        gains = self.side * wald.estimate_slope(solution, weights, self.position)
        if self.width:
            slope = se_slope(solution, self.covariance, weights, self.position, state.se)
            gains += self.width * state.critical * slope
        present = self.removal.by_unit(solution.likelihood.store.columns[column]) > 0
        return np.where(present, self.removal.by_unit(gains), -np.inf)

    def _newton_steps(self, solution: Solution, cases: Ints) -> tuple[Floats, Floats]:
        """side·θ̂ⱼ after a step without each case, and the case's share of the information."""
        found = np.empty((0, 2))
        if len(own := self.pool.positions(cases)):
            xs, _, shares, _ = Removal(solution, spanning=True).steps(own[:, None])
            found = np.column_stack([solution.coordinates.values(xs)[:, self.position], shares])
        estimates, shares = self.pool.joined(cases, found).T
        return self.side * estimates, shares

    def _can_step(self, count: int) -> bool:
        """Whether a Newton step without each of so many cases fits the time and memory budgets."""
        operations, estimates = self.removal.cost_of_steps(count)
        affordable = operations <= _SCREENING and estimates <= MOST_ESTIMATES // 4
        return self.removal.has_cheap_steps and affordable

    @functools.cached_property
    def _watched(self) -> Ints:
        """The cases whose gains may understate their effect, found once at the full fit.

        They are the leaders by a Newton step and by leverage h, since a gain omits the factor 1/(1
        − h).
        """
        solution = self.full.solution
        present = self.pool.numbers(np.flatnonzero(self.removal.weights))
        if not self._can_step(len(present)):
            return present[:0]
        moves, shares = self._newton_steps(solution, present)
        return present[np.r_[np.argsort(moves)[:_WATCHED], np.argsort(-shares)[:_WATCHED]]]

    def _candidates(self, state: Step, order: Ints) -> Ints:
        """The cases to try by exact refits: the leaders by gain, and by a Newton step."""
        if not self.small:
            return order[:1]
        if not self._can_step(4 * _WATCHED) or len(order) <= 2 * _CANDIDATES:
            return order[: 2 * _CANDIDATES]
        watched = order[np.argsort(~np.isin(order, self._watched), kind="stable")][: 4 * _WATCHED]
        moves, _ = self._newton_steps(state.solution, watched)
        return np.union1d(order[:_CANDIDATES], watched[np.argsort(moves)[: _CANDIDATES // 2]])

    def _ranked(self, state: Step, room: int) -> tuple[Ints, Floats]:
        """The remaining cases and their gains, best first. Of many, just enough for the flip."""
        gains = self.gains(state)
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > -np.inf)]
        if not self.small:
            predicted = np.cumsum(gains[order[:room]].clip(0))
            order = order[: min(room, int(np.searchsorted(predicted, state.margin)) + 1)]
        leaders = self.pool.numbers(order)
        gains = self.pool.at(gains, leaders)
        best = np.argsort(-gains, kind="stable")
        return leaders[best], gains[best]

    def by_gain(self, cases: Ints, sign: int) -> Ints:
        """The cases in order of sign × their gain at the full fit."""
        gains = self.pool.at(self.gains(self.full), cases)
        return cases[np.argsort(sign * gains, kind="stable")]

    def _advance(self, state: Step) -> Step | None:
        """Delete more cases; None if no refit succeeds.

        Far from the flip, delete half as many as the gains predict are needed. Near it, or if that
        fails, delete the one candidate whose exact refit has the least margin. The gains
        overstate a long way, so a step looks no further ahead than the search has come.
        """
        room = max(len(state.cases), self.pool.count // _FIRST_STRIDE, _ONE_AT_A_TIME)
        order, gains = self._ranked(state, room)
        useful = np.cumsum(gains[:room][gains[:room] > 0])
        needed = int(np.searchsorted(useful, state.margin)) + 1
        if min(needed, room) > _ONE_AT_A_TIME or not self.small:
            # Half way, then rank again: the cases removed may have masked others.
            count = min(len(useful), math.ceil(min(needed, room) / 2), self.block_limit)
            while count > 1:
                if found := self.without(np.append(state.cases, order[:count]), state):
                    self.block_limit *= 2
                    return found
                # A refit with no maximum is slow, so back off fast and stay cautious.
                self.block_limit = count = math.isqrt(count)
        self.block_limit += 1
        trials = (
            self.without(np.append(state.cases, case), state)
            for case in self._candidates(state, order)
        )
        return min(filter(None, trials), key=lambda trial: trial.margin, default=None)

    def run(self, most: int) -> Step:
        """A flip by at most `most` cases, or else the step that came closest."""
        state, setbacks = self.full, 0
        while state.margin > 0 and len(state.cases) < most and setbacks < _SETBACKS:
            if (reached := self._advance(state)) is None:
                break
            setbacks += reached.margin >= state.margin
            self.visited.append(state := reached)
        if state.margin <= 0 and len((trimmed := self._trim(state)).cases) <= most:
            return trimmed
        within = (visited for visited in self.visited if len(visited.cases) <= most)
        return min(within, key=lambda visited: visited.margin)

    def _trim(self, state: Step) -> Step:
        """Put back cases while the flip still holds.

        First the latest deletions go back in blocks, which halve on each failure. Then those with
        the least gain are tried one at a time.
        """
        step = len(state.cases) // 8
        while step > 1 and len(state.cases) > step:
            shorter = self.without(state.cases[:-step], state)
            state, step = (shorter, step) if shorter and shorter.margin <= 0 else (state, step // 2)
        for case in self.by_gain(state.cases, 1)[: _TRIMMED if self.small else 2]:
            shorter = self.without(state.cases[state.cases != case], state)
            state = shorter if shorter and shorter.margin <= 0 else state
        return state
