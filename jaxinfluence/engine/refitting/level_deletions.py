"""The first tier for deletions from a fit with many levels.

Let P(z) be L with every level's α at its best for the border's whitened move z, and P_g level g's
share of it. Without the set of cases I the profile likelihood is

    P − Σ (P_g − P_g₍I₎)

over the levels that I touches. P is the Taylor polynomial. The other two come from the level's own
rows, each with its own α: `kept` is the best with every case, and `own` the best without I. So a
deletion costs a few passes over its own levels. Its *part* in each of them has those two α's.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.optimise import (
    SAFEGUARDED_STEPS,
    Failure,
    SafeguardedNewton,
    reciprocal,
    runaway,
)
from jaxinfluence.engine.refitting.expansion import Expansion, Moves
from jaxinfluence.engine.refitting.level_terms import LevelTerms, Parts
from jaxinfluence.engine.refitting.outcomes import Sets
from jaxinfluence.engine.refitting.polynomial import Polynomial
from jaxinfluence.engine.refitting.remainder import CACHED_ROWS, lengths_of
from jaxinfluence.engine.refitting.taylor import GRADIENT_BATCH, HELD_ELEMENTS, Taylor
from jaxinfluence.engine.refitting.variants import zeroed
from jaxinfluence.engine.tolerances import FADED_LEVEL, FAR_REFIT, PROFILED, RATE_SAFETY

_STEPS = 25
_LARGEST_LEVERAGE = 0.3  # on the border; each step gains this factor, so 25 gain 13 digits
_LARGEST_CHUNK = 2**15  # parts


def times(rows: Floats, matrix: Floats) -> Floats:
    """rows @ matrix, in pieces too small to wake BLAS's threads, which would take XLA's cores."""
    flat = rows.reshape(math.prod(rows.shape[:-1]), len(matrix))
    pieces = np.array_split(flat, 1 + len(flat) * min(matrix.size, 2**8) // 2**16)
    product = np.concatenate([piece @ matrix for piece in pieces])
    return product.reshape(*rows.shape[:-1], matrix.shape[1])


def _dot(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ij->i", left, right)


def _eliminated(gradients: Floats, rows: Floats, moving: Bools) -> tuple[Floats, Floats, Floats]:
    """Eliminate α, given a level's gradient in (border, α) and its Hessian's row for α.

    It gives the gradient in the border once α has taken its Newton step, that step, and F =
    −∂α/∂border.
    """
    inverse = reciprocal(-rows[:, -1]) * moving
    slopes = -rows[:, :-1] * inverse[:, None]
    return gradients[:, :-1] - slopes * gradients[:, -1:], gradients[:, -1] * inverse, slopes


def _by_set(values: Any, owners: Ints, combine: np.ufunc = np.add) -> Any:
    """Each set's total over its parts, which are consecutive."""
    if not len(owners) or len(owners) == owners[-1] + 1:
        return values
    return combine.reduceat(values, np.flatnonzero(np.diff(owners, prepend=-1)), axis=0)


class LevelDeletions:
    """The refit without each of `sets`, as far as the polynomial can settle it.

    Attributes:
        moves: Each one's z, and P there.
        failures: The deletions that leave a level with no maximum, as its own rows show.
        unidentified: For those that leave any levels with no rows, their positions in θ.
    """

    def __init__(self, terms: LevelTerms, sets: Sets, parts: Parts) -> None:
        self.terms, self.sets, self.parts, self.solution = terms, sets, parts, terms.solution
        self.arrow, border = terms.arrow, terms.arrow.levels.border
        self._border, free = self.solution.x[border], self.solution.free[border]
        self._whitener = self.arrow.border.whitener[:, free]
        self.expansion = Expansion(Taylor.quadratic(self.solution, border[free]))
        count, size = len(sets), int(free.sum())
        self.moves = Moves(np.full((count, size), np.nan), np.full(count, np.nan), np.zeros(count))
        self.failures: dict[int, Failure] = {}
        self.unidentified: dict[int, Ints] = {}
        self._zs, self._leverages = np.zeros((count, size)), np.zeros(count)
        # For each part: its level, whether that moves, its two α's, and whether it has rows left.
        self._level = terms.level[parts.cases]
        self._moving = terms.moving[parts.cases] & (terms.sizes[parts.cases] > 0)
        self._own, self._kept = terms.alpha[self._level], terms.alpha[self._level]
        self._emptied = np.zeros(len(parts.cases), bool)

    def settle(self, require_affordable: Callable[[int], None]) -> Bools:
        """Find `moves` and `failures`, and say which members have a maximum that is sure."""
        for members in self._chunks(np.arange(len(self.sets))):
            self._first_steps(members)
        hopeful = np.flatnonzero(self._leverages < _LARGEST_LEVERAGE)
        # Where a bound holds the fit, only the full search can tell whether it still does.
        if self.solution.inwards is None and len(hopeful):

            def solve(
                polynomial: Polynomial, some: Ints, near: tuple[Floats, Floats] | None
            ) -> Moves:
                return self._solve(polynomial, hopeful[some], None if near is None else near[1])

            found = self.expansion.moves(solve, len(hopeful), require_affordable, self._zs[hopeful])
            self.moves.put(hopeful, found)
            self.moves.corrections.update(
                {int(hopeful[i]): x for i, x in found.corrections.items()}
            )
        settled = np.isfinite(self.moves.values + self.moves.zs.sum(axis=1))
        return settled & self._passes_check(np.flatnonzero(settled))

    def _chunks(self, members: Ints) -> Iterator[Ints]:
        """By the size of their levels, since a batch takes as long as its largest."""
        starts = self.parts.starts
        cases = self.parts.cases[starts[members]]
        members = members[np.lexsort((self.terms.level[cases], self.terms.sizes[cases]))]
        most = int(np.clip(HELD_ELEMENTS // (len(self._border) + 1) ** 2, 1, _LARGEST_CHUNK))
        chunk = (np.cumsum(starts[members + 1] - starts[members]) - 1) // most
        return filter(len, np.split(members, np.flatnonzero(np.diff(chunk)) + 1))

    def borders(self, zs: Floats) -> Floats:
        return self._border + times(zs, self._whitener.T)

    def _own_maxima(self, some: Ints) -> tuple[Floats, Floats, Floats, Floats, Bools]:
        """Each level's best α without these parts, with the border at its estimate.

        Also the gradient and Hessian there, the curvature in α one step earlier, and which
        converged.
        """
        terms, parts, border, cases = self.terms, self.parts, self._border, self.parts.cases[some]
        newton, going = SafeguardedNewton(terms.first_alphas(cases, border)), terms.moving[cases]
        _, gradients, hessians = terms(parts, some, border, newton.at, deleted=True, whole=True)
        slope, curvature = gradients[:, -1] * going, -hessians[:, -1, -1]
        tolerance = PROFILED * self.solution.maximum.unit
        moved = going = going & ~newton.advance(slope, curvature, tolerance)
        for _ in range(SAFEGUARDED_STEPS):
            if not going.any():
                break
            _, slopes, rows = terms(parts, some[going], border, newton.at[going], deleted=True)
            slope = np.zeros(len(cases))
            slope[going], curvature[going] = slopes[:, -1], -rows[:, -1]
            going = going & ~newton.advance(slope, curvature, tolerance)
        if moved.any():
            at = parts, some[moved], border, newton.at[moved]
            _, gradients[moved], hessians[moved] = terms(*at, deleted=True, whole=True)
        return newton.at, gradients, hessians, curvature, ~going

    def _profile(self, cases: Ints, gradients: Floats, hessians: Floats) -> tuple[Floats, ...]:
        """A level's whitened slope and Hessian in z with α profiled out, by the Schur complement;
        and F."""
        slopes, _, following = _eliminated(gradients, hessians[:, -1], self.terms.moving[cases])
        schur = hessians[:, :-1, :-1] - following[:, :, None] * hessians[:, None, -1, :-1]
        whitened = times(times(schur, self._whitener).mT, self._whitener)
        return times(slopes, self._whitener), whitened, following

    def _first_steps(self, members: Ints) -> None:
        """Solve each level at z = 0, and take one Newton step in z.

        Σ (P_g₍I₎ − P_g) has the slope s and the Hessian H there, so the step is
        (1 − H)⁻¹s ≈ s + Hs + H²s.
        """
        terms, (some, owners) = self.terms, self.parts.of(members)
        cases, level, moving = self.parts.cases[some], self._level[some], self._moving[some]
        own, gradients, hessians, earlier, converged = self._own_maxima(some)
        after, curvature = self._profile(cases, gradients, hessians), -hessians[:, -1, -1]
        # P_g is the same for every part in a level, and a chunk of single cases is sorted by level.
        keys = np.where(moving, level, -1 - cases)
        firsts = np.r_[True, keys[1:] != keys[:-1]]
        at = self.parts, some[firsts], self._border, terms.alpha[level[firsts]]
        whole = terms(*at, deleted=False, whole=True)
        before = [part[np.cumsum(firsts) - 1] for part in self._profile(cases[firsts], *whole[1:])]
        slopes, lost = (_by_set(after[i] - before[i], owners) for i in (0, 1))
        zs = slopes + np.einsum("ijk,ik->ij", lost, slopes + np.einsum("ijk,ik->ij", lost, slopes))
        self._zs[members], shifts = zs, times(zs, self._whitener.T)[owners]
        self._own[some] = own - _dot(after[2], shifts)
        self._kept[some] -= _dot(before[2], shifts)

        emptied = moving & (terms.sizes[cases] == self.parts.removed[some]) & (curvature == 0)
        faded = moving & ~emptied & (curvature < FADED_LEVEL * self.arrow.diagonal[level])
        # At a true maximum the curvature is steady. On the way to infinity it falls at every step.
        gone = faded & converged & (curvature > 0) & (np.abs(curvature - earlier) > earlier / 10)
        doubtful = _by_set(faded | ~converged, owners, np.logical_or) | ~np.isfinite(lengths_of(zs))
        leverages = lengths_of(lost.reshape(len(members), -1))
        self._leverages[members], self._emptied[some] = (
            np.where(doubtful, np.inf, leverages),
            emptied,
        )
        for member, positions in self._by_member(members[owners[emptied]], level[emptied]):
            self.unidentified[member] = positions
        for member, positions in self._by_member(members[owners[gone]], level[gone]):
            names = tuple(self.solution.layout.names[i] for i in positions)
            self.failures[member] = runaway(names, self.solution.x)

    def _by_member(self, members: Ints, levels: Ints) -> Iterator[tuple[int, Ints]]:
        """For each run of one member, its number and those levels' positions in θ."""
        firsts = np.flatnonzero(np.diff(members, prepend=-1))
        positions = np.split(self.arrow.levels.start + levels, firsts)[1:]
        return zip(members[firsts].tolist(), positions, strict=True)

    def _solve(self, polynomial: Polynomial, members: Ints, offsets: Floats | None) -> Moves:
        """As a `Solver` does. Each member goes on from where it last was."""
        values, added = np.full(len(self.sets), np.nan), np.zeros(self._zs.shape)
        added[members] = 0.0 if offsets is None else offsets
        for some in self._chunks(members):
            self._iterate(polynomial, some, added, values)
        zs = np.where(np.isnan(values[members, None]), np.nan, self._zs[members])
        return Moves(zs, values[members], np.zeros(len(members)))

    def _iterate(
        self, polynomial: Polynomial, members: Ints, offsets: Floats, values: Floats
    ) -> None:
        """A chord step in z and a Newton step in both α's, until each member's P goes into
        `values`."""
        terms, last = self.terms, lengths_of(self._zs[members])
        bounds = self.solution.bounds.subset(self.arrow.levels.border)
        for _ in range(_STEPS):
            zs, (some, owners) = self._zs[members], self.parts.of(members)
            borders, moving = self.borders(zs), self._moving[some]
            at = self.parts, some, borders[owners]
            kept = _eliminated(*terms(*at, self._kept[some], False)[1:], moving)
            _, gradients, rows = terms(*at, self._own[some], True)
            own, (heights, slopes) = _eliminated(gradients, rows, moving), polynomial.at(zs)
            lost = _by_set(own[0] - kept[0], owners)
            steps = slopes + offsets[members] + times(lost, self._whitener)
            self._zs[members], shifts = zs + steps, times(steps, self._whitener.T)
            self._own[some] += own[1] - _dot(own[2], shifts[owners])
            self._kept[some] += kept[1] - _dot(kept[2], shifts[owners])
            # The rate is the leverage, or the ratio of the steps. Each gets a margin, since the
            # first step's ratio is to the whole move.
            lengths = lengths_of(steps)
            rate = np.fmin(1.0, 2 * self._leverages[members] + 4 * lengths / last)
            # Newton's step in α leaves its square, on the scale of a standard error or of α itself.
            scale = np.maximum(np.sqrt(np.abs(rows[:, -1])), 1.0)
            in_alpha = _by_set((np.abs(own[1]) + np.abs(kept[1])) * scale, owners, np.hypot)
            done = lengths * rate + RATE_SAFETY * in_alpha**2 <= self.solution.tolerance
            concave = ~moving | self._emptied[some] | (rows[:, -1] < 0)
            valid = (lengths_of(zs) <= FAR_REFIT) & _by_set(concave, owners, np.logical_and)
            valid &= bounds.contain(borders + shifts) & np.isfinite(in_alpha)
            values[members[done & valid]] = (heights + _dot(slopes - steps / 2, steps))[
                done & valid
            ]
            if not len(members := members[going := valid & ~done]):
                break
            last = lengths[going]

    def _passes_check(self, settled: Ints) -> bool:
        """Whether the true score vanishes at two refits: the furthest, and the one of most
        leverage.

        The polynomial has its own bound. This checks that a level's rows are all that read its α.
        """
        solution, likelihood = self.solution, self.solution.likelihood
        scores = lengths_of(self.moves.zs[settled]), self._leverages[settled]
        for member in {int(settled[np.argmax(score)]) for score in scores if len(settled)}:
            weights = zeroed(likelihood.store.columns[WEIGHT], self.sets[member])
            without = likelihood.replace({WEIGHT: weights})
            without.terms = likelihood.terms  # near the fit the deleted row needs no guard
            gradient = without.many(self.points(np.array([member])), GRADIENT_BATCH)[1][0]
            if (
                not np.max(np.abs(solution.metric.whiten(gradient)))
                <= RATE_SAFETY * solution.tolerance
            ):
                return False
        return True

    def _on_path(self, members: Ints) -> Floats:
        """x(z), where every level is at its best with all its cases."""
        xs, corrections = (
            self.expansion.taylor.points(self.moves.zs[members]),
            self.moves.corrections,
        )
        for row in np.flatnonzero(np.isin(members, list(corrections))):
            xs[row] += corrections[members[row]]
        return xs

    def points(self, members: Ints) -> Floats:
        """These settled members' whole x."""
        xs, (some, owners) = self._on_path(members), self.parts.of(members)
        some, owners = some[self._moving[some]], owners[self._moving[some]]
        xs[owners, self.arrow.levels.start + self._level[some]] = self._own[some]
        return xs

    def falls(self, members: Ints) -> Floats:
        """L(x̂) less L at these settled refits: −P, and what its levels lose from `kept` to
        `own`."""
        falls = -self.moves.values
        for chunk in self._chunks(members):
            some, owners = self.parts.of(chunk)
            at = self.parts, some, self.borders(self.moves.zs[chunk])[owners]
            kept, own = (
                self.terms(*at, a[some], False, valued=True)[0] for a in (self._kept, self._own)
            )
            falls[chunk] += _by_set(kept - own, owners)
        return np.abs(falls[members])  # x̂ is the maximum only to rounding

    def distances(self, members: Ints) -> Floats:
        """(x − x̂)ᵀA(x − x̂) at these settled refits.

        It is |z|², and the squared whitened distances of the levels from their tangents. For all
        levels on the path that is a quadratic form in its powers. The set's own are then replaced.
        """
        arrow, taylor, zs = self.arrow, self.expansion.taylor, self.moves.zs[members]
        terms = arrow.measure(np.concatenate(taylor.path).T)
        gram, totals = terms.T @ terms, lengths_of(zs) ** 2
        for start in range(0, len(members), CACHED_ROWS):
            powers = np.hstack(taylor.powers(zs[rows := slice(start, start + CACHED_ROWS)]))
            totals[rows] += _dot(times(powers, gram), powers)
        corrected = np.flatnonzero(np.isin(members, list(self.moves.corrections)))
        for piece in np.array_split(corrected, 1 + len(corrected) * len(terms) // HELD_ELEMENTS):
            moves = self._on_path(members[piece]) - self.solution.x
            totals[piece] = np.sum(arrow.measure(moves.T) ** 2, axis=0)
        some, owners = self.parts.of(members)
        level, shifts = self._level[some], times(zs, self._whitener.T)[owners]
        tangent = self.terms.alpha[level] - _dot(arrow.slopes[level], shifts)
        own, kept = ((alphas[some] - tangent) ** 2 for alphas in (self._own, self._kept))
        return totals + _by_set(arrow.diagonal[level] * self._moving[some] * (own - kept), owners)
