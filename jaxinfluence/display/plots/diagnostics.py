"""The chart for each quantity of each model-free result."""

from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import (
    Changes,
    Deletion,
    Envelope,
    Flip,
    InfluentialSets,
    LocalInfluence,
    Surface,
    has_individual,
    largest,
)
from jaxinfluence.diagnostics.verifier import Verification
from jaxinfluence.display.charts import (
    Band,
    Chart,
    ForestChart,
    Guide,
    HeatMap,
    IndexChart,
    ReferenceChart,
    VerificationChart,
    XYChart,
    about,
    are_cells,
    choose,
    plain,
    short,
)
from jaxinfluence.display.plots.dispatch import chart_of
from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.inputs import counted, plural

_NAMES = {
    "individual": "Curvature $C_i$",
    "conformal": "Conformal curvature $B_i$",
    "l_max": r"Component of $l_{\mathrm{max}}$",
    "l_slope": r"Component of $l_{\mathrm{slope}}$",
    "slope": "Slope",
    "displacement": "Likelihood displacement",
    "cook_distance": "Cook’s distance",
    "partial": "Partial influence $d_i$",
    "statistic": "Statistic",
}
_CURVATURES = 30
_FOREST_ROWS = 50


def _scree(curvatures: Floats, title: str) -> Chart:
    leading = curvatures[:_CURVATURES]
    return XYChart(
        title=title,
        x=np.arange(1.0, len(leading) + 1),
        y=leading,
        whole_x=True,
        joined=True,
        guide=Guide(0.0),
        xlabel="Rank by magnitude",
        ylabel="Principal curvature",
    )


@chart_of.register
def local_influence(result: LocalInfluence, what: Any) -> Chart:
    by_case = ["individual", "conformal"] if has_individual(result) else []
    what = choose(what, [*by_case, "l_max", "curvatures"])
    title = f"{result._title} on {about(result.of)} under {result.scheme}"
    if what == "curvatures":
        return _scree(result.curvatures * result.signs, title)
    if what == "l_max":
        title += "" if result.unique else " (the direction is not unique)"
        return IndexChart(
            title=title, ylabel=_NAMES[what], values=result.l_max, labels=result.labels
        )
    scale = 1.0 if what == "individual" else float(np.linalg.norm(result.curvatures)) or 1.0
    return IndexChart(
        title=title,
        ylabel=_NAMES[what],
        values=getattr(result, what),
        labels=result.labels,
        threshold=result.threshold / scale,
        rule="twice the mean",
        rough=True,
    )


@chart_of.register
def surface(result: Surface, what: Any) -> Chart:
    directions = ["l_max", "l_slope"] if result.c_max else ["l_slope", "l_max"]
    what = choose(what, [*directions, "slope", "curvatures"])
    title = f"Surface of {result.name}"
    if what == "curvatures":
        return _scree(result.curvatures, title)
    values, labels, name = getattr(result, what), result.labels, _NAMES[what]
    threshold = result.threshold * (result.max_slope if what == "slope" else 1.0)
    rule = r"$1.96/\sqrt{q}$" + (" of the largest slope" if what == "slope" else "")
    if are_cells(labels):
        marked, rule = np.abs(values) > threshold, f"beyond {rule}"
        return HeatMap(
            title=title, values=values, labels=labels, quantity=name, marked=marked, rule=rule
        )
    return IndexChart(
        title=title,
        ylabel=name,
        values=values,
        labels=labels,
        threshold=threshold,
        rule=rule,
        rough=True,
    )


@chart_of.register
def deletion(result: Deletion, what: Any) -> Chart:
    order = ("partial", "statistic", "displacement", "cook_distance")
    measures, change = [name for name in order if getattr(result, name) is not None], result.change
    what = choose(what, [*measures, *change.columns])
    title = f"{result.method.capitalize()} deletion"
    if what == "statistic" and result.statistic is not None:
        # Each value is near the whole series' statistic, so the extremes are measured from there.
        values = result.statistic - pd.Series(result.statistic).median()
        name = "Statistic, less its median"
    elif what in measures:
        values, name = getattr(result, what), _NAMES[what]
        title += f": effect on {'the likelihood ratio' if what == 'partial' else about(result.of)}"
    else:
        values, name = change[what].to_numpy(), f"Change in {plain(what)}"
    return IndexChart(
        title=title,
        xlabel="Deleted" if result.unit in ("case", "point") else f"Deleted {result.unit}",
        ylabel=name,
        values=values,
        labels=result.labels,
        at_bound=result.at_bound,
    )


@chart_of.register
def changes(result: Changes, what: Any) -> Chart:
    """By default, the parameter that is reversed most often, and then that moves most."""
    table, short_names = result.to_frame(), {f"beta[{what}]"}.intersection(result.of)
    scores = (table["reversed"] * 1e6 + table["move"].abs()).groupby(level="name", sort=False).max()
    name = choose(next(iter(short_names), what), list(scores.sort_values(ascending=False).index))
    own, limits = table.xs(name, level="name"), ["estimate", "low", "high"]
    title = f"{name} without each of {counted(len(own), result.unit)}"
    if len(own) > _FOREST_ROWS:
        title += f": the {_FOREST_ROWS} that matter most"
        priority = own["move"].abs().fillna(np.inf).clip(upper=1e5) + 1e6 * own["reversed"]
        own = own.iloc[largest(priority.to_numpy(), _FOREST_ROWS)]
    own, level = own.sort_values("estimate", kind="stable"), 100 * (1 - result.alpha)
    return ForestChart(
        title=title,
        xlabel=f"Estimate and {level:g}% interval ({plain(result.errors, 60)})",
        ylabel=f"Deleted {result.unit}",
        names=[short(label) for label in own.index],
        rows=own[limits].to_numpy(),
        full=result.full.loc[name, limits].to_numpy(),
        marked=own["reversed"].to_numpy(),
    )


@chart_of.register
def influential_sets(result: InfluentialSets, what: Any) -> Chart:
    choose(what, ["displacement"])
    candidates = result.candidates.sort_values("size", kind="stable")
    sizes = candidates["size"].to_numpy()
    by_size = candidates.groupby("size")["size"]
    places = (by_size.cumcount().to_numpy() + 0.5) / by_size.transform("size").to_numpy()
    drops, verdicts = candidates["displacement"].to_numpy(), candidates["verdict"].to_numpy()
    found = np.flatnonzero(verdicts == "influential")
    at_bound = np.zeros(len(candidates), bool)
    found = found[np.argsort(-drops[found], kind="stable")]
    bound = {cases for cases, held in zip(result.sets, result.at_bound, strict=True) if held}
    at_bound[found] = [cases in bound for cases in candidates.index[found]]
    return XYChart(
        title=f"Sets of {plural(result.unit)}, and their effect on {about(result.of)}",
        x=sizes + 0.6 * (places - 0.5),
        y=drops,
        whole_x=True,
        guide=Guide(result.thresholds[sizes - 1], "threshold"),
        marked=np.r_[found, np.flatnonzero(verdicts == "unconverged")],
        rule="beyond it, and not because of a smaller set",
        at_bound=at_bound,
        labels=pd.Index(
            [cases if len(cases) > 1 else cases[0] for cases in candidates.index],
            tupleize_cols=False,
        ),
        xlabel=f"{plural(result.unit).capitalize()} in the set "
        "(sets of one size are spread out by rank)",
        ylabel=_NAMES["displacement"],
    )


@chart_of.register
def flip(result: Flip, what: Any) -> Chart:
    units = plural(result.unit)
    if choose(what, ["path", "effect"] if result.achieved else ["path"]) == "effect":
        return IndexChart(
            title=f"{units.capitalize()} whose removal flips the {result.change} of {result.of}",
            ylabel="First-order change in the estimate",
            values=result.to_frame()["effect"].to_numpy(),
            labels=result.cases,
            marked=np.ones(len(result.cases), bool),
            meaning=f"removed to flip the {result.change}",
        )
    path, count = result.path, result.path.index[-1]
    outcome = f"Removing {count:,} of {result.total:,} {units} flips"
    outcome = outcome if result.achieved else "No set was found that flips"
    limits = path["lower"].to_numpy(), path["upper"].to_numpy()
    return XYChart(
        title=f"{outcome} the {result.change} of {result.of}",
        x=path.index.to_numpy(float),
        y=path["estimate"].to_numpy(),
        joined=True,
        whole_x=True,
        band=Band(*limits, f"{100 * (1 - result.alpha):g}% confidence interval"),
        guide=Guide(0.0),
        marked=np.array([len(path) - 1] if result.achieved else [], int),
        rule=f"the {result.change} has flipped",
        xlabel=f"{units.capitalize()} removed",
        ylabel=plain(result.of),
    )


def half_normal(result: Any, values: Floats, title: str, ylabel: str) -> Chart:
    """Sorted values against half-normal quantiles, within a result's simulated band."""
    from scipy.special import ndtri

    count = len(values)
    ranks = np.arange(1, count + 1)
    return XYChart(
        title=title,
        x=ndtri((ranks + count - 0.125) / (2 * count + 0.5)),
        y=values,
        band=Band(result.lower, result.upper, f"{100 * result.level:g}% band"),
        guide=Guide(result.median, "simulated median"),
        marked=count - ranks[: len(result.flagged)],
        rule="among the largest, and above the band",
        labels=result.labels,
        xlabel="Half-normal quantile",
        ylabel=ylabel,
    )


@chart_of.register
def envelope(result: Envelope, what: Any) -> Chart:
    title = f"Local influence on {about(result.of)} under {result.scheme}"
    if choose(what, ["individual", "c_max"]) == "individual":
        return half_normal(result, result.individual, title, _NAMES["individual"])
    return ReferenceChart(
        title=f"{title}: p = {result.p_value:.2g}",
        simulated=result.c_max_draws,
        observed=result.c_max,
        xlabel=r"$C_{\mathrm{max}}$",
    )


@chart_of.register
def verification(result: Verification, what: Any) -> Chart:
    choose(what, ["error"])
    return VerificationChart(title="Formulas against automatic differentiation", result=result)
