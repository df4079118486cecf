"""A latent vector with a covariance of its own, which two keys of θ hold.

θ has standard deviations and correlations. The search's coordinates x have partial correlations in
place of the latter, since any values of those in [−1, 1] give a valid matrix (the C-vine of
Lewandowski, Kurowicka and Joe 2009). With fewer than three effects x and θ are the same.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs
from jaxinfluence.engine.fitting import Coordinates, Problem, fixed_values
from jaxinfluence.engine.inputs import Layout
from jaxinfluence.engine.optimise import Bounds, Cone, pairs, parts_of, unit_root
from jaxinfluence.engine.tolerances import CORRELATION_ROUNDING
from jaxinfluence.engine.tracing import trace
from jaxinfluence.errors import InputError, listing


def cone_of(covariance: Any, layout: Layout, dims: int) -> Cone | None:
    """The positions in θ of the standard deviations and correlations that `covariance` names."""
    if covariance is None:
        return None
    keys = [covariance] if isinstance(covariance, str) else covariance
    if not isinstance(keys, list | tuple) or len(keys) not in (1, 2):
        raise InputError(f'covariance must be keys of theta0, as in ("sd", "corr"): {keys!r}.')
    sds, partials = (*map(layout.select, keys), np.empty(0, int))[:2]
    if (len(sds), len(partials)) != (dims, len(pairs(dims))):
        raise InputError(
            f"With dims={dims}, covariance must name {dims} standard deviation(s) and then "
            f"{len(pairs(dims))} correlation(s), but {keys!r} gives {len(sds)} and {len(partials)}."
        )
    return Cone(sds, partials)


def reported(cone: Cone | None, x: Any, inputs: Inputs | None = None) -> Any:
    """x → θ, for use while tracing: partial correlations become correlations."""
    if cone is None or len(cone.sds) < 3:
        return x
    root = unit_root(x[cone.partials], len(cone.sds), jnp)
    return x.at[cone.partials].set((root @ root.T)[np.triu_indices(len(root), 1)])


def searched(cone: Cone | None, theta: Floats) -> Floats:
    """θ → x, the inverse of `reported`, by way of a square root of the correlation matrix."""
    if cone is None or len(cone.sds) < 3:
        return theta
    x, upper = theta.copy(), np.zeros((len(cone.sds),) * 2)
    upper[np.triu_indices(len(upper), 1)] = theta[cone.partials]
    values, vectors = np.linalg.eigh(upper + upper.T + np.eye(len(upper)))
    if values[0] < -CORRELATION_ROUNDING:
        raise InputError("No covariance matrix has the starting correlations. Start them at 0.")
    x[cone.partials] = parts_of(vectors * np.sqrt(np.maximum(values, 0)))[1]
    return x


def region_of(cone: Cone | None, layout: Layout, box: Bounds) -> tuple[Bounds, Floats]:
    """The bounds with sd ≥ 0 and |partial correlation| ≤ 1 added, and the start as an x in them."""
    low, high = box.low.copy(), box.high.copy()
    if cone is not None:
        own = np.r_[cone.sds, cone.partials]
        if np.isfinite([low[own], high[own]]).any():
            raise InputError("The keys of `covariance` bring their own bounds. Leave theirs out.")
        low[cone.sds], low[cone.partials], high[cone.partials] = 0, -1, 1
    box = Bounds(low, high)
    start = box.admit(layout.values, layout.names)
    return box, box.admit(searched(cone, start), layout.names)


def _require_fixable(cone: Cone, fixed: Mapping[int, float], names: list[str]) -> None:
    """Refuse to fix a correlation unless that amounts to fixing coordinates of x.

    The correlation of effects j < i depends on its own partial correlation, and on those of j and i
    with every effect before j. So those must be fixed too.
    """
    place = dict(zip(pairs(len(cone.sds)), cone.partials.tolist(), strict=True))
    for (j, i), position in place.items():
        earlier = [place[m, effect] for m in range(j) for effect in (j, i)]
        if position in fixed and (unfixed := [names[k] for k in earlier if k not in fixed]):
            raise InputError(
                f"{names[position]} can be fixed only together with {listing(unfixed)}. Fix those "
                "too, or put one of its two effects first."
            )


def with_cone(problem: Problem, cone: Cone | None, fixed: Any) -> Problem:
    """The problem with this covariance, and with the map x → θ if that is not the identity."""
    if cone is None or len(cone.sds) < 3:
        return replace(problem, cone=cone)
    _require_fixable(cone, fixed_values(fixed, problem.layout), problem.layout.names)
    program = trace(functools.partial(reported, cone), problem.layout.size, {})
    return replace(problem, cone=cone, coordinates=Coordinates(program=program))
