"""A regression's fitted means, standard deviations and simulator."""

from typing import Any

import numpy as np

from jaxinfluence import special
from jaxinfluence.engine.arrays import Bools, Floats, Inputs
from jaxinfluence.engine.fitting import ResponseModel, Solution
from jaxinfluence.engine.inputs import refuse_cases
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.models.glms.counts import Counts
from jaxinfluence.models.glms.density import CENTRE, CONSTANT, PRECISION, RESPONSE, TRIALS, Density
from jaxinfluence.models.glms.family import Family
from jaxinfluence.models.glms.model import Regression

_REDRAWS = 100


def _model(solution: Solution) -> Regression:
    assert isinstance(solution.model, Regression)
    return solution.model


def _mean(density: Density, x: Any, row: Inputs) -> Any:
    return density.mean(x, row).value


def _sd(density: Density, x: Any, row: Inputs) -> Any:
    phi = density.unit_dispersion(x) / row.get(PRECISION, 1.0)
    return density.family.fitted_sd(density.mean(x, row), phi)


def _present(solution: Solution) -> Bools:
    """A case of weight 0 does not constrain the fit, so its mean may be an impossible one."""
    return solution.likelihood.store.columns[WEIGHT] > 0


def _moments(solution: Solution) -> tuple[Floats, Floats, Floats]:
    """Each case's mean and dispersion for one trial, on the engine's scale, and its trials."""
    model = _model(solution)
    columns, ones = solution.likelihood.store.columns, np.ones(len(solution.labels))
    phi = model.density.unit_dispersion(solution.x, np) / columns.get(PRECISION, ones)
    return model.by_case(solution, _mean), phi, columns.get(TRIALS, ones)


def _untransformed(solution: Solution, values: Floats) -> Floats:
    density = _model(solution).density
    if not density.response_power:
        return values
    with np.errstate(all="ignore"):
        return np.exp(density.log_unit or 0.0) * special.inv_boxcox(
            values, density.outer_power(solution.x)
        )


def _fitted(solution: Solution) -> Floats:
    mean, _, trials = _moments(solution)
    fitted = _untransformed(solution, mean * trials)
    problem = "The fitted mean lies outside the range of the Box–Cox transformation"
    refuse_cases(np.isnan(fitted) & _present(solution), solution.labels, problem)
    return fitted


def _repeats(solution: Solution) -> Floats:
    """How many observations each case's response is the mean of.

    Averaging would shrink a dispersion, so where there is one a weight only repeats the case. A
    sampled case is one observation, whatever its weight.
    """
    weights, model = solution.likelihood.store.columns[WEIGHT], _model(solution)
    averaged = not model.density.family.dispersion and model.sampling_weights is None
    return np.where((weights > 0) & averaged, weights, 1.0)


def _fitted_sd(solution: Solution) -> Floats:
    mean, phi, trials = _moments(solution)
    model = _model(solution)
    family = model.density.family
    sd = model.by_case(solution, _sd) if family.name == "binomial" else family.sd(mean, phi)
    sd = sd * np.sqrt(trials / _repeats(solution))
    if model.density.response_power:
        sd = sd * _fitted(solution) / (1 + model.density.outer_power(solution.x) * mean)
    return np.where(_present(solution) | np.isfinite(sd), sd, 0.0)


def _simulate(solution: Solution, rng: np.random.Generator) -> dict[str, Floats]:
    mean, phi, trials = _moments(solution)
    family, repeats = _model(solution).density.family, _repeats(solution)
    if family.name == "binomial":  # the trials in all must be a whole number
        whole = np.maximum(np.rint(repeats * trials), 1)
        repeats = np.divide(whole, trials, out=np.ones(len(mean)), where=trials > 0)
    drawn = np.where(_present(solution), np.nan, _model(solution).design.response)
    # A Box–Cox response is normal only within the transformation's range.
    for _ in range(_REDRAWS):
        left = ~np.isfinite(drawn)
        total = family.draw(rng, mean[left], phi[left], (trials * repeats)[left])
        drawn[left] = _untransformed(solution, total / repeats[left])
        if np.isfinite(drawn).all():
            break
    refuse_cases(~np.isfinite(drawn), solution.labels, "No possible response was drawn")
    if family.name == "binomial":  # dividing by the repeats may round upwards
        drawn = np.minimum(drawn, trials)
    columns = solution.likelihood.store.columns
    changed = {RESPONSE: drawn} | ({CENTRE: drawn} if CENTRE in columns else {})
    if isinstance(family, Counts) and CONSTANT in columns:
        scale = repeats if family.name == "binomial" else 1.0
        constant = family.constant(drawn * scale, trials * scale, CENTRE in columns)
        changed[CONSTANT] = 0 * drawn if constant is None else constant / scale
    return changed


def response_model(family: Family) -> ResponseModel:
    return ResponseModel(
        RESPONSE,
        mean=_fitted,
        sd=_fitted_sd,
        simulate=_simulate,
        exact_moments=True,
        trials=TRIALS,
        precision=PRECISION if family.dispersion else WEIGHT,
    )
