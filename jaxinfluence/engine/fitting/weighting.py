"""What `weighting=` says that a fit's weights are."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats, read_only
from jaxinfluence.engine.fitting.covariance import Covariance
from jaxinfluence.engine.fitting.result import Fit
from jaxinfluence.engine.inputs import check_weights, one_of, refuse_cases
from jaxinfluence.engine.likelihood import Placement
from jaxinfluence.errors import InputError

_WRITE_OUT = (
    "each row stands for several cases, which no simulated row can do. To calibrate it, write the "
    "rows out, as with data.loc[data.index.repeat(weights)]"
)


def check_weighting(weighting: Any, weights: Any) -> None:
    if weighting is not None:
        one_of(weighting, ["frequency", "sampling"], "weighting")
        if weights is None:
            raise InputError(f"weighting={weighting!r} says what `weights` are, so pass those too.")


def as_multipliers(
    weights: Floats, weighting: str | None, labels: pd.Index, placement: Placement | None = None
) -> Floats:
    """What multiplies each case's log-density. Sampling weights are scaled to a mean of 1."""
    placement = placement or Placement()
    check_weights(weights, labels, may_all_be_zero=placement.shared)
    if weighting == "frequency":
        cure = 'For weights that only say how much a case counts, pass weighting="sampling".'
        refuse_cases(weights % 1 != 0, labels, "A frequency is not a whole number", cure)
    if weighting != "sampling":
        return weights
    return weights * (placement.total(np.count_nonzero(weights)) / placement.total(weights.sum()))


def with_weighting(fit: Fit, weighting: str | None, multipliers: Floats) -> Fit:
    """The same fit, whose tests and simulations know what its weights are."""
    if weighting is None:
        return fit
    model, multipliers = copy.copy(fit._solution.model), read_only(np.array(multipliers, float))
    if weighting == "sampling":
        model.covariance, model.sampling_weights = Covariance("robust"), multipliers
    else:
        model.covariance = Covariance(frequencies=multipliers)
        model.uncalibrated = _WRITE_OUT if np.any(multipliers > 1) else ""
    return Fit(replace(fit._solution, model=model))
