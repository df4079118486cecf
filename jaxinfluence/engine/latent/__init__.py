"""Integrates a latent vector out of each group of rows.

The marginal likelihood is one more program, so the rest of the engine differentiates and refits it
as it does any other.
"""

from jaxinfluence.engine.latent.latent_fit import fit_latent, fit_marginal

__all__ = ["fit_latent", "fit_marginal"]
