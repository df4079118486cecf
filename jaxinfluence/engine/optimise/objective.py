"""All that the optimisers ask of a function."""

from typing import Protocol

import numpy as np

from jaxinfluence.engine.arrays import Floats


class Objective(Protocol):
    """What the optimisers need of a function of a flat vector."""

    expensive: bool
    step_tolerance: float
    """Standard errors from the maximum at which an expensive fit takes its last Hessian."""

    def gradient(self, x: Floats) -> tuple[float, Floats]:
        """The value and the gradient."""

    def hessian(self, x: Floats, basis: Floats) -> tuple[float, Floats, Floats]:
        """The value, the gradient, and the Hessian times `basis`."""

    def sample(self) -> "Objective | None":
        """A much cheaper function with nearly the same maximum, if there is one."""


def hessian_along(objective: Objective, x: Floats, moves: Floats) -> tuple[float, Floats, Floats]:
    """`hessian` for fewer than p directions, padded so that the fit's compiled kernel serves."""
    value, gradient, product = objective.hessian(
        x, np.pad(moves, ((0, 0), (0, len(x) - moves.shape[1])))
    )
    return value, gradient, product[:, : moves.shape[1]]
