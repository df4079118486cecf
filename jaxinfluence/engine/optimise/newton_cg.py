"""Newton–CG and solves with the information from Hessian-vector products, with no p × p matrix."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine import devices
from jaxinfluence.engine.arrays import EPS, Bools, Floats, Ints, generic_direction, norm
from jaxinfluence.engine.optimise.bounds import Bounds
from jaxinfluence.engine.optimise.certify import Maximum
from jaxinfluence.engine.optimise.failure import Failure, Names, capped, on_boundary, runaway
from jaxinfluence.engine.optimise.lbfgs import lbfgs
from jaxinfluence.engine.optimise.linearisation import Rows
from jaxinfluence.engine.optimise.looping import iterate, summed
from jaxinfluence.engine.optimise.maximise import UnusableStart
from jaxinfluence.engine.optimise.objective import Objective
from jaxinfluence.engine.tolerances import (
    CG_FLAT_CURVATURE,
    CG_PROBE_RESIDUAL,
    CG_SOLVE_RESIDUAL,
    MAIN_BLAMED_SHARE,
    NEWTON_CG_DECREMENT,
    NEWTON_CG_RUNAWAY_GAIN,
    STEADY_INFORMATION,
)
from jaxinfluence.engine.tracing import kernel
from jaxinfluence.errors import advise

CG_STEPS = 5_000
_NEWTON_STEPS = 60
_HALVINGS = 40  # they shorten a step by 10⁻¹²
_EQUILIBRATIONS = 24  # Hessian-vector products, in four sweeps
_FACTORED = 16  # parameters of interest; the metric's factor costs a solve for each
_FORCING = 1e-6, 1e-2  # the range of the relative residual to which a Newton step is solved


def _ill_conditioned(x: Floats) -> Failure:
    finding = f"Conjugate gradients did not converge in {CG_STEPS:,} steps: the information is too "
    advice = advise(
        "rescale", log_prior="add a ridge to the `log_prior`", method='fit with method="newton"'
    )
    return Failure("cap", (), x, finding + "ill-conditioned.", advice)


@dataclass(frozen=True)
class _Solve:
    """The result of conjugate gradients, with any direction of non-positive curvature it met."""

    solution: Floats
    converged: bool
    flat_direction: Floats | None = None


class _Conjugate(NamedTuple):
    """Conjugate gradients on the equilibrated scale. `move` is `direction` on x's, as a column."""

    x: Any
    inverse_scale: Any
    goal: Any
    solution: Any
    residual: Any
    direction: Any
    move: Any
    going: Any
    flat: Any = np.False_


@kernel
def _conjugate_step(old: _Conjugate, shares: list[Any]) -> _Conjugate:
    """One step of conjugate gradients (Hestenes and Stiefel 1952), given the Hessian × `move`.

    With direction d and residual r, the solution gains αd, where α = rᵀr / dᵀAd. Then r′ = r − αAd,
    and d′ = r′ + (r′ᵀr′ / rᵀr)·d. The state is frozen once rᵀr ≤ `goal`, or d is flat.
    """
    product = -summed(shares)[2][:, 0] * old.inverse_scale
    squared, curvature = old.residual @ old.residual, old.direction @ product
    flat = old.going & ~(curvature > CG_FLAT_CURVATURE * (old.direction @ old.direction))
    residual = old.residual - squared / curvature * product
    direction = residual + residual @ residual / squared * old.direction
    new = old._replace(
        solution=old.solution + squared / curvature * old.direction,
        residual=residual,
        direction=direction,
        move=(direction * old.inverse_scale)[:, None],
        going=~(residual @ residual <= old.goal),
    )
    stopped = old._replace(going=False, flat=old.flat | flat)
    return jax.tree.map(lambda a, b: jnp.where(old.going & ~flat, a, b), new, stopped)


class Products:
    """The matrix-free `Linearisation`: A = −L̈(x) as an operator, with a diagonal preconditioner."""

    width, metric = 1, None

    def __init__(
        self,
        objective: Objective,
        x: Floats,
        scale: Floats | None = None,
        free: Bools | None = None,
    ) -> None:
        self.objective, self.x = objective, x
        self.free = np.ones(len(x), bool) if free is None else free
        self.scale = self._equilibrate() if scale is None else scale

    def __call__(self, vector: Floats) -> Floats:
        return -self.objective.hessian(self.x, vector[:, None])[2][:, 0]

    def _equilibrate(self) -> Floats:
        """Scales s, (p,), under which the rows of A / ssᵀ have about unit length.

        This is Ruiz's (2001) iteration, which multiplies each scale by the root of its row's
        length. The lengths are estimated from products: for random signs u, E[(Au)ᵢ²] = Σⱼ Aᵢⱼ².
        """
        rng, scale = np.random.default_rng(0), np.ones(len(self.x))
        probes = _EQUILIBRATIONS // 4
        for _ in range(4):
            signs = rng.choice([-1.0, 1.0], (probes, len(scale)))
            lengths = np.sqrt(
                np.mean(
                    [(self(self.free * s / scale) * self.free / scale) ** 2 for s in signs], axis=0
                )
            )
            scale = scale * np.sqrt(np.where(lengths > 0, lengths, 1.0))
        return scale

    def attempt(self, rhs: Floats, tolerance: float, free: Bools | None = None) -> _Solve:
        """Solve A·d = rhs by conjugate gradients, to the relative residual `tolerance`.

        It stops at any direction of non-positive curvature. SciPy's `cg` would pass over such a
        direction, and it is the evidence of a saddle.
        """
        inverse_scale = (self.free if free is None else self.free & free) / self.scale
        residual = rhs * inverse_scale
        goal = tolerance**2 * (squared := residual @ residual)
        start = _Conjugate(
            x=self.x,
            inverse_scale=inverse_scale,
            goal=goal,
            solution=np.zeros_like(residual),
            residual=residual,
            direction=residual,
            move=(residual * inverse_scale)[:, None],
            going=~(squared <= goal),
        )
        end = iterate(self.objective, start, lambda at: (at.x, at.move), _conjugate_step, CG_STEPS)
        solution, move, going, flat = devices.fetch((end.solution, end.move, end.going, end.flat))
        return _Solve(solution * inverse_scale, not (going or flat), move[:, 0] if flat else None)

    def solve(self, rhs: Floats, free: Bools | None = None) -> Floats:
        """A⁻¹·rhs, within the `free` coordinates if they are given."""
        if rhs.ndim == 2:
            return np.column_stack([self.solve(column, free) for column in rhs.T])
        outcome = self.attempt(rhs, CG_SOLVE_RESIDUAL, free)
        if not outcome.converged:
            raise _ill_conditioned(self.x).error()
        return outcome.solution

    solve_transposed = solve

    def structural(self, chosen: Ints) -> Ints:
        return chosen

    def solve_holding(self, rhs: Floats, chosen: Ints, rows: Rows) -> Floats:
        """It holds x[chosen], and so takes θ[chosen] to depend on those entries alone."""
        return self.solve(rhs, ~np.isin(np.arange(len(self.x)), chosen))

    def displacement_form(self, rhs: Floats, chosen: Ints, rows: Rows) -> Floats:
        return self.solve(rhs) - self.solve_holding(rhs, chosen, rows)

    def metric_factor(self, chosen: Ints, rows: Rows) -> Floats | None:
        """L⁻¹J, where J = ∂θ[chosen]/∂x, and LLᵀ = JA⁻¹Jᵀ is the covariance of θ[chosen]."""
        if len(chosen) > min(_FACTORED, int(self.free.sum()) - 1):
            return None
        slopes = 1.0 * np.equal.outer(chosen, range(len(self.x))) if rows is None else rows(chosen)
        return np.linalg.solve(np.linalg.cholesky(slopes @ self.solve(slopes.T)), slopes)

    def standard_errors(self, rows: Rows) -> None:
        return None


def _line_search(
    objective: Objective, bounds: Bounds, x: Floats, value: float, step: Floats
) -> Floats | None:
    """Halve the step until L does not fall beyond rounding; None if it always does."""
    for _ in range(_HALVINGS):
        trial = bounds.move(x, step)
        reached, gradient = objective.gradient(trial)
        if reached >= value - 64 * EPS * abs(value) and np.isfinite(gradient).all():
            return trial
        step = step / 2
    return None


def _check_maximum(products: Products, step: Floats, names: Names) -> Failure | None:
    """None if the information is positive definite, and steady over the last step.

    Conjugate gradients on a generic right-hand side test the first, and stepᵀA·step at both ends of
    the step tests the second.
    """
    x, scale = products.x, products.scale
    probe = products.attempt(generic_direction(len(x)) * scale, CG_PROBE_RESIDUAL)
    if probe.flat_direction is not None:
        return Failure(
            "singular",
            names.blame(x, probe.flat_direction, scale, MAIN_BLAMED_SHARE),
            x,
            "The information matrix is singular or indefinite along {}.",
            advise(
                "remove aliased or unused parameters",
                "look for separation",
                log_prior="add a `log_prior`",
            ),
        )
    if not probe.converged:
        return _ill_conditioned(x)
    further = Products(products.objective, x + step, scale)
    if (
        step.any()
        and not abs(step @ further(step) / (step @ products(step)) - 1) < STEADY_INFORMATION
    ):
        return runaway(names.blame(x, step, np.ones(len(x)), MAIN_BLAMED_SHARE), x)
    return None


def newton_cg(
    objective: Objective, bounds: Bounds, start: Floats, names: Names, iterations: int
) -> Maximum | Failure:
    """Line-search Newton–CG (Nocedal and Wright 2006, algorithm 7.1), after a rough L-BFGS ascent.

    Each Newton system is solved to a relative residual equal to the last Newton decrement
    √(gᵀA⁻¹g), within `_FORCING`, so that early steps are cheap and late ones accurate. If the first
    direction has no positive curvature, the step is the preconditioned gradient.
    """
    first, gradient = objective.gradient(start)
    if not (np.isfinite(first) and np.isfinite(gradient).all()):
        raise UnusableStart
    x, distance = lbfgs(objective, bounds, start, iterations, tolerance=1e-2), 1.0
    step: Floats = np.zeros(len(start))
    products = Products(objective, x)
    for _ in range(min(iterations, _NEWTON_STEPS)):
        value, gradient = objective.gradient(x)
        # The preconditioner is kept once the steps are within a standard error.
        products = Products(objective, x, products.scale if distance < 1 else None)
        newton = products.attempt(gradient, float(np.clip(distance, *_FORCING)))
        if not newton.converged and newton.flat_direction is None:
            return _ill_conditioned(x)
        step = newton.solution if newton.solution.any() else gradient / products.scale**2
        distance = abs(float(gradient @ step)) ** 0.5
        if distance <= NEWTON_CG_DECREMENT + 100 * EPS * norm(products.scale * x):
            if not bounds.contain(x + step):
                break
            # Past a true maximum L falls, so go as far again and see whether it does.
            if (x != start).any() and objective.gradient(bounds.move(x, x - start))[
                0
            ] >= value > first + NEWTON_CG_RUNAWAY_GAIN:
                return runaway(names.blame(x, x - start, np.ones(len(x)), MAIN_BLAMED_SHARE), x)
            return _check_maximum(products, step, names) or Maximum(
                x + step, value, None, floor=distance
            )
        if (moved := _line_search(objective, bounds, x, value, step)) is None:
            break
        x = moved
    else:
        if iterations < _NEWTON_STEPS:
            return capped(names.blame(x, step, products.scale, MAIN_BLAMED_SHARE), x)
    return on_boundary(bounds, start, x, gradient, products.scale**2, names) or Failure(
        "stalled",
        names.blame(x, step, products.scale, MAIN_BLAMED_SHARE),
        x,
        "Newton–CG reached no maximum: {} kept moving.",
        "The likelihood may be unbounded or the data separated. "
        + advise(log_prior="add a `log_prior`"),
    )
