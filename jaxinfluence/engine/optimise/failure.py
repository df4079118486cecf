"""Says why an ascent found no strict interior maximum, and which parameters are to blame."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, norm
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.evidence import (
    is_corroborated,
    is_one_sided,
    kink_at,
    plateau_axes,
    runaway_direction,
)
from jaxinfluence.engine.optimise.information import scaled_spectrum
from jaxinfluence.engine.optimise.newton import Trajectory
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.engine.optimise.simplex import simplex_evidence
from jaxinfluence.engine.tolerances import (
    ALIASED_SHARE,
    BLAMED_SHARE,
    BOUNDARY_GAP_LEVEL,
    BOUNDARY_GAP_RISING,
    BOUNDARY_NEGLIGIBLE,
    MAIN_BLAMED_SHARE,
    NULL_EIGENVALUE,
    PERFECT_FIT_ROUNDING,
    STALLED_SLOPE,
)
from jaxinfluence.errors import (
    Cause,
    ConvergenceError,
    IdentifiabilityError,
    InfluenceError,
    advise,
    call_takes,
    listing,
)

_SMOOTHING = (
    "Smooth it over a width h: write sqrt(r**2 + h**2) for |r|, or h * softplus(r / h) for "
    "max(r, 0). Take h = 2 * sd(r) / sqrt(n) for n residuals, or for a penalised coefficient its "
    "standard error without the penalty. With a much smaller h, the standard errors measure h."
)


@dataclass(frozen=True)
class Failure:
    """Why a search ended at x with no maximum. A model may replace the advice with its own.

    In `finding`, {} stands for the parameters.
    """

    cause: Cause
    parameters: tuple[str, ...]
    x: Floats | None
    finding: str
    advice: str = ""
    infinite: bool = False
    """Whether L proved to have no finite value on the bound."""

    def __str__(self) -> str:
        return (
            f"{self.finding.replace('{}', listing(self.parameters, 20), 1)} {self.advice}".strip()
        )

    def error(self, theta: Any = None) -> InfluenceError:
        kind = IdentifiabilityError if self.cause == "singular" else ConvergenceError
        return kind(str(self), cause=self.cause, parameters=self.parameters, theta=theta)


@dataclass(frozen=True)
class Names:
    """The user's names for the parameters, and their derivative by the engine's coordinates."""

    names: list[str]
    jacobian: Callable[[Floats], Floats] | None = None

    def blame(
        self, x: Floats, directions: Floats, scale: Floats, share: float = BLAMED_SHARE
    ) -> tuple[str, ...]:
        """The parameters that move along the columns of `directions`, (p,) or (p, k).

        Each move is measured in the parameter's own unit, which is 1/`scale` carried through the
        Jacobian. A parameter is named if its move is at least `share` of the largest, or is NaN.
        """
        directions = directions.reshape(len(x), -1)
        if self.jacobian is None:
            weight = np.linalg.norm(directions * scale[:, None], axis=1)
        else:
            jacobian = np.nan_to_num(self.jacobian(x), posinf=0.0, neginf=0.0)
            row_norms = np.linalg.norm(jacobian / scale, axis=1)
            weight = np.linalg.norm(jacobian @ directions, axis=1) / np.where(
                row_norms > 0, row_norms, 1
            )
        chosen = np.flatnonzero(~(weight < share * np.max(weight)))
        return tuple(self.names[i] for i in chosen)


def on_boundary(
    bounds: Bounds, start: Floats, x: Floats, gradient: Floats, curvature: Floats, names: Names
) -> Failure | None:
    """A "boundary" failure if any parameter has run to its bound; otherwise None.

    The gap must have shrunk greatly since the start, and either be negligible or have L still
    rising across it. `curvature` is the information's diagonal, (p,).
    """
    edge = bounds.nearest(x)
    gap = np.abs(x - edge)
    bounded = np.isfinite(gap)
    gap, span = np.where(bounded, gap, 1.0), np.where(bounded, np.abs(start - edge), 1.0)
    negligible_gap = (gap * np.sqrt(np.abs(curvature)) < BOUNDARY_NEGLIGIBLE) & (
        gap * np.abs(gradient) < BOUNDARY_NEGLIGIBLE
    )
    # In a perfect fit the residuals are rounding, and the gradient in a variance is unreliable.
    perfect = EPS * np.max(np.abs(x) * np.sqrt(np.abs(curvature))) > PERFECT_FIT_ROUNDING
    rising = perfect | (gradient * np.where(bounded, edge - x, 0.0) > BOUNDARY_NEGLIGIBLE)
    stuck = np.flatnonzero(
        bounded
        & (
            rising & (gap < BOUNDARY_GAP_RISING * span)
            | negligible_gap & (gap < BOUNDARY_GAP_LEVEL * span)
        )
    )
    if not stuck.size:
        return None
    where = listing([f"{names.names[i]} runs to its boundary at {edge[i]:g}" for i in stuck])
    return Failure(
        "boundary",
        tuple(names.names[i] for i in stuck),
        x,
        f"The likelihood has no interior maximum: {where}.",
        "A variance goes to 0 when its component is absent, the fit is perfect, or the "
        "log-likelihood has the wrong sign.",
    )


def runaway(culprits: tuple[str, ...], x: Floats) -> Failure:
    return Failure(
        "runaway",
        culprits,
        x,
        "The likelihood has no finite maximum: it keeps rising as {} run(s) off towards infinity.",
        "The likelihood is unbounded, the data are separated (perfect or quasi-complete "
        "separation, or a level with only zeros), or a limiting model fits best. "
        + advise(
            "merge or drop the terms responsible",
            fixed="hold them with `fixed`",
            log_prior="add a `log_prior`",
            theta0="check the likelihood's sign",
        ),
    )


def capped(culprits: tuple[str, ...], x: Floats) -> Failure:
    finding = "The search failed: {} kept moving until the iteration cap."
    advice = advise(
        start="try a better start",
        bounds="declare `bounds`",
        max_iterations="pass a larger `max_iterations`",
    )
    return Failure("cap", culprits, x, finding, advice)


def _classify(
    objective: Objective,
    bounds: Bounds,
    record: Trajectory,
    names: Names,
    others: list[Trajectory] | None,
) -> Failure:
    """Classify the end of an ascent that gave no certified maximum.

    The first of these heuristic tests to hold decides: a bound, a kink, a rise without end, the
    iteration cap, a nonzero gradient, a piecewise linear L, a saddle, and a singular information.
    `others` are the other paths that were tried; None if the start was a fit to similar data.
    """
    point, first = record.last, record.first
    x, diagonal = point.x, np.diag(point.matrix)
    if failure := on_boundary(bounds, first.x, x, point.gradient, diagonal, names):
        return failure
    first_scale = np.sqrt(np.maximum(np.abs(np.diag(first.matrix)), np.abs(diagonal)))
    first_scale = np.where(first_scale > 0, first_scale, 1 / np.maximum(np.abs(first.x), 1))

    def drifted(culprits: tuple[str, ...]) -> Failure:
        if others is None or is_corroborated(record, others, first_scale):
            return runaway(culprits, x)
        return Failure(
            "stalled",
            culprits,
            x,
            "The search failed: it drifted onto a plateau in {}, and a maximum may lie elsewhere.",
            "Or else the data may be separated, or a limiting model may fit best. "
            + advise(
                start="try a start nearer the answer",
                bounds="declare `bounds` that keep it from there",
            ),
        )

    if (jump := kink_at(objective, bounds, point, first_scale)) is not None:
        return Failure(
            "kink",
            names.blame(x, jump, first_scale, MAIN_BLAMED_SHARE),
            x,
            "The search ended at a kink in {}, where the slope jumps (abs, max, a quantile).",
            f"The likelihood must be twice differentiable at its maximum. {_SMOOTHING}",
        )
    runaways = [np.eye(len(x))[j] for j in plateau_axes(objective, bounds, record)]
    if (direction := runaway_direction(objective, bounds, record)) is not None:
        runaways.append(direction)
    if runaways:
        units = [way / norm(way * first_scale) for way in runaways]
        return drifted(names.blame(x, np.column_stack(units), first_scale))

    scale, values, vectors = scaled_spectrum(point.matrix)
    slope = point.gradient / scale
    if record.exhausted:
        return capped(names.blame(x, x - record.path[-10:][0][0], scale), x)
    if norm(slope) > STALLED_SLOPE:
        return Failure(
            "stalled",
            names.blame(x, slope / scale, scale, MAIN_BLAMED_SHARE),
            x,
            "The ascent stalled where the slope in {} is not zero.",
            "The likelihood may have a kink or jump there (abs, max, a quantile), end at "
            "a boundary beyond which it is NaN, or be unbounded, as at a perfect fit. It must be "
            "twice differentiable at an interior maximum. "
            + advise(bounds="declare any such boundary in `bounds`")
            + f" If it is a kink: {_SMOOTHING}" * call_takes("theta0"),
        )
    if (straight := (diagonal == 0) & (np.diag(first.matrix) == 0) & (first.gradient != 0)).any():
        return Failure(
            "kink",
            names.blame(x, 1 * straight, scale),
            x,
            "The likelihood has a slope but no curvature in {}: it is straight between kinks.",
            f"An abs, a max or a quantile makes it so. {_SMOOTHING}",
        )
    # Short of a stationary point, a zero eigenvalue is off by about the gradient that is left.
    flat = np.abs(values) < max(NULL_EIGENVALUE, 10 * norm(slope))
    if not flat.any() and values[0] < 0:
        culprits = names.blame(x, vectors[:, 0] / scale, scale)
        finding = "The ascent ended at a saddle in {}, not at a maximum."
        return Failure("saddle", culprits, x, finding, advise(start="try another start"))
    if flat.any():
        null = vectors[:, flat]
        travelled = null @ (null.T @ ((x - first.x) * scale)) / scale
        if is_one_sided(objective, bounds, record, travelled):
            return drifted(names.blame(x, travelled, first_scale))
        return Failure(
            "singular",
            names.blame(x, null / scale[:, None], scale, ALIASED_SHARE),
            x,
            "The information matrix is singular: the likelihood does not determine {}, which are "
            "aliased or unused.",
            advise(
                "remove one of them",
                fixed="hold one with `fixed`",
                log_prior="add a `log_prior`",
            ),
        )
    return Failure(
        "singular",
        names.blame(x, np.eye(len(x))[np.argmin(scale / first_scale)], scale),
        x,
        "The information vanishes or is lost in rounding for {}: the maximum is flat to second "
        "order, or the fit is perfect.",
        "No curvature can be trusted.",
    )


def diagnose(
    objective: Objective,
    bounds: Bounds,
    record: Trajectory,
    names: Names,
    others: list[Trajectory] | None,
) -> Failure:
    """Why an ascent gave no certified maximum, by `_classify`.

    A simplex in the user's own likelihood can pass for any of those causes, so it is sought too.
    """
    failure = _classify(objective, bounds, record, names, others)
    if not call_takes("theta0"):
        return failure
    path, obstructed = (record.first.x, record.last.x), failure.cause in ("kink", "stalled", "cap")
    found = simplex_evidence(objective, bounds, *path, names.names, failure.parameters, obstructed)
    if found is None:
        return failure
    evidence, conclusive = found
    if conclusive:
        return replace(failure, cause="stalled", finding=evidence, advice="")
    return replace(failure, finding=f"{failure.finding} {evidence}")
