"""A scheme that the user writes as a function of the data."""

import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Inputs
from jaxinfluence.engine.fitting import Solution, by_row, weight_column
from jaxinfluence.engine.inputs import Domain, Layout, Template, omega_labels, omega_layout, one_of
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.sensitivity import Perturbation
from jaxinfluence.engine.tracing import (
    Program,
    UserFunction,
    evaluate,
    require_in_range,
    specs_of,
    trace,
    warn_of_single_precision,
)
from jaxinfluence.errors import InputError, listing, warn
from jaxinfluence.schemes.base import Scheme, frozen
from jaxinfluence.typing import Labels, PyTree


def _reweighted(scheme: "Custom", data: Template, column: str, x: Any, inputs: Inputs) -> Inputs:
    factors = jnp.asarray(scheme.perturb(data.fill(inputs), scheme.omega.unflatten(x)))
    if factors.shape != inputs[column].shape:
        raise InputError(
            f"perturb must return one factor a case, {inputs[column].shape}, not {factors.shape}."
        )
    return {column: inputs[column] * factors}


def _moved(
    scheme: "Custom",
    data: Template,
    read: Collection[str],
    seen: set[str],
    x: Any,
    inputs: Inputs,
) -> Inputs:
    """The changed columns that the likelihood reads. The names of all go into `seen`."""
    outputs = data.read(scheme.perturb(data.fill(inputs), scheme.omega.unflatten(x)), "perturb")
    changed = {key: value for key, value in outputs.items() if value is not inputs[key]}
    seen.update(changed)
    columns = {key: jnp.asarray(value) for key, value in changed.items() if key in read}
    for key, value in columns.items():
        if value.shape != inputs[key].shape:
            raise InputError(
                f"perturb changed the shape of {key!r} from {inputs[key].shape} to {value.shape}."
            )
        if inputs[key].dtype != np.float64 and value.dtype != inputs[key].dtype:
            raise InputError(
                f"Column {key!r} is an index or a mask, so it cannot be moved. Write the "
                "likelihood with arithmetic on it, as in 1 - d for ~d, or give it a second copy."
            )
    return {key: value.astype(inputs[key].dtype) for key, value in columns.items()}


@dataclass(frozen=True, eq=False)
class Custom(Scheme):
    perturb: Callable[[Any, Any], Any]
    omega: Layout
    labels: pd.Index | None
    labelled_omega: pd.Series | pd.DataFrame | None
    name: str
    target: str

    def _require_null(self, program: Program, inputs: dict[str, Any]) -> list[str]:
        unperturbed = evaluate(program, self.omega.values, inputs)
        moved = [
            key
            for key, value in unperturbed.items()
            if not np.allclose(value, inputs[key], 1e-12, 1e-12 * np.nanmax(np.abs(value)), True)
        ]
        if moved:
            raise InputError(
                "perturb(data, omega0) must return the data unchanged, but it moves "
                f"{listing(moved).replace(WEIGHT, 'the weights')}. Use omega0 = 0 for an additive "
                "change, and 1 for a multiplicative one."
            )
        return list(unperturbed)

    def _perturb(self, solution: Solution, reference: Solution) -> Perturbation:
        model, data, store = solution.model, solution.model.data, solution.likelihood.store
        store.require_in_memory("A custom scheme")
        read, changed, weights = tuple(model.reads(solution.likelihood)), set[str](), {}
        if self.target == "weights":
            column = weight_column(solution, "A scheme on the weights")
            weights[column] = store.columns[column]
            function = functools.partial(_reweighted, self, data.template, column)
        elif data.numbers:
            function = functools.partial(_moved, self, data.template, read, changed)
        else:
            raise InputError("A custom scheme perturbs `data`, and this fit was given none.")
        program = trace(function, self.omega.size, data.specs() | specs_of(weights))
        for name in changed & data.immovable.keys():
            raise InputError(data.immovable[name])
        unread = changed.difference(read)
        if not program.code.uses_x and solution is reference:
            raise InputError(
                "perturb ignores omega, or moves no column that the likelihood reads. To perturb "
                'the weights, use ji.schemes.case_weights, or pass target="weights".'
            )
        if unread and solution is reference:
            warn(
                f"perturb changes {listing(sorted(unread))}, which the likelihood does not read as "
                "data, so that change has no effect."
            )
        warn_of_single_precision(program, "perturb")
        needed = {*program.code.reads, *read} & set(data.numbers)
        inputs = {key: data.column(key) for key in needed} | weights
        require_in_range(program, self.omega.values, inputs, "perturb")
        moved = [key for key in self._require_null(program, inputs) if key not in weights]
        likelihood = model.expose(solution.likelihood, moved)
        absent = [key for key in program.code.reads if key not in likelihood.store.columns]
        likelihood = likelihood.replace({key: inputs[key] for key in absent})
        rows, shape = by_row(reference).labels, self.omega.leaves[0].shape
        by_case = self.target == "weights" or len(rows) not in (self.omega.size, *shape[:1])
        cases = reference.labels if by_case else rows
        labels = omega_labels(self.labels, self.labelled_omega, self.omega, cases)
        domain = Domain(self.omega.values, labels, self.omega)
        return Perturbation(likelihood, program, domain, self.name)


def custom(
    perturb: Callable[[PyTree, PyTree], PyTree],
    omega0: PyTree,
    *,
    labels: Labels | None = None,
    name: str = "a custom scheme",
    target: str = "data",
) -> Scheme:
    """Any differentiable change of the data, or of the case weights.

    Args:
        perturb: `perturb(data, omega)`, a JAX function that returns the perturbed data. `data`
            holds whole numeric columns, as a dict if the fit was given a frame. Columns that it
            leaves out stay as they are. At `omega0` it must change nothing.
        omega0: An array or a pytree.
        labels: One for each entry of ω. By default the cases' labels if there are as many.
            Otherwise a dict of several arrays gives flat names, such as `x[29]`.
        name: The perturbation in words, for summaries and titles.
        target: `"data"`, or `"weights"` if `perturb` returns a factor for each case's weight.

    Examples:
        >>> fit = ji.models.linear("photo ~ obs1", ji.datasets.load("geese"))
        >>> def miscount(data, omega):  # each count is off by a factor
        ...     return {"obs1": data["obs1"] * jnp.exp(omega)}
        >>> scheme = ji.schemes.custom(miscount, np.zeros(45))
        >>> ji.local_influence(fit, scheme, of="beta").top(2).round(2).to_dict()
        {29: 0.99, 30: 0.1}
    """
    omega = omega_layout(omega0)
    index = None if labels is None else omega_labels(frozen(labels), omega0, omega)
    labelled = frozen(omega0) if isinstance(omega0, pd.Series | pd.DataFrame) else None
    return Custom(
        UserFunction(perturb, "perturb"),
        omega,
        index,
        labelled,
        str(name),
        one_of(target, ["data", "weights"], "target"),
    )
