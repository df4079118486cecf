"""What all schemes share."""

from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.fitting import Fit, Solution
from jaxinfluence.engine.inputs import Domain
from jaxinfluence.engine.likelihood import Edit
from jaxinfluence.engine.sensitivity import Perturbation, RowChange
from jaxinfluence.errors import InputError


class Scheme:
    """A way to perturb a fit. Use the functions of `ji.schemes`, or subclass and write `bind`."""

    def bind(self, fit: Fit) -> "Scheme":
        """The scheme that this one amounts to for a given fit, such as one from `custom`.

        Every diagnostic calls it, so a subclass can take its size, labels and scale from the fit.
        When two models are compared, it is given the full one, and its answer serves both.
        """
        return self

    def _perturb(self, solution: Solution, reference: Solution) -> Perturbation:
        """The perturbation of `solution`, with its columns and scales taken from `reference`."""
        if not isinstance(bound := self.bind(Fit(reference)), Scheme) or type(bound) is type(self):
            raise InputError(
                f"{type(self).__name__}.bind(fit) must return another scheme, such as one from "
                f"ji.schemes.custom, not {type(bound).__name__}."
            )
        return bound._perturb(solution, reference)


def constant(value: float, size: int) -> Floats:
    return np.broadcast_to(np.float64(value), (size,))


def counted_cases(solution: Solution) -> Bools | None:
    """Which cases are neither weightless nor missing; None if all count."""
    column = None if solution.omega else solution.likelihood.store.columns[solution.deleting.column]
    return None if column is None or column.strides == (0,) or column.all() else column > 0


def edit_by_case(
    solution: Solution, column: str, kind: str, description: str, scale: Floats | None = None
) -> Perturbation:
    """One ω for each case, added to or multiplying one input."""
    change = RowChange(Edit((column,), kind), None if scale is None else scale.reshape(-1, 1))
    domain = Domain(constant(kind == "multiply", len(solution.labels)), solution.labels)
    return Perturbation(solution.likelihood, change, domain, description)


def frozen(values: Any) -> Any:
    """An argument as it is now, since a scheme may be used long after it is made."""
    return values.copy() if hasattr(values, "copy") else values


def require_scheme(scheme: Any) -> None:
    if not isinstance(scheme, Scheme):
        called = callable(scheme) and getattr(scheme, "__module__", "").startswith("jaxinfluence")
        called |= isinstance(scheme, type) and issubclass(scheme, Scheme)
        cure = f"Call it: {scheme.__name__}()." if called else "Pass parameters as of=..."
        raise InputError(
            f"scheme must be None or come from ji.schemes, such as ji.schemes.case_weights(), not "
            f"{scheme!r}. {cure}"
        )
