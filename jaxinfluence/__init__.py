"""Local influence and deletion diagnostics for any likelihood written in JAX.

Results are frozen, print as a short summary, and offer `to_frame()` and `top(k)`. The examples take
for granted `import jaxinfluence as ji`, `import jax.numpy as jnp` and `import numpy as np`.
"""

from jaxinfluence import (
    closed_forms,
    datasets,
    models,
    regression,
    schemes,
    special,
    tables,
    timeseries,
)
from jaxinfluence.diagnostics import (
    Changes,
    Deletion,
    Envelope,
    Flip,
    InfluenceGraph,
    InfluentialSets,
    LocalInfluence,
    Surface,
    changes,
    deletion,
    delta,
    drop_to_flip,
    envelope,
    estimator,
    influence_graph,
    influential_sets,
    local_influence,
    partial_influence,
    second_order,
    surface,
)
from jaxinfluence.diagnostics.outliers import Unmasked, unmask
from jaxinfluence.diagnostics.verifier import Check, Verification, verify
from jaxinfluence.display.pages import Report, report
from jaxinfluence.display.plots import plot
from jaxinfluence.engine.fitting import Fit, fit, fit_cases
from jaxinfluence.engine.latent import fit_latent
from jaxinfluence.engine.likelihood import distribute
from jaxinfluence.errors import (
    ConvergenceError,
    IdentifiabilityError,
    InfluenceError,
    InfluenceWarning,
    InputError,
)

__version__ = "0.2.0"

__all__ = [
    "Changes",
    "Check",
    "ConvergenceError",
    "Deletion",
    "Envelope",
    "Fit",
    "Flip",
    "IdentifiabilityError",
    "InfluenceError",
    "InfluenceGraph",
    "InfluenceWarning",
    "InfluentialSets",
    "InputError",
    "LocalInfluence",
    "Report",
    "Surface",
    "Unmasked",
    "Verification",
    "changes",
    "closed_forms",
    "datasets",
    "deletion",
    "delta",
    "distribute",
    "drop_to_flip",
    "envelope",
    "estimator",
    "fit",
    "fit_cases",
    "fit_latent",
    "influence_graph",
    "influential_sets",
    "local_influence",
    "models",
    "partial_influence",
    "plot",
    "regression",
    "report",
    "schemes",
    "second_order",
    "special",
    "surface",
    "tables",
    "timeseries",
    "unmask",
    "verify",
]
