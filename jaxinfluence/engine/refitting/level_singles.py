"""The first tier for single deletions from a fit with many levels.

Let P(z) be L with every level's α at its best for the border's whitened move z, and P_g level g's
share of it. Without case i of level g the profile likelihood is

    P − P_g + P_g₍ᵢ₎

P is the Taylor polynomial. The other two come from the level's own rows, each with its own α:
`kept` is the best with case i, and `own` the best without it. So a deletion costs a few passes over
one level.
"""

import math
from collections.abc import Callable, Iterator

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
from jaxinfluence.engine.refitting.level_terms import LevelTerms
from jaxinfluence.engine.refitting.polynomial import Polynomial
from jaxinfluence.engine.refitting.remainder import CACHED_ROWS, lengths_of
from jaxinfluence.engine.refitting.taylor import GRADIENT_BATCH, HELD_ELEMENTS, Taylor
from jaxinfluence.engine.refitting.variants import zeroed
from jaxinfluence.engine.tolerances import FADED_LEVEL, FAR_REFIT, PROFILED, RATE_SAFETY

_STEPS = 25
_LARGEST_LEVERAGE = 0.3  # on the border; each step gains this factor, so 25 gain 13 digits
_LARGEST_CHUNK = 2**15  # deletions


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


class Singles:
    """The refit without each of `cases`, as far as the polynomial can settle it.

    Attributes:
        moves: Each one's z, and P there.
        failures: The deletions that leave a level with no maximum, as its own rows show.
        emptied: Which leave their level with no rows, and so with no estimate.
    """

    def __init__(self, terms: LevelTerms, cases: Ints) -> None:
        self.terms, self.cases, self.solution = terms, cases, terms.solution
        self.arrow, border = terms.arrow, terms.arrow.levels.border
        self._border, free = self.solution.x[border], self.solution.free[border]
        self._whitener = self.arrow.border.whitener[:, free]
        self.expansion = Expansion(Taylor.quadratic(self.solution, border[free]))
        count, size = len(cases), int(free.sum())
        self.moves = Moves(np.full((count, size), np.nan), np.full(count, np.nan), np.zeros(count))
        self.failures: dict[int, Failure] = {}
        # Whether each has a level whose α moves, its two α's, its latest z, and its leverage.
        self._moving = terms.moving[cases] & (terms.sizes[cases] > 0)
        self._own = terms.alpha[terms.level[cases]]
        self._kept, self._zs = self._own.copy(), np.zeros((count, size))
        self._leverages, self.emptied = np.zeros(count), np.zeros(count, bool)

    def settle(self, require_affordable: Callable[[int], None]) -> Bools:
        """Find `moves` and `failures`, and say which members have a maximum that is sure."""
        for members in self._chunks(np.arange(len(self.cases))):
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
        cases = self.cases[members]
        members = members[np.lexsort((self.terms.level[cases], self.terms.sizes[cases]))]
        step = int(np.clip(HELD_ELEMENTS // (len(self._border) + 1) ** 2, 1, _LARGEST_CHUNK))
        return (members[start : start + step] for start in range(0, len(members), step))

    def borders(self, zs: Floats) -> Floats:
        return self._border + times(zs, self._whitener.T)

    def _own_maxima(self, cases: Ints) -> tuple[Floats, Floats, Floats, Floats, Bools]:
        """Each level's best α without its case, with the border at its estimate.

        Also the gradient and Hessian there, the curvature in α one step earlier, and which
        converged.
        """
        terms, border = self.terms, self._border
        newton, going = SafeguardedNewton(terms.first_alphas(cases, border)), terms.moving[cases]
        _, gradients, hessians = terms(cases, border, newton.at, deleted=True, whole=True)
        slope, curvature = gradients[:, -1] * going, -hessians[:, -1, -1]
        tolerance = PROFILED * self.solution.maximum.unit
        moved = going = going & ~newton.advance(slope, curvature, tolerance)
        for _ in range(SAFEGUARDED_STEPS):
            if not going.any():
                break
            _, slopes, rows = terms(cases[going], border, newton.at[going], deleted=True)
            slope = np.zeros(len(cases))
            slope[going], curvature[going] = slopes[:, -1], -rows[:, -1]
            going = going & ~newton.advance(slope, curvature, tolerance)
        if moved.any():
            at = cases[moved], border, newton.at[moved]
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

        P_g₍ᵢ₎ − P_g has the slope s and the Hessian H there, so the step is (I − H)⁻¹s ≈ s + Hs +
        H²s.
        """
        terms, cases, moving = self.terms, self.cases[members], self._moving[members]
        level = terms.level[cases]
        own, gradients, hessians, earlier, converged = self._own_maxima(cases)
        after, curvature = self._profile(cases, gradients, hessians), -hessians[:, -1, -1]
        # P_g is the same for every case of a level, and a chunk is sorted by level.
        keys = np.where(moving, level, -1 - cases)
        firsts = np.r_[True, keys[1:] != keys[:-1]]
        whole = terms(
            cases[firsts], self._border, terms.alpha[level[firsts]], deleted=False, whole=True
        )
        before = [part[np.cumsum(firsts) - 1] for part in self._profile(cases[firsts], *whole[1:])]
        slopes, lost = after[0] - before[0], after[1] - before[1]
        zs = slopes + np.einsum("ijk,ik->ij", lost, slopes + np.einsum("ijk,ik->ij", lost, slopes))
        self._zs[members], shifts = zs, times(zs, self._whitener.T)
        self._own[members] = own - _dot(after[2], shifts)
        self._kept[members] -= _dot(before[2], shifts)

        alone = moving & (terms.sizes[cases] == 1) & (curvature == 0)
        self.emptied[members] = alone
        faded = moving & ~alone & (curvature < FADED_LEVEL * self.arrow.diagonal[level])
        # At a true maximum the curvature is steady. On the way to infinity it falls at every step.
        gone = faded & converged & (curvature > 0) & (np.abs(curvature - earlier) > earlier / 10)
        doubtful = faded | ~converged | ~np.isfinite(lengths_of(zs))
        self._leverages[members] = np.where(
            doubtful, np.inf, lengths_of(lost.reshape(len(cases), -1))
        )
        names = self.solution.layout.names[self.arrow.levels.block]
        for j in np.flatnonzero(gone).tolist():
            self.failures[int(members[j])] = runaway((names[level[j]],), self.solution.x)

    def _solve(self, polynomial: Polynomial, members: Ints, offsets: Floats | None) -> Moves:
        """As a `Solver` does. Each member goes on from where it last was."""
        values, added = np.full(len(self.cases), np.nan), np.zeros(self._zs.shape)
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
            cases, zs, moving = self.cases[members], self._zs[members], self._moving[members]
            borders = self.borders(zs)
            kept = _eliminated(*terms(cases, borders, self._kept[members], False)[1:], moving)
            _, gradients, rows = terms(cases, borders, self._own[members], True)
            own, (heights, slopes) = _eliminated(gradients, rows, moving), polynomial.at(zs)
            steps = slopes + offsets[members] + times(own[0] - kept[0], self._whitener)
            self._zs[members], shifts = zs + steps, times(steps, self._whitener.T)
            self._own[members] += own[1] - _dot(own[2], shifts)
            self._kept[members] += kept[1] - _dot(kept[2], shifts)
            # The rate is the leverage, or the ratio of the steps. Each gets a margin, since the
            # first step's ratio is to the whole move.
            lengths = lengths_of(steps)
            rate = np.fmin(1.0, 2 * self._leverages[members] + 4 * lengths / last)
            # Newton's step in α leaves its square, on the scale of a standard error or of α itself.
            scale = np.maximum(np.sqrt(np.abs(rows[:, -1])), 1.0)
            in_alpha = (np.abs(own[1]) + np.abs(kept[1])) * scale
            done = lengths * rate + RATE_SAFETY * in_alpha**2 <= self.solution.tolerance
            concave = ~moving | self.emptied[members] | (rows[:, -1] < 0)
            valid = (lengths_of(zs) <= FAR_REFIT) & concave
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
            weights = zeroed(likelihood.store.columns[WEIGHT], self.cases[[member]])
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
        xs, rows = self._on_path(members), np.flatnonzero(self._moving[members])
        own = self.arrow.levels.start + self.terms.level[self.cases[members[rows]]]
        xs[rows, own] = self._own[members[rows]]
        return xs

    def falls(self, members: Ints) -> Floats:
        """L(x̂) less L at these settled refits: −P, and what the level loses from `kept` to
        `own`."""
        falls = -self.moves.values
        for some in self._chunks(members):
            at = self.cases[some], self.borders(self.moves.zs[some])
            kept, own = (
                self.terms(*at, a[some], False, valued=True)[0] for a in (self._kept, self._own)
            )
            falls[some] += kept - own
        return np.abs(falls[members])  # x̂ is the maximum only to rounding

    def distances(self, members: Ints) -> Floats:
        """(x − x̂)ᵀA(x − x̂) at these settled refits.

        It is |z|², and the squared whitened distances of the levels from their tangents. For all
        levels on the path that is a quadratic form in its powers. The case's own is then replaced.
        """
        arrow, taylor, zs = self.arrow, self.expansion.taylor, self.moves.zs[members]
        terms = arrow.measure(np.concatenate(taylor.path).T)
        gram, totals = terms.T @ terms, lengths_of(zs) ** 2
        for start in range(0, len(members), CACHED_ROWS):
            powers = np.hstack(taylor.powers(zs[rows := slice(start, start + CACHED_ROWS)]))
            totals[rows] += _dot(times(powers, gram), powers)
        corrected = np.flatnonzero(np.isin(members, list(self.moves.corrections)))
        for some in np.array_split(corrected, 1 + len(corrected) * len(terms) // HELD_ELEMENTS):
            moves = self._on_path(members[some]) - self.solution.x
            totals[some] = np.sum(arrow.measure(moves.T) ** 2, axis=0)
        level = self.terms.level[self.cases[members]]
        tangent = self.terms.alpha[level] - _dot(arrow.slopes[level], times(zs, self._whitener.T))
        own, kept = ((alphas[members] - tangent) ** 2 for alphas in (self._own, self._kept))
        return totals + arrow.diagonal[level] * self._moving[members] * (own - kept)
