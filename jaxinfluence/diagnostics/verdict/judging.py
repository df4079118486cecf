"""From a fit to the evidence on which the report is written."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from jaxinfluence.diagnostics import screen_effects
from jaxinfluence.diagnostics.verdict.findings import Evidence, gather
from jaxinfluence.diagnostics.verdict.screening import Screen, is_constant, screen
from jaxinfluence.diagnostics.verdict.search import InfluenceSearch
from jaxinfluence.diagnostics.verdict.trials import is_wide, tests_of
from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import (
    MANY_LEVELS,
    TERM_ONLY,
    Covariance,
    Fit,
    Solution,
    deleting_column,
    in_units,
    solution_of,
)
from jaxinfluence.engine.inference import choose_covariance
from jaxinfluence.engine.inputs import plural, whole_number
from jaxinfluence.engine.refitting import simulator
from jaxinfluence.errors import InputError, warn


def _screens(
    solution: Solution, schemes: Any, of: Any, notes: list[str]
) -> list[tuple[Any, Screen]]:
    """Each scheme with its screen. An optional default scheme that fails gets only a note."""
    if schemes is not None:
        given = list(schemes) if isinstance(schemes, list | tuple) else [schemes]
        if not given:
            raise InputError("schemes must hold at least one scheme; None in it is the default.")
        return [(scheme, screen(solution, scheme, of)) for scheme in given]
    # The other schemes perturb single cases, which say little of a group.
    first, *others = solution.model.report_schemes()[: 1 if solution.groups else None]
    screens = [(first, screen(solution, first, of))]
    for scheme in others:
        try:
            screens.append((scheme, screen(solution, scheme, of)))
        except InputError as error:
            notes.append(f"One scheme was left out. {error}")
    return screens


def _informative(search: InfluenceSearch, screens: list[tuple[Any, Screen]]) -> list[Screen]:
    """The first screen, and any other whose C_max changes when the leading case is deleted."""
    other = search.without(search.singles[0].cases) if search.deletes and screens[1:] else None
    return [
        own
        for rank, (scheme, own) in enumerate(screens)
        if not (rank and other and is_constant(own, scheme, search.of, other.solution))
    ]


def _obstacle(solution: Solution) -> str | None:
    """Why there can be no refits, if so."""
    if not solution.has_metric:
        return (
            "The fit is matrix-free, so it has no standard errors, Cᵢ or exact refits. Fit with "
            'method="newton" for those, or refit without the leaders and compare the estimates.'
        )
    if solution.likelihood.store.placement.shared:
        return "The fit spans processes, so it has no refits, and only this one's cases are shown."
    return None


def _affordable(solution: Solution, of: Any, notes: list[str]) -> Any:
    """`of`, less the levels of a factor where there are too many to follow."""
    chosen = solution.layout.select(of)
    if not is_wide(solution) or len(chosen) <= MANY_LEVELS:
        return of
    if not len(others := solution.linearisation.structural(chosen)):
        raise InputError(
            f"A report on {len(chosen):,} levels of a factor would take too long. Name a few "
            "parameters in `of`, or use ji.local_influence or ji.deletion, which take them all."
        )
    notes.append(
        "The effects of the factor's levels and any intercept are refitted, but "
        "their moves are not judged. To follow a few, name them in `of`."
    )
    return [solution.layout.names[i] for i in others]


def _errors(
    solution: Solution, chosen: Ints, covariance: Covariance, notes: list[str]
) -> Floats | None:
    """The standard errors, or None for a matrix-free fit.

    Robust errors that vanish give a warning, or an error if all those of interest do.
    """
    if not solution.has_metric:
        return None
    test = tests_of(solution, covariance, chosen)
    if reason := test.untestable(solution, covariance, chosen):
        notes.append(f"Some moves could not be judged. {reason}")
        warn(notes[-1])
    return test.se


@dataclass(frozen=True)
class Verdict:
    """All that the report says of a fit.

    Attributes:
        shown: The screens that can inform.
        evidence: None where no refit could be made.
        misfit: The model's own warning that it does not fit, if any.
        effects: A series' outliers, level shifts and shocks; None for any other fit.
    """

    solution: Solution
    chosen: Ints
    screens: list[Screen]
    shown: list[Screen]
    evidence: Evidence | None
    notes: list[str]
    covariance: Covariance
    se: Floats | None
    misfit: str | None
    effects: pd.DataFrame | None


def judge(
    fit: Fit,
    schemes: Any,
    of: Any,
    simulate: Any,
    seed: int,
    cov: Any,
    cluster: Any,
    groups: Any,
    level: str,
) -> Verdict:
    """Screen the cases, then refit and test them if the fit allows. See `ji.report`."""
    solution, notes = in_units(solution_of(fit), level, groups), list[str]()
    if groups is not None and solution.has_metric:
        deleting_column(solution, "A report on groups")
    chosen = solution.layout.select(of := _affordable(solution, of, notes))
    covariance = choose_covariance(solution, cov, cluster)
    se = _errors(solution, chosen, covariance, notes)
    simulator(solution, simulate, seed := whole_number(seed, "seed", 0))  # refuses a bad one early
    by_scheme, evidence = _screens(solution, schemes, of, notes), None
    shown = screens = [own for _, own in by_scheme]
    if (obstacle := _obstacle(solution)) is not None:
        notes.append(obstacle)
    else:
        search = InfluenceSearch(solution, chosen, of, covariance, screens)
        evidence = gather(search, simulate, seed, notes)
        shown = _informative(search, by_scheme) if schemes is None else screens
        if solution.deleting.term_only(solution):
            warn(TERM_ONLY)
            notes.append(TERM_ONLY)
        others = 'level="row"' if solution.model.latent else "groups=..."
        how = (
            "ji.influence_graph does"
            if solution.groups
            else f"ji.deletion(fit, {others}) and ji.influence_graph do"
        )
        notes += [
            f"The entries of {screen.local.scheme} are not {plural(solution.unit)}, and were not "
            f"refitted. {how} that."
            for screen in screens
            if not screen.width
        ]
    misfit = solution.model.series.misfit(solution) if solution.model.series else None
    effects = screen_effects(replace(solution, groups=None))
    return Verdict(
        solution, chosen, screens, shown, evidence, notes, covariance, se, misfit, effects
    )
