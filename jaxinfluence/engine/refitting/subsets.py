"""Rough maxima of very many subsets of the cases at once, in several data sets.

A subset may be far from the fit, separated or singular, so these are damped Newton steps with no
certificate. They rank subsets; a number that is reported comes from `refit_at`.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxinfluence.engine.arrays import EPS, Bools, Floats, Inputs, Ints, pad_rows
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import (
    FEW_ROWS,
    FEW_ROWS_BATCH,
    Terms,
    batch_size,
    in_batches,
    many_derivatives,
    padded_rows,
    weightless_padding,
)
from jaxinfluence.engine.tolerances import EXACT_FIT_ROUNDING, ROUGH_GAIN
from jaxinfluence.engine.tracing import kernel

STEPS = 40
_LEAST_CURVATURE = 1e-10
"""A floor on the eigenvalues of an information with unit diagonal, so that a singular subset has a
finite step."""


@kernel
def _terms(terms: Terms, shared: Inputs, own: Inputs, xs: jax.Array, *, column: str) -> Any:
    """Each case's unweighted term of L at each point, (points, cases).

    `own` has a leading axis over the points. Where L is not given row by row, a case's term is
    ∂L/∂ωᵢ.
    """

    def one(x: jax.Array, columns: Inputs) -> jax.Array:
        inputs = {**shared, **columns}
        if terms.by_row:
            return terms.cases(x, inputs)
        return jax.grad(lambda weights: terms(x, inputs | {column: weights}))(inputs[column])

    return (jax.vmap(one)(xs, own),)


class Rough(NamedTuple):
    """Points and their values. `regular` is false where L is unbounded, as at zero variance."""

    xs: Floats
    values: Floats
    regular: Bools


class Subsets:
    """Some cases of a fit, in data sets that differ in the columns of `draws`.

    The methods work on m subsets at once. `sets` (m,) gives each one's data set and `xs` (m, p) its
    point. `members` gives its cases, as a mask (m, n) over `cases` or as k positions (m, k) in it.

    Attributes:
        count: The number of data sets.
        basis: The r directions in which the parameters may move, (p, r).
        bounded: Which of those directions belong to a bounded parameter, (r,).
    """

    def __init__(self, solution: Solution, cases: Ints, draws: Sequence[Inputs] = ({},)) -> None:
        likelihood, self.column = solution.likelihood, solution.deleting.column
        self.solution, self.cases, self.count = solution, cases, len(draws)
        self.by_row = likelihood.terms.by_row
        self.terms = replace(likelihood.terms, guarded=self.by_row)
        self.shared = likelihood.store.take(cases) if self.by_row else likelihood.store.columns
        rows = cases if self.by_row else slice(None)
        # The real response stands where a drawn one would, so that both use the same kernels.
        columns = likelihood.store.columns
        real = {name: columns[name] for name in columns.keys() & {solution.model.response.name}}
        draws = [draw or real for draw in draws]
        self.drawn = {name: np.stack([draw[name][rows] for draw in draws]) for name in draws[0]}
        self.weights = likelihood.store.columns[self.column][cases]
        self.basis, self.bounded = _basis(solution)
        self._coordinates = np.abs(np.linalg.pinv(self.basis, rtol=0)).T
        inwards = solution.region.pinned(solution.x) * (solution.start - solution.x) / 10
        self.home = solution.x + inwards
        """The default start: the estimate, with any parameter on a bound moved a tenth of the way
        to the fit's starting value, since a subset's maximum may be interior."""

    def _run(self, work: Callable[..., Any], sets: Ints, members: Any, xs: Floats) -> Any:
        """Call `work(shared, own, points)` on batches of subsets, and join the results.

        `shared` has the columns common to a batch, and `own` those with a leading axis over it. A
        few rows given by position are gathered; otherwise the other cases get weight 0.
        """
        few = members.dtype != bool

        def batch(chosen: slice) -> Any:
            picked = pad_rows(np.arange(len(xs))[chosen], size)
            which, rows = sets[picked], members[picked]
            if few and self.by_row:
                own = {name: column[rows] for name, column in self.shared.items()}
                own |= {name: column[which[:, None], rows] for name, column in self.drawn.items()}
                return work({}, padded(own, 1), xs[picked])
            own = {name: column[which] for name, column in self.drawn.items()}
            own[self.column] = self._weighted(rows)
            return work(shared, padded(own, 1), xs[picked])

        def padded(columns: Inputs, axis: int) -> Inputs:
            return {
                name: weightless_padding(part, length, name == self.column, axis)
                if length
                else part
                for name, part in columns.items()
            }

        length = self._length(members.shape[1], few) if self.by_row else 0
        same = self.shared.keys() - self.drawn.keys() - {self.column}
        shared = {} if few and self.by_row else padded({k: self.shared[k] for k in same}, 0)
        # One shape for every job: compiling another would cost more than its padding does.
        size = batch_size(16 * self.terms.footprint_of(length), FEW_ROWS_BATCH if few else 32)
        return in_batches(batch, len(xs), size)

    def _length(self, rows: int, few: bool) -> int:
        """The padded number of rows, so that similar jobs share a compiled kernel."""
        if not few:
            return padded_rows(rows, self.terms.footprint_of(1))
        return max(rows, FEW_ROWS) if self.solution.likelihood.small else rows

    def _weighted(self, members: Any) -> Floats:
        """Each subset's column of weights, which is 0 outside the subset."""
        if members.dtype != bool:
            members = np.any(members[:, :, None] == np.arange(len(self.cases)), axis=1)
        if self.by_row:
            return members * self.weights
        weights = np.zeros((len(members), len(self.shared[self.column])))
        weights[:, self.cases] = members * self.weights
        return weights

    def terms_at(self, sets: Ints, xs: Floats) -> Floats:
        """Every case's term of L at each point; −∞ where it has none."""
        work = functools.partial(_terms, self.terms, column=self.column)
        (values,) = self._run(work, sets, np.ones((len(xs), len(self.cases)), bool), xs)
        values = self.weights * values[:, slice(len(self.cases)) if self.by_row else self.cases]
        return np.where(np.isfinite(values), values, -np.inf)

    def _evaluate(self, sets: Ints, members: Any, xs: Floats, prior: bool) -> Any:
        """Values (m,), slopes (m, r) and informations (m, r, r) along the paths of `Bounds.move`.

        A parameter at distance d from its bound moves by d·(exp(s/d) − 1) for a step s, which adds
        gradient/d to its diagonal entry of the Hessian. The value is −∞ if anything is not finite.
        """
        basis, others = self.basis, self.solution.likelihood.prior

        def work(shared: Inputs, own: Inputs, points: Floats) -> Any:
            parts = many_derivatives(self.terms, shared, own, points, basis)
            if others is None or not prior:
                return parts
            return tuple(map(np.add, parts, many_derivatives(others, {}, {}, points, basis)))

        values, gradients, products = self._run(work, sets, members, xs)
        path_curvature = np.nan_to_num(gradients / (xs - self.solution.bounds.nearest(xs)))
        informations = -basis.T @ (products + path_curvature[:, :, None] * basis)
        finite = np.isfinite(values + informations.sum(axis=(1, 2)) + gradients.sum(axis=1))
        return np.where(finite, values, -np.inf), gradients @ basis, informations

    def rejoined(self, sets: Ints, members: Bools, near: Floats, expected: Floats) -> Rough:
        """Maximise from `near`, and retry from `home` where the value is below `expected`."""
        found = self.maximise(sets, members, near)
        if len(low := np.flatnonzero(found.values < expected)):
            again = self.maximise(sets[low], members[low], np.tile(self.home, (len(low), 1)))
            better = again.values > found.values[low]
            _update(found, low[better], [part[better] for part in again])
        return found

    def maximise(
        self,
        sets: Ints,
        members: Any,
        xs: Floats,
        steps: int = STEPS,
        hold: bool = False,
        prior: bool = True,
    ) -> Rough:
        """Damped Newton ascent from each point, or from `home` if L is not finite there.

        A step that does not raise L is rejected and the next is a quarter as long. One that does
        lets the next be four times as long, up to the full Newton step.

        With `hold`, the bounded parameters stay as they are. A variance may then be far too large,
        which shrinks every gain, so the ascent stops only at `ROUGH_GAIN`⁴.
        """
        xs, bounds, moving = np.array(xs), self.solution.bounds, ~(self.bounded & hold)
        state = self._evaluate(sets, members, xs, prior)
        if len(lost := np.flatnonzero(np.isinf(state[0]))):
            xs[lost] = self.home
            _update(state, lost, self._evaluate(sets[lost], members[lost], xs[lost], prior))
        values, slopes, informations = state
        active, damping = np.flatnonzero(np.isfinite(values)), np.ones(len(xs))
        for left in range(steps, -1, -1):
            moves, gains = _newton(slopes[active], informations[active], moving)
            going = gains * damping[active] > (ROUGH_GAIN**4 if hold else ROUGH_GAIN)
            active, moves = active[going], moves[going]
            if not left or not len(active):
                break
            moves = (moves * damping[active, None]) @ self.basis.T
            trials = bounds.move(xs[active], moves, np.ones(1))
            reached = self._evaluate(sets[active], members[active], trials, prior)
            rose = reached[0] > values[active]
            xs[active[rose]] = trials[rose]
            _update(state, active[rose], [part[rose] for part in reached])
            damping[active] = np.where(
                rose, np.minimum(4 * damping[active], 1), damping[active] / 4
            )
        # ε·|x| in the subset's own standard errors, which vanish if it fits exactly. The limit is
        # relaxed where the full fit itself could be resolved only coarsely.
        sizes = np.abs(xs) @ self._coordinates
        rounding = EPS * np.max(sizes * np.sqrt(np.abs(np.diagonal(informations, 0, 1, 2))), axis=1)
        limit = max(EXACT_FIT_ROUNDING, 1e3 * self.solution.tolerance)
        regular = np.isfinite(values) & (rounding < limit)
        regular[active] = False  # these ran out of steps
        return Rough(xs, values, regular)


def _update(state: Sequence[Any], members: Ints, new: Sequence[Any]) -> None:
    for whole, part in zip(state, new, strict=True):
        whole[members] = part


def _newton(slopes: Floats, informations: Floats, moving: Bools) -> tuple[Floats, Floats]:
    """Modified Newton steps s (m, r), and their predicted gains gᵀs/2 (m,).

    The information is scaled to a unit diagonal and its eigenvalues are replaced by their absolute
    values, so every step is uphill (Nocedal and Wright 2006, section 3.4). Only the `moving`
    coordinates change. The floor on the scales and the clip guard against overflow.
    """
    scales = np.sqrt(np.abs(np.diagonal(informations, 0, 1, 2)))
    inverse = moving / np.maximum(scales, 1e-100)
    values, vectors = np.linalg.eigh(
        np.clip(informations * inverse[:, None] * inverse[..., None], -1e9, 1e9)
    )
    along = ((slopes * inverse)[:, None] @ vectors)[:, 0]
    steps = along / np.maximum(np.abs(values), _LEAST_CURVATURE)
    return (vectors @ steps[..., None])[..., 0] * inverse, np.sum(along * steps, axis=1) / 2


def _basis(solution: Solution) -> tuple[Floats, Bools]:
    """A basis (p, r) of the moves that are not fixed, and which columns are bounded parameters.

    The unbounded columns are whitened by the fit's information. Each bounded parameter keeps a
    column of its own, so that it can be held.
    """
    fixed = solution.region.fixed
    basis = fixed.along(np.eye(len(fixed.free)))
    bounded = np.isfinite(solution.bounds.nearest(solution.x))[fixed.free]
    root = np.linalg.qr(solution.metric.measure(basis[:, ~bounded]), "r")
    basis[:, ~bounded] = basis[:, ~bounded] @ np.linalg.inv(root)
    return basis, bounded
