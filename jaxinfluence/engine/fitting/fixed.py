"""Turns the values that `fixed=` and `start=` give by name into the engine's coordinates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats, Ints, generic_direction
from jaxinfluence.engine.fitting.problem import Problem
from jaxinfluence.engine.fitting.solution import inverse
from jaxinfluence.engine.inputs import Layout, as_floats
from jaxinfluence.engine.optimise import ActiveSet
from jaxinfluence.engine.tolerances import FIXED_VALUE_DRIFT
from jaxinfluence.errors import InputError, listing

_NEWTON_STEPS = 30  # a linear map needs only one


def fixed_values(fixed: Any, layout: Layout, argument: str = "fixed") -> dict[int, float]:
    """Values by flat position. A flat name overrides its key, whichever was written first."""
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping | pd.Series):
        raise InputError(f'{argument} must be a dict of values by name, such as {{"lambda": 1}}.')
    values: dict[int, float] = {}
    for name, value in sorted(fixed.items(), key=lambda item: -len(layout.select(item[0]))):
        positions, role = layout.select(name), f"{argument}[{name!r}]"
        if isinstance(value, pd.Series) and value.index.inferred_type == "string":
            positions = np.array([layout.select_one(f"{name}[{entry}]") for entry in value.index])
        numbers = as_floats(value, role).ravel()
        if len(numbers) not in (1, len(positions)) or not np.isfinite(numbers).all():
            raise InputError(
                f"{role} must be one finite number, or {len(positions)}, not {value!r}."
            )
        values |= zip(positions.tolist(), np.resize(numbers, len(positions)).tolist(), strict=True)
    return values


def start_values(start: Any, layout: Layout) -> dict[int, float]:
    """As `fixed_values`, but all the values may also be given in order, without names."""
    if isinstance(start, list | tuple | np.ndarray) and np.size(start) == layout.size:
        start = dict(zip(layout.names, np.ravel(start), strict=True))
    return fixed_values(start, layout, "start")


def _solved(problem: Problem, chosen: Ints, targets: Floats) -> Floats:
    """The start, with x[chosen] changed by Newton's method so that θ[chosen] = targets."""
    coordinates, x = problem.coordinates, problem.start.copy()
    mixed = np.full(len(chosen), not coordinates.identity)
    mixed &= True if coordinates.within is None else np.isin(chosen, coordinates.within)
    x[chosen[~mixed]], chosen, targets = targets[~mixed], chosen[mixed], targets[mixed]
    for _ in range(_NEWTON_STEPS if len(chosen) else 0):
        theta, jacobian = coordinates.values(x[None])[0, chosen], coordinates.rows(x, chosen)
        x[chosen] += inverse(jacobian[:, chosen]) @ (targets - theta)
    return x


def start_at(problem: Problem, start: Any) -> Floats:
    """The problem's own start, changed to any values that a user's `start=` gives."""
    layout, bounds = problem.layout, problem.bounds
    if not (values := start_values(start, layout)):
        return problem.start
    chosen, targets = np.array(list(values)), np.array(list(values.values()))
    try:
        x = _solved(problem, chosen, targets)
    except np.linalg.LinAlgError:
        x = np.where(np.isin(np.arange(layout.size), chosen), np.nan, problem.start)
    if (outside := ~((x >= bounds.low) & (x <= bounds.high))).any():
        raise InputError(
            f"The model does not allow this start for "
            f"{listing([layout.names[i] for i in np.flatnonzero(outside)])}. Give other values, or "
            "leave those out of `start`."
        )
    # On a bound itself L may have no slope, by symmetry.
    return np.where((x == bounds.low) | (x == bounds.high), problem.start, x)


def fixed_set(problem: Problem, values: dict[int, float]) -> ActiveSet:
    """The set of x on which θ[held] = targets, for `values` that map positions to targets.

    Newton's method solves for x[held] at the start. With J = ∂θ[held]/∂x, the implicit function
    theorem gives its slopes in the free coordinates, −J[:, held]⁻¹·J. The set must be affine, since
    derivatives have no term for its curvature. For a nonlinear map, one step along the tangent
    tests that.
    """
    coordinates, bounds = problem.coordinates, problem.bounds
    held, targets = np.array(list(values)), np.array(list(values.values()))
    names, slopes = listing([problem.layout.names[i] for i in held]), None
    if (outside := (targets < bounds.low[held]) | (targets > bounds.high[held])).any():
        culprits = listing([problem.layout.names[i] for i in held[outside]])
        raise InputError(f"The fixed value of {culprits} is outside its bounds.")
    x = _solved(problem, held, targets)
    if not coordinates.identity:
        jacobian = coordinates.rows(x, held)
        slopes = -inverse(jacobian[:, held]) @ jacobian
        slopes[:, held] = 0
    active_set = ActiveSet(
        np.where((x == bounds.low) | (x == bounds.high), bounds.just_inside(x), x), held, slopes
    )
    if not coordinates.linear and len(active_set.free):
        step = (
            active_set.along(generic_direction(len(active_set.free))) * (np.abs(x) + 1).min() / 10
        )
        gaps = np.abs(coordinates.values((x + step)[None])[0, held] - targets)
        if not np.all(gaps <= FIXED_VALUE_DRIFT * (np.abs(jacobian) @ (np.abs(x) + np.abs(step)))):
            raise InputError(
                f"{names} cannot be fixed at that value while a power λ is estimated, since its "
                "units change with λ. Fix `lambda` too. A slope can always be fixed at 0, and "
                "`sigma2=`, `dispersion=` and `offset=` hold those at any value."
            )
    return active_set
