"""The jackknife variance, from an exact refit without each case or cluster.

It is (G − 1)/G · Σ (θ̂₍g₎ − θ̂)² over the G units. By cluster that is the CV3 of MacKinnon, Nielsen
and Webb (2023). By case in a linear model, it is HC3 times (n − 1)/n.
"""

from dataclasses import replace

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import Covariance, Solution, members_of
from jaxinfluence.engine.inputs import show
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import MAX_WORK, Removal, Variants, estimates_without, refit


def _less_one_copy(
    removal: Removal, cases: Ints, copies: Floats, chosen: Ints
) -> tuple[Floats, dict[int, Failure]]:
    """As `estimates_without`, but each row loses only one of its copies."""

    def changed(member: int) -> dict[str, Floats]:
        weights = np.array(removal.weights)
        weights[cases[member]] *= 1 - 1 / copies[member]
        return {removal.column: weights}

    removal.require_affordable(len(cases))
    batch = Variants(removal.solution, len(cases), changed)
    batch.needed = removal.needed
    refits = refit(batch, "Deleting")
    return refits.blank(removal.solution.coordinates.values(refits.xs))[:, chosen], refits.failures


def jackknife(solution: Solution, covariance: Covariance, chosen: Ints) -> Floats | str:
    """The chosen parameters' variances, over their model-based ones; or else why a refit failed.

    It is NaN for a parameter that some deletion leaves unidentified.
    """
    removal = Removal(replace(solution, groups=None), "The jackknife", MAX_WORK, needed=chosen[:0])
    present, clusters = np.flatnonzero(removal.weights), covariance.clusters
    sets = (
        present[:, None]
        if clusters is None
        else [present[own] for own in members_of(clusters[present])]
    )
    copies: Floats = np.ones(len(sets))
    if clusters is None and covariance.frequencies is not None:
        if not solution.likelihood.terms.by_row:
            return (
                f"The jackknife cannot take one copy of a row from this "
                f"{solution.model.description}. "
                'Write the rows out, or pass cluster=... or cov="HC1".'
            )
        copies = covariance.frequencies[present]
        thetas, failures = _less_one_copy(removal, present, copies, chosen)
    else:
        thetas, failures = estimates_without(removal, sets, chosen)
    if failures:
        case = show(solution.labels[sets[first := min(failures)][0]])
        unit = f"case {case}" if clusters is None else f"the cluster of case {case}"
        return (
            f"The jackknife needs every refit, and {len(failures):,} of {len(sets):,} failed. "
            f'Without {unit}: {failures[first]} cov="HC1" needs no refits.'
        )
    factor = 1.0 if covariance.conventions.unshrunk else 1 - 1 / copies.sum()
    return factor * copies @ ((thetas - solution.theta[chosen]) / solution.se[chosen]) ** 2
