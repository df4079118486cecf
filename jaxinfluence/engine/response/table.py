"""Every case's distribution at one θ: its moments, draws and tail areas."""

from dataclasses import dataclass, replace

import numpy as np

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.response.density import NODES, Ranges
from jaxinfluence.engine.response.panels import CELLS, Panels, joined, taken
from jaxinfluence.engine.response.quadrature import Integrals, Pieces, integrate, tabulate
from jaxinfluence.engine.response.totals import ROUGHEST, Totals, totals

_DRAWS_AT_ONCE = 4096
_NO_SHARE = 1e-16
_TRIAL = 8  # a thorough survey must mend one of a few cases, before it is spent on all


@dataclass(frozen=True, eq=False)
class TabulatedDensity:
    """`pieces` are in order of case, and `reached` is the running sum of their shares."""

    ranges: Ranges
    integrals: Integrals
    totals: Totals
    pieces: Pieces
    reached: Floats

    @classmethod
    def of(cls, ranges: Ranges, other: Floats) -> "TabulatedDensity":
        integrals, pieces = tabulate(ranges)
        found = totals(ranges, integrals, other)
        # A total other than 1 may have missed a narrow mode, most likely the lowest total.
        doubted = np.flatnonzero(~found.unit & np.isfinite(found.here))
        doubted = doubted[np.lexsort((found.here[doubted], found.sound[doubted]))]
        trial = np.union1d(doubted[:_TRIAL], doubted[:: len(doubted) // _TRIAL + 1])
        for rows in filter(len, [trial, np.setdiff1d(doubted, trial)]):
            better, more = tabulate(ranges[rows], thorough=True)
            checked = totals(ranges[rows], better, other, thorough=True)
            moved = np.abs(checked.here - found.here[rows]) > found.slack[rows] + checked.slack
            if not np.any(checked.sound & (moved | ~found.sound[rows])):
                break
            for whole, part in zip((*integrals, *found), (*better, *checked), strict=True):
                whole[rows] = part
            kept = taken(pieces, ~np.isin(pieces.row, rows))
            pieces = joined([kept, more._replace(row=rows[more.row])])
        pieces = taken(pieces, found.sound[pieces.row])
        pieces = taken(pieces, np.argsort(pieces.row, kind="stable"))
        return cls(ranges, integrals, found, pieces, np.append(0.0, np.cumsum(pieces.share)))

    def nodes(self) -> tuple[Floats, Floats]:
        """Responses and their probabilities, (cases, k), for the mean of a smooth function of y.

        A case that needs fewer than k has its own response, with probability 0, in their place.
        """
        pieces, law = self.pieces, self.pieces.rate != 0
        panels = Panels(*taken(pieces, ~law)[:4])
        with np.errstate(all="ignore"):
            ys, logs = panels.integrand(self.ranges)
            mass = np.exp(logs - logs.max(axis=1, keepdims=True))
            for chosen, rule in panels.rules(self.ranges.discrete):
                mass[chosen] *= rule.cumulative[:, -1]
            mass *= (pieces.share[~law] / mass.sum(axis=1))[:, None]
        row = np.append(np.repeat(panels.row, NODES), pieces.row[law])
        y, share = np.append(ys, pieces.near[law]), np.append(mass, pieces.share[law])
        kept = np.flatnonzero(np.abs(share) > _NO_SHARE)
        kept = kept[np.argsort(row[kept], kind="stable")]
        place = np.arange(len(kept)) - np.searchsorted(row[kept], row[kept])
        responses = np.repeat(self.ranges.observed[:, None], place.max() + 1, axis=1)
        shares = np.zeros(responses.shape)
        responses[row[kept], place], shares[row[kept], place] = y[kept], share[kept]
        return responses, shares

    def draw(self, rng: np.random.Generator) -> Floats:
        """One response a case, by choosing a piece and inverting it. NaN without a density."""
        count = len(self.ranges)
        choice, within = rng.random((2, count))
        starts = np.searchsorted(self.pieces.row, np.arange(count + 1))
        drawn, possible = np.full(count, np.nan), np.flatnonzero(np.diff(starts))
        for begin in range(0, len(possible), _DRAWS_AT_ONCE):
            rows = possible[begin : begin + _DRAWS_AT_ONCE]
            first, last = self.reached[starts[rows]], self.reached[starts[rows + 1]]
            place = np.searchsorted(self.reached, first + choice[rows] * (last - first), "right")
            pieces = taken(self.pieces, np.minimum(place, starts[rows + 1]) - 1)
            law = pieces.rate != 0
            with np.errstate(all="ignore"):
                drawn[rows[law]] = self._in_power_law(taken(pieces, law), within[rows[law]])
                panels = Panels(*taken(pieces, ~law)[:4])
                drawn[rows[~law]] = self._in_panel(panels, within[rows[~law]])
        return drawn

    def _in_power_law(self, pieces: Pieces, uniform: Floats) -> Floats:
        offset = pieces.near - pieces.anchor
        distance = np.abs(offset) * (1 - uniform) ** (-1 / pieces.rate)
        # The density is not finite on the edge itself.
        least = np.maximum(np.spacing(np.abs(pieces.anchor)), 1e-300)
        y = pieces.anchor + np.sign(offset) * np.clip(distance, least, 1e300)
        return np.rint(y) if self.ranges.discrete else y

    def _in_panel(self, panels: Panels, uniform: Floats) -> Floats:
        logs = panels.integrand(self.ranges)[1]
        values = np.exp(logs - logs.max(axis=1, keepdims=True))
        cdf, each = np.empty((len(uniform), CELLS + 1)), np.arange(len(uniform))
        for chosen, rule in panels.rules(self.ranges.discrete):
            cdf[chosen] = values[chosen] @ rule.cumulative
        target = uniform * cdf[:, -1]
        cell = np.maximum((cdf > target[:, None]).argmax(axis=1), 1) - 1
        start, stop = cdf[each, cell], cdf[each, cell + 1]
        share = (cell + np.clip((target - start) / (stop - start), 0, 1)) / CELLS
        return panels.point(share[:, None], self.ranges.discrete)[:, 0]

    def normal_scores(self, y: Floats, rng: np.random.Generator) -> Floats:
        """Φ⁻¹(F(y)), with F drawn evenly across its jump at a count. NaN if it cannot be had.

        Each tail is an integral of its own, so a far outlier keeps its digits.
        """
        from scipy.special import ndtri_exp

        ranges, step = self.ranges, float(self.ranges.discrete)
        on_atom = ranges.atoms & (np.column_stack([ranges.low, ranges.high]) == y[:, None])
        others = ranges.atoms & ~on_atom
        sides = (
            replace(ranges, high=y - step, atoms=others & [True, False]),
            replace(ranges, low=y + step, atoms=others & [False, True]),
        )
        uniform, rows = rng.random(len(y)), np.arange(len(y))
        tails = np.full((2, len(y)), np.nan)
        with np.errstate(all="ignore"):
            has_mass = on_atom.any(axis=1) | ranges.discrete
            own = np.where(has_mass, ranges.density.at(ranges.cases, y), -np.inf)
            jump = own + np.log([uniform, 1 - uniform])
            for thorough in (False, True):
                parts = [integrate(side[rows], thorough) for side in sides]
                areas = np.logaddexp([part.log_total for part in parts], jump[:, rows])
                areas -= self.integrals.log_total[rows]
                errors = np.exp(areas) * [part.error[:, 0] for part in parts]
                if thorough and not step:
                    # Within rounding of a spike, one side has too few points to be integrated.
                    beside = np.nextafter(y[rows, None], [-np.inf, np.inf]) - y[rows, None]
                    near = y[rows, None] + np.tile(beside * 2**12, NODES // 2)
                    cramped = np.isinf(ranges.log(rows, near)[:, :2]).T & ~has_mass[rows]
                    areas = np.where(cramped, np.log(-np.expm1(areas[::-1])), areas)
                slack = self.totals.slack[rows] + 2 * np.minimum(errors.sum(axis=0), ROUGHEST)
                whole = np.logaddexp(*areas)
                agree = np.abs(whole) <= slack
                tails[:, rows[agree]] = (areas - whole)[:, agree]
                if not len(rows := rows[~agree & self.totals.sound[rows]]):
                    break
        return np.where(tails[0] < tails[1], 1, -1) * ndtri_exp(tails.min(axis=0))
