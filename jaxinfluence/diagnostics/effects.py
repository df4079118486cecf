"""Screens a series for outliers, shocks and level shifts, and says which kind fits best."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.inputs import show_all
from jaxinfluence.engine.refitting import refit_at
from jaxinfluence.errors import warn

EFFECTS = {"additive outlier": "observations", "level shift": "steps", "shock": "shocks"}
"""Each kind, with its input's attribute in `TimeSeries`. Of two that tie, the first wins."""

EFFECT_LEVEL = 0.05
MOST_EFFECTS = 5
_LEADERS = 3  # refitted whatever their kind, besides the first of each kind
_TIE = 1e-4


@dataclass(frozen=True)
class _Trial:
    """One effect at its best size, and the fit of the series without it."""

    kind: str
    point: int
    size: float
    ratio: float
    without: Solution


def _profile(solution: Solution, kind: str, point: int, guess: float) -> _Trial:
    """Maximises the likelihood over the effect's size, with θ refitted at each."""
    from scipy.optimize import minimize_scalar

    column = getattr(solution.model.series, EFFECTS[kind])
    best = _Trial(kind, point, 0.0, 0.0, solution)
    unit, failed = max(abs(guess), solution.model.response.sd(solution)[point]), False

    def loss(step: float) -> float:
        nonlocal best, failed
        values, size = (
            np.array(solution.likelihood.store.columns[column]),
            guess + (step - 1) * unit,
        )
        values[point] -= size
        refit = refit_at(solution, solution.likelihood.replace({column: values}), best.without.x)
        if not isinstance(refit, Solution):
            failed = True
            return 0.0
        if (ratio := 2 * (refit.maximum.value - solution.maximum.value)) > best.ratio:
            best = _Trial(kind, point, size, ratio, refit)
        return -ratio

    minimize_scalar(loss, (1.0, 1.05), method="brent", options={"xtol": 1e-4, "maxiter": 30})
    if failed:
        warn(
            f"A refit with the {kind} at {show_all(solution.labels[[point]])} did not converge, so "
            "its likelihood ratio may be too small."
        )
    return best


def _strongest(solution: Solution, sizes: Floats, ratios: Floats) -> list[_Trial]:
    """Every kind that is possible at the point where one fits best, with that one first."""
    kinds, trials = list(EFFECTS), dict[tuple[int, int], _Trial]()

    def best_with(pairs: list[tuple[int, int]]) -> _Trial:
        for kind, point in pairs:
            if (kind, point) not in trials and not np.isnan(ratios[kind, point]):
                trials[kind, point] = _profile(solution, kinds[kind], point, sizes[kind, point])
        highest = max(trial.ratio for trial in trials.values())
        return trials[min(key for key, trial in trials.items() if trial.ratio >= highest - _TIE)]

    ranked = np.nan_to_num(ratios, nan=-1.0)
    leaders = [divmod(int(i), ranked.shape[1]) for i in np.argsort(-ranked, None)[:_LEADERS]]
    point = best_with([*leaders, *enumerate(np.argmax(ranked, axis=1).tolist())]).point
    best = best_with([(kind, point) for kind in range(len(kinds))])
    return [best, *(t for t in trials.values() if t.point == best.point and t is not best)]


def _p_value(ratio: float, solution: Solution, count: int, tests: int) -> float:
    """Bonferroni's bound, with the ratio read as that of one more term in a linear model
    that has `count` residuals."""
    from scipy.special import fdtrc

    df = count - np.count_nonzero(solution.free)
    return min(1.0, tests * float(fdtrc(1, df, df * np.expm1(ratio / count))))


def screen_effects(solution: Solution) -> pd.DataFrame | None:
    """The effects that stand out, by label in the order found; None unless the fit is of a series.

    The model ranks every kind at every point. The leaders are then refitted, for the exact
    likelihood ratio of adding that one effect. One that stands out is subtracted at its
    estimated size, and the search is repeated.
    """
    if (series := solution.model.series) is None:
        return None
    rows, points = [], list[int]()
    while len(points) < MOST_EFFECTS:
        screened = series.effects(solution)
        pairs = [screened[getattr(series, role)] for role in EFFECTS.values()]
        sizes, ratios = np.stack(pairs, axis=1)
        ratios[:, points] = np.nan
        if not (tests := int(np.sum(~np.isnan(ratios)))):
            break
        best, *_ = trials = _strongest(solution, sizes, ratios)
        p_value = _p_value(best.ratio, solution, series.residual_count(solution), tests)
        if p_value > EFFECT_LEVEL:
            break
        by_kind = dict.fromkeys(EFFECTS, np.nan) | {trial.kind: trial.ratio for trial in trials}
        rows.append([best.kind, best.size, p_value, *by_kind.values()])
        points.append(best.point)
        solution = best.without
    return pd.DataFrame(rows, solution.labels[points], ["kind", "size", "p_value", *EFFECTS])
