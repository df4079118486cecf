"""Exact deletion of many single cases from a fit with many levels.

Let P(z) be L with every level at its best, and P_g level g's share of it. Without case i of level
g the profile is P − P_g + P_g₍ᵢ₎. P comes from a `Surrogate`, and the other two from the level's
own rows. A case that this cannot settle is refitted on all the data, and so are two as a check.
"""

import copy
from collections.abc import Callable, Iterator

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Ints, norm
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.optimise import (
    SAFEGUARDED_STEPS,
    Failure,
    Profiled,
    SafeguardedNewton,
    reciprocal,
    runaway,
    undetermined,
)
from jaxinfluence.engine.progress import progress
from jaxinfluence.engine.refitting.batch import refit_at
from jaxinfluence.engine.refitting.level_surrogate import Surrogate, times
from jaxinfluence.engine.refitting.level_terms import LevelTerms
from jaxinfluence.engine.refitting.remainder import lengths_of
from jaxinfluence.engine.refitting.variants import zeroed

_STEPS = 25
_NEWTON_STEPS = 8
_LARGEST_SHARE = 0.3  # of the border's information, in a case that is not refitted
_WEAKEST = 0.02  # of the border's information, below which a refit needs the full search


def _eliminated(gradients: Floats, bends: Floats, moving: Bools) -> tuple[Floats, Floats, Floats]:
    """With α at its best: the gradient in z, α's own step, and its slope −∂α/∂z."""
    inverse = reciprocal(-bends[:, -1]) * moving
    slopes = -bends[:, :-1] * inverse[:, None]
    return gradients[:, :-1] - slopes * gradients[:, -1:], gradients[:, -1] * inverse, slopes


class Singles:
    """The refit without each of `cases`. `afford` is told how many need all the data.

    Only with `levels` can it give `points` and `distances`.

    Attributes:
        moves: The border's whitened moves δ, NaN where a refit failed.
        settled: Which came from the surrogate. The others are in `refits` or `failures`.
        searched: The border of each that took the full search, and so may be on a bound.
        zs: Each refit's border.
    """

    def __init__(
        self, terms: LevelTerms, cases: Ints, levels: bool, afford: Callable[[int], None]
    ) -> None:
        self.terms, self.cases, self.solution = terms, cases, terms.solution
        self.arrow, border = terms.arrow, terms.arrow.levels.border
        self._z, self._free = self.solution.x[border], self.solution.free[border]
        self._whitener = self.arrow.border.whitener[:, self._free]
        self.moves = np.zeros((len(cases), self._whitener.shape[1]))
        self._own = terms.alpha[terms.level[cases]]
        self._kept, self._shares = self._own.copy(), np.zeros(len(cases))
        self.settled = np.zeros(len(cases), bool)
        self.failures: dict[int, Failure] = {}
        self.refits: dict[int, Floats] = {}
        self.searched: dict[int, Floats] = {}
        self._keeps_levels = levels
        with np.errstate(all="ignore"):
            for members in self._chunks(np.arange(len(cases))):
                self._first_steps(members)
            hopeful = np.flatnonzero(self._shares < _LARGEST_SHARE)
            # Where a bound holds the fit, only the full search can tell whether it still does.
            if self.solution.region.pinned(self.solution.x).any():
                hopeful, self._shares[:] = hopeful[:0], np.inf
            self.surrogate = Surrogate(self.solution, self.arrow, self.moves[hopeful], levels)
            for members in self._chunks(hopeful[self.surrogate.reach(self.moves[hopeful]) < 2]):
                self._settle(members)
            self.settled &= self._passes_checks()
            self._refit_the_rest(afford)

    def _chunks(self, members: Ints) -> Iterator[Ints]:
        """By the size of their levels, since a batch takes as long as its largest."""
        cases = self.cases[members]
        members = members[np.lexsort((self.terms.level[cases], self.terms.sizes[cases]))]
        step = int(np.clip(2**22 // (len(self._z) + 1) ** 2, 1, 2**15))
        return (members[start : start + step] for start in range(0, len(members), step))

    def borders(self, moves: Floats) -> Floats:
        return self._z + times(moves, self._whitener.T)

    def _climb(self, cases: Ints) -> tuple[Floats, Floats, Floats, Floats, Bools]:
        """Each level's best α without its case at ẑ, with the gradient and Hessian there.

        Also the curvature one step earlier, and which arrived.
        """
        climb, going = (
            SafeguardedNewton(self.terms.first_alphas(cases, self._z)),
            self.terms.moving[cases],
        )
        _, gradients, hessians = self.terms(cases, self._z, climb.at, deleted=True, whole=True)
        slope, curvature = gradients[:, -1] * going, -hessians[:, -1, -1]
        tolerance = 1e-8 * self.solution.maximum.unit
        moved = going = going & ~climb.advance(slope, curvature, tolerance)
        for _ in range(SAFEGUARDED_STEPS):
            if not going.any():
                break
            _, slopes, bends = self.terms(cases[going], self._z, climb.at[going], deleted=True)
            slope = np.zeros(len(cases))
            slope[going], curvature[going] = slopes[:, -1], -bends[:, -1]
            going = going & ~climb.advance(slope, curvature, tolerance)
        if moved.any():
            at = cases[moved], self._z, climb.at[moved]
            _, gradients[moved], hessians[moved] = self.terms(*at, deleted=True, whole=True)
        return climb.at, gradients, hessians, curvature, ~going

    def _first_steps(self, members: Ints) -> None:
        """Settle each level at ẑ, and take one Newton step in z."""
        terms, cases, whitener = self.terms, self.cases[members], self._whitener
        level, moving = terms.level[cases], terms.moving[cases]
        own, gradients, hessians, last, arrived = self._climb(cases)

        def profile(some: Ints, gradients: Floats, hessians: Floats) -> tuple[Floats, ...]:
            pulls, _, slopes = _eliminated(gradients, hessians[:, -1], terms.moving[some])
            bends = hessians[:, :-1, :-1] - slopes[:, :, None] * hessians[:, None, -1, :-1]
            whitened = times(times(bends, whitener).mT, whitener)
            return times(pulls, whitener), whitened, slopes, -hessians[:, -1, -1]

        keys = np.where(moving & (terms.sizes[cases] > 0), level, -1 - cases)
        fresh = np.r_[True, keys[1:] != keys[:-1]]
        whole = terms(cases[fresh], self._z, terms.alpha[level[fresh]], deleted=False, whole=True)
        before = profile(cases[fresh], *whole[1:])
        pulls, bends, slopes, curvature = profile(cases, gradients, hessians)
        pulls, lost = pulls - before[0][(at := np.cumsum(fresh) - 1)], bends - before[1][at]
        moves = pulls + np.einsum("ijk,ik->ij", lost, pulls + np.einsum("ijk,ik->ij", lost, pulls))
        shifts, shares = times(moves, whitener.T), lengths_of(lost.reshape(len(cases), -1))
        self.moves[members] = moves
        self._own[members] = own - np.einsum("ij,ij->i", slopes, shifts)
        self._kept[members] -= np.einsum("ij,ij->i", before[2][at], shifts)
        moving = moving & (terms.sizes[cases] > 0)
        alone = moving & (terms.sizes[cases] == 1) & (curvature == 0)
        faded = moving & ~alone & (curvature < 1e-6 * self.arrow.diagonal[level])
        gone = faded & arrived & (curvature > 0) & (np.abs(curvature - last) > last / 10)
        doubtful = alone | faded | ~arrived | ~np.isfinite(lengths_of(moves))
        self._shares[members] = np.where(doubtful, np.inf, shares)
        names = self.solution.layout.names[self.arrow.levels.block]
        for j in np.flatnonzero(alone | gone).tolist():
            verdict = undetermined if alone[j] else runaway
            self.failures[int(members[j])] = verdict((names[level[j]],), self.solution.x)

    def _settle(self, members: Ints) -> None:
        terms, last = self.terms, lengths_of(self.moves[members])
        bounds = self.solution.bounds.subset(self.arrow.levels.border)
        for _ in range(_STEPS):
            cases, moves = self.cases[members], self.moves[members]
            zs, moving = self.borders(moves), terms.moving[cases] & (terms.sizes[cases] > 0)
            kept = _eliminated(*terms(cases, zs, self._kept[members], False)[1:], moving)
            _, gradients, bends = terms(cases, zs, self._own[members], True)
            rest = _eliminated(gradients, bends, moving)
            steps = self.surrogate.slope(moves) + times(rest[0] - kept[0], self._whitener)
            shifts = times(steps, self._whitener.T)
            self.moves[members] = moves = moves + steps
            self._own[members] += rest[1] - np.einsum("ij,ij->i", rest[2], shifts)
            self._kept[members] += kept[1] - np.einsum("ij,ij->i", kept[2], shifts)
            lengths = lengths_of(steps)
            rate = np.fmin(1.0, 2 * self._shares[members] + 4 * lengths / last)
            # Newton's step in α leaves its square, on the scale of a standard error or of α itself.
            scale = np.sqrt(np.abs(bends[:, -1]))
            left = (np.abs(rest[1]) + np.abs(kept[1])) * np.maximum(scale, 1.0)
            done = lengths * rate + 10 * left**2 <= self.solution.tolerance
            sound = (self.surrogate.reach(moves) <= 1) & ~(moving & ~(bends[:, -1] < 0))
            sound &= bounds.contain(self.borders(moves)) & np.isfinite(left)
            self.settled[members[done & sound]] = True
            members, last = members[sound & ~done], lengths[sound & ~done]
            if not len(members):
                break

    def near(self, member: int) -> Floats:
        """A member's x. Unless its refit was kept, the other levels are right to first order."""
        if member in self.refits:
            return self.refits[member]
        z, case = self.searched.get(member, self.borders(self.moves[member])), self.cases[member]
        alphas = self.terms.alpha - self.arrow.slopes @ (z - self._z)
        if self.terms.moving[case]:
            alphas[self.terms.level[case]] = self._own[member]
        return self.arrow.levels.join(alphas, z)

    def _refit(self, member: int) -> Floats | Failure:
        """Newton's method on the true profile, or failing that the full search."""
        solution, arrow = self.solution, self.arrow
        weights = zeroed(solution.likelihood.store.columns[WEIGHT], self.cases[[member]])
        likelihood, levels = solution.likelihood.replace({WEIGHT: weights}), arrow.levels
        z, unguarded = (x := self.near(member))[levels.border], copy.copy(likelihood)
        unguarded.terms = solution.likelihood.terms  # near the fit, the deleted row is finite
        profiled = Profiled(unguarded, levels, x, arrow.diagonal > 0, arrow.slopes)
        bounds = solution.bounds.subset(levels.border)
        for _ in range(_NEWTON_STEPS if np.isfinite(self._shares[member]) else 0):
            section = profiled.section(z, arrow.border.whitener) if bounds.contain(z) else None
            if section is None:
                break
            information = -self._whitener.T @ section.product[:, self._free]
            if np.min(np.linalg.eigvalsh(information), initial=1.0) < _WEAKEST:
                break
            step = np.linalg.solve(information, section.gradient @ self._whitener)
            z = z + (shift := self._whitener @ step)
            if 10 * norm(step) ** 2 <= solution.tolerance and bounds.contain(z):
                return section.x + levels.join(-section.slopes @ shift, shift)
        if isinstance(refit := refit_at(solution, likelihood), Failure):
            return refit
        self.searched[member] = refit.x[levels.border]
        return refit.x

    def _whitened(self, x: Floats) -> Floats:
        return self.arrow.border.measure(x[self.arrow.levels.border] - self._z)[self._free]

    def _passes_checks(self) -> bool:
        """Whether real refits agree, for the case furthest out and the one of most leverage."""
        settled = np.flatnonzero(self.settled)
        scores = (self.surrogate.reach(self.moves[settled]), self._shares[settled])
        for member in {int(settled[np.argmax(score)]) for score in scores if len(settled)}:
            if isinstance(x := self._refit(member), Failure):
                return False
            gaps = self.arrow.measure(x - self.near(member))
            own = gaps[self.arrow.levels.start + self.terms.level[self.cases[member]]]
            gap = (
                norm(gaps[self.arrow.levels.border])
                + abs(own) * self.terms.moving[self.cases[member]]
            )
            if not gap <= 10 * self.solution.tolerance:
                return False
        return True

    def _refit_the_rest(self, afford: Callable[[int], None]) -> None:
        left = np.setdiff1d(np.flatnonzero(~self.settled), list(self.failures))
        afford(len(left))
        with progress(len(left), "Deleting") as advance:
            for member in left.tolist():
                if isinstance(x := self._refit(member), Failure):
                    self.failures[member] = x
                else:
                    self.moves[member] = self._whitened(x)
                    if self._keeps_levels:
                        self.refits[member] = x
                advance(1)
        self.moves[list(self.failures)] = np.nan
        self.failures = dict(sorted(self.failures.items()))
        self.zs = self.borders(self.moves)
        self.zs[list(self.failures)] = np.nan
        for member, z in self.searched.items():
            self.zs[member] = z

    def _level_values(self, members: Ints, alphas: Floats) -> Floats:
        values = np.full(len(self.cases), np.nan)
        for some in self._chunks(members):
            zs = self.borders(self.moves[some])
            values[some] = self.terms(
                self.cases[some], zs, alphas[some], deleted=False, valued=True
            )[0]
        return values[members]

    def falls(self) -> Floats:
        """L(x̂) less L at each settled refit."""
        members = np.flatnonzero(self.settled)
        kept = self._level_values(members, self._kept)
        own = self._level_values(members, self._own)
        return self.surrogate.fall(self.moves[members]) + kept - own

    def distances(self) -> Floats:
        """(x − x̂)ᵀA(x − x̂) for each settled refit."""
        members, arrow = np.flatnonzero(self.settled), self.arrow
        moves, level = self.moves[members], self.terms.level[self.cases[members]]
        line = self.terms.alpha[level] - np.sum(arrow.slopes[level] * (moves @ self._whitener.T), 1)
        own, kept = ((alphas[members] - line) ** 2 for alphas in (self._own, self._kept))
        weight = arrow.diagonal[level] * self.terms.moving[self.cases[members]]
        total = lengths_of(moves) ** 2 + weight * (own - kept)
        gram = self.surrogate.level_terms @ self.surrogate.level_terms.T
        for rows, monomials in self.surrogate.monomials(moves):
            total[rows] += np.einsum("ij,ij->j", gram @ monomials, monomials)
        return total

    def points(self) -> Floats:
        """Every refit's x, NaN where it failed."""
        levels, members = self.arrow.levels, np.flatnonzero(self.settled)
        xs, spread = np.full((len(self.cases), levels.size), np.nan), self.arrow.diagonal**0.5
        for rows, monomials in self.surrogate.monomials(self.moves[members]):
            some = members[rows]
            zs, cases = self.borders(self.moves[some]), self.cases[some]
            alphas = monomials.T @ (self.surrogate.level_terms * reciprocal(spread))
            alphas += self.terms.alpha - (zs - self._z) @ self.arrow.slopes.T
            own = np.flatnonzero(self.terms.moving[cases] & (self.terms.sizes[cases] > 0))
            alphas[own, self.terms.level[cases[own]]] = self._own[some[own]]
            xs[some] = levels.join(alphas.T, zs.T).T
        for member, x in self.refits.items():
            xs[member] = x
        return xs

    def profiled(self, kept: Bools) -> tuple[Floats, Floats]:
        """For these free entries of the user's border: each refit's displacement, NaN where the
        surrogate does not reach, and its quadratic approximation."""
        rows = self.arrow.levels.in_users(self._whitener)[kept]
        basis = np.linalg.qr((rows / np.abs(rows).max(axis=1, keepdims=True)).T)[0]
        moves, others = times(self.moves, basis @ basis.T), np.eye(len(basis)) - basis @ basis.T
        quadratic, drops = lengths_of(moves) ** 2, np.full(len(moves), np.nan)
        members = np.flatnonzero(self.surrogate.reach(moves) <= 1.5)
        for _ in range(_STEPS):
            steps = times(self.surrogate.slope(moves[members]), others)
            moves[members] += steps
            # The value is second order in the distance that is left.
            done = lengths_of(steps) ** 2 <= 1e-10 * quadratic[members]
            drops[members[done]] = 2 * self.surrogate.fall(moves[members[done]])
            if not len(members := members[~done]):
                break
        return drops, quadratic
