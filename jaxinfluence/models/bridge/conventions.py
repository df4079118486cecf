"""A regression's model-based standard errors as statsmodels would print them, from our own fit.

Its errors differ from `fit.se` in two known ways. The information may be the expected one, XᵀWX
with W = (∂μ/∂η)²/var(y). And a dispersion is Pearson's χ² or the deviance over n − k (McCullagh and
Nelder 1989, ch. 2), where ours is the maximum likelihood estimate.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.errors import warn
from jaxinfluence.models.glms import PRECISION, RESPONSE, TRIALS, Density, Regression


def _case(density: Density, x: Any, row: Inputs) -> Any:
    """W, and the case's terms of χ² and the deviance, all at the fit's own dispersion."""
    family, mean, y = density.family, density.mean(x, row), row[RESPONSE]
    phi, trials = density.unit_dispersion(x) / row.get(PRECISION, 1.0), row.get(TRIALS, 1.0)
    sd, gap = jnp.sqrt(trials) * family.fitted_sd(mean, phi), family.residual(y, mean, trials)

    def logpdf(eta: Any, y: Any) -> Any:
        return family.logpdf(y, replace(mean, eta=eta), phi, trials)

    # In an exponential family ∂²ℓ/∂η∂y is (∂μ/∂η)/var(y).
    root = sd * jax.jacfwd(jax.jacfwd(logpdf), 1)(mean.eta, y)
    pearson = jnp.where(gap == 0, 0.0, gap / sd)
    return jnp.stack([root**2, pearson**2, family.deviance(y, mean, phi, trials)])


def regression_errors(solution: Solution, count: int, scale: float) -> Iterator[Floats]:
    """The first `count` errors under each convention, the cheapest first. `scale` is theirs."""
    model = solution.model
    assert isinstance(model, Regression)
    family, observed = model.density.family, solution.se[:count]
    stretches = [1.0]
    if family.counts and scale != 1:
        warn(
            f"The statsmodels fit scales its covariance by {scale:.4g}. The {family.name} "
            "likelihood does not, so standard errors and significance here differ from theirs."
        )
        stretches = [scale]
    estimated = not family.counts and model.density.dispersion.position is not None
    if not estimated:
        yield observed * np.sqrt(stretches[0])
    if count > model.density.predictor.size:  # their NegativeBinomial has the observed one alone
        return
    weights = solution.likelihood.store.columns[WEIGHT][:, None]
    terms = weights * np.nan_to_num(model.by_case(solution, _case))
    if estimated:
        copies = model.covariance.frequencies
        n = len(weights) if copies is None else copies.sum()  # they count a row of weight zero
        if n <= count:
            return
        stretches = list(terms[:, 1:].sum(axis=0) / (n - count))
        yield from (observed * np.sqrt(stretch) for stretch in stretches)
    triangle = np.linalg.qr(model.design.matrix * np.sqrt(terms[:, :1]), "r")
    expected = np.linalg.norm(np.linalg.inv(triangle), axis=1)
    yield from (expected * np.sqrt(stretch) for stretch in stretches)
