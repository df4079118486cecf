"""Maxima at other ω: without some cases, along a line, or for simulated data.

Start with `planner`, through which every refit goes.

    planner    sends each refit down three tiers: a polynomial, chord steps, the full search
    batch      the last two tiers, for `variants` of the likelihood, `profiles` and `simulation`
    search     the full search of one, with the first fit's checks, and any `unidentified` part held
    expansion  the first tier: `taylor` makes the `polynomial`, `remainder` bounds its error,
               and `settling` maximises it less each deleted share
    removal    what deleting a case means for a fit; `measures` and `whole` make the results
    level_*    the deleted shares and the measures of a fit with a large factor
    subsets    rough maxima that only rank subsets, for the forward search
"""

from jaxinfluence.engine.refitting.displacement import displacement, quadratic_displacement
from jaxinfluence.engine.refitting.limits import MAX_WORK, MOST_ESTIMATES
from jaxinfluence.engine.refitting.measures import measure_deletions
from jaxinfluence.engine.refitting.outcomes import Refits, Sets, Tier, warn_of_failures
from jaxinfluence.engine.refitting.planner import refit, refit_at
from jaxinfluence.engine.refitting.removal import Removal
from jaxinfluence.engine.refitting.search import completed
from jaxinfluence.engine.refitting.simulation import (
    Draw,
    Simulations,
    model_draws,
    reading,
    simulated_fits,
    simulator,
    user_draws,
)
from jaxinfluence.engine.refitting.subsets import Rough, Subsets
from jaxinfluence.engine.refitting.variants import Variants
from jaxinfluence.engine.refitting.whole import estimates_without, fits_without

__all__ = [
    "MAX_WORK",
    "MOST_ESTIMATES",
    "Draw",
    "Refits",
    "Removal",
    "Rough",
    "Sets",
    "Simulations",
    "Subsets",
    "Tier",
    "Variants",
    "completed",
    "displacement",
    "estimates_without",
    "fits_without",
    "measure_deletions",
    "model_draws",
    "quadratic_displacement",
    "reading",
    "refit",
    "refit_at",
    "simulated_fits",
    "simulator",
    "user_draws",
    "warn_of_failures",
]
