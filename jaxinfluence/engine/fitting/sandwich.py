"""The sandwich covariance, and the choice between it and the model's own.

The sandwich is A⁻¹(Σ UUᵀ)A⁻ᵀ (Huber 1967; White 1982), where A is the observed information and U is
a case's score, or the sum of those over a cluster (Liang and Zeger 1986). The middle factor is
called the meat. In whitened coordinates A is the identity, and the meat is the whole covariance.

A case's score is ∂²L/∂x∂ωᵢ, where ωᵢ multiplies its weight. That is wᵢ·∂ℓᵢ/∂x in a sum of cases,
and the score residual in a partial likelihood (Lin and Wei 1989).
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints, generic_direction, norm
from jaxinfluence.engine.fitting.case_weights import weight_column
from jaxinfluence.engine.fitting.differences import CAUSES
from jaxinfluence.engine.fitting.groups import group_codes
from jaxinfluence.engine.fitting.model import Covariance
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.inputs import one_of, refuse_cases
from jaxinfluence.engine.likelihood import Block, Edit, mixed_derivatives
from jaxinfluence.engine.tolerances import CANCELLED_SCORES, WEIGHT_DERIVATIVE_AGREEMENT
from jaxinfluence.engine.tracing import cross_products
from jaxinfluence.errors import InputError, listing, warn

_PURPOSE = "A robust covariance"
_FEW_PARAMETERS = 50  # the most whose standard errors are found without the p × p meat
_MOST_WORK = 1e12  # of `Solution.work_along`, for the p × p meat
_STEP = 1e-3  # the relative change in each weight, for a central difference


def _map_scores(
    solution: Solution, basis: Floats, work: Callable[[slice, Floats], Any]
) -> list[Any]:
    """Apply `work` to each block's cases and their scores (cases, k) along basis (p, k)."""
    terms, weighting = solution.likelihood.terms, Edit((solution.deleting.column,), "multiply")

    def of_block(block: Block) -> Any:
        scores = mixed_derivatives(terms, weighting, block.inputs, solution.x, basis)[:, 0]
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


def meat(solution: Solution, clusters: Ints | None, basis: Floats | None = None) -> Meat:
    """The meat, in one pass that holds only a block's scores and a row for each cluster.

    `basis`, (p, k), has moves of one standard error as its columns; by default `score_basis`. With
    no `clusters`, each case is its own.
    """
    if basis is None and not solution.affords(budget=_MOST_WORK):
        raise InputError(
            f"The whole sandwich of {len(solution.x):,} parameters would take too long. "
            "ji.drop_to_flip, and ji.report with a few parameters in `of`, "
            "give robust standard errors for those alone."
        )
    basis = solution.score_basis if basis is None else basis
    if clusters is None:
        parts = _map_scores(solution, basis, lambda _, scores: cross_products(scores)[0])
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


def robust_se(solution: Solution, middle: Meat) -> Floats:
    """√diag(S·M·Sᵀ), (p,), for the meat M and S = `solution.spread`.

    S's rows are scaled to unit length first, so the quadratic form gives each robust standard
    error's ratio to the model's. It is NaN where the scores cancel within every cluster, and so say
    nothing of the variance.
    """
    with np.errstate(all="ignore"):
        units = solution.spread / solution.se[:, None]
        ratios = np.sqrt(np.sum(units @ middle.matrix * units, axis=1))
        return np.where(ratios > CANCELLED_SCORES * middle.size, ratios * solution.se, np.nan)


def _robust_se_of_few(solution: Solution, clusters: Ints | None, chosen: Ints) -> Floats:
    """As `robust_se` for the chosen parameters, with no p × p matrix. The others are NaN.

    The scores are projected on A⁻ᵀ·∂θⱼ/∂x for each chosen j. One generic direction is added, so
    that `Meat.size` reflects the scores' size even if they vanish along all of those.
    """
    chosen, se = chosen[solution.free[chosen]], np.full(len(solution.x), np.nan)
    moves = [solution.response_to(j) / solution.se[j] for j in chosen.tolist()]
    other = solution.linearisation.solve_transposed(
        solution.metric.unwhiten(generic_direction(len(se)))
    )
    middle = meat(solution, clusters, np.column_stack([*moves, other]))
    ratios = np.sqrt(np.diag(middle.matrix)[:-1])
    se[chosen] = np.where(
        ratios > CANCELLED_SCORES * middle.size, ratios * solution.se[chosen], np.nan
    )
    return se


def standard_errors(
    solution: Solution, covariance: Covariance, needed: Ints | None = None
) -> Floats:
    """Standard errors of the chosen kind, (p,), for a fit or a refit.

    Any that are expensive and not `needed` may be NaN.
    """
    if not covariance.robust:
        return solution.se
    if _independent_units(solution, covariance.clusters) < 2:
        return np.full(len(solution.x), np.nan)
    if needed is not None and len(needed) <= _FEW_PARAMETERS and not solution.affords():
        return _robust_se_of_few(solution, covariance.clusters, needed)
    return robust_se(solution, meat(solution, covariance.clusters))


def robust_cov(solution: Solution, groups: Any) -> Floats:
    """The sandwich covariance of the user's θ, (p, p), made exactly symmetric."""
    covariance = _robust(solution, groups, "groups")
    _require_sandwich(solution, covariance)
    product = solution.spread @ meat(solution, covariance.clusters).matrix @ solution.spread.T
    return product / 2 + product.T / 2


def choose_covariance(solution: Solution, cov: Any, cluster: Any) -> Covariance:
    """What the arguments `cov` and `cluster` ask for, if this fit can give it."""
    if cov is not None:
        one_of(cov, ["model", "robust"], "cov")
    if cov == "model":
        if cluster is not None:
            raise InputError(
                'cluster= asks for a robust standard error, and cov="model" for the model\'s own. '
                "Leave one of them out."
            )
        return Covariance()
    own = cov is None and cluster is None
    covariance = solution.model.covariance if own else _robust(solution, cluster, "cluster")
    if covariance.robust:
        _require_sandwich(solution, covariance)
    return covariance


def describe_covariance(solution: Solution, covariance: Covariance) -> str:
    if not covariance.robust:
        return "model-based"
    if covariance.clusters is None:
        return "robust, by case"
    by = f" by {covariance.name}" if covariance.name else ""
    return f"clustered{by}, in {_independent_units(solution, covariance.clusters):,} clusters"


def vanishing(solution: Solution, lost: Ints) -> str:
    """Why these free parameters have no robust standard error."""
    return (
        f"{listing([solution.layout.names[i] for i in lost])} has no robust standard error: its "
        "scores cancel, as for an effect that one case or one cluster alone determines. Use finer "
        'clusters, or cov="model".'
    )


def _robust(solution: Solution, groups: Any, role: str) -> Covariance:
    """The robust `Covariance` that is clustered by `groups`, or by case if that is None."""
    weight_column(solution, _PURPOSE)
    if groups is None:
        return Covariance(robust=True)
    codes, labels = group_codes(solution, groups, role)
    return Covariance(True, codes, "" if labels.name is None else str(labels.name))


def _independent_units(solution: Solution, clusters: Ints | None) -> int:
    """The number of clusters, or else of cases, that have any weight."""
    store = solution.likelihood.store
    weights = store.columns[solution.deleting.column]
    if clusters is None:
        return int(store.total(np.count_nonzero(weights)))
    return int(np.count_nonzero(store.by_group(clusters, weights)))


def _require_sandwich(solution: Solution, covariance: Covariance) -> None:
    """Raise if the fit has no valid sandwich, and warn if its scores omit shared data."""
    weight_column(solution, _PURPOSE)
    solution.require_metric()
    if _independent_units(solution, covariance.clusters) < 2:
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
