"""The fit with and without some cases, as charts."""

import numpy as np

from jaxinfluence.diagnostics import largest
from jaxinfluence.diagnostics.verdict import Cases, Finding, Trial
from jaxinfluence.display.charts import Chart, CurvesChart, IntervalChart, plain, short
from jaxinfluence.display.pages.phrases import Phrases, number
from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import Removal
from jaxinfluence.errors import InputError

_INTERVALS = 8


def _fits(trial: Trial) -> tuple[str, str]:
    if trial.omega is not None:
        return "the fit", "the refit"
    them = "it" if len(trial.cases) == 1 else "them"
    return f"fit with {them}", f"fit without {them}"


def intervals(words: Phrases, trial: Trial) -> list[Chart]:
    shown = np.sort(largest(trial.moves, _INTERVALS))
    if not len(shown := shown[np.isfinite(trial.moves[shown])]):
        return []
    theta, se = trial.before[shown], trial.se_before[shown]
    names = [
        f"{short(words.names[i])}\n{number(trial.before[i], 3)} → {number(trial.theta[i], 3)}"
        for i in shown
    ]
    chart = IntervalChart(
        title=f"{words.change(trial)}: estimates and 95% intervals",
        xlabel=f"Change, in {words.error}s",
        names=names,
        centres=np.array([np.zeros(len(shown)), trial.moves[shown]]),
        radii=np.c_[list(trial.critical)] * np.array([se, trial.se[shown]]) / se,
        zeros=np.where(words.signed[shown], -theta / se, np.nan),
        fits=_fits(trial),
    )
    return [chart]


def _fitted(solution: Solution, cases: Cases) -> Floats | None:
    refit = Removal(solution).without(np.array(cases)) if cases else solution
    try:
        return None if isinstance(refit, Failure) else solution.model.response.mean(refit)
    except InputError:  # as where the distribution has no mean
        return None


def _abscissa(solution: Solution) -> tuple[str, Floats] | None:
    """What the fitted values are a curve in, if there is one such thing."""
    model, size = solution.model, len(solution.labels)
    if model.series:
        return "Position in the series", np.arange(1.0, size + 1)
    names = model.covariates(solution.likelihood)
    if len(names) != 1 or names[0] not in model.data.numbers:
        return None
    if np.shape(model.data.numbers[names[0]]) != (size,):
        return None
    return plain(names[0]), np.array(model.data.numbers[names[0]], float)


def curves(words: Phrases, finding: Finding) -> list[Chart]:
    """Against the one covariate, or else against the refit's fitted values."""
    solution, trial = words.solution, finding.trial
    model, store = solution.model, solution.likelihood.store
    if (
        trial.omega
        or store.streamed
        or model.latent
        or solution.groups
        or model.response.name not in store.columns
    ):
        return []
    y = np.array(store.columns[str(model.response.name)], float)
    before, after = (_fitted(solution, finding.aside + cases) for cases in ((), trial.cases))
    if before is None or after is None or y.shape != after.shape:
        return []
    trials = np.maximum(store.columns.get(str(model.response.trials), 1), 1)
    y, fitted = y / trials, np.array([before, after]) / trials
    gone = Removal(solution).changed(np.array(finding.aside, int)).popitem()[1] == 0
    y[gone], fitted[:, gone] = np.nan, np.nan
    own = _abscissa(solution)
    if own is None and not model.covariates(solution.likelihood):
        own = "Position in the data", np.arange(1.0, len(y) + 1)
    xlabel, x = own or ("Fitted value in the refit", fitted[1])
    chart = CurvesChart(
        title=f"{words.change(trial)}: the data and both fits",
        xlabel=xlabel,
        ylabel="Response" if np.all(trials == 1) else "Share of successes",
        x=x,
        y=y,
        fitted=fitted,
        joined=own is not None,
        fits=_fits(trial),
        marked=np.array(trial.cases),
        labels=solution.labels,
    )
    return [chart]
