"""Diagnostics for any fit, one to a file with its result. Each is a derivative in ω, or a refit."""

from jaxinfluence.diagnostics import results
from jaxinfluence.diagnostics.changes import Changes, changes
from jaxinfluence.diagnostics.deletion import (
    MAX_WORK,
    Deletion,
    choose_sets,
    delete,
    deletion,
)
from jaxinfluence.diagnostics.effects import EFFECT_LEVEL, EFFECTS, MOST_EFFECTS, screen_effects
from jaxinfluence.diagnostics.envelope import (
    Envelope,
    band,
    check_draws,
    envelope,
    leading_run,
    require_enough,
)
from jaxinfluence.diagnostics.estimator import estimator
from jaxinfluence.diagnostics.flip import Flip, drop_to_flip
from jaxinfluence.diagnostics.graph import InfluenceGraph, follow, influence_graph
from jaxinfluence.diagnostics.local import LocalInfluence, delta, has_individual, local_influence
from jaxinfluence.diagnostics.partial import partial_influence
from jaxinfluence.diagnostics.results import exceeds, largest
from jaxinfluence.diagnostics.sets import InfluentialSets, influential_sets
from jaxinfluence.diagnostics.surface import Surface, describe, second_order, surface

__all__ = [
    "EFFECTS",
    "EFFECT_LEVEL",
    "MAX_WORK",
    "MOST_EFFECTS",
    "Changes",
    "Deletion",
    "Envelope",
    "Flip",
    "InfluenceGraph",
    "InfluentialSets",
    "LocalInfluence",
    "Surface",
    "band",
    "changes",
    "check_draws",
    "choose_sets",
    "delete",
    "deletion",
    "delta",
    "describe",
    "drop_to_flip",
    "envelope",
    "estimator",
    "exceeds",
    "follow",
    "has_individual",
    "influence_graph",
    "influential_sets",
    "largest",
    "leading_run",
    "local_influence",
    "partial_influence",
    "require_enough",
    "results",
    "screen_effects",
    "second_order",
    "surface",
]
