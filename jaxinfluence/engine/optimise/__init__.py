"""Finds and certifies the maximum of any `Objective`, or says why it could not.

The search runs on the host in NumPy, and knows nothing of data, models or programs.
"""

from jaxinfluence.engine.optimise.active_set import Region
from jaxinfluence.engine.optimise.arrow import DENSE_LIMIT, Arrow, Levels, reciprocal
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.certify import Maximum
from jaxinfluence.engine.optimise.chord import Local, chord_steps
from jaxinfluence.engine.optimise.cone import Cone, pairs, parts_of, unit_root
from jaxinfluence.engine.optimise.failure import Failure, Names, runaway
from jaxinfluence.engine.optimise.held import ActiveSet, Held, ascend_holding
from jaxinfluence.engine.optimise.information import Information, iterate_at
from jaxinfluence.engine.optimise.lbfgs import lbfgs
from jaxinfluence.engine.optimise.linearisation import Linearisation, Metric, Rows
from jaxinfluence.engine.optimise.maximise import UnusableStart, ascend, maximise
from jaxinfluence.engine.optimise.newton import ITERATIONS
from jaxinfluence.engine.optimise.newton_cg import Products, newton_cg
from jaxinfluence.engine.optimise.objective import Objective, hessian_along
from jaxinfluence.engine.optimise.profiled import (
    SAFEGUARDED_STEPS,
    Profiled,
    SafeguardedNewton,
    are_separate,
)
from jaxinfluence.engine.optimise.ridge import find_ridge
from jaxinfluence.engine.optimise.rivals import Rival, highest

__all__ = [
    "DENSE_LIMIT",
    "ITERATIONS",
    "SAFEGUARDED_STEPS",
    "ActiveSet",
    "Arrow",
    "Bounds",
    "Cone",
    "Failure",
    "Held",
    "Information",
    "Levels",
    "Linearisation",
    "Local",
    "Maximum",
    "Metric",
    "Names",
    "Objective",
    "Products",
    "Profiled",
    "Region",
    "Rival",
    "Rows",
    "SafeguardedNewton",
    "UnusableStart",
    "are_separate",
    "ascend",
    "ascend_holding",
    "chord_steps",
    "find_ridge",
    "hessian_along",
    "highest",
    "iterate_at",
    "lbfgs",
    "maximise",
    "newton_cg",
    "pairs",
    "parts_of",
    "reciprocal",
    "runaway",
    "unit_root",
]
