"""Each deletion's estimates alone, or its whole fit, by the quickest tier."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.progress import progress
from jaxinfluence.engine.refitting.level_measures import by_levels
from jaxinfluence.engine.refitting.outcomes import Sets
from jaxinfluence.engine.refitting.planner import refit
from jaxinfluence.engine.refitting.removal import Removal
from jaxinfluence.engine.refitting.search import completed


def estimates_without(
    removal: Removal, sets: Sets, chosen: Ints
) -> tuple[Floats, dict[int, Failure]]:
    """θ[chosen] without each set, (sets, k), and the failures. NaN marks what has no estimate."""
    if (job := by_levels(removal, sets)) is not None:
        return job.thetas(refits := refit(job, "Deleting"), chosen), refits.failures
    refits = removal.refits(sets)
    return refits.blank(removal.solution.coordinates.values(refits.xs))[:, chosen], refits.failures


def fits_without(removal: Removal, sets: Sets) -> Iterator[Solution | Failure]:
    """The whole fit without each set in turn.

    The full search gives one. A refit that an earlier tier settled needs only its information.
    """
    removal.keeps_solutions, solution = True, removal.solution
    job = by_levels(removal, sets)
    refits = removal.refits(sets) if job is None else refit(job, "Deleting")
    with progress(len(sets), "Testing") as advance:
        for member, cases in enumerate(sets):
            found = refits.failures.get(member) or refits.solutions.pop(member, None)
            if found is None:
                x = refits.xs[member] if job is None else job.points(np.array([member]))[0]
                lost = refits.unidentified.get(member, np.empty(0, int))  # levels with no rows
                fixed = solution.region.fixed.holding(x, np.isin(np.arange(len(x)), lost))
                held = replace(solution, fixed=fixed, unidentified=lost)
                likelihood = solution.likelihood.replace(removal.changed(cases))
                found = completed(held, likelihood, x) or removal.without(cases, x)
            yield found
            advance(1)
