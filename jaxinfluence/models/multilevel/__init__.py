"""Mixed models: a row's density given its group's effects, which `fit_latent` integrates out."""

from jaxinfluence.models.multilevel.mixed_fit import fit_mixed, mixed
from jaxinfluence.models.multilevel.rows import Effects

__all__ = ["Effects", "fit_mixed", "mixed"]
