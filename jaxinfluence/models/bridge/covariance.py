"""Carries over a statsmodels result's own test, and checks that it gives their standard errors.

Their options suggest a few covariances of ours, and the one that best reproduces their errors is
kept. An option that we did not foresee may leave the estimates alone and still change the errors,
so there is a warning if none does.
"""

import copy
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting import Conventions, Covariance, Fit, Solution, solution_of
from jaxinfluence.engine.inference import choose_covariance, describe_covariance, wald_test
from jaxinfluence.errors import InputError, warn

_PLAIN = {"nonrobust", "eim", "opg", "oim", "approx", "none"}
_SAME = 2e-3  # relative; some of their Hessians are numerical, or in single precision
_EXACT = 1e-7  # relative; no other convention could then be nearer by enough to matter


def _their_choice(result: Any) -> tuple[str, Any]:
    """The name of their covariance, and its clusters if any."""
    if hasattr(result, "covariance_type"):  # PHReg
        groups = getattr(result, "groups", result.model.groups)
        return "nonrobust" if groups is None else "cluster", groups
    options = getattr(result, "cov_kwds", None) or {}
    return getattr(result, "cov_type", "nonrobust"), options.get("groups")


def _shared(solution: Solution, result: Any) -> Conventions:
    """What holds for every kind of theirs: the reference distribution, and how they count."""
    weights = solution.likelihood.store.columns[solution.deleting.column]
    counted = solution.model.covariance.frequencies is None
    return Conventions(
        student=bool(getattr(result, "use_t", False)),
        residual_df=getattr(result, "df_resid_inference", None) is None,
        idle_rows=int(np.count_nonzero(weights == 0)) * counted,
        every_parameter=len(result.params) == len(solution.x),
    )


def _model_based(solution: Solution, result: Any) -> Iterator[Covariance]:
    family, own, shared = (
        solution.model.family,
        solution.model.covariance,
        _shared(solution, result),
    )
    scale, kind = 1.0, "model"
    if family is not None and family.counts and result.scale != 1:
        estimated = isinstance(getattr(result.model, "scaletype", None), str)
        scale, kind = (1.0, "quasi") if estimated else (float(result.scale), "model")
    for deviance, observed in itertools.product((False, True), repeat=2):
        conventions = replace(shared, observed=observed, deviance=deviance, scale=scale)
        yield replace(own, kind=kind, conventions=conventions)


def _robust(solution: Solution, result: Any, kind: str, groups: Any) -> Iterator[Covariance]:
    """The sandwich comes first, since it is the one to keep if none matches."""
    if not kind.lower().startswith(("hc", "hac", "cluster")):
        return
    columns = groups if isinstance(groups, list | tuple) and np.ndim(groups[0]) else [groups]
    frame = None if groups is None else pd.concat(map(pd.DataFrame, columns), axis=1).iloc[:, :2]
    try:
        factors = None if frame is None else [column.to_numpy() for _, column in frame.items()]
        sandwich = choose_covariance(solution, "robust", factors)
    except InputError:
        return
    names = [] if frame is None else list(frame.columns)
    name = " and ".join(names) if all(isinstance(name, str) for name in names) else ""
    shared = _shared(solution, result)
    yield (sandwich := replace(sandwich, name=name, conventions=shared))
    if kind.upper() == "HC3" and hasattr(result, "HC3_se"):
        yield replace(sandwich, kind="jackknife", conventions=replace(shared, unshrunk=True))
    elif not kind.lower().startswith("hac"):
        yield replace(sandwich, kind="HC1", conventions=replace(shared, rows=True))


def _nearest(result: Any, candidates: Iterable[Floats]) -> tuple[int, int, float]:
    """The number of the candidate nearest to their errors, its worst place, and the ratio there."""
    try:
        with np.errstate(all="ignore"):
            theirs = np.asarray(result.bse, float)
    except ValueError:  # fitted with skip_hessian
        return 0, 0, 1.0
    misses = []
    for number, ours in enumerate(candidates):
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(ours[: len(theirs)] / theirs[: len(ours)], nan=1.0)
        worst = int(np.argmax(np.abs(ratios - 1)))
        misses.append((abs(ratios[worst] - 1), number, worst, float(ratios[worst])))
        if misses[-1][0] <= _EXACT:
            break
    return min(misses)[1:] if misses else (0, 0, 1.0)


def _warn_if_far(result: Any, place: int, ratio: float, gap: float) -> None:
    """`gap` is how many standard errors their estimates are from ours. Unless the likelihood is far
    from quadratic, the errors change by a smaller share than that."""
    if abs(ratio - 1) > _SAME + gap:
        name = (getattr(result.model, "param_names", None) or result.model.data.param_names)[place]
        warn(
            "The statsmodels fit has our estimates but other standard errors: by its own "
            f"conventions, that of {name} should be {ratio:.4g} times what it reports. It has an "
            "option or an edit that was not carried over, so significance here differs from theirs."
        )


def warn_of_other_errors(result: Any, candidates: Iterable[Floats], gap: float) -> None:
    """`candidates` are the leading model-based errors under each convention that they may use."""
    _warn_if_far(result, *_nearest(result, candidates)[1:], gap)


def with_their_test(fit: Fit, result: Any, gap: float, series: Iterable[Floats] | None) -> Fit:
    """The fit, judged by the nearest test that we have.

    A series keeps the observed information, and `series` holds the errors that theirs may be.
    """
    solution, (kind, groups) = solution_of(fit), _their_choice(result)
    plain = kind.lower() in _PLAIN
    if plain and series is not None:
        warn_of_other_errors(result, series, gap)
        return fit
    choices = list(
        _model_based(solution, result) if plain else _robust(solution, result, kind, groups)
    )
    if not choices:
        warn(
            f"The statsmodels fit has a {kind} covariance. Ours is the likelihood's own, so "
            "standard errors and significance here differ from theirs."
        )
        return fit
    leading = np.arange(len(result.params))
    errors = (wald_test(solution, choice, leading).se for choice in choices)
    number, place, ratio = _nearest(result, errors)
    if plain:
        _warn_if_far(result, place, ratio, gap)
    elif abs(ratio - 1) > _SAME + gap:
        warn(
            f"The statsmodels fit has a {kind} covariance, which cannot be matched. Significance "
            f"here is judged by the sandwich ({describe_covariance(solution, choices[number])}): "
            f"the standard error of {solution.layout.names[place]} is {ratio:.3f} times theirs."
        )
    model = copy.copy(solution.model)
    model.covariance = choices[number]
    return Fit(replace(solution, model=model))
