"""Every case's distribution at one θ: its moments, draws and tail areas."""

from dataclasses import dataclass, replace

import numpy as np

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.response.density import NODES, Ranges
from jaxinfluence.engine.response.panels import CELLS, Panels, joined, taken
from jaxinfluence.engine.response.quadrature import Integrals, Pieces, integrate, tabulate
from jaxinfluence.engine.response.totals import Totals, totals
from jaxinfluence.engine.tolerances import LARGEST_QUADRATURE_ERROR

_DRAWS_AT_ONCE = 4096
_NO_SHARE = 1e-16  # a node with less probability is lost in the rounding of a total of 1
_TRIAL_CASES = 8  # a thorough survey is expensive, so it must first help one of a few cases


@dataclass(frozen=True, eq=False)
class TabulatedDensity:
    """Each case's distribution, as a mixture of `pieces`, which are in order of case.

    `cumulative_shares` is the running sum of their probabilities over all cases, from 0.
    """

    ranges: Ranges
    integrals: Integrals
    totals: Totals
    pieces: Pieces
    cumulative_shares: Floats

    @classmethod
    def of(cls, ranges: Ranges, other: Floats) -> "TabulatedDensity":
        """Integrate every density, and check its total against that at the point `other`.

        Totals other than 1 are integrated again by a thorough survey: first the worst few and an
        even sample, and then the rest if that changed a result. A case whose total stays invalid is
        given no pieces.
        """
        integrals, pieces = tabulate(ranges)
        found = totals(ranges, integrals, other)
        # A total other than 1 may have missed a narrow mode, most likely the lowest total.
        suspect = np.flatnonzero(~found.is_one & np.isfinite(found.here))
        suspect = suspect[np.lexsort((found.here[suspect], found.valid[suspect]))]
        trial = np.union1d(suspect[:_TRIAL_CASES], suspect[:: len(suspect) // _TRIAL_CASES + 1])
        for rows in filter(len, [trial, np.setdiff1d(suspect, trial)]):
            better, more = tabulate(ranges[rows], thorough=True)
            checked = totals(ranges[rows], better, other, thorough=True)
            moved = np.abs(checked.here - found.here[rows]) > found.slack[rows] + checked.slack
            if not np.any(checked.valid & (moved | ~found.valid[rows])):
                break
            for whole, part in zip((*integrals, *found), (*better, *checked), strict=True):
                whole[rows] = part
            kept = taken(pieces, ~np.isin(pieces.row, rows))
            pieces = joined([kept, more._replace(row=rows[more.row])])
        pieces = taken(pieces, found.valid[pieces.row])
        pieces = taken(pieces, np.argsort(pieces.row, kind="stable"))
        return cls(ranges, integrals, found, pieces, np.append(0.0, np.cumsum(pieces.share)))

    def nodes(self) -> tuple[Floats, Floats]:
        """A quadrature rule for E g(y), g smooth: responses and their weights, both (cases, k).

        A panel gives its own nodes, and a power law or a point mass gives one node. A case that
        needs fewer than k has its own response, with weight 0, in their place.
        """
        pieces, power_law = self.pieces, self.pieces.rate != 0
        panels = Panels(*taken(pieces, ~power_law)[:4])
        with np.errstate(all="ignore"):
            ys, logs = panels.integrand(self.ranges)
            mass = np.exp(logs - logs.max(axis=1, keepdims=True))
            for chosen, rule in panels.rules(self.ranges.discrete):
                mass[chosen] *= rule.cumulative[:, -1]
            mass *= (pieces.share[~power_law] / mass.sum(axis=1))[:, None]
        row = np.append(np.repeat(panels.row, NODES), pieces.row[power_law])
        y, share = np.append(ys, pieces.near[power_law]), np.append(mass, pieces.share[power_law])
        kept = np.flatnonzero(np.abs(share) > _NO_SHARE)
        kept = kept[np.argsort(row[kept], kind="stable")]
        place = np.arange(len(kept)) - np.searchsorted(row[kept], row[kept])
        responses = np.repeat(self.ranges.observed[:, None], place.max() + 1, axis=1)
        shares = np.zeros(responses.shape)
        responses[row[kept], place], shares[row[kept], place] = y[kept], share[kept]
        return responses, shares

    def draw(self, rng: np.random.Generator) -> Floats:
        """One response for each case, or NaN if it has no density.

        This is the composition method (Devroye 1986): one uniform number chooses a piece, and a
        second is put through the inverse of that piece's distribution function.
        """
        count = len(self.ranges)
        choice, within = rng.random((2, count))
        starts = np.searchsorted(self.pieces.row, np.arange(count + 1))
        drawn, possible = np.full(count, np.nan), np.flatnonzero(np.diff(starts))
        for begin in range(0, len(possible), _DRAWS_AT_ONCE):
            rows = possible[begin : begin + _DRAWS_AT_ONCE]
            first, last = (
                self.cumulative_shares[starts[rows]],
                self.cumulative_shares[starts[rows + 1]],
            )
            place = np.searchsorted(
                self.cumulative_shares, first + choice[rows] * (last - first), "right"
            )
            pieces = taken(self.pieces, np.minimum(place, starts[rows + 1]) - 1)
            power_law = pieces.rate != 0
            with np.errstate(all="ignore"):
                drawn[rows[power_law]] = self._in_power_law(
                    taken(pieces, power_law), within[rows[power_law]]
                )
                panels = Panels(*taken(pieces, ~power_law)[:4])
                drawn[rows[~power_law]] = self._in_panel(panels, within[rows[~power_law]])
        return drawn

    def _in_power_law(self, pieces: Pieces, uniform: Floats) -> Floats:
        """The Pareto quantile: |y − anchor| = |near − anchor|·(1 − u)^(−1/rate)."""
        offset = pieces.near - pieces.anchor
        distance = np.abs(offset) * (1 - uniform) ** (-1 / pieces.rate)
        # The density is not finite on the edge itself.
        least = np.maximum(np.spacing(np.abs(pieces.anchor)), 1e-300)
        y = pieces.anchor + np.sign(offset) * np.clip(distance, least, 1e300)
        return np.rint(y) if self.ranges.discrete else y

    def _in_panel(self, panels: Panels, uniform: Floats) -> Floats:
        """Invert each panel's distribution function, linearly within the cell that holds u."""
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
        """Randomised quantile residuals Φ⁻¹(F(y−) + U·P(y)), U uniform (Dunn and Smyth 1996).

        The areas below and above y are integrated separately, and the smaller is used, so a far
        outlier keeps its digits. They must add up to the total. If they do not, a thorough survey
        is tried, and after that the result is NaN.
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
                    # Within 2¹² floats of an edge, one side has too few points to be integrated.
                    # Its area is then 1 minus the other's.
                    beside = np.nextafter(y[rows, None], [-np.inf, np.inf]) - y[rows, None]
                    near = y[rows, None] + np.tile(beside * 2**12, NODES // 2)
                    at_edge = np.isinf(ranges.log(rows, near)[:, :2]).T & ~has_mass[rows]
                    areas = np.where(at_edge, np.log(-np.expm1(areas[::-1])), areas)
                slack = self.totals.slack[rows] + 2 * np.minimum(
                    errors.sum(axis=0), LARGEST_QUADRATURE_ERROR
                )
                whole = np.logaddexp(*areas)
                agree = np.abs(whole) <= slack
                tails[:, rows[agree]] = (areas - whole)[:, agree]
                if not len(rows := rows[~agree & self.totals.valid[rows]]):
                    break
        return np.where(tails[0] < tails[1], 1, -1) * ndtri_exp(tails.min(axis=0))
