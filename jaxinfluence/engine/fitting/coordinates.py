"""The map from the engine's well-conditioned coordinates x to the user's flat θ."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints, pad_rows
from jaxinfluence.engine.likelihood import in_batches
from jaxinfluence.engine.optimise import Bounds
from jaxinfluence.engine.tracing import Program, kernel

_BATCH = 32  # points in one call, padded so that one compiled kernel serves


@kernel
def _expand(program: Program, xs: jax.Array) -> Any:
    def values(x: jax.Array) -> jax.Array:
        return program(x, {})

    return jax.vmap(values)(xs), jax.vmap(jax.jacfwd(values))(xs)


@kernel
def _curvature(program: Program, x: jax.Array, multipliers: jax.Array, chosen: jax.Array) -> Any:
    return jax.jacfwd(jax.jacfwd(lambda x: program(x, {})[chosen] @ multipliers))(x)


@dataclass(frozen=True)
class Coordinates:
    """θ = program(x), or matrix · x, or x itself."""

    matrix: Floats | None = None
    program: Program | None = None
    bounds: Bounds | None = None
    """If given, a coordinate that stands for one of these bounds is read as the bound itself."""
    within: Ints | None = None
    """If given, the matrix acts on these entries alone."""

    @property
    def linear(self) -> bool:
        return self.program is None

    @property
    def identity(self) -> bool:
        return self.program is None and self.matrix is None

    def __call__(self, x: Any) -> Any:
        """θ at one x, for use while tracing."""
        if self.program is not None:
            return self.program(x, {})
        if self.matrix is not None and self.within is not None:
            return x.at[self.within].set(jax.numpy.dot(self.matrix, x[self.within]))
        return x if self.matrix is None else jax.numpy.dot(self.matrix, x)

    def expand(self, xs: Floats) -> tuple[Floats, Floats]:
        """θ (m, p) and ∂θ/∂x (m, p, p) at each row of `xs`.

        A linear map's Jacobians are views of one matrix.
        """
        if self.program is None:
            matrix = self.rows(xs[0], np.arange(xs.shape[1])) if len(xs) else np.eye(xs.shape[1])
            return self.values(xs), np.broadcast_to(matrix, (len(xs), *matrix.shape))
        return in_batches(
            lambda rows: _expand(self.program, pad_rows(xs[rows], _BATCH)), len(xs), _BATCH
        )

    def values(self, xs: Floats) -> Floats:
        """θ at each row of `xs`, (m, p). A held coordinate lies a float inside its bound, where L
        still has derivatives, and is reported as the bound itself."""
        if self.bounds is not None:
            xs = np.where(self.bounds.touching(xs), self.bounds.nearest(xs), xs)
        if self.program is None:
            if self.matrix is not None and self.within is None:
                return xs @ self.matrix.T
            thetas = np.array(xs)
            if self.matrix is not None:
                thetas[:, self.within] = xs[:, self.within] @ self.matrix.T
            return thetas
        # In pieces, since `expand` also makes a p × p Jacobian for each row, which is not wanted.
        parts = [self.expand(xs[start : start + 1024])[0] for start in range(0, len(xs), 1024)]
        return np.concatenate(parts)

    def jacobian(self, x: Floats) -> Floats:
        return self.expand(x[None])[1][0]

    def rows(self, x: Floats, chosen: Ints) -> Floats:
        """∂θ[chosen]/∂x."""
        if self.program is not None:
            return self.jacobian(x)[chosen]
        if self.matrix is not None and self.within is None:
            return self.matrix[chosen]
        rows = np.equal.outer(chosen, np.arange(len(x))).astype(float)
        if self.matrix is not None:
            rows[:, self.within] = rows[:, self.within] @ self.matrix
        return rows

    def following(self, x: Floats, chosen: Ints) -> Floats | None:
        """The slopes ∂x[chosen]/∂x, (k, p), that keep θ[chosen] constant under a linear map.

        With J = ∂θ[chosen]/∂x they are −J[:, chosen]⁻¹·J, with zeros in the chosen columns, as an
        `ActiveSet` takes them. The result is None if there is no matrix.
        """
        if self.matrix is None:
            return None
        mixed = np.ones(len(chosen), bool) if self.within is None else np.isin(chosen, self.within)
        rows, slopes = self.rows(x, chosen[mixed]), np.zeros((len(chosen), len(x)))
        rows = -np.linalg.solve(rows[:, chosen[mixed]], rows)
        rows[:, chosen] = 0
        slopes[mixed] = rows
        return slopes

    def gradient_change(self, x: Floats, position: int, move: Floats) -> Floats:
        """The Hessian of θ[position] in x, times `move`, (p,)."""
        return 0 * move if self.linear else self.curvature(x, np.ones(1), [position]) @ move

    def curvature(self, x: Floats, multipliers: Floats, chosen: Any) -> Floats:
        """The Hessian of multipliers · θ[chosen] in x."""
        if self.program is None:
            return np.zeros((len(x), len(x)))
        return _curvature(self.program, x, multipliers, np.asarray(chosen))
