"""The rows of each level of a large factor, as a function of the border z and that level's α.

The parameters are one effect α for each level and k others, the border. If each row depends on at
most one α, a level's terms have only k + 1 arguments, however many levels there are.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs, Ints, generic_direction, pad_rows
from jaxinfluence.engine.devices import put
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import (
    WEIGHT,
    Block,
    Likelihood,
    Store,
    Terms,
    block_elements,
    in_batches,
    power_of_two_within,
)
from jaxinfluence.engine.optimise import Arrow, Local, reciprocal
from jaxinfluence.engine.refitting.batch import clear_of_bounds
from jaxinfluence.engine.refitting.one_step import Steps, newton_steps
from jaxinfluence.engine.refitting.outcomes import Sets
from jaxinfluence.engine.refitting.taylor import HELD_ELEMENTS
from jaxinfluence.engine.tolerances import ONE_LEVEL_MISMATCH
from jaxinfluence.engine.tracing import kernel, narrowed, narrowed_footprint


@kernel
def _row_slopes(terms: Terms, inputs: Inputs, x: jax.Array, directions: jax.Array) -> Any:
    """The derivative of each row's term along each direction, (directions, rows)."""
    return jax.vmap(lambda move: jax.jvp(lambda x: terms.cases(x, inputs), (x,), (move,))[1])(
        directions
    )


def _levels_of_rows(solution: Solution, arrow: Arrow) -> Ints | None:
    """The level that each row reads, or −1 if it reads none; None if some row reads two.

    This is our own test, by three directional derivatives. If a row reads only αⱼ, with slope s,
    its slopes along the moves (1, 1, …), (0, 1, 2, …) and a generic w are s, j·s and wⱼ·s. The
    first two give j, and the third checks it. They are taken a little away from the estimate, where
    a row that is fitted exactly would have s = 0.
    """
    levels, likelihood = arrow.levels, solution.likelihood
    store, alpha, z = likelihood.store, solution.x[levels.block], solution.x[levels.border]
    weights = generic_direction(levels.count) * levels.count**0.5
    directions = np.zeros((3, levels.size))
    directions[:, levels.block] = np.ones(levels.count), np.arange(levels.count), weights
    step = np.sqrt(reciprocal(arrow.diagonal)) * weights / 10

    def slopes_at(x: Floats) -> Floats:
        def work(block: Block) -> Floats:
            slopes = _row_slopes(likelihood.terms, block.inputs, x, directions)
            return slopes[:, : block.stop - block.start]

        slopes = np.concatenate(store.map(work), axis=1)
        return np.where(np.isfinite(slopes).all(axis=0), slopes, 0.0)

    slopes, distance = slopes_at(levels.join(alpha + step, z)), 2 * np.ptp(alpha)
    for side in (-distance, distance):  # a row may only be flat near the estimate
        if len(flat := np.flatnonzero(slopes[0] == 0)):
            slopes[:, flat] = slopes_at(levels.join(alpha + step + side, z))[:, flat]
    reads = slopes[0] != 0
    own = np.rint(slopes[1] / np.where(reads, slopes[0], 1.0)).clip(0, levels.count - 1).astype(int)
    mismatch = np.abs(slopes[2] - slopes[0] * weights[own])
    explained = mismatch <= ONE_LEVEL_MISMATCH * np.abs(slopes[0])
    return np.where(reads, own, -1) if explained[store.columns[WEIGHT] > 0].all() else None


@kernel
def _sums(
    terms: Terms,
    prior: Terms | None,
    columns: Inputs,
    marks: jax.Array,
    alpha: jax.Array,
    points: jax.Array,
    spans: jax.Array,
    *,
    block: tuple[int, int],
    whole: bool,
    valued: bool,
) -> Any:
    """Value, gradient, and the whole Hessian or its row for α, of m runs of consecutive rows.

    Each of `points` (m, k + 1) is (z, α). Each of `spans` (m, 4) holds the run's first row, its
    length, the mark of the rows to skip or −1, and its level. The prior is added with the other
    levels at `alpha`. `block` is the range of the levels in x. Unless `valued`, the values are 0.
    """
    first, size, skipped, level = spans.T

    def derivatives(function: Any, point: jax.Array) -> Any:
        def gradient(point: jax.Array) -> Any:
            pair = jax.value_and_grad(function)(point)
            return pair[1], pair

        if whole:
            second, pair = jax.jacfwd(gradient, has_aux=True)(point)
        else:
            _, second, pair = jax.jvp(gradient, (point,), (np.eye(len(point))[-1],), has_aux=True)
        return pair[0] if valued else 0.0, pair[1], second

    def of_row(point: jax.Array, at: jax.Array, counts: jax.Array) -> Any:
        row = {name: column.at[at].get(mode="clip") for name, column in columns.items()}
        parts = derivatives(lambda v: row[WEIGHT] * narrowed(terms.program, block, v, row), point)
        return jax.tree.map(lambda part: jnp.where(counts, part, 0.0), parts)

    def add(j: jax.Array, total: Any) -> Any:
        kept = marks.at[first + j].get(mode="clip") != skipped
        parts = jax.vmap(of_row)(points, first + j, (j < size) & kept)
        return jax.tree.map(jnp.add, total, parts)

    def of_prior(point: jax.Array, own: jax.Array) -> Any:
        def value(v: jax.Array) -> Any:
            assert prior is not None
            levels = jnp.where(jnp.arange(len(alpha)) == own, v[-1], alpha)
            return prior(jnp.concatenate([v[: block[0]], levels, v[block[0] : -1]]), {})

        return derivatives(value, point)

    square = (*points.shape, points.shape[1]) if whole else points.shape
    total = jnp.zeros(len(points)), jnp.zeros(points.shape), jnp.zeros(square)
    total = total if prior is None else jax.vmap(of_prior)(points, level)
    return jax.lax.fori_loop(0, jnp.max(size), add, total)


@dataclass(frozen=True)
class Parts:
    """Some sets of cases, each cut into one part for every level that it touches.

    Attributes:
        cases: One case of each part, which tells its level. A set's parts are consecutive.
        starts: The number of each set's first part, and last the count of all.
        removed: How many rows of positive weight each part has.
        marks: On the device, a number for each stored row.
        own_marks: The number that each part's rows have there, and no other row of its level has.
    """

    cases: Ints
    starts: Ints
    removed: Ints
    marks: Any
    own_marks: Ints

    def of(self, members: Ints) -> tuple[Ints, Ints]:
        """These sets' parts, and the position in `members` of each part's set."""
        counts = self.starts[members + 1] - self.starts[members]
        owners = np.repeat(np.arange(len(members)), counts)
        offsets = self.starts[members] - (np.cumsum(counts) - counts)
        return np.arange(len(owners)) + offsets[owners], owners


class LevelTerms:
    """Sums over each case's companions, which are the rows of its level, itself included.

    The rows are stored sorted by level, so that the companions are consecutive. A case with no
    free level is its own only companion.

    Attributes:
        level: Each case's, or 0 where it reads none.
        moving: Whether that level is free to move.
        sizes: The number of its companions, itself included; 0 if it has no weight.
        width: Elements that one row's evaluation keeps.
    """

    def __init__(self, solution: Solution, arrow: Arrow, level: Ints) -> None:
        self.solution, self.arrow, likelihood = solution, arrow, solution.likelihood
        levels, present = arrow.levels, np.flatnonzero(likelihood.store.columns[WEIGHT])
        self.level, self.alpha = np.maximum(level, 0), solution.x[levels.block]
        self.moving = (level >= 0) & (arrow.diagonal[self.level] > 0)
        groups = np.where(self.moving, level, levels.count + np.arange(len(level)))
        order = present[np.argsort(groups[present], kind="stable")]
        counts = np.bincount(groups[present], minlength=levels.count + len(level))
        self._first, self._place = (np.cumsum(counts) - counts)[groups], np.full(len(level), -1)
        self._place[order] = np.arange(len(order))
        self.sizes = np.where(self._place < 0, 0, counts[groups])
        self._columns = put(likelihood.store.take(pad_rows(order, len(level))))
        self._places = put(np.arange(len(level)))
        self._block, self._prior = (levels.start, levels.stop), likelihood.prior
        if self._prior is not None:
            # A prior that does not depend on the levels is left out.
            moved = solution.x + arrow.move(generic_direction(levels.size))
            slopes = Likelihood(self._prior, Store({}), levels.size).gradient(moved)[1][
                levels.block
            ]
            self._prior = self._prior if slopes.any() else None
        self.width = narrowed_footprint(likelihood.terms.program.code, self._block)
        self.width = max(self.width, levels.size if self._prior else 0)

    def parts(self, sets: Sets) -> Parts | None:
        """For single cases, as a column, or for disjoint sets. None if any sets overlap."""
        if isinstance(sets, np.ndarray) and sets.shape[1] == 1:
            place, starts = self._place[sets[:, 0]], np.arange(len(sets) + 1)
            return Parts(sets[:, 0], starts, 1 * (place >= 0), self._places, place)
        cases, count = np.concatenate(list(sets)), len(self.level)
        if np.bincount(cases).max() > 1:
            return None
        owners, place = np.repeat(np.arange(len(sets)), list(map(len, sets))), self._place[cases]
        marks = np.full(count, len(sets))
        marks[place[place >= 0]] = owners[place >= 0]
        keys = owners * (count + 1) + np.where(place < 0, count, self._first[cases])
        _, firsts, part_of = np.unique(keys, return_index=True, return_inverse=True)
        starts = np.searchsorted(owners[firsts], np.arange(len(sets) + 1))
        removed = np.bincount(part_of[place >= 0], minlength=len(firsts))
        return Parts(cases[firsts], starts, removed, put(marks), owners[firsts])

    def _evaluate(
        self,
        points: Floats,
        spans: Ints,
        prior: Terms | None,
        whole: bool,
        valued: bool = False,
        marks: Any = None,
    ) -> Any:
        """`_sums` in batches of one size, so that it compiles once."""
        tangents = points.shape[1] if whole else 1
        most = min(block_elements() // (8 * self.width * tangents), 4096, 2 * len(self.level))
        size, terms = power_of_two_within(most), self.solution.likelihood.terms

        def work(rows: slice) -> Any:
            batch = pad_rows(points[rows], size), pad_rows(spans[rows], size)
            return _sums(
                terms,
                prior,
                self._columns,
                self._places if marks is None else marks,
                self.alpha,
                *batch,
                block=self._block,
                whole=whole,
                valued=valued,
            )

        return in_batches(work, len(points), size)

    def __call__(
        self,
        parts: Parts,
        some: Ints,
        zs: Floats,
        alphas: Floats,
        deleted: bool,
        whole: bool = False,
        valued: bool = False,
    ) -> tuple[Floats, Floats, Floats]:
        """For some parts, their companions' value if asked for, gradient in (z, α), and Hessian or
        its row for α. With `deleted`, the part's own rows are left out."""
        cases = parts.cases[some]
        skipped = parts.own_marks[some] if deleted else np.full(len(cases), -1)
        spans = np.column_stack([self._first[cases], self.sizes[cases], skipped, self.level[cases]])
        points = np.column_stack([np.broadcast_to(zs, (len(cases), zs.shape[-1])), alphas])
        return self._evaluate(points, spans, self._prior, whole, valued, parts.marks)

    def first_alphas(self, cases: Ints, z: Floats) -> Floats:
        """Starting values: each case's α after a Newton step without the case, at the border z.

        The step is −gᵢ/(D + hᵢ), for the level's information D and the case's derivatives gᵢ and hᵢ
        in α. It is not taken if under a tenth of D is left, since it could then overshoot far.
        """
        level, place = self.level[cases], self._place[cases]
        points = np.column_stack([np.broadcast_to(z, (len(cases), len(z))), self.alpha[level]])
        spans = np.column_stack([place, place >= 0, 0 * place - 1, level])
        _, gradients, hessians = self._evaluate(points, spans, None, False)
        left = (diagonal := self.arrow.diagonal[level]) + hessians[:, -1]
        steps = gradients[:, -1] / left
        return self.alpha[level] - np.where(self.moving[cases] & (left > diagonal / 10), steps, 0.0)

    def _slots(self, sets: Ints) -> tuple[Ints, Ints]:
        """Each case's place among its set's distinct levels, and those levels, padded with 0."""
        levels, rows = (
            self.level[np.where(sets < 0, sets[:, :1], sets)],
            np.arange(len(sets))[:, None],
        )
        order = np.argsort(levels, axis=1)
        slots = np.empty(sets.shape, int)
        ranked = levels[rows, order]
        slots[rows, order] = np.cumsum(np.diff(ranked, axis=1, prepend=ranked[:, :1]) > 0, axis=1)
        distinct = np.zeros((len(sets), slots.max() + 1), int)
        distinct[rows, slots] = levels
        return slots, distinct

    def _whitened(self, sets: Ints) -> tuple[Floats, Floats, Floats, Ints]:
        """The value, gradient and Hessian of each set's rows, in the fit's whitened coordinates.

        A set, padded with −1, involves only k + w coordinates: the border, and one for each of the
        at most w levels of any set. The last result gives the position in x of each, (sets, k + w).
        """
        arrow, (count, width) = self.arrow, sets.shape
        cases, z = sets.ravel(), self.solution.x[arrow.levels.border]
        level, place, k = self.level[cases], self._place[cases], len(z)
        points = np.column_stack([np.broadcast_to(z, (len(cases), k)), self.alpha[level]])
        spans = np.column_stack([place, (place >= 0) & (cases >= 0), 0 * place - 1, level])
        values, gradients, hessians = self._evaluate(points, spans, None, True, valued=True)
        slots, by_set = self._slots(sets)
        spanned = k + by_set.shape[1]
        basis = np.zeros((len(cases), k + 1, spanned))
        basis[:, :k, :k] = arrow.border.whitener
        basis[:, k, :k] = -arrow.slopes[level] @ arrow.border.whitener
        basis[np.arange(len(cases)), k, k + slots.ravel()] = np.sqrt(reciprocal(arrow.diagonal))[
            level
        ]
        slopes = (gradients[:, None] @ basis).reshape(count, width, -1).sum(axis=1)
        hessians = (basis.mT @ hessians @ basis).reshape(count, width, spanned, -1).sum(axis=1)
        border = np.broadcast_to(arrow.levels.border, (count, k))
        positions = np.hstack([border, arrow.levels.start + by_set])
        return values.reshape(sets.shape).sum(axis=1), slopes, hessians, positions

    def steps(self, sets: Ints) -> Steps:
        """One Newton step from the fit without each set of cases, as `one_step` gives.

        Outside a set's own levels and the border the whitened information stays the identity, so
        each step solves a system of that size alone.
        """
        x, clear, parts = self.solution.x, clear_of_bounds(self.solution), []
        spanned = len(self.arrow.levels.border) + self._slots(sets)[1].shape[1]
        elements = sets.shape[1] * spanned**2 + len(x)
        for chunk in np.array_split(
            sets, min(len(sets), 1 + len(sets) * elements // HELD_ELEMENTS)
        ):
            values, slopes, hessians, positions = self._whitened(chunk)
            local = Local(-values, -slopes, np.eye(slopes.shape[1]) + hessians)
            zs, gains, leverages = newton_steps(local)
            steps = np.zeros((len(x), len(chunk)))
            np.add.at(steps, (positions, np.arange(len(chunk))[:, None]), zs)
            xs = x + self.arrow.move(steps).T
            parts.append((xs, gains - values, leverages, local.usable() & clear.contain(xs)))
        return Steps(*map(np.concatenate, zip(*parts, strict=True)))


def level_terms(solution: Solution) -> LevelTerms | None:
    """None unless the fit has levels, and rows in memory that each read at most one."""
    terms, arrow = solution.likelihood.terms, solution.linearisation
    if not isinstance(arrow, Arrow) or not solution.likelihood.store.in_memory:
        return None
    if not terms.by_row or terms.program.code.reverse_only:
        return None
    with np.errstate(all="ignore"):
        level = _levels_of_rows(solution, arrow)
    return None if level is None else LevelTerms(solution, arrow, level)
