"""Local influence on the evidence for one model against another."""

from typing import Any

import numpy as np

from jaxinfluence.diagnostics.local import LocalInfluence, from_spectrum
from jaxinfluence.engine.fitting import Fit, Solution, solution_of
from jaxinfluence.engine.sensitivity import partial_spectrum
from jaxinfluence.errors import InputError, listing, warn
from jaxinfluence.schemes import Scheme, bind


def _can_delete(solution: Solution) -> bool:
    return solution.deleting.obstacle(solution) is None


def _shared_inputs(solution: Solution) -> dict[str, Any]:
    """What a model and its reduction must agree on: the columns read, and the response."""
    model, columns = solution.model, solution.likelihood.store.columns
    shared = {
        name: model.data.numbers[name]
        for name in model.reads(solution.likelihood)
        if name in model.data.numbers
    }
    roles = {
        "the prior weights": model.response.precision,
        "the response": model.response.name,
        "the trials": model.response.trials,
    }
    return shared | {role: columns[key] for role, key in roles.items() if key in columns}


def _differencing(solution: Solution) -> tuple[float, ...]:
    return solution.model.series.differencing if solution.model.series else (1.0,)


def _warn_if_swapped(full: Solution, reduced: Solution) -> None:
    """A parameter on its bound was still estimated. Models of one size may come in either order."""
    first, second = (len(one.region.fixed.free) for one in (full, reduced))
    if first < second:
        warn(
            f"The full fit estimates {first:,} parameter(s) and the reduced fit {second:,}, so "
            "they seem to be the wrong way round, which reverses every sign. Give the larger "
            "model first."
        )


def require_same_cases(full: Solution, reduced: Solution) -> None:
    """Refuse a pair whose likelihoods cannot be compared, and warn if the first is the smaller."""
    if not full.labels.equals(reduced.labels):
        raise InputError(
            f"The two fits are on different cases ({len(full.labels):,} and "
            f"{len(reduced.labels):,} of them, by label and order). Fit both to the same rows; "
            "drop incomplete rows first."
        )
    if _differencing(full) != _differencing(reduced):
        raise InputError(
            "The two fits difference the series differently, so their likelihoods are of "
            "different data and cannot be compared. Give both the same d, D and s."
        )
    ours, theirs = _shared_inputs(full), _shared_inputs(reduced)
    differing = [
        name
        for name in ours.keys() & theirs.keys()
        # A matrix may hold a different design under the same name.
        if np.ndim(ours[name]) == 1 and not np.array_equal(ours[name], theirs[name], equal_nan=True)
    ]
    if differing:
        cure = (
            "To compare transformations of the response, write both with boxcox(y) or "
            "boxcox(y, lam), which keep the Jacobian."
            if "the response" in differing
            else "Give both the same."
        )
        raise InputError(
            f"The two fits are on different data: they disagree in {listing(sorted(differing))}. "
            f"{cure}"
        )
    first, second = (one.likelihood.store.columns[one.deleting.column] for one in (full, reduced))
    if not np.array_equal(first, second) and _can_delete(full) and _can_delete(reduced):
        raise InputError(
            "The two fits weight their cases differently. Give both the weights of one."
        )
    _warn_if_swapped(full, reduced)


def partial_influence(full: Fit, reduced: Fit, scheme: Scheme | None = None) -> LocalInfluence:
    """Curvature of the evidence for `full` against `reduced` (Yick 2000, §4.1 and §5.1).

    The matrix is F̈ of the full fit less F̈ of the reduced one. It is indefinite, so `c_max` is
    twice its largest eigenvalue in magnitude, and `signs` keeps the signs. It is found from the
    two q × p factors, at the cost of two `local_influence` calls and a QR factorisation.

    Args:
        full: The larger model. It warns if this estimates fewer parameters than `reduced`.
        reduced: The smaller, fitted to the same cases.
        scheme: Applied to both. Scales such as `"fitted_sd"` come from the full fit.

    Examples:
        >>> geese = ji.datasets.load("geese")
        >>> full = ji.models.linear("photo ~ boxcox(obs1)", geese, sigma2=1)
        >>> line = ji.models.linear("photo ~ obs1", geese, sigma2=1)
        >>> local = ji.partial_influence(full, line)
        >>> print(f"{local.c_max:.0f}", local.top(1).round(2).to_dict())
        17490 {29: 0.9}
    """
    larger, smaller = solution_of(full, "full"), solution_of(reduced, "reduced")
    larger.likelihood.store.require_in_memory("Partial influence")
    require_same_cases(larger, smaller)
    first, second = bind(scheme, larger), bind(scheme, smaller, larger)
    if first.description != second.description or not np.array_equal(
        first.domain.omega0, second.domain.omega0
    ):
        raise InputError(
            f"The two fits have different schemes ({first.description} and {second.description}, "
            "or different omega0). Give both the same ω, or name one scheme."
        )
    if scheme is None and _can_delete(larger) != _can_delete(smaller):
        raise InputError(
            "The two fits have different schemes: ω is a case weight in one and not in the "
            "other. Give both the same ω."
        )
    spectrum = partial_spectrum((larger, first), (smaller, second))
    estimated = {*smaller.layout.names} - {*reduced.held} | {*full.held}
    added = [name for name in larger.layout.names if name not in estimated]
    return from_spectrum(spectrum, first, tuple(added or larger.layout.names), "Partial influence")
