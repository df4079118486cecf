"""Schemes that move the data's values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting import Solution, by_row
from jaxinfluence.engine.inputs import Domain, as_floats, by_column, one_of
from jaxinfluence.engine.likelihood import Edit
from jaxinfluence.engine.sensitivity import Perturbation, RowChange
from jaxinfluence.errors import InputError, listing
from jaxinfluence.schemes.base import Scheme, constant, counted_cases, edit_by_case, frozen
from jaxinfluence.typing import ArrayLike, Scale


def _names(columns: Any) -> tuple[str, ...]:
    names = tuple(map(str, [columns] if np.isscalar(columns) else columns or ()))
    if not names or len(set(names)) < len(names):
        raise InputError(f"columns must be one name or a list of different ones, not {columns!r}.")
    return names


def _check_column(solution: Solution, name: str) -> None:
    data = solution.model.data
    if name in data.immovable:
        raise InputError(data.immovable[name])
    if name in data.others:
        raise InputError(f"Column {name!r} is not numeric, so it cannot be moved.")
    if not data.numbers:
        raise InputError(
            f"This fit has no data in which to find the column {name!r}. Pass `data` to ji.fit, "
            "or write the perturbation into the likelihood's own ω."
        )
    if name not in data.numbers:
        raise InputError(f"No column is named {name!r}. They are {listing(data.numbers, 12)}.")
    if name not in solution.model.reads(solution.likelihood):
        raise InputError(
            f"The likelihood does not read column {name!r}, so moving it does nothing."
        )
    if name in data.whole_numbers or not data.numbers[name].ndim:
        raise InputError(f"Column {name!r} is an index, a mask or a scalar, so it cannot be moved.")


def _standard_deviation(solution: Solution, column: Any) -> Floats:
    """Of the cases that count, in pieces since the column may be streamed."""
    total, counted = solution.likelihood.store.total, counted_cases(solution)
    rows = max(1, 2**20 * len(column) // column.size)
    cuts = [slice(start, start + rows) for start in range(0, len(column), rows)]

    def summed(power: int, centre: Any) -> Any:
        pieces = (column[cut] if counted is None else column[cut][counted[cut]] for cut in cuts)
        return total(sum(np.sum((np.asarray(p, float) - centre) ** power, axis=0) for p in pieces))

    n = summed(0, 0.0)
    return np.ravel(np.sqrt(summed(2, summed(1, 0.0) / n) / np.maximum(n - 1, 1)))


def _positive(scale: Any, role: str) -> Floats:
    values = as_floats(scale, role)
    if not np.all(np.isfinite(values) & (values >= 0)) or not values.any():
        raise InputError(f"{role} must be finite, not negative and not all zero: {values}.")
    return values


@dataclass(frozen=True, eq=False)
class Move(Scheme):
    columns: tuple[str, ...]
    kind: str
    scale: Any = None

    def _scale(self, reference: Solution, widths: list[int]) -> Floats | None:
        scale = self.scale
        if scale is None:
            return None
        if isinstance(scale, str):
            columns = (reference.model.data.numbers[name] for name in self.columns)
            return np.concatenate([_standard_deviation(reference, c) for c in columns])[None]
        if np.shape(scale) == (len(widths),):
            scale = np.repeat(scale, widths)
        if np.shape(scale) not in ((), (sum(widths),)):
            raise InputError(
                f'scale must be a number, "sd", or one number for each of {listing(self.columns)}.'
            )
        return np.full((1, sum(widths)), scale)

    def _labels(self, solution: Solution, arrays: list[Any]) -> pd.Index:
        n, index = len(arrays[0]), solution.model.data.index
        if any(len(array) != n for array in arrays):
            raise InputError(f"The columns {listing(self.columns)} differ in length.")
        cases = solution.labels
        if len(cases) != n:
            cases = index if index is not None and len(index) == n else pd.RangeIndex(n)
        entries = [
            f"{name}[{','.join(map(str, entry))}]" if entry else name
            for name, array in zip(self.columns, arrays, strict=True)
            for entry in np.ndindex(array.shape[1:])
        ]
        return cases if len(entries) == 1 else by_column(cases, entries)

    def _perturb(self, solution: Solution, reference: Solution) -> Perturbation:
        solution, reference = by_row(solution), by_row(reference)
        for name in self.columns:
            _check_column(reference, name)
        source, model = reference.model.data, solution.model
        for name in set(self.columns) & model.data.numbers.keys():
            if model.data.numbers[name].shape != source.numbers[name].shape:
                raise InputError(
                    f"Column {name!r} has different shapes in the two fits. Give both the same "
                    "data, and let the reduced likelihood use a part of it."
                )
        read = [name for name in self.columns if name in model.reads(solution.likelihood)]
        likelihood = model.expose(solution.likelihood, read)
        # A reduced model may not read a column that the full one does: its Δ is zero there.
        likelihood = likelihood.replace(
            {c: source.column(c) for c in self.columns if c not in read}
        )
        edit = Edit(self.columns, self.kind)
        labels = self._labels(reference, [source.numbers[name] for name in self.columns])
        change = RowChange(edit, self._scale(reference, edit.widths(source.numbers)))
        verb = "a shift of" if self.kind == "add" else "a proportional change in"
        domain = Domain(constant(self.kind == "multiply", len(labels)), labels)
        return Perturbation(likelihood, change, domain, f"{verb} {listing(self.columns)}")


@dataclass(frozen=True, eq=False)
class Response(Scheme):
    scale: Any

    def _perturb(self, solution: Solution, reference: Solution) -> Perturbation:
        solution, reference = by_row(solution), by_row(reference)
        column = solution.model.response.name
        if column is None:
            raise InputError(
                "A user-written likelihood does not say which column is the response. Fit with "
                'ji.fit_cases(..., response="y"), or use '
                'ji.schemes.shift("y", scale=...) with that column\'s name, or ji.models.build.'
            )
        if column in solution.model.data.numbers:
            _check_column(solution, column)
        if isinstance(self.scale, str) and self.scale == "fitted_sd":
            scale = reference.model.response.sd(reference)
        elif isinstance(self.scale, str):
            scale = _standard_deviation(reference, reference.likelihood.store.columns[column])
        elif np.ndim(self.scale):
            scale = _positive(
                reference.model.data.per_case(self.scale, "scale", reference.labels), "scale"
            )
        else:
            scale = self.scale
        return edit_by_case(
            solution, column, "add", "a shift of the response", np.asarray(scale, float)
        )


def shift(columns: str | Sequence[str], scale: Scale = 1.0) -> Scheme:
    """x + scale·ω, with ω₀ = 0 (Cook 1986, §5).

    With several columns, or a column of vectors, ω runs case by case and is labelled
    (case, column). In a formula model a shifted column moves every term built from it.

    Args:
        columns: One column's name, or a list.
        scale: A number, one for each column (a list, or a dict by name), or `"sd"` for each
            column's sample standard deviation. Curvatures grow with its square.

    Examples:
        >>> fit = ji.models.linear("photo ~ boxcox(obs1)", ji.datasets.load("geese"))
        >>> local = ji.local_influence(fit, ji.schemes.shift("obs1"), of="lambda")
        >>> local.top(4).round(2).to_dict()
        {19: 0.5, 10: 0.44, 12: 0.39, 7: 0.36}
    """
    names = _names(columns)
    if isinstance(scale, str):
        return Move(names, "add", one_of(scale, ["sd"], "scale, unless numeric,"))
    if isinstance(scale, Mapping) or (
        isinstance(scale, pd.Series) and set(names) <= set(scale.index)
    ):
        if absent := [name for name in names if name not in scale]:
            raise InputError(f"scale has no entry for {listing(absent)}.")
        scale = [scale[name] for name in names]
    return Move(names, "add", _positive(scale, "scale"))


def proportional(columns: str | Sequence[str]) -> Scheme:
    """x·ω, with ω₀ = 1 (Wei and Hickernell 1996, §3). Labels are as for `shift`.

    Examples:
        >>> fit = ji.models.linear("photo ~ boxcox(obs1)", ji.datasets.load("geese"))
        >>> local = ji.local_influence(fit, ji.schemes.proportional("obs1"), of="lambda")
        >>> print(f"{local.c_max:.2f}", local.top(1).round(2).to_dict())
        74.41 {29: 0.92}
    """
    return Move(_names(columns), "multiply")


def response(scale: str | ArrayLike = "fitted_sd") -> Scheme:
    """y + scale·ω, with ω₀ = 0, for a fit from `ji.models` or one with `response=`.

    y is the formula's left side, or the untransformed variable under `boxcox(y)`.

    Args:
        scale: `"fitted_sd"` for each case's fitted standard deviation, `"sd"` for the sample's,
            a number, or one number a case.

    Examples:
        >>> fit = ji.models.linear("seconds ~ distance + climb", ji.datasets.load("hills"))
        >>> local = ji.local_influence(fit, ji.schemes.response(), of="climb")
        >>> local.top(2).round(2).to_dict()
        {7: 0.57, 11: -0.51}
    """
    if isinstance(scale, str):
        return Response(one_of(scale, ["fitted_sd", "sd"], "scale, unless numeric,"))
    if not np.ndim(scale):  # an array may be missing in rows that the fit drops
        _positive(scale, "scale")
    return Response(frozen(scale))
