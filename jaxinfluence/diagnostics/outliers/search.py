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
_SIMULATED_WORK = 2**24
SUSPICIOUS = 5.0  # above the ordinary cost
_NO_DENSITY = 8.0  # the range of saturated terms beyond which a term in the response may be missing
_RETURNS = 12  # exact refits in each round of a large problem
_CHUNK = 24  # data sets


def work(solution: Solution) -> int:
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
    """The forward search of a fit's cases, and the verdicts that any limits would give."""

    def __init__(self, removal: Removal, own_simulator: bool) -> None:
        self.removal, self.solution = removal, removal.solution
        self.present = np.flatnonzero(removal.weights)
        self.cases = self._in_own_order()
        self.subsets = Subsets(self.solution, self.cases)
        with np.errstate(all="ignore"):
            # Without log y! a large count would be the likeliest, so measure from its best.
            # A user's simulator would leave a stored log y! as it was.
            spread = np.ptp(saturated(self.subsets))
            self.from_best = bool(spread > (0.0 if own_simulator else _NO_DENSITY))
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
        """The cases by their terms of L, so that the order of the rows changes nothing."""
        terms = self._terms(self.solution.likelihood, self.solution.x)
        ranked = self.present[np.argsort(terms.astype(np.float32), kind="stable")]
        size = _sample_size(self.solution)
        if len(ranked) <= size or not self.solution.likelihood.terms.by_row:
            return ranked
        return ranked[(2 * np.arange(size) + 1) * len(ranked) // (2 * size)]

    def _terms(self, likelihood: Likelihood, x: Floats) -> Floats:
        """Of every case present."""
        if not likelihood.terms.by_row:
            return Subsets(self.solution, self.present).terms_at(np.zeros(1, int), x[None])[0]
        values = (self.removal.weights * likelihood.case_values(x))[self.present]
        return np.where(np.isfinite(values), values, -np.inf)

    def _offsets(self, subsets: Subsets) -> Floats:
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
        if not len(cases):
            return self.solution
        if (key := np.sort(cases).tobytes()) not in self._refits:
            self._refits[key] = self.removal.without(cases, near)
        return self._refits[key]

    @functools.cached_property
    def gap(self) -> int | None:
        """The dearest step, if it is dear enough to raise a suspicion with no simulation."""
        step = int(np.argmax(np.nan_to_num(self.costs, nan=-np.inf)))
        return step if self.costs[step] > ordinary_cost(len(self.cases)) + SUSPICIOUS else None

    def _before_gap(self, more: int) -> Solution:
        """The fit to the cases that joined before the gap, and so many more."""
        if self.gap is None:
            return self.solution
        rest = np.setdiff1d(self.present, self.cases[self.order[: self.first + self.gap + more]])
        refit = self.without(rest, self.xs[self.gap])
        return self.solution if isinstance(refit, Failure) else refit

    @functools.cached_property
    def reference(self) -> Solution:
        """The fit without the suspects but the nearest, which is the one on trial.

        Without that one too, a heavy tail would be estimated as light, and then called outlying.
        """
        return replace(self.solution, maximum=self._before_gap(1).maximum)

    @property
    def most_draws(self) -> int:
        passes = len(self.present) * (1 + 40 * self.from_best)
        return _SIMULATED_WORK // (passes if self.sampled else work(self.solution))

    def simulated_costs(self, draw: Draw, indices: range) -> Floats:
        """The same search's costs in these simulated data sets; if sampled, the dearest case's."""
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
        """The cases beyond these limits, with the cost of adding each back."""
        if self.sampled:
            return self._among_all(float(limit[-1]))
        steps = np.flatnonzero(self.costs > limit).tolist()
        return next(filter(None, (self.confirmed(step, float(limit[-1])) for step in steps)), {})

    def nearest_miss(self, lenient: Floats, limit: Floats, outliers: Collection[int]) -> int:
        """The step that stands out most among those before any of the outliers joins."""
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
        return np.isin(np.arange(len(self.cases)), self.order[: self.first + step])

    def confirmed(self, step: int, limit: float) -> dict[int, float]:
        """Of the cases that join from this step on, put back each that is cheap, until none is."""
        inside = self._before(step)
        while not inside.all():
            dear = np.array(list((costs := self._costs_outside(inside, step)).values())) > limit
            if dear.all():
                refit = self.without(self.cases[~inside], self.xs[step])
                return costs if isinstance(refit, Solution) else {}
            inside[~inside] = ~dear
        return {}

    def _all_offsets(self, solution: Solution) -> Floats:
        if not self.from_best:
            return np.zeros(len(self.present))
        pieces = np.array_split(self.present, math.ceil(len(self.present) / 2**14))
        return np.concatenate([self._offsets(Subsets(solution, piece))[0] for piece in pieces])

    @functools.cached_property
    def _own_offsets(self) -> Floats:
        return self._all_offsets(self.solution)

    def _among_all(self, limit: float) -> dict[int, float]:
        """Judge every case by the sample's fit, and then by the fit to all that pass."""
        likelihood, present, x = self.solution.likelihood, self.present, self._before_gap(0).x
        outside = np.zeros(len(present), bool)
        for _ in range(5):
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
        # A far case may be cheap once the fit moves to meet it. The cheapest get an exact refit.
        assert isinstance(rest, Solution)
        for i in np.flatnonzero(outside)[np.argsort(costs[outside])][:_RETURNS]:
            larger = self.without(present[outside & (np.arange(len(present)) != i)], x)
            if isinstance(larger, Solution):
                costs[i] = (
                    rest.maximum.value - larger.maximum.value + typical + self._own_offsets[i]
                )
        outside &= costs > limit
        return dict(zip(present[outside].tolist(), costs[outside].tolist(), strict=True))
