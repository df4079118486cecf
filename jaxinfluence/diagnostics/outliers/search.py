"""From a fit to its outliers: the search, its simulated reference, and adding suspects back."""

import functools
import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxinfluence.diagnostics.outliers.forward import costs_of_return, forward_search, ordinary_cost
from jaxinfluence.diagnostics.outliers.start import saturated
from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import Likelihood
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import Draw, Removal, Subsets, reading

SAMPLE = 400  # cases that the search takes from a larger sum of rows
MAX_WORK = 2**22  # cases searched × parameters²
_SIMULATED_WORK = 2**24  # the same, summed over the simulations; the first round is always run
SUSPICIOUS = 5.0
"""How far above `ordinary_cost` a cost marks a gap, with no simulation. A rule of thumb: with a
tail like exp(−c), about e⁻³ = 5% of clean data sets have such a case."""
_SATURATED_RANGE = 8.0
"""If the cases' saturated terms range over more than this, L may omit a term in the response alone,
such as log y!. A heuristic margin: the peaks of true densities would have to differ by e⁸ ≈
3000."""
_RETURNS = 12  # suspects that are added back by an exact refit, where the search took a sample
_RECLASSIFICATIONS = 5  # rounds of judging every case and refitting, at most
_CHUNK = 24  # simulated data sets that are searched at once


def work(solution: Solution) -> int:
    """The size of a search: cases searched × free parameters²."""
    likelihood = solution.likelihood
    rows = (
        min(likelihood.cases, _sample_size(solution))
        if likelihood.terms.by_row
        else likelihood.cases
    )
    return rows * int(solution.free.sum()) ** 2


def _sample_size(solution: Solution) -> int:
    return max(SAMPLE, 10 * len(solution.x))


class ForwardSearch:
    """The forward search of a fit's cases, and the verdicts that any limits would give.

    Attributes:
        present: Positions of the cases that have weight.
        cases: Positions of those searched: all, or a sample.
        from_best: Whether each term is measured from its saturated value, as in a deviance.
        first: The size of the start. Step s adds `cases[order[first + s]]` to the fit `xs[s]`,
            at the cost `costs[s]`.
    """

    def __init__(self, removal: Removal, own_simulator: bool) -> None:
        self.removal, self.solution = removal, removal.solution
        self.present = np.flatnonzero(removal.weights)
        self.cases = self._in_own_order()
        self.subsets = Subsets(self.solution, self.cases)
        with np.errstate(all="ignore"):
            # If L omits log y!, a large count seems the likeliest. Subtracting saturated terms
            # cancels any such constant, including a stored one that a user's simulator leaves
            # out of date.
            spread = np.ptp(saturated(self.subsets))
            self.from_best = bool(spread > (0.0 if own_simulator else _SATURATED_RANGE))
        self.offsets = self._offsets(self.subsets)
        paths = forward_search(self.subsets, self.offsets)
        self.first, self.order, self.costs, self.xs = (
            paths.first,
            paths.order[0],
            paths.costs[0],
            paths.xs[0],
        )
        self._refits: dict[bytes, Solution | Failure] = {}
        self._returns: dict[bytes, dict[int, float]] = {}

    def _in_own_order(self) -> Ints:
        """The cases sorted by their terms of L, so that the order of the rows changes nothing.

        Single precision keeps rounding from breaking ties. Of too many cases, a systematic sample
        is taken at evenly spaced ranks.
        """
        terms = self._terms(self.solution.likelihood, self.solution.x)
        ranked = self.present[np.argsort(terms.astype(np.float32), kind="stable")]
        size = _sample_size(self.solution)
        if len(ranked) <= size or not self.solution.likelihood.terms.by_row:
            return ranked
        return ranked[(2 * np.arange(size) + 1) * len(ranked) // (2 * size)]

    def _terms(self, likelihood: Likelihood, x: Floats) -> Floats:
        """The weighted term of L of every case present; −∞ where it is not finite."""
        if not likelihood.terms.by_row:
            return Subsets(self.solution, self.present).terms_at(np.zeros(1, int), x[None])[0]
        values = (self.removal.weights * likelihood.case_values(x))[self.present]
        return np.where(np.isfinite(values), values, -np.inf)

    def _offsets(self, subsets: Subsets) -> Floats:
        """The saturated terms (data sets, n), raised to at least those at the fit; or zeros."""
        if not self.from_best:
            return np.zeros((subsets.count, len(subsets.cases)))
        with np.errstate(all="ignore"):
            best = saturated(subsets)
        sets = np.arange(subsets.count)
        return np.fmax(best, subsets.terms_at(sets, np.tile(subsets.solution.x, (len(sets), 1))))

    @property
    def sampled(self) -> bool:
        return len(self.cases) < len(self.present)

    def without(self, cases: Ints, near: Floats | None = None) -> Solution | Failure:
        """The exact refit without these cases, cached."""
        if not len(cases):
            return self.solution
        if (key := np.sort(cases).tobytes()) not in self._refits:
            self._refits[key] = self.removal.without(cases, near)
        return self._refits[key]

    @functools.cached_property
    def gap(self) -> int | None:
        """The step with the highest cost, if that is suspicious with no simulation."""
        step = int(np.argmax(np.nan_to_num(self.costs, nan=-np.inf)))
        return step if self.costs[step] > ordinary_cost(len(self.cases)) + SUSPICIOUS else None

    def _before_gap(self, more: int) -> Solution:
        """The fit to the cases before the gap and the next `more`; failing that, the full fit."""
        if self.gap is None:
            return self.solution
        rest = np.setdiff1d(self.present, self.cases[self.order[: self.first + self.gap + more]])
        refit = self.without(rest, self.xs[self.gap])
        return self.solution if isinstance(refit, Failure) else refit

    @functools.cached_property
    def reference(self) -> Solution:
        """The fit to simulate from: without the suspects, except the first to join.

        Without that one too, a heavy tail would be estimated as light, and then called outlying.
        """
        return replace(self.solution, maximum=self._before_gap(1).maximum)

    @property
    def most_draws(self) -> int:
        """The simulations that the budget allows. Saturated terms count as 40 passes each."""
        passes = len(self.present) * (1 + 40 * self.from_best)
        return _SIMULATED_WORK // (passes if self.sampled else work(self.solution))

    def simulated_costs(self, draw: Draw, indices: range) -> Floats:
        """The same search's costs in these simulated data sets, (data sets, steps).

        If the search took a sample, there is one column: the mean term less the least, among all
        cases at the reference fit.
        """
        parts = []
        for start in indices[:: 1 if self.sampled else _CHUNK]:
            draws = [
                draw(index) for index in range(start, indices.stop)[: 1 if self.sampled else _CHUNK]
            ]
            reference = reading(self.reference, draws[0])
            if self.sampled:
                drawn = replace(reference, likelihood=reference.likelihood.replace(draws[0]))
                terms = self._terms(drawn.likelihood, drawn.x) - self._all_offsets(drawn)
                parts.append(np.array([[terms.mean() - terms.min()]]))
            else:
                subsets = Subsets(reference, self.cases, draws)
                parts.append(forward_search(subsets, self._offsets(subsets)).costs)
        return np.concatenate(parts)

    def outliers(self, limit: Floats) -> dict[int, float]:
        """The suspects that remain from the first step over its limit to have any, with costs."""
        if self.sampled:
            return self._among_all(float(limit[-1]))
        steps = np.flatnonzero(self.costs > limit).tolist()
        return next(filter(None, (self.confirmed(step, float(limit[-1])) for step in steps)), {})

    def nearest_miss(self, lenient: Floats, limit: Floats, outliers: Collection[int]) -> int:
        """The step with the highest ratio of cost to limit, before any of the outliers joins.

        A step that passes its `lenient` limit gets 1 added, to rank it above those that do not.
        """
        late = np.isin(self.cases[self.order[self.first :]], list(outliers))
        ratios = np.where(
            np.cumsum(late) > 0,
            np.nan,
            self.costs / np.fmax(limit, lenient) + (self.costs > lenient),
        )
        return int(np.argmax(np.nan_to_num(ratios, nan=-np.inf)))

    def _costs_outside(self, inside: Bools, step: int) -> dict[int, float]:
        """The cost of each case outside a subset, if it alone joined."""
        if (key := inside.tobytes()) not in self._returns:
            costs = costs_of_return(self.subsets, self.offsets, inside, self.xs[step])
            self._returns[key] = dict(
                zip(self.cases[~inside].tolist(), costs.tolist(), strict=True)
            )
        return self._returns[key]

    def _before(self, step: int) -> Bools:
        """A mask over `cases` of the subset before this step."""
        return np.isin(np.arange(len(self.cases)), self.order[: self.first + step])

    def confirmed(self, step: int, limit: float) -> dict[int, float]:
        """The cases from this step on that still cost more than `limit` when added alone.

        Those that cost less rejoin the subset and the rest are tried again, until none rejoins. The
        result is empty if the fit without the rest has no maximum.
        """
        inside = self._before(step)
        while not inside.all():
            costly = np.array(list((costs := self._costs_outside(inside, step)).values())) > limit
            if costly.all():
                refit = self.without(self.cases[~inside], self.xs[step])
                return costs if isinstance(refit, Solution) else {}
            inside[~inside] = ~costly
        return {}

    def _all_offsets(self, solution: Solution) -> Floats:
        """The offsets of every case present, computed in pieces to bound the memory."""
        if not self.from_best:
            return np.zeros(len(self.present))
        pieces = np.array_split(self.present, math.ceil(len(self.present) / 2**14))
        return np.concatenate([self._offsets(Subsets(solution, piece))[0] for piece in pieces])

    @functools.cached_property
    def _own_offsets(self) -> Floats:
        return self._all_offsets(self.solution)

    def _among_all(self, limit: float) -> dict[int, float]:
        """The outliers among all cases, where the search took a sample.

        Starting from the fit before the gap, set aside each case whose term is more than `limit`
        below the typical one, refit, and repeat until the set is stable. The result is empty if
        most cases are set aside or the refit fails.
        """
        likelihood, present, x = self.solution.likelihood, self.present, self._before_gap(0).x
        outside = np.zeros(len(present), bool)
        for _ in range(_RECLASSIFICATIONS):
            terms = self._terms(likelihood, x) - self._own_offsets
            typical = terms[~outside].mean() if outside.any() else np.median(terms)
            before, outside = outside, (costs := typical - terms) > limit
            if 2 * outside.sum() > len(present):
                return {}
            if isinstance(rest := self.without(present[outside], x), Failure):
                return {}
            if np.array_equal(outside, before) and x is rest.x:
                break
            x = rest.x
        # These costs hold θ fixed, which overstates that of a leverage point. So the cases nearest
        # the limit get their exact cost, by a refit.
        assert isinstance(rest, Solution)
        for i in np.flatnonzero(outside)[np.argsort(costs[outside])][:_RETURNS]:
            larger = self.without(present[outside & (np.arange(len(present)) != i)], x)
            if isinstance(larger, Solution):
                costs[i] = (
                    rest.maximum.value - larger.maximum.value + typical + self._own_offsets[i]
                )
        outside &= costs > limit
        return dict(zip(present[outside].tolist(), costs[outside].tolist(), strict=True))
