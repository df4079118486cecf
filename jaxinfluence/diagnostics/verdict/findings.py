"""Gathers the report's evidence: the influential cases, the outliers and the vital cases."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxinfluence.diagnostics.outliers import Unmasked, obstacle_to_unmasking, unmask, work
from jaxinfluence.diagnostics.verdict.influence import (
    REAL_MOVE,
    Finding,
    Influence,
    judge_influence,
    positions,
)
from jaxinfluence.diagnostics.verdict.search import InfluenceSearch, strongest_first
from jaxinfluence.diagnostics.verdict.trials import Cases, Trial
from jaxinfluence.engine.arrays import Ints
from jaxinfluence.engine.fitting import Fit, Solution
from jaxinfluence.engine.inference import signed
from jaxinfluence.engine.optimise import hessian_along
from jaxinfluence.engine.refitting import Removal, simulator
from jaxinfluence.errors import ConvergenceError, IdentifiabilityError

_QUICK_WORK = 2**19  # cases searched × parameters², above which there is no forward search
_REFITTED_ALONE = 20  # outliers that are also deleted singly, at most
_HIGH_LEVERAGE = 3  # times the mean p/n, a usual rule of thumb for hat values


@dataclass(frozen=True)
class Evidence:
    """The refits that the report is written from.

    Attributes:
        checked: Single cases, the strongest first.
        leading: The strongest refit of each size.
        findings: Of the kinds `"outliers"`, `"vital"` and `"unusual"`.
        doubts: `"suspects"` beyond a gap in the forward search, and `"borderline"` influence.
        deletions: For each finding, the whole fit's refit without those cases and no others.
        good_leverage: Cases that lead only because the outliers shift the fit away from them.
    """

    checked: list[Trial]
    leading: list[Trial]
    findings: list[Finding]
    doubts: list[Finding]
    deletions: list[Trial]
    good_leverage: Cases
    unmasked: Unmasked | None
    influence: Influence
    simulates: bool

    def of_kind(self, *kinds: str) -> list[Finding]:
        return [finding for finding in self.findings + self.doubts if finding.kind in kinds]

    @property
    def named(self) -> list[int]:
        """Positions of the cases in any finding, the most influential first."""
        named = dict.fromkeys(positions(self.findings))
        checked = sorted(self.checked, key=lambda trial: not trial.vital)
        return list(dict.fromkeys(t.cases[0] for t in checked if t.cases[0] in named) | named)

    @property
    def borderline(self) -> list[int]:
        """Positions of the cases that came near a limit. With no simulation there are none."""
        searched = self.unmasked is not None and self.unmasked.draws
        near = positions(self.of_kind("borderline", "suspects" if searched else ""))
        named = set(self.named)
        return [case for case in near if case not in named]

    @property
    def failed(self) -> list[Trial]:
        """Refits that ended with no answer, and with no evidence that there is none."""
        trials = self.checked + self.leading[1:]
        return [trial for trial in trials if trial.failure and not trial.vital]


def _unmasked(solution: Solution, simulate: Any, seed: int, notes: list[str]) -> Unmasked | None:
    """The result of `unmask`; or None, with the reason added to `notes`."""
    if solution.groups is not None:
        reason = "That judges single cases: leave out `groups` for it."
    elif solution.model.uncalibrated and simulate is None:
        reason = "It cannot allow for these weights."
    elif (obstacle := obstacle_to_unmasking(solution)) is not None:
        reason = f"That {obstacle}."
    elif work(solution) > _QUICK_WORK:
        reason = "It is slow with so many parameters: call ji.unmask for it."
    else:
        try:
            return unmask(Fit(solution), simulate=simulate, seed=seed)
        except (ConvergenceError, IdentifiabilityError) as error:
            reason = f"It failed: {error}"
    notes.append(f"There was no forward search for outliers. {reason}")
    return None


def _leverage(solution: Solution, block: Ints, case: int) -> float:
    """A case's share of the information on these parameters: for a linear model, its hat value.

    It is k − tr(J⁻¹J₍ᵢ₎), for the k × k blocks of the information with and without the case.
    """
    metric, own = solution.metric, np.ix_(block, block)
    without = solution.likelihood.replace(Removal(solution).changed(np.array([case])))
    rest = -metric.unwhiten(hessian_along(without, solution.x, metric.basis)[2].T).T
    whole = metric.unwhiten(metric.measure(np.eye(len(solution.x))))
    return len(block) - float(np.trace(np.linalg.lstsq(whole[own], rest[own])[0]))


def _good_leverage(search: InfluenceSearch, rest: InfluenceSearch, doubted: Cases) -> Cases:
    """The good leverage points among the full fit's leading cases.

    Each moves an estimate by at least half of `REAL_MOVE`, is not `doubted`, and has high leverage
    in `rest`, the fit without the outliers. Leverage is on the parameters that may be negative,
    which leaves out variances.
    """
    leaders = {trial.cases[0] for trial in search.singles if trial.reach >= REAL_MOVE / 2}
    block = np.flatnonzero(signed(rest.solution) & rest.solution.free)
    high = _HIGH_LEVERAGE * len(block) / len(rest.candidates.present)
    leaders -= set(doubted)
    return tuple(case for case in sorted(leaders) if _leverage(rest.solution, block, case) > high)


def gather(search: InfluenceSearch, simulate: Any, seed: int, notes: list[str]) -> Evidence:
    """Find the outliers and the vital cases, then test influence without the outliers."""
    unmasked = _unmasked(search.solution, simulate, seed, notes)
    findings, doubts, rest, outliers = list[Finding](), list[Finding](), search, Cases()
    if unmasked is not None:
        if outliers := tuple(sorted(unmasked._positions.tolist())):
            findings.append(Finding("outliers", search.refits.trial(outliers)))
            rest = search.without(outliers) or search
        if near := tuple(sorted(set(unmasked._suspected.tolist()) - set(outliers))):
            doubts.append(Finding("suspects", rest.refits.trial(near), rest.aside))
    if search.deletes:
        findings += [Finding("vital", trial) for trial in search.singles if trial.vital]
    draw = simulator(rest.solution, simulate, seed)
    influence = judge_influence(rest, draw)
    findings += influence.unusual
    named = set(positions(findings))
    doubts = [doubt for doubt in doubts + influence.borderline if set(doubt.trial.cases) - named]
    checked, good = search.singles, Cases()
    if search.deletes:
        costliest = [] if unmasked is None else unmasked._positions.tolist()
        more = [*costliest[:_REFITTED_ALONE], *positions(influence.unusual)]
        checked = strongest_first(dict.fromkeys(checked + search.alone(more)))
    if rest is not search:
        good = _good_leverage(search, rest, positions(findings + doubts))
    deletions = [search.refits.trial(f.trial.cases) if f.aside else f.trial for f in findings]
    return Evidence(
        checked,
        search.leading,
        findings,
        doubts,
        deletions,
        good,
        unmasked,
        influence,
        draw is not None,
    )
