"""A claim about a graph at ω₀: C_max, l_max, Cᵢ, F̈, a slope or a second derivative."""

from typing import Any

import numpy as np

from jaxinfluence.diagnostics import results
from jaxinfluence.diagnostics.verifier import claims
from jaxinfluence.diagnostics.verifier.comparison import (
    ROUNDING,
    Axis,
    Comparison,
    is_single,
    printing_slack,
)
from jaxinfluence.diagnostics.verifier.graphs import CookGraph, Curvatures, StatisticGraph
from jaxinfluence.diagnostics.verifier.patterns import Patterns
from jaxinfluence.diagnostics.verifier.search import Formula, Reading, Slip
from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.inputs import show
from jaxinfluence.errors import InputError

_RANKS = 5


def _ranked(curvatures: Curvatures, rank: int) -> list[Curvatures]:
    """The curvatures that tie at this rank, in one group for each sign."""
    values, directions = curvatures
    if rank >= len(values) or abs(values[rank]) <= 100 * ROUNDING * abs(values[0]):
        return []
    ties = (
        np.abs(values - sign * values[rank]) <= results.TIE * abs(values[rank]) for sign in (1, -1)
    )
    return [Curvatures(values[tied], directions[:, tied]) for tied in ties if tied.any()]


def _c_max(curvatures: Curvatures, rank: int, claimed: float, signed: bool) -> Floats:
    values = [group.values[0] for group in _ranked(curvatures, rank)] or [0.0]
    nearest = min(values, key=lambda value: abs(value - claimed)) if signed else abs(values[0])
    return np.array([[nearest]])


def _l_max(curvatures: Curvatures, rank: int, claimed: Floats) -> tuple[Floats, float]:
    """Any direction among tied curvatures is right, so give the nearest of them, and its floor."""
    groups = _ranked(curvatures, rank)
    if not groups:  # a flat graph has every direction
        return claimed, ROUNDING
    images = [g.directions @ np.linalg.lstsq(g.directions, claimed)[0] for g in groups]
    nearest = max(images, key=np.linalg.norm)
    true = nearest / np.linalg.norm(nearest) if nearest.any() else groups[0].directions[:, :1]
    size = abs(curvatures.values[rank])
    gaps = np.abs(size - np.abs(curvatures.values))
    return true, ROUNDING * np.max(size / gaps[gaps > results.TIE * size], initial=1.0)


def _cook_truth(name: str, graph: CookGraph, reading: Reading) -> tuple[Floats, float]:
    individual = graph.result.individual  # which refuses a fit that has only a few curvatures
    values, directions = graph.curvatures(reading)
    floor = 10 * ROUNDING * np.max(np.abs(values), initial=0.0)
    if name == "f_matrix":
        return graph.f_matrix(reading), floor
    factor = reading.get("factor", 1.0)
    factor = 1 / np.linalg.norm(values) if factor == "conformal" else factor
    individual = np.abs(directions**2 @ values) if reading else individual
    return factor * individual[:, None], factor * floor


def _statistic_truth(name: str, graph: StatisticGraph, reading: Reading) -> tuple[Floats, float]:
    true = graph.slope(reading)[:, None] if name == "slope" else graph.second(reading)
    # Where one derivative is zero, the other shows what size its rounding has.
    other = abs(graph.result.c_max) if name == "slope" else graph.result.max_slope
    return true, ROUNDING * (100 * np.max(np.abs(true)) + (0.0 if reading else other))


def graph_formula(name: str, claim: Any, graph: CookGraph | StatisticGraph, rtol: float) -> Formula:
    truths, slack = graph.truths, None
    domain, cases = truths.perturbation.domain, Axis(truths.perturbation.domain.labels)
    value = claims.evaluated(claim, truths.solution.layout, truths.solution.theta)
    rows, columns = cases, None
    if name == "c_max":
        claimed, rows = claims.number(name, value), Axis(["c_max"])
    elif name in ("f_matrix", "second"):
        claimed, columns = claims.square(name, value, domain), cases
    else:
        claimed = claims.by_entry(name, value, domain)
    single = is_single(claimed)
    if name == "l_max":
        given, claimed = claimed, domain.unit(claimed[:, 0], name)[:, None]
        slack = 2 * printing_slack(given[None]) * np.abs(claimed).max() / np.abs(given).max()

    def truth(reading: Reading, _: int) -> tuple[Floats, Any]:
        if name in ("c_max", "l_max"):
            curvatures, rank = graph.curvatures(reading), reading.get("rank", 0)
            if reading and not _ranked(curvatures, rank):
                raise InputError("There is no such curvature.")
            if name == "l_max":
                return _l_max(curvatures, rank, claimed)
            true = _c_max(curvatures, rank, claimed.item(), graph.signed)
            return true * reading.get("factor", 1.0), 0.0
        if isinstance(graph, CookGraph):
            return _cook_truth(name, graph, reading)
        return _statistic_truth(name, graph, reading)

    def slips() -> list[Slip]:
        lead = {"c_max": "it is", "l_max": "it is the direction of"}.get(name)
        return graph.slips(name) + [
            Slip(f"{lead} curvature number {rank + 1}, not the largest", "rank", rank, 0.98)
            for rank in range(1, _RANKS if lead else 0)
        ]

    def remark(comparison: Comparison) -> str:
        true = comparison.true[0, :, 0]
        if name == "l_max":
            leader = show(domain.labels[np.argmax(np.abs(true))])
            cosine = abs(claimed[:, 0] @ true)
            return f"its cosine with the true direction, led by {leader}, is {cosine:.6f}"
        return graph.subject

    patterns = Patterns(rows, columns, truths.factors(), lambda: truths.by_case)
    return Formula(
        name,
        claimed[None],
        patterns,
        rtol,
        truth,
        slips,
        lost=lambda _: graph.lost(name),
        single=single,
        magnification=lambda: truths.magnification,
        remark=remark,
        slack=slack,
    )
