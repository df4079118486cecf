"""The first tier: refits with the Taylor polynomial in place of a pass over the data.

A deletion moves the estimate so little that the whole likelihood is nearly its polynomial. Only the
deleted share is evaluated exactly. Where the bound on the remainder passes the tolerance, the
polynomial gains a degree if that pays, and otherwise true gradients correct it for that deletion.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxinfluence.engine.arrays import EPS, Bools, Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import Pool
from jaxinfluence.engine.refitting.batch import clear_of_bounds
from jaxinfluence.engine.refitting.polynomial import Polynomial
from jaxinfluence.engine.refitting.remainder import Shell, corners, lengths_of, slope_errors
from jaxinfluence.engine.refitting.taylor import (
    HELD_ELEMENTS,
    Taylor,
    is_exact,
    passes_for_term,
    true_gradients,
)
from jaxinfluence.engine.tolerances import RATE_SAFETY

WORTH_COMPILING = 2**21  # deletions × cases; each further exact degree needs 16 times as many
_LOOK_AHEAD = 4  # degrees
_SHELLS = 8  # each has at most half the radius of the last
_CHECKED = 8  # moves that get a true gradient of their own, which costs less than a shell
_CORRECTIONS = 12
_USUAL_RATE = 0.9  # the quantile of the members' rates that stands for any one member's


@dataclass(frozen=True)
class Moves:
    """The maxima of the polynomial less each deleted share.

    Attributes:
        zs: NaN where none was found.
        values: L − L(x̂) there.
        removed: The deleted share of L there.
        corrections: By member, what true gradients added to the profiled coordinates of x(z).
    """

    zs: Floats
    values: Floats
    removed: Floats
    corrections: dict[int, Floats] = field(default_factory=dict)

    def put(self, members: Ints, other: "Moves") -> None:
        self.zs[members], self.values[members] = other.zs, other.values
        self.removed[members] = other.removed


Solver = Callable[[Polynomial, Ints, tuple[Floats, Floats] | None], Moves]
"""Gives the numbered members' moves. The last argument, if any, holds their last moves, and an
offset to add to each one's slope."""


def _worth_compiling(solution: Solution, degree: int, count: int) -> bool:
    return count * solution.likelihood.cases >= WORTH_COMPILING * 16 ** (degree - 2)


class Expansion:
    """The polynomial with its bounds. Every process must make the same calls, except of `many`."""

    def __init__(self, taylor: Taylor) -> None:
        self.taylor, self.solution = taylor, taylor.solution
        self.tolerance = self.solution.tolerance
        self.shells: list[Shell] = []
        self._may_raise = True

    @classmethod
    def if_it_pays(cls, solution: Solution, count: int, most_passes: float) -> "Expansion | None":
        """In all the free parameters, if it would spare `count` deletions their passes.

        None also if L has no third derivative, or is at a corner that only the full search can
        judge.
        """
        axes = np.flatnonzero(solution.free)
        passes = passes_for_term(solution, len(axes), 2, count)
        pays = len(axes) and _worth_compiling(solution, 2, count) and count > passes
        if not pays or passes > most_passes or solution.region.is_corner(solution.x):
            return None
        with np.errstate(all="ignore"):
            taylor = Taylor.quadratic(solution, axes)
            # Differences need the moves' length, but an exact term can spare the first solution.
            raised = taylor.raised(np.nan) if is_exact(solution, len(axes)) else taylor
        return None if raised is None else cls(raised)

    def _pool(self, count: int) -> Pool:
        return Pool(self.solution.likelihood.store.placement, count)

    def _count(self, chosen: Bools) -> int:
        return self._pool(int(np.count_nonzero(chosen))).count

    def _errors(self, zs: Floats) -> Floats:
        """The least bound that any shell gives for each move. At the estimate there is no error."""
        errors = np.where(lengths_of(zs) == 0, 0.0, np.inf)
        for shell in self.shells:
            errors = np.fmin(errors, np.add(*shell.parts(zs, np.arange(len(zs)))))
        return errors

    def _radius(self, lengths: Floats) -> float:
        """One that leaves out the few longest moves, for which a pass each is as cheap."""
        few = min(_CHECKED, len(lengths))
        longest = np.partition(lengths, -few)[len(lengths) - few :] if few else lengths
        return float(np.sort(self._pool(few).gather(longest))[-_CHECKED:][0])

    def _bound(self, zs: Floats) -> tuple[Floats, Floats]:
        """Each move's error, from ever smaller shells while they help; and its leading part."""
        lengths, errors, leading = lengths_of(zs), self._errors(zs), np.full(len(zs), np.inf)
        hopeful = np.flatnonzero((errors > self.tolerance) & np.isfinite(lengths))
        for _ in range(_SHELLS):
            if self._pool(len(hopeful)).count <= 2 * len(corners(self.taylor.size)):
                break
            radius = self._radius(lengths[hopeful])
            if shell := Shell.probe(self.taylor, radius):
                self.shells.append(shell)
                first, second = shell.parts(zs, hopeful)
                errors[hopeful] = np.fmin(errors[hopeful], first + second)
                # If two shells agree within a factor of 2 on a leading part, a third would too.
                firm = (first > self.tolerance) & (np.abs(np.log2(first / leading[hopeful])) < 1)
                leading[hopeful] = first
                if self._is_provisional(zs[hopeful], first):
                    break
                hopeful = hopeful[~firm & (errors[hopeful] > self.tolerance)]
            hopeful = hopeful[lengths[hopeful] <= radius / 2]
        if not self._holds(zs, errors):
            self.shells, errors[:] = [], np.inf
        return errors, leading

    def _holds(self, zs: Floats, errors: Floats) -> bool:
        """Whether true gradients bear out the bounds, at the accepted moves that have the worst."""
        scores = np.where(errors <= self.tolerance, errors, -1.0)
        few = min(_CHECKED, int(np.sum(scores >= 0)))
        worst = zs[np.argpartition(-scores, few - 1)[:few]] if few else zs[:0]
        if not (pool := self._pool(len(worst))).count:
            return True
        slopes = self.taylor.residuals(self.taylor.points(pool.gather(worst)))[1]
        own, profiled = slope_errors(self.taylor, slopes)
        return bool(np.all(np.maximum(lengths_of(own), profiled) <= self.tolerance))

    def _raising_pays(self, zs: Floats, leading: Floats) -> bool:
        """Whether some higher degree would settle more of these moves than it costs in passes.

        The series is taken to be geometric: if degree d leaves the error e of a move z, each
        further degree multiplies that by (e/|z|)^(1/d).
        """
        solution, size, degree = self.solution, self.taylor.size, self.taylor.polynomial.degree
        ratios, passes = (leading / lengths_of(zs)) ** (1 / degree), 0.0
        for target in range(degree + 1, degree + 1 + _LOOK_AHEAD):
            count = self._count(leading * ratios ** (target - degree) <= self.tolerance)
            passes += passes_for_term(solution, size, target, count)
            compiles = is_exact(solution, size)
            if count > passes and (not compiles or _worth_compiling(solution, target, count)):
                return True
        return False

    def _is_provisional(self, zs: Floats, leading: Floats) -> bool:
        """Whether a differenced polynomial will be raised anyway, so that more shells would be
        wasted. An exact one needs them, to spare the moves that they settle a second solution."""
        if is_exact(self.solution, self.taylor.size) or not self._may_raise:
            return False
        missed = leading > self.tolerance
        return self._raising_pays(zs[missed], leading[missed])

    def _improve(self, zs: Floats) -> Ints:
        """Bound these moves' errors, and add degrees while that pays.

        It returns the moves that the polynomial, as it was at first, did not settle.
        """
        errors, leading = self._bound(zs)
        missed = members = np.flatnonzero((errors > self.tolerance) & np.isfinite(zs).all(axis=1))
        leading = leading[members]
        while self._may_raise and self._raising_pays(zs[members], leading):
            if (raised := self.taylor.raised(self._radius(lengths_of(zs[members])))) is None:
                self._may_raise = False
                break
            self.taylor, self.shells, before = raised, [], leading
            errors, leading = self._bound(zs[members])
            # If most errors did not even halve, L has kinks, or its higher derivatives are wrong.
            self._may_raise = 2 * self._count(errors < before / 2) > self._pool(len(members)).count
            members, leading = members[errors > self.tolerance], leading[errors > self.tolerance]
        return missed

    def _correct(self, solve: Solver, moves: Moves, members: Ints) -> None:
        """Defect correction: add the residual of a true gradient to the polynomial's slope, and
        solve again, until the move stops changing. Profiled coordinates take a chord step each
        time."""
        taylor, top = self.taylor, abs(self.solution.maximum.value)
        last = lengths_of(moves.zs[members])
        shifts = np.zeros((len(members), len(taylor.basis)))
        for _ in range(_CORRECTIONS):
            if not (pool := self._pool(len(members))).count:
                return
            zs = moves.zs[members]
            both = taylor.residuals(pool.gather(taylor.points(zs) + shifts))
            gaps, slopes = (part[pool.own] for part in both)
            offsets, profiled = slope_errors(taylor, slopes)
            # The value's residual is the slope's, integrated along z. Where the difference of two
            # large values agrees with that to its own rounding, the integral has more digits.
            smooth = np.sum(offsets * zs, axis=1) / (taylor.polynomial.degree + 2)
            gaps = np.where(np.abs(gaps - smooth) <= 8 * EPS * top, smooth, gaps)
            found = solve(taylor.polynomial, members, (zs, offsets))
            found.values[:] += gaps + np.sum(offsets * (found.zs - zs), axis=1)
            moves.put(members, found)
            if taylor.path:
                shifts += taylor.profiled_step(slopes)
                moves.corrections.update(zip(members.tolist(), shifts, strict=True))
            lengths = np.maximum(lengths_of(found.zs - zs), profiled)
            rates = np.nan_to_num(lengths / last)
            # A kink only just crossed shows little of its rate, but the other members show it.
            usual = np.quantile(rates, _USUAL_RATE) if len(rates) else 0.0
            going = lengths * np.fmin(1.0, RATE_SAFETY * np.fmax(rates, usual)) > self.tolerance
            members, last, shifts = members[going], lengths[going], shifts[going]
        moves.zs[members] = np.nan

    def moves(
        self,
        solve: Solver,
        count: int,
        require_affordable: Callable[[int], None],
        rough: Floats | None = None,
    ) -> Moves:
        """The maxima of so many members, wherever they are sure to the tolerance.

        `rough` holds good guesses at them, if there are any, from which the degree is chosen.
        `require_affordable` is told how many need passes over the data of their own.
        """
        if rough is not None:
            self._improve(rough)
        moves = solve((first := self.taylor).polynomial, np.arange(count), None)
        members = self._improve(moves.zs) if rough is None else np.arange(count)
        if self.taylor is not first:
            moves.put(members, solve(self.taylor.polynomial, members, None))
        zs = moves.zs[members]
        members = members[(self._errors(zs) > self.tolerance) & np.isfinite(zs).all(axis=1)]
        require_affordable(self._pool(len(members)).count + self._count(np.isnan(moves.values)))
        # Only a fit with profiled coordinates has so many, and it is never spread over processes.
        pieces = len(members) * len(self.taylor.basis) // HELD_ELEMENTS if self.taylor.path else 0
        for some in np.array_split(members, 1 + pieces):
            self._correct(solve, moves, some)
        return moves

    def admits(self, xs: Floats, removed: Callable[[Bools, Floats], Floats] | None = None) -> Bools:
        """Which points are clear of the bounds, and keep the fit's active set.

        That is the KKT sign condition at each active bound. The whole likelihood's gradient there
        is bounded by its value at x̂, and twice its largest change to a corner around the moves.
        `removed` gives the gradients of some members' deleted shares.
        """
        solution, taylor = self.solution, self.taylor
        admitted = clear_of_bounds(solution).contain(xs)
        if (inwards := solution.inwards) is None or not self._count(admitted):
            return admitted
        lengths = lengths_of(taylor.moves_to(xs))
        radius = self._radius(lengths[admitted])
        probes = np.concatenate([np.zeros((1, taylor.size)), radius * corners(taylor.size)])
        rises = true_gradients(solution, taylor.points(probes) + inwards)[1] * inwards
        most = rises[0] + 2 * np.max(np.abs(rises - rises[0]), axis=0)
        admitted &= lengths <= radius
        if removed is not None and admitted.any():
            most = most - removed(admitted, xs + inwards) * inwards
        admitted[admitted] = np.all(most <= 0, axis=-1)
        return admitted

    def at(self, zs: Floats) -> tuple[Floats, Floats]:
        """L − L(x̂) and its slope at each row of `zs`, with NaN for a value that is not sure."""
        values, slopes = self.taylor.polynomial.at(zs)
        return np.where(self._errors(zs) <= self.tolerance, values, np.nan), slopes

    def many(self, xs: Floats) -> tuple[Floats, Floats]:
        """The same in x. The gradient leaves out the held parameters, which must be the fit's."""
        solution, whitened = self.solution, np.zeros(xs.shape)
        values, whitened[:, self.taylor.axes] = self.at(self.taylor.moves_to(xs))
        same = np.all((xs == solution.x)[:, solution.region.pinned(solution.x)], axis=1)
        return np.where(same, values, np.nan), solution.metric.unwhiten(whitened.T).T
