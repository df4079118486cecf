"""One Newton step from the estimate, on the data that remain (Pregibon 1981).

In whitened coordinates the step is z = J⁻¹s, where s and J are the slope and the information of the
remaining data at x̂. It promises a gain of sᵀz/2.
"""

from typing import NamedTuple

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.optimise import Local
from jaxinfluence.engine.refitting.batch import Batch
from jaxinfluence.engine.tolerances import LEAST_INFORMATION


class Steps(NamedTuple):
    """Each member's step. One that is not `safe` is fit only for ranking.

    Attributes:
        xs: Where it ends.
        values: The value that it promises, less the fit's.
        leverages: ‖I − J‖, in the Frobenius norm: the share of the information that was removed.
            For one case of a linear model, it is about the hat value.
        safe: Whether J is firmly positive definite, and the step ends clear of the bounds.
    """

    xs: Floats
    values: Floats
    leverages: Floats
    safe: Bools


def newton_steps(local: Local) -> tuple[Floats, Floats, Floats]:
    """z, the gain and the leverage. Each eigenvalue of J is taken as its magnitude, and as at least
    `LEAST_INFORMATION`, so that even a singular member gets a step."""
    assert local.information is not None
    information = np.nan_to_num(local.information, posinf=0.0, neginf=0.0)
    leverages = np.linalg.norm(information - np.eye(local.slopes.shape[1]), axis=(1, 2))
    weak = np.flatnonzero(leverages > 1 - LEAST_INFORMATION)
    values, vectors = np.linalg.eigh(information[weak])
    values = np.maximum(np.abs(values), LEAST_INFORMATION)
    information[weak] = vectors * values[:, None] @ vectors.mT
    zs = np.linalg.solve(information, local.slopes[:, :, None])[:, :, 0]
    return zs, np.sum(zs * local.slopes, axis=1) / 2, leverages


def one_step(batch: Batch) -> Steps:
    """For a batch whose first derivatives include the information."""
    parts = []
    for members in batch.chunks(passes=False):
        zs, gains, leverages = newton_steps(local := batch.first(members))
        xs, values = batch.points(members, zs), local.values - batch.origin + gains
        parts.append((xs, values, leverages, local.usable() & batch.clear.contain(xs)))
    return Steps(*map(np.concatenate, zip(*parts, strict=True)))
