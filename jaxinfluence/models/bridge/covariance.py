"""Keeps a statsmodels result's choice of covariance, and checks its standard errors.

An option that we did not foresee may leave the estimates alone and still change the errors. So we
compute, from our own fit, what they should be by statsmodels' conventions, and warn if they differ.
"""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting import (
    Covariance,
    Fit,
    Sandwich,
    Solution,
    describe_covariance,
    robust_covariance,
    solution_of,
)
from jaxinfluence.errors import InputError, warn

_PLAIN = {"nonrobust", "eim", "opg", "oim", "approx", "none"}
_SAME = 2e-3  # relative; some of their Hessians are numerical, or in single precision


def _their_choice(result: Any) -> tuple[str, Any]:
    """The name of their covariance, and its clusters if any."""
    if hasattr(result, "covariance_type"):  # PHReg
        groups = getattr(result, "groups", result.model.groups)
        return "nonrobust" if groups is None else "cluster", groups
    options = getattr(result, "cov_kwds", None) or {}
    return getattr(result, "cov_type", "nonrobust"), options.get("groups")


def _carrying(solution: Solution, covariance: Covariance) -> Solution:
    model = copy.copy(solution.model)
    model.covariance = covariance
    return replace(solution, model=model)


def with_frequencies(fit: Fit, frequencies: Floats) -> Fit:
    """The same fit, whose sandwich is that of the rows written out."""
    return Fit(_carrying(solution_of(fit), Covariance(frequencies=np.array(frequencies, float))))


def _nearest(solution: Solution, kind: str, groups: Any) -> Covariance | None:
    if not kind.lower().startswith(("hc", "hac", "cluster")):
        return None
    first = None if groups is None else pd.DataFrame(groups).iloc[:, 0]
    try:
        chosen = robust_covariance(solution, None if first is None else first.to_numpy(), "groups")
    except InputError:
        return None
    name = getattr(first, "name", None)
    return replace(chosen, name=name if isinstance(name, str) else "")


def _robust_errors(solution: Solution, covariance: Covariance, count: int) -> Iterator[Floats]:
    """The sandwich's, without and with Stata's small-sample factor. NaN where it says nothing."""
    yield (se := Sandwich.whole(solution, covariance).se[:count])
    n = len(solution.labels)
    if n > count and covariance.clusters is None:
        yield se * np.sqrt(n / (n - count))
    elif n > count and covariance.clusters is not None:
        clusters = covariance.clusters.max() + 1
        yield se * np.sqrt(clusters / (clusters - 1) * (n - 1) / (n - count))


def _their_errors(result: Any) -> Floats:
    try:
        with np.errstate(all="ignore"):
            return np.asarray(result.bse, float)
    except ValueError:  # fitted with skip_hessian
        return np.full(len(result.params), np.nan)


def _mismatch(result: Any, candidates: Iterable[Floats], gap: float) -> tuple[int, float] | None:
    """None if any candidate gives their errors; else the nearest one's worst place and ratio.

    `gap` is how many standard errors their estimates are from ours. Unless the likelihood is far
    from quadratic, the errors change by a smaller share than that.
    """
    theirs, misses = _their_errors(result), []
    for ours in candidates:
        with np.errstate(all="ignore"):
            ratios = ours / theirs[: len(ours)]
        errors = np.nan_to_num(np.abs(ratios - 1))
        if errors.max(initial=0.0) <= _SAME + gap:
            return None
        misses.append((errors.max(), worst := int(np.argmax(errors)), float(ratios[worst])))
    return min(misses)[1:] if misses else None


def warn_of_other_errors(result: Any, candidates: Iterable[Floats], gap: float) -> None:
    """`candidates` are the leading model-based errors under each convention that they may use."""
    if miss := _mismatch(result, candidates, gap):
        model = result.model
        name = (getattr(model, "param_names", None) or model.data.param_names)[miss[0]]
        warn(
            "The statsmodels fit has our estimates but other standard errors: by its own "
            f"conventions, that of {name} should be {miss[1]:.4g} times what it reports. It has an "
            "option or an edit that was not carried over, so significance here differs from theirs."
        )


def with_their_covariance(fit: Fit, result: Any, model_based: Iterable[Floats], gap: float) -> Fit:
    """The fit, judged by the nearest covariance that we have."""
    kind, groups = _their_choice(result)
    if kind.lower() in _PLAIN:
        warn_of_other_errors(result, model_based, gap)
        return fit
    solution = solution_of(fit)
    covariance = _nearest(solution, kind, groups)
    kind = f"two-way {kind}" if np.ndim(groups) > 1 else kind
    if covariance is None:
        warn(
            f"The statsmodels fit has a {kind} covariance. Ours is the likelihood's own, so "
            "standard errors and significance here differ from theirs."
        )
        return fit
    robust = list(_robust_errors(solution, covariance, len(result.params)))
    if _mismatch(result, robust, gap) and (miss := _mismatch(result, robust[:1], gap)):
        warn(
            f"The statsmodels fit has a {kind} covariance, which cannot be matched. Significance "
            f"here is judged by the sandwich ({describe_covariance(solution, covariance)}), with "
            f"no small-sample factor: the standard error of {solution.layout.names[miss[0]]} is "
            f"{miss[1]:.3f} times theirs."
        )
    return Fit(_carrying(solution, covariance))
