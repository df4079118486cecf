"""A statistic's slope and second derivative in ω, with or without a refit of θ̂."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs, pad_rows
from jaxinfluence.engine.fitting import Coordinates, Solution
from jaxinfluence.engine.inputs import Domain, Layout
from jaxinfluence.engine.likelihood import batch_size, in_batches
from jaxinfluence.engine.sensitivity.perturbation import Perturbation, Perturbed, RowChange
from jaxinfluence.engine.tracing import (
    Program,
    UserFunction,
    kernel,
    require_in_range,
    require_scalar,
    trace,
    warn_of_single_precision,
)
from jaxinfluence.errors import InputError

POINT = "<point>"
"""The input that gives a statistic the scheme's flat ω."""
_ONE_NUMBER = "Take one entry or a sum of it."
_IN_TURN = 256  # directions; so few are not worth compiling a batched kernel for
_HELD_ELEMENTS = 2**24  # the largest q × p factor that is stored: 128 MiB


def _call(
    function: Any,
    coordinates: Coordinates,
    theta: Layout,
    omega: Layout | None,
    x: Any,
    inputs: Inputs,
) -> Any:
    """The user's statistic f(θ, ω), from the flat x and the flat ω."""
    point = inputs[POINT] if omega is None else omega.unflatten(inputs[POINT])
    return require_scalar(
        function(theta.unflatten(coordinates(x)), point), "statistic", _ONE_NUMBER
    )


def _entry(coordinates: Coordinates, position: int, x: Any, inputs: Inputs) -> Any:
    return coordinates(x)[position]


def trace_statistic(solution: Solution, domain: Domain, statistic: Any) -> Program:
    """A parameter's name or f(theta, omega), as a program of x and the input `POINT`."""
    function: Callable[..., Any]
    if isinstance(statistic, str):
        function = functools.partial(
            _entry, solution.coordinates, solution.layout.select_one(statistic)
        )
    else:
        if not callable(statistic):
            raise InputError(
                "statistic must be a parameter's name or a function, not "
                f"{type(statistic).__name__}."
            )
        user = UserFunction(statistic, "statistic")
        function = functools.partial(
            _call, user, solution.coordinates, solution.layout, domain.layout
        )
    specs = {POINT: jax.ShapeDtypeStruct(domain.omega0.shape, np.float64)}
    program = trace(function, len(solution.x), specs)
    warn_of_single_precision(program, "statistic")
    if not isinstance(statistic, str):
        require_in_range(program, solution.x, {POINT: domain.omega0}, "statistic")
    return program


def _call_alone(function: Any, omega: Layout, x: Any, inputs: Inputs) -> Any:
    return require_scalar(function(omega.unflatten(x)), "f", _ONE_NUMBER)


def trace_function(function: Any, omega: Layout) -> Program:
    """The user's f(omega), as a program whose argument is the flat ω."""
    program = trace(
        functools.partial(_call_alone, UserFunction(function, "f"), omega), omega.size, {}
    )
    warn_of_single_precision(program, "f")
    require_in_range(program, omega.values, {}, "f")
    return program


@kernel
def _derivatives(
    statistic: Program,
    perturbed: Perturbed | None,
    point: tuple[jax.Array, jax.Array],
    multiplier: jax.Array | None,
    moves: tuple[jax.Array, jax.Array],
) -> Any:
    """(M̈ · moves, (f, ∇f)) at `point`, with M = f + μ·∂L/∂x and μ the `multiplier`.

    The point, the moves, the product and the gradient are each a pair of parts in x and in ω. The
    moves may have a leading batch axis. Without a multiplier, M is f.
    """

    def value(x: jax.Array, omega: jax.Array) -> jax.Array:
        if perturbed is None:
            return statistic(omega, {})
        return statistic(x, {**perturbed.inputs(omega), POINT: omega})

    def gradient(x: jax.Array, omega: jax.Array) -> Any:
        direct = jax.value_and_grad(value, (0, 1))(x, omega)
        if perturbed is None or multiplier is None:
            return direct[1], direct
        # Reverse mode comes first, which a `custom_vjp` needs.
        _, change = jax.jvp(lambda x: jax.grad(perturbed, (0, 1))(x, omega), (x,), (multiplier,))
        return jax.tree.map(jnp.add, direct[1], change), direct

    def along(move: Any) -> Any:
        return jax.jvp(gradient, point, move, has_aux=True)[1:]

    return along(moves) if moves[1].ndim == 1 else jax.vmap(along, out_axes=(0, None))(moves)


class Explicit:
    """The value, gradient and Hessian products of f(ω) at ω₀, with no fit.

    x is empty here. `Implicit` gives it a value, and overrides the two steps of the chain rule.
    """

    def __init__(self, program: Program, omega0: Floats) -> None:
        self.program, self.omega0 = program, np.ascontiguousarray(omega0)
        self.x: Floats = np.zeros(0)
        self.length = len(omega0)
        self.perturbed: Perturbed | None = None
        self.multiplier: Floats | None = None
        self.footprint = program.code.footprint

    def _differentiate(self, in_x: Floats, in_omega: Floats) -> Any:
        """`_derivatives` along these moves, with ω padded to the kernel's `length`."""
        point, padding = (
            (self.x, pad_rows(self.omega0, self.length)),
            self.length - len(self.omega0),
        )
        moves = in_x, np.pad(in_omega, [(0, 0)] * (in_omega.ndim - 1) + [(0, padding)])
        return _derivatives(self.program, self.perturbed, point, self.multiplier, moves)

    @functools.cached_property
    def _direct(self) -> tuple[float, Floats, Floats]:
        """f, ∂f/∂x and ∂f/∂ω."""
        no_move = np.zeros(len(self.x)), np.zeros(len(self.omega0))
        value, (in_x, in_omega) = self._differentiate(*no_move)[1]
        return float(value), in_x, in_omega[: len(self.omega0)]

    def _moves(self, directions: Floats) -> Floats:
        """The move (∂x̂/∂ωᵀ)l for each row l of `directions`, (count, p)."""
        return np.zeros((len(directions), len(self.x)))

    def _total(self, in_x: Floats, in_omega: Floats) -> Floats:
        """The chain rule, row by row: ∂/∂ω + (∂x̂/∂ωᵀ)ᵀ∂/∂x, from the partial derivatives."""
        return in_omega

    def value_and_slope(self) -> tuple[float, Floats]:
        value, in_x, in_omega = self._direct
        with np.errstate(all="ignore"):
            return value, self._total(in_x[None], in_omega[None])[0]

    def hessian_products(self, directions: Floats) -> Floats:
        """The second derivative times each row of `directions`."""
        count, width = directions.shape
        size = batch_size(4 * max(self.footprint, width), count) if count > _IN_TURN else 1

        def work(rows: slice) -> Any:
            parts = [pad_rows(part[rows], size) for part in (moves, directions)]
            if size > 1:
                return self._differentiate(*parts)[0]
            return [part[None] for part in self._differentiate(parts[0][0], parts[1][0])[0]]

        with np.errstate(all="ignore"):
            moves = self._moves(directions)
            in_x, in_omega = in_batches(work, count, size)
            return self._total(in_x, in_omega[:, :width])


class Implicit(Explicit):
    """f(x̂(ω), ω) at the fit, where f may also read the perturbed data.

    This is the second-order adjoint method. With A = −L̈ and μ = A⁻ᵀ∂f/∂x, the Lagrangian
    M = f + μ·∂L/∂x is stationary in x. The slope is then ∂M/∂ω, and the second derivative is TᵀM̈T,
    where T stacks A⁻¹Δ on I. M̈ holds the third derivatives of L, and only that needs a kernel of
    its own: Δ comes from those of Cook's curvature. Without `refit`, x stays at x̂.
    """

    def __init__(
        self,
        statistic: Program,
        solution: Solution,
        perturbation: Perturbation,
        purpose: str,
        refit: bool = True,
    ) -> None:
        super().__init__(statistic, perturbation.domain.omega0)
        self.perturbation, self.x = perturbation, solution.x
        self.perturbed = perturbation.pure(purpose)
        self.footprint = max(self.footprint, perturbation.likelihood.footprint)
        if POINT not in statistic.code.reads:
            self.perturbed, self.length = _padded(self.perturbed, perturbation)
        self.solution, self.refit = solution, refit
        if refit:
            solution.require_metric()
            self.multiplier = np.zeros(len(self.x))  # ∂f/∂x comes from the same kernel
            with np.errstate(all="ignore"):
                self.multiplier = solution.linearisation.solve_transposed(self._direct[1])

    @functools.cached_property
    def _factor(self) -> Floats | None:
        """∂ẑ/∂ω for whitened coordinates z, (q, p), if it is small enough to hold."""
        small = len(self.omega0) * len(self.x) <= _HELD_ELEMENTS
        return self.perturbation.factor(self.x, self.solution.score_basis) if small else None

    def _moves(self, directions: Floats) -> Floats:
        if not self.refit:
            return super()._moves(directions)
        if self._factor is not None:
            return self.solution.metric.move((directions @ self._factor).T).T
        score_changes = np.column_stack(list(map(self.perturbation.pusher(self.x), directions)))
        return self.solution.linearisation.solve(score_changes).T

    def _total(self, in_x: Floats, in_omega: Floats) -> Floats:
        if not self.refit:
            return in_omega
        if self._factor is not None:
            return in_omega + (self._factor @ self.solution.metric.whiten(in_x.T)).T
        responses = self.solution.linearisation.solve_transposed(in_x.T)
        return in_omega + self.perturbation.factor(self.x, responses).T


def _padded(perturbed: Perturbed, perturbation: Perturbation) -> tuple[Perturbed, int]:
    """L(x|ω) on the fit's padded block, and the length that ω then has.

    Data sets of nearly the same length then share a kernel. Nothing changes unless ω goes by row
    and the data are one block.
    """
    store, change = perturbation.likelihood.store, perturbed.change
    by_row = isinstance(change, RowChange) and change.groups is None
    if not (by_row and store.rows and store.count == 1):
        return perturbed, perturbation.size
    assert isinstance(change, RowChange)
    if change.scale is not None and len(change.scale) > 1:
        change = replace(change, scale=pad_rows(change.scale, store.rows))
    whole = replace(perturbed.whole, inputs=store.map(lambda block: block.inputs)[0])
    return Perturbed(whole, change), perturbation.size // store.n * store.rows
