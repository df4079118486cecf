"""The sandwich covariance.

The sandwich is A⁻¹(Σ UUᵀ)A⁻ᵀ (Huber 1967; White 1982), where A is the observed information and U is
a case's score, or the sum of those over a cluster (Liang and Zeger 1986). The middle factor is
called the meat. In whitened coordinates A is the identity, and the meat is the whole covariance.

A case's score is ∂²L/∂x∂ωᵢ, where ωᵢ multiplies its weight. That is wᵢ·∂ℓᵢ/∂x in a sum of cases,
and the score residual in a partial likelihood (Lin and Wei 1989). A case that stands for f copies
of itself adds UUᵀ/f, which is what the copies would add. In a cluster, the copies go together.

The scores sum to zero, so along a direction that only one cluster informs, that cluster's score is
zero too. The sandwich then leaves out the variance along it, from every parameter that it moves:
a firm's own effect under clustering by firm, but not the slope within firms.
"""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, Ints, norm
from jaxinfluence.engine.fitting.case_weights import weight_column
from jaxinfluence.engine.fitting.covariance import Covariance
from jaxinfluence.engine.fitting.differences import CAUSES
from jaxinfluence.engine.fitting.groups import group_codes
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.inputs import refuse_cases
from jaxinfluence.engine.likelihood import Block, Edit, mixed_derivatives
from jaxinfluence.engine.tolerances import CANCELLED_SCORES, WEIGHT_DERIVATIVE_AGREEMENT
from jaxinfluence.engine.tracing import cross_products
from jaxinfluence.errors import InputError, listing, warn

_PURPOSE = "A robust covariance"
_FEW_PARAMETERS = 50  # the most whose standard errors are found without the p × p meat
_MOST_WORK = 1e12  # of `Solution.work_along`, for the p × p meat
_STEP = 1e-3  # the relative change in each weight, for a central difference
# The share of a parameter's model-based variance that the sandwich may leave out. It shortens the
# standard error by half a per cent.
_UNSEEN_SHARE = 0.01
# With fewer clusters, even equal ones, a normal test at 5% rejects over 10% of true hypotheses.
_FEW_CLUSTERS = 10
# A meat under half the information is worth three passes to explain, along a few directions. These
# decide only where to look.
_WEAK, _MOST_WEAK = 0.5, 3
_SAME_FACTOR = 1e-5  # the null directions are known only to about `CANCELLED_SCORES`


def _map_scores(
    solution: Solution, basis: Floats, work: Callable[[slice, Floats], Any], x: Floats | None = None
) -> list[Any]:
    """Apply `work` to each block's cases and their scores (cases, k) along basis (p, k)."""
    terms, weighting = solution.likelihood.terms, Edit((solution.deleting.column,), "multiply")
    at = solution.x if x is None else x

    def of_block(block: Block) -> Any:
        scores = mixed_derivatives(terms, weighting, block.inputs, at, basis)[:, 0]
        cases = block.cases(solution.deleting.column)
        scores = scores[: cases.stop - cases.start]
        if not np.isfinite(scores).all():
            bad = ~np.isfinite(scores).all(axis=1)
            refuse_cases(bad, solution.labels[cases], "The score is not finite")
        return work(cases, scores)

    return solution.likelihood.store.map(of_block)


@dataclass(frozen=True)
class Meat:
    """The middle of the sandwich, along k whitened directions.

    Attributes:
        matrix: Σ UUᵀ over the clusters' scores U, (k, k).
        size: √(Σᵢ‖uᵢ‖²/k) over the cases' own scores uᵢ, before any cancel within a cluster.
    """

    matrix: Floats
    size: float

    def null_space(self) -> Floats:
        """Orthonormal directions, (k, m), along which every cluster's score is zero."""
        values, vectors = np.linalg.eigh(self.matrix)
        rounding = len(values) * EPS * values[-1]
        return vectors[:, values <= max((CANCELLED_SCORES * self.size) ** 2, rounding)]


def meat(solution: Solution, covariance: Covariance, basis: Floats | None = None) -> Meat:
    """The meat, in one pass that holds only a block's scores and a row for each cluster.

    `basis`, (p, k), has moves of one standard error as its columns; by default `score_basis`.
    """
    if basis is None and not solution.affords(budget=_MOST_WORK):
        raise InputError(
            f"The whole sandwich of {len(solution.x):,} parameters would take too long. "
            "ji.drop_to_flip, and ji.report with a few parameters in `of`, "
            "give robust standard errors for those alone."
        )
    basis = solution.score_basis if basis is None else basis
    clusters, copies = covariance.clusters, covariance.frequencies
    if clusters is None:

        def products(cases: slice, scores: Floats) -> Floats:
            if copies is not None:
                scores = scores / np.sqrt(np.where(copies[cases] > 0, copies[cases], 1))[:, None]
            return cross_products(scores)[0]

        parts = _map_scores(solution, basis, products)
        matrix = solution.likelihood.store.total(np.sum(parts, axis=0))
        return Meat(matrix, float(np.trace(matrix) / len(matrix)) ** 0.5)
    from scipy.sparse import csc_array

    store, adding = solution.likelihood.store, threading.Lock()
    sums = np.zeros((store.group_count(clusters), basis.shape[1]))

    def add(cases: slice, scores: Floats) -> float:
        present, rows = np.unique(clusters[cases], return_inverse=True)
        # A sparse indicator matrix, (clusters present, cases), sums the scores by cluster.
        own = csc_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1))) @ scores
        with adding:
            sums[present] += own
        return float(np.vdot(scores, scores))

    squares = store.total(sum(_map_scores(solution, basis, add)))
    whole = store.total(sums)
    return Meat(whole.T @ whole, (squares / basis.shape[1]) ** 0.5)


@dataclass(frozen=True)
class Sandwich:
    """The robust covariance of some parameters, within k orthonormal whitened directions.

    Attributes:
        chosen: The parameters, all free. The directions span their responses to the score.
        moves: The directions as moves of x, (p, k).
        loadings: The chosen parameters' moves along them in their own model-based standard errors,
            so that each row has unit length.
    """

    solution: Solution
    covariance: Covariance
    chosen: Ints
    moves: Floats
    loadings: Floats
    middle: Meat

    @classmethod
    def whole(cls, solution: Solution, covariance: Covariance) -> "Sandwich":
        middle, free = meat(solution, covariance), np.flatnonzero(solution.free)
        with np.errstate(all="ignore"):
            loadings = solution.spread[free] / solution.se[free, None]
        return cls(solution, covariance, free, solution.metric.basis, loadings, middle)

    @classmethod
    def of_few(cls, solution: Solution, covariance: Covariance, chosen: Ints) -> "Sandwich":
        """With no p × p matrix.

        Besides A⁻ᵀ·∂θⱼ/∂x for each chosen j, the directions span those along which a lone cluster
        may move θⱼ: the axes of the border and of j, and all of a large factor's levels together.
        """
        chosen, metric = chosen[solution.free[chosen]], solution.metric
        gradients = solution.coordinates.rows(solution.x, chosen) / solution.se[chosen, None]
        levels = np.zeros(len(solution.x), bool)
        levels[solution.levels.block if solution.levels else slice(None)] = True
        axes = np.union1d(chosen, np.flatnonzero(solution.free & ~levels))
        steps = np.column_stack([np.arange(len(levels))[:, None] == axes, levels & solution.free])
        spanning = np.column_stack([metric.whiten(gradients.T), metric.measure(1.0 * steps)])
        whitened = np.linalg.qr(spanning)[0]
        basis = solution.linearisation.solve_transposed(metric.unwhiten(whitened))
        moves, middle = metric.move(whitened), meat(solution, covariance, basis)
        return cls(solution, covariance, chosen, moves, gradients @ moves, middle)

    @functools.cached_property
    def _null(self) -> tuple[Floats, int]:
        """The directions along which the scores cancel by the design, and how many others are null.

        G scores that sum to zero span G − 1 directions at most. If they span fewer, more clusters
        would not have helped, and the whole null space is by design.
        """
        null = self.middle.null_space()
        rank = len(null) - null.shape[1]
        if not null.size or rank < independent_units(self.solution, self.covariance) - 1:
            return null, 0
        lone = self._of_one_cluster(null)
        held = max(len(null) - np.count_nonzero(self.solution.free), 0)
        return lone, max(null.shape[1] - lone.shape[1] - held, 0)

    def _of_one_cluster(self, null: Floats) -> Floats:
        """Those of the null directions about which only one cluster has information.

        When each cluster is reweighted at random, the information along such a direction changes by
        just that cluster's factor: it is an eigenvector, with the factor for its eigenvalue.
        """
        likelihood, column = self.solution.likelihood, self.solution.deleting.column
        weights, clusters = likelihood.store.columns[column], self.covariance.clusters
        count = len(weights) if clusters is None else likelihood.store.group_count(clusters)
        factors = np.random.default_rng(0).uniform(0.5, 1.5, count)
        changed = {column: weights * (factors if clusters is None else factors[clusters])}
        product = likelihood.replace(changed).hessian(self.solution.x, self.moves)[2]
        information = -self.moves.T @ product
        values, vectors = np.linalg.eigh(null.T @ information @ null)
        directions = null @ vectors
        residuals = np.linalg.norm(information @ directions - directions * values, axis=0)
        nearest = np.min(np.abs(values[:, None] - factors), axis=1)
        return directions[:, np.maximum(residuals, nearest) <= _SAME_FACTOR]

    def _lost_with_one_cluster(self) -> Floats:
        """Directions about which no information is left once some one cluster is deleted.

        In a partial likelihood the other clusters share its risk sets, so their scores along such a
        direction are small but not zero. For each of the meat's weakest directions, we delete the
        cluster whose score changes most along it, and look.
        """
        solution, clusters = self.solution, self.covariance.clusters
        likelihood, column = solution.likelihood, solution.deleting.column
        weights, found = likelihood.store.columns[column], [np.empty((self.moves.shape[1], 0))]
        if likelihood.terms.by_row or solution.model.latent is not None:
            return found[0]
        codes = np.arange(len(weights)) if clusters is None else clusters
        values, vectors = np.linalg.eigh(self.middle.matrix)
        suspects = set()
        for direction in vectors[:, values < _WEAK].T[:_MOST_WEAK]:
            if not (move := self.moves @ direction).any():
                continue
            points = solution.x, solution.bounds.move(solution.x, _STEP * move)
            before, after = (
                np.concatenate(_map_scores(solution, self.moves, lambda _, scores: scores, x))
                for x in points
            )
            suspects.add(np.argmax(np.bincount(codes, (before - after) @ direction)))
        for suspect in suspects:
            without = likelihood.replace({column: weights * (codes != suspect)})
            left = -self.moves.T @ without.hessian(solution.x, self.moves)[2]
            if np.isfinite(left).all():
                values, vectors = np.linalg.eigh(left)
                found.append(vectors[:, np.abs(values) <= CANCELLED_SCORES])
        return np.hstack(found)

    @property
    def shortfall(self) -> int:
        """The rank that the meat lacks only because the clusters are too few."""
        return self._null[1]

    @functools.cached_property
    def ratios(self) -> Floats:
        """Each chosen parameter's robust standard error over the model's."""
        squares = np.sum(self.loadings @ self.middle.matrix * self.loadings, axis=1)
        return np.sqrt(np.maximum(squares, 0.0))

    @functools.cached_property
    def unseen(self) -> Ints:
        """The parameters with no variance, or that move where the scores cancel by the design."""
        shares = np.maximum(
            *(
                np.sum((self.loadings @ directions) ** 2, axis=1)
                for directions in (self._null[0], self._lost_with_one_cluster())
            )
        )
        vanished = self.ratios <= CANCELLED_SCORES * self.middle.size
        return self.chosen[vanished | (shares > _UNSEEN_SHARE)]

    @property
    def se(self) -> Floats:
        """(p,), and NaN for any parameter that is `unseen` or not chosen."""
        se = np.full(len(self.solution.x), np.nan)
        se[self.chosen] = self.ratios * self.solution.se[self.chosen]
        se[self.unseen] = np.nan
        return se


def _sandwich(solution: Solution, covariance: Covariance, needed: Ints | None) -> Sandwich:
    if needed is not None and len(needed) <= _FEW_PARAMETERS and not solution.affords():
        return Sandwich.of_few(solution, covariance, needed)
    return Sandwich.whole(solution, covariance)


def sandwich_errors(solution: Solution, covariance: Covariance, needed: Ints | None) -> Floats:
    """The standard errors of a one-way sandwich, (p,), with no small-sample factor.

    One is NaN if the sandwich cannot see all of that parameter's variance. Any that are expensive
    and not `needed` may be NaN too.
    """
    return _sandwich(solution, covariance, needed).se


def robust_cov(solution: Solution, groups: Any) -> Floats:
    """The sandwich covariance of the user's θ, (p, p), made exactly symmetric."""
    weight_column(solution, _PURPOSE)
    clusters = None if groups is None else group_codes(solution, groups)[0]
    covariance = Covariance("robust", clusters, frequencies=solution.model.covariance.frequencies)
    require_sandwich(solution, covariance)
    sandwich = Sandwich.whole(solution, covariance)
    if len(lost := sandwich.unseen):
        rest = np.setdiff1d(sandwich.chosen, lost)
        spared = f" This does not affect {_names(solution, rest)}." if len(rest) else ""
        warn(f"{_unseen(solution, lost)} Those entries of this matrix are too small.{spared}")
    if sandwich.shortfall:
        warn(_too_few(sandwich))
    product = solution.spread @ sandwich.middle.matrix @ solution.spread.T
    return product / 2 + product.T / 2


def warn_of_few_clusters(solution: Solution, covariance: Covariance) -> None:
    units = independent_units(solution, covariance)
    if units < _FEW_CLUSTERS and units <= np.count_nonzero(solution.free):
        sandwich = _sandwich(solution, covariance, np.empty(0, int))
        if sandwich.shortfall:
            warn(_too_few(sandwich))


def _names(solution: Solution, positions: Ints) -> str:
    return listing([solution.layout.names[i] for i in positions])


def _unseen(solution: Solution, lost: Ints) -> str:
    return (
        f"{_names(solution, lost)} {'has' if len(lost) == 1 else 'have'} no robust standard error. "
        "The scores cancel, as for an effect that rests on one case or one cluster, so the "
        "sandwich leaves out some or all of the variance."
    )


def vanishing(solution: Solution, lost: Ints) -> str:
    """Why these free parameters have no robust standard error."""
    return (
        f"{_unseen(solution, lost)} Ask about other parameters, or use finer clusters or "
        'cov="model".'
    )


def _too_few(sandwich: Sandwich) -> str:
    solution, covariance = sandwich.solution, sandwich.covariance
    units = independent_units(solution, covariance)
    unit = "case" if covariance.clusters is None else "cluster"
    singly = (
        "With so few, any one robust standard error is unreliable too. Use finer clusters, or the "
        "model's covariance."
        if units < _FEW_CLUSTERS
        else "A single standard error is unaffected, but do not invert the matrix for a joint test."
    )
    return (
        f"The sandwich is singular: {units:,} {unit}s give it a rank of {units - 1:,}, for "
        f"{np.count_nonzero(solution.free):,} parameters, so some of their combinations have a "
        f"variance of zero. {singly}"
    )


def independent_units(solution: Solution, covariance: Covariance) -> int:
    """The number of clusters, or else of cases, that have any weight."""
    store = solution.likelihood.store
    weights = store.columns[solution.deleting.column]
    if covariance.clusters is None:
        return int(store.total(np.count_nonzero(weights)))
    return int(np.count_nonzero(store.by_group(covariance.clusters, weights)))


def require_sandwich(solution: Solution, covariance: Covariance) -> None:
    """Raise if the fit has no valid sandwich, and warn if its scores omit shared data."""
    weight_column(solution, _PURPOSE)
    solution.require_metric()
    if independent_units(solution, covariance) < 2:
        unit = "case" if covariance.clusters is None else "cluster"
        raise InputError(
            f"{_PURPOSE} needs at least two {unit}s with positive weight, but there is only one, "
            "whose score is zero at the maximum. Use finer clusters, or the model's covariance."
        )
    if not solution.likelihood.terms.by_row:
        _require_true_scores(solution)
    if solution.deleting.term_only(solution):
        warn(
            "The sandwich takes each ωᵢ to carry all of case i's data, but other terms of this "
            "likelihood read them too, as through a risk set, a mean or a lag. The robust standard "
            "errors leave that part out. Put ω wherever the case's data enter."
        )


def _require_true_scores(solution: Solution) -> None:
    """Check the cases' scores uᵢ against a central difference of the gradient in the weights.

    For a random d, the gradient's derivative in t at the weights wᵢ(1 + t·dᵢ) must be Σ dᵢuᵢ. The
    fit checked derivatives in θ alone, and here the weights pass through the user's code.
    """
    likelihood, column = solution.likelihood, solution.deleting.column
    weights, basis = likelihood.store.columns[column], solution.score_basis
    direction = np.random.default_rng(0).uniform(-1, 1, len(weights))
    up, down = (
        likelihood.replace({column: weights * (1 + step * direction)}).gradient(solution.x)[1]
        for step in (_STEP, -_STEP)
    )
    actual = (up - down) @ basis / (2 * _STEP)
    claimed = sum(_map_scores(solution, basis, lambda cases, scores: direction[cases] @ scores))
    noise = 10 * solution.tolerance / _STEP  # a whitened score's error, magnified by the quotient
    if not norm(claimed - actual) <= WEIGHT_DERIVATIVE_AGREEMENT * norm(actual) + noise:
        raise InputError(
            "The likelihood's derivative in ω disagrees with finite differences. "
            + CAUSES.format("ω")
        )
