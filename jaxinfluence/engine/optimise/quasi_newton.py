"""BFGS steps between Hessians, for problems where a Hessian costs many gradients."""

from dataclasses import dataclass

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, norm
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.information import Information
from jaxinfluence.engine.optimise.objective import Objective

_STEPS = 15


@dataclass(frozen=True)
class Approach:
    """The last gradient before a landing, and the information by which the steps were taken."""

    x: Floats
    gradient: Floats
    preconditioner: Information


def bfgs_update(inverses: Floats, steps: Floats, changes: Floats) -> Floats:
    """Update inverse informations (…, p, p), skipping pairs that show no curvature.

    `changes` is how far the gradient fell over each step.
    """
    curvature = np.sum(steps * changes, axis=-1)[..., None]
    usable = curvature > 0.01 * np.sum(steps * steps, axis=-1)[..., None] * EPS**0.25
    weighted = np.where(usable, steps / np.where(usable, curvature, 1.0), 0.0)
    mapped = (inverses @ changes[..., None])[..., 0]
    excess = np.sum(mapped * changes, axis=-1)[..., None] + curvature
    half = weighted[..., :, None] * (excess * weighted / 2 - mapped)[..., None, :]
    return inverses + half + np.swapaxes(half, -1, -2)


def bfgs_ascent(
    objective: Objective,
    bounds: Bounds,
    x: Floats,
    preconditioner: Information,
    known: tuple[float, Floats] | None = None,
) -> tuple[Floats, Approach | None]:
    """Ascend from x on gradients alone, to the point returned. No `Approach` if a step failed.

    With the value and gradient `known`, the preconditioner is taken to be x's own. It will be out
    mostly by a common factor further on, which the first step measures (Shanno and Phua 1978).
    """
    value, gradient = known or objective.gradient(x)
    slope = preconditioner.whitener.T @ gradient
    inverse: Floats = np.eye(len(x))
    last_length = np.inf
    for _ in range(_STEPS):
        step = inverse @ slope
        length = norm(step)
        trial = x + preconditioner.whitener @ step
        if not bounds.contain(trial):
            return x, None
        if (
            last_length < np.inf
            and length * min(1.0, length / last_length) <= objective.step_tolerance
        ):
            return trial, Approach(x, gradient, preconditioner)
        trial_value, gradient = objective.gradient(trial)
        if not (trial_value >= value - 1e-12 * abs(value) and np.isfinite(gradient).all()):
            return x, None
        trial_slope = preconditioner.whitener.T @ gradient
        fall = slope - trial_slope
        if known and last_length == np.inf and step @ fall > 0:
            inverse = inverse * np.clip(step @ fall / (fall @ fall), 0.25, 4.0)
        inverse = bfgs_update(inverse, step, fall)
        x, value, slope, last_length = trial, trial_value, trial_slope, length
    return x, Approach(x, gradient, preconditioner)
