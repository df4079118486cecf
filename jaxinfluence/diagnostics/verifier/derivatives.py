"""A claimed score, L̈ or Δ, and the slips that each invites."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxinfluence.diagnostics.verifier import claims, lost_terms
from jaxinfluence.diagnostics.verifier.comparison import ROUNDING, Axis, Comparison, is_single
from jaxinfluence.diagnostics.verifier.expected import ACCURACY
from jaxinfluence.diagnostics.verifier.patterns import Patterns
from jaxinfluence.diagnostics.verifier.scales import SCALES, Scale
from jaxinfluence.diagnostics.verifier.search import Formula, Reading, Slip
from jaxinfluence.diagnostics.verifier.truths import Truths
from jaxinfluence.engine.arrays import EPS, Bools, Floats, Ints, generic_direction
from jaxinfluence.errors import InfluenceError, InputError, listing

_NO_CHAIN = Slip("it lacks the chain rule's term in the score, which is zero at θ̂", "chain", 0, 0.5)
_ROUGH = 1e-5  # of the largest entry
_EXPECTED = {"information": "expected"}
_PROFILE = Slip("it is the profile likelihood's Hessian, not a block of L̈", "profile", True)


@dataclass(frozen=True)
class _Derivative:
    """`rows` are the claim's parameters, and so are `columns` for L̈."""

    name: str
    truths: Truths
    rows: Ints
    columns: Ints

    @property
    def checked(self) -> Bools:
        """A held parameter is a constant, and its derivatives are no part of any diagnostic."""
        free = self.truths.solution.free
        return free[self.rows, None] & (free[self.columns] if self.name == "hessian" else True)

    @property
    def _part(self) -> Any:
        return np.ix_(self.rows, self.columns) if self.name == "hessian" else self.rows

    def _whole(self, reading: Reading, x: Floats) -> Floats:
        if self.name == "delta":
            return self.truths.delta(reading, x)
        if self.name == "score":
            return self.truths.score(reading, x)
        return self.truths.score_and_hessian(reading, x)[1]

    @functools.cached_property
    def _floors(self) -> list[tuple[Floats, Floats]]:
        """At each point, the entries' natural sizes and the noise in them."""
        solution, found = self.truths.solution, []
        # An entry is known only as well as θ is: see how it answers to rounding in θ.
        direction = generic_direction(len(solution.x))
        jitter = solution.metric.move(direction) * (solution.tolerance / 100)
        for x in self.truths.points:
            true = self._whole({}, x)
            # A held parameter is exact, and one float further may be past its bound.
            rounding = 4 * EPS * np.abs(x) * np.sign(direction) * solution.free
            noise = self._whole({}, x + jitter + rounding) - true
            sizes = np.linalg.norm(solution.metric.measure(self.truths.basis(x)), axis=0)[:, None]
            if self.name == "delta":
                sizes = np.max(np.abs(true), axis=1, keepdims=True)
            else:
                sizes = 100 * sizes if self.name == "score" else sizes * sizes.T
            found.append((sizes, np.abs(noise)))
        return found

    def truth(self, reading: Reading, point: int) -> tuple[Floats, Floats]:
        truths, x = self.truths, self.truths.points[point]
        true, (sizes, noise) = self._whole(reading, x), self._floors[point]
        floor = (ACCURACY if "information" in reading else ROUNDING) * sizes + 10 * noise
        if "scales" in reading:
            theta = truths.theta(truths.place(reading, x))
            slopes, bends = np.ones(len(x)), np.zeros(len(x))
            for j, scale in reading["scales"].items():
                slopes[j], bends[j] = scale.slope(theta[j]), scale.bend(theta[j])
            stretch = 1 / slopes[:, None]
            if self.name == "hessian":
                term = bends * truths.score_and_hessian(reading, x)[0] * reading.get("chain", 1)
                true, stretch = true - np.diag(term), stretch * stretch.T
            true, floor = true * stretch, floor * np.abs(stretch)
        if "profile" in reading:
            rest = np.setdiff1d(np.flatnonzero(truths.solution.free), self.rows)
            true = true - true[:, rest] @ np.linalg.solve(true[np.ix_(rest, rest)], true[rest])
        true = true[self._part]
        for term, where in reading.get("lost", ()):
            true = np.where(where, self._whole({f"{self.name} term": term}, x)[self._part], true)
        return np.where(self.checked, true, 0.0), floor[self._part]

    def natural(self, points: int) -> Floats:
        return np.array([sizes[self._part] for sizes, _ in self._floors[:points]])

    def lost(self, plain: Comparison) -> Iterator[Slip]:
        """Terms whose loss accounts for the wrong rows, or for L̈ the wrong entries, one to each.

        Rows and entries are derived one by one, so a term may be lost in some and kept in others.
        """
        if self.name != "score" and not plain[:1].wrong.any():
            return  # the gap vanishes with the score, which says more
        terms, points = self.truths.terms(self.name), range(len(plain.true))
        lacking = [
            np.array([self.truth({"lost": [(term, True)]}, point)[0] for point in points])
            for term in terms
        ]

        def pieces(wrong: Bools) -> Bools:
            return wrong if self.name == "hessian" else np.asarray(wrong.any(axis=1))[:, None]

        for sign in (1.0, -1.0) if terms else ():
            left, cover = pieces(replace(plain, true=sign * plain.true).wrong), []
            # Some term would match a single rounded number by chance.
            rough = np.any(plain.slack > _ROUGH * np.abs(plain.claimed).max())
            fits = [~pieces(replace(plain, true=sign * true).wrong) for true in lacking]
            while left.any():
                # A product's terms are additive too, so name the product rule where it will do.
                counts = [np.count_nonzero(left & fit) for fit in fits]
                best = max(
                    range(len(terms)), key=lambda i: (counts[i] > 0 and terms[i].product, counts[i])
                )
                if not (where := left & fits[best]).any():
                    break
                if rough and np.count_nonzero(where & plain.telling) <= 2:
                    break
                cover.append((terms[best], where))
                left = left & ~where
            if cover and not left.any():
                yield Slip("; ".join(map(self._lacks, cover)), "lost", cover, lost_terms.COST)

    def _lacks(self, loss: tuple[lost_terms.Term, Bools]) -> str:
        (term, where), names = loss, self.truths.solution.layout.names
        if self.name == "hessian":
            pairs = sorted(
                {tuple(sorted((self.rows[i], self.columns[j]))) for i, j in np.argwhere(where)}
            )
            places, kinds = [f"({names[i]}, {names[j]})" for i, j in pairs], ("entry", "entries")
        else:
            places, kinds = (
                [names[i] for i in self.rows[where[:, 0]]],
                ("the row of", "the rows of"),
            )
        return f"it lacks {term.text}, in {kinds[len(places) > 1]} {listing(places)}"

    def slips(self) -> list[Slip]:
        truths = self.truths
        slips = truths.divisor_slips()
        if self.name == "hessian":
            slips += [_PROFILE] * (len(self.columns) < len(truths.solution.x))
            slips += truths.information_slips()
        return slips + (truths.scheme_slips() if self.name == "delta" else [])

    def untried(self, _: Comparison) -> str:
        """A remark, if the expected information could not be ruled out."""
        with contextlib.suppress(InfluenceError):
            if self.name != "hessian" or np.isfinite(self.truth(_EXPECTED, 0)[0]).all():
                return ""
        return "the expected information was not tried, since this fit cannot give it"

    def rescalings(self, reading: Reading, comparison: Comparison) -> list[tuple[Slip, ...]]:
        """Scales under which each parameter's own entries agree, up to a factor that all share."""
        truths, hessian = self.truths, self.name == "hessian"
        if hessian:  # at θ̂ the chain rule has no term in the score
            each = np.arange(len(self.rows))[:, None]
            comparison = comparison[:1, each, np.searchsorted(self.columns, self.rows)[:, None]]
        places = [truths.place(reading, x) for x in truths.points[: len(comparison.true)]]
        thetas = np.array([truths.theta(x)[self.rows] for x in places])[:, :, None]
        found: list[dict[int, Scale]] = []
        for shared in (1.0, comparison[:, :1].ratio, comparison[:, -1:].ratio):
            left, scales = ~comparison.matches(shared, 2).all(axis=(0, 2)), dict[int, Scale]()
            for scale in SCALES:
                stretch = scale.slope(thetas) ** (-2.0 if hessian else -1.0)
                fits = left & comparison.matches(shared * stretch, 2).all(axis=(0, 2))
                scales |= dict.fromkeys(self.rows[fits].tolist(), scale)
                left &= ~fits
            if scales and scales not in found:
                found.append(scales)
        names, slips = truths.solution.layout.names, list[tuple[Slip, ...]]()
        for scales in found:
            theirs = listing([scales[j].form.format(names[j]) for j in sorted(scales)])
            text = f"it is written for {theirs}, not {listing([names[j] for j in sorted(scales)])}"
            slip = Slip(text, "scales", scales, 0.99)
            slips += [(slip,), (slip, _NO_CHAIN)] if hessian else [(slip,)]
        return slips


def derivative_formula(name: str, claim: Any, truths: Truths, chosen: Ints, rtol: float) -> Formula:
    layout, domain = truths.solution.layout, truths.perturbation.domain
    values = [
        claims.evaluated(claim, layout, truths.theta(x))
        for x in truths.points[: None if callable(claim) else 1]
    ]
    arrays, turned = zip(
        *(claims.by_parameter(name, value, layout, domain, chosen) for value in values), strict=True
    )
    if len({array.shape for array in arrays}) > 1:
        raise InputError(f"{name} must have the same shape at every θ.")
    everything = np.arange(layout.size)
    rows, columns = (everything if size == layout.size else chosen for size in arrays[0].shape)
    keys = [leaf.name for leaf in layout.leaves for _ in range(leaf.start, leaf.stop)]
    down, across = (
        Axis([layout.names[i] for i in part], [keys[i] for i in part]) for part in (rows, columns)
    )
    sides = {"score": None, "hessian": across, "delta": Axis(domain.labels)}
    derivative = _Derivative(name, truths, rows, columns)
    return Formula(
        name,
        claimed := np.where(derivative.checked, np.array(arrays), 0.0),
        Patterns(down, sides[name], truths.factors(), lambda: truths.by_case),
        rtol,
        derivative.truth,
        derivative.slips,
        derivative.rescalings,
        derivative.lost,
        single=is_single(claimed),
        natural=lambda: derivative.natural(len(arrays)),
        magnification=lambda: truths.magnification,
        remark=derivative.untried,
        transposed=turned[0],
    )
