"""Which cases and sets are more influential than simulated data would have them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from jaxinfluence.diagnostics.verdict.calibration import NoReference, Reference, Test
from jaxinfluence.diagnostics.verdict.search import InfluenceSearch, strongest_first
from jaxinfluence.diagnostics.verdict.trials import Cases, Trial
from jaxinfluence.engine.refitting import Draw

REAL_MOVE = 1.0
"""The least move of an estimate, in standard errors, that can be a finding. A smaller one is within
the estimate's own uncertainty, however rare it may be."""
_FEW_GROUPS = 0.2  # of the groups; with more set aside, the rest no longer stand for the data
_ROUNDS = 5  # of setting findings aside and searching again, at most


@dataclass(frozen=True)
class Finding:
    """A refit that says something, measured on the fit without the cases `aside`."""

    kind: str
    trial: Trial
    aside: Cases = ()


@dataclass(frozen=True)
class Influence:
    """The test's outcome. `obstacle` says why it could not be made, if so."""

    unusual: list[Finding] = field(default_factory=list)
    borderline: list[Finding] = field(default_factory=list)
    limit: float = np.nan
    draws: int = 0
    obstacle: str = ""


def positions(findings: list[Finding]) -> Cases:
    return tuple(dict.fromkeys(case for finding in findings for case in finding.trial.cases))


def _needed(search: InfluenceSearch, reference: Reference, cases: Cases) -> Cases:
    """The members of a set that are still influential once the rest have gone.

    This is a confirmation by adding back, after Atkinson (1986).
    """
    return tuple(case for case in cases if search.refits.unmasked(case, cases) > reference.usual)


def _patch(search: InfluenceSearch, reference: Reference, trial: Trial) -> Trial | None:
    """The part of a larger set that is an unusual patch of a series, if any.

    A heuristic: the set is pruned until each of its m members is needed, and its displacement over
    m is then graded as a single case's.
    """
    while len(trial.cases) > 2 and trial.reach >= REAL_MOVE:
        # A patch has at least three members, so none could pass with less than this.
        if trial.displacement < 3 * reference.usual:
            break
        if (needed := _needed(search, reference, trial.cases)) == trial.cases:
            return trial if reference.grade(trial.displacement / len(needed)) == "unusual" else None
        if not needed:
            break
        trial = search.refits.trial(needed)
    return None


def _pair(search: InfluenceSearch, reference: Reference, trial: Trial, test: Test) -> list[Finding]:
    """A pair's grade, if it moves an estimate enough. To be unusual it must need both cases."""
    if not trial.reach >= REAL_MOVE:
        return []
    grade = reference.grade(trial.displacement, test)
    if grade == "unusual" and _needed(search, reference, trial.cases) != trial.cases:
        grade = "borderline"
    return [Finding(grade, trial, search.aside)]


def _sets(search: InfluenceSearch, reference: Reference) -> Iterator[Finding]:
    """Grade the leading sets one at a time, so that the caller can stop simulating early."""
    neighbours = map(search.refits.trial, search.candidates.neighbours() if search.deletes else [])
    for trial in strongest_first(neighbours)[:1]:
        yield from _pair(search, reference, trial, "neighbours")
    for trial in search.leading[1:]:
        if len(trial.cases) == 2:
            yield from _pair(search, reference, trial, "pair")
        # Among independent cases, larger sets are the forward search's job.
        elif search.solution.model.series and (patch := _patch(search, reference, trial)):
            yield Finding("unusual", patch, search.aside)


def _round(search: InfluenceSearch, reference: Reference) -> list[Finding]:
    """Grade the single cases, and then the sets until something is unusual."""
    singles = [trial for trial in search.singles if trial.reach >= REAL_MOVE]
    found = {t.cases: Finding(reference.grade(t.displacement), t, search.aside) for t in singles}
    sets = _sets(search, reference)
    while not any(f.kind == "unusual" for f in found.values()) and (finding := next(sets, None)):
        if finding.kind != "ordinary":
            found[finding.trial.cases] = finding
    return list(found.values())


def _graded(search: InfluenceSearch, reference: Reference) -> list[Finding]:
    """The findings of all rounds. Each deletes the last one's, which may have masked others."""
    graded: list[Finding] = []
    for _ in range(_ROUNDS):
        found = _round(search, reference)
        unusual = [finding for finding in found if finding.kind == "unusual"]
        named = tuple(sorted(positions(unusual)))
        units = len(search.solution.unit_labels)
        too_many = search.solution.groups and len(search.aside + named) > _FEW_GROUPS * units
        if not named or too_many or not search.deletes or (later := search.without(named)) is None:
            return graded + found
        graded, search = graded + unusual, later
    return graded


def _confirmed(
    search: InfluenceSearch, reference: Reference, unusual: list[Finding]
) -> list[Finding]:
    """The findings with a case that is still influential once all the others named have gone.

    This clears a patch's neighbours, which seem unusual only beside it. If it would clear every
    finding, all are kept.
    """
    named = tuple(sorted(positions(unusual)))
    if len(unusual) < 2 or not search.deletes or search.refits.trial(named).failure:
        return unusual
    needed = set(_needed(search, reference, named))
    return [finding for finding in unusual if needed.intersection(finding.trial.cases)] or unusual


def judge_influence(search: InfluenceSearch, draw: Draw | None) -> Influence:
    """Test the leading cases and sets. Nothing is simulated unless one moves an estimate enough."""
    if draw is None:
        return Influence(
            obstacle=search.solution.model.uncalibrated or "this likelihood has no simulator"
        )
    if search.solution.groups is not None and search.solution.model.series:
        return Influence(obstacle="only single points and patches of a series are calibrated")
    most = None if search.solution.model.series else 2
    if not any(trial.reach >= REAL_MOVE for trial in search.singles + search.leading[:most]):
        return Influence()
    try:
        reference = Reference(search, draw)
        graded = _graded(search, reference)
        unusual = _confirmed(search, reference, [f for f in graded if f.kind == "unusual"])
        reference.grade(0.0)  # so that there is a limit to report
    except NoReference as error:
        return Influence(obstacle=str(error))
    return Influence(
        unusual,
        [finding for finding in graded if finding.kind == "borderline"],
        reference.limit("case"),
        len(reference.largest["case"]),
    )
