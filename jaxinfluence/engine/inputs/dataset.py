"""The user's data as named arrays, and the way back to the shape that their function expects."""

import copy
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxinfluence.engine.arrays import Inputs, is_random_key, read_only
from jaxinfluence.engine.devices import is_streamed, parallel_map, snapshot
from jaxinfluence.engine.inputs.columns import as_columns, as_numbers, why_not_numbers
from jaxinfluence.engine.inputs.foreign import in_memory
from jaxinfluence.engine.inputs.labels import as_labels
from jaxinfluence.engine.inputs.layout import assemble, children_of
from jaxinfluence.engine.inputs.matching import Rows, aligned
from jaxinfluence.errors import InputError, listing


@dataclass(frozen=True)
class Template:
    """The data's structure: a column's key, a container of templates, or a fixed value."""

    key: str | None = None
    container: Any = None
    children: tuple["Template", ...] = ()
    value: Any = None
    generator: Any = None
    """The kind of a column of random keys, which is held as their bits."""

    def fill(self, inputs: Inputs) -> Any:
        """The data in the user's own structure, with each column taken from `inputs`."""
        if self.key is not None and self.generator is not None:
            return jax.random.wrap_key_data(inputs[self.key], impl=self.generator)
        if self.key is not None:
            return inputs[self.key]
        if self.container is None:
            return self.value
        return assemble(self.container, [child.fill(inputs) for child in self.children])

    def read(self, data: Any, role: str) -> dict[str, Any]:
        """The columns of data with this structure, by key. A dict may leave some out."""
        if self.key is not None:
            return {self.key: data} if self.generator is None else {}
        if self.container is None:
            return {}
        if not isinstance(self.container, tuple):
            try:
                pairs = list(zip(self.children, self.container.flatten_up_to(data), strict=True))
            except ValueError:
                raise InputError(f"{role} must return data of the structure given.") from None
        elif isinstance(data, Mapping | pd.DataFrame):
            if unknown := [name for name in data if name not in self.container]:
                raise InputError(
                    f"{role} returned {listing(unknown)}, but the data's numeric columns are "
                    f"{listing(self.container)}."
                )
            named = zip(self.container, self.children, strict=True)
            pairs = [(child, data[name]) for name, child in named if name in data]
        else:
            raise InputError(
                f"{role} must return a dict of columns, such as {{**data, 'y': new_y}}, not "
                f"{type(data).__name__}."
            )
        return {k: v for child, part in pairs for k, v in child.read(part, role).items()}


def _is_text(node: Any) -> bool:
    """Whether a list starts with a scalar, so that it is one column even if it is not numbers."""
    return (
        len(node) > 0 and not isinstance(node[0], Mapping | list | tuple) and not np.ndim(node[0])
    )


@dataclass(frozen=True, eq=False)
class Dataset:
    """Numeric columns and the others. `read_data` makes one, and `captured` a private copy."""

    template: Template
    numbers: Mapping[str, NDArray[Any]]
    others: Mapping[str, Any]
    rows: Rows = field(default_factory=Rows)
    random_keys: Collection[str] = ()
    whole_numbers: Collection[str] = ()
    """Integer and boolean columns that the likelihood cannot take as floats."""
    immovable: Mapping[str, str] = field(default_factory=dict)
    """For each column that no scheme may move, the reason."""
    private: Collection[str] = ()
    """The columns that are the library's own copies already."""

    def __post_init__(self) -> None:
        for name in ("numbers", "others"):
            object.__setattr__(self, name, MappingProxyType(dict(getattr(self, name))))

    def __reduce__(self) -> tuple[Any, ...]:
        plain = {"numbers": dict(self.numbers), "others": dict(self.others)}
        return Dataset, tuple((vars(self) | plain).values())  # a proxy cannot be pickled

    @property
    def index(self) -> pd.Index | None:
        return self.rows.index

    def dtype(self, key: str) -> Any:
        """The type in which the user's function sees a column."""
        if key not in self.whole_numbers and key not in self.random_keys:
            return np.dtype(np.float64)
        array = self.numbers[key]
        # JAX's raw random keys are two or four uint32 words, and must keep that type.
        may_be_keys = array.dtype == np.uint32 and array.shape[-1:] in ((2,), (4,))
        return array.dtype if array.dtype == bool or may_be_keys else np.dtype(np.int64)

    def specs(self, per_row: bool = False) -> dict[str, jax.ShapeDtypeStruct]:
        """Each column's shape and type for tracing, without the leading axis if `per_row`."""
        return {
            key: jax.ShapeDtypeStruct(array.shape[per_row:], self.dtype(key))
            for key, array in self.numbers.items()
        }

    def per_case(self, values: Any, role: str, labels: pd.Index) -> Any:
        return self.rows.match(values, role, labels, self.columns)

    def rows_with_missing(self, key: str) -> NDArray[Any]:
        """Which rows of a numeric column hold a NaN, (n,)."""
        array = self.numbers[key]
        bad = np.zeros(len(array), bool)
        # Pieces of about 2²⁰ entries bound the temporary memory, even for a memory map.
        rows = max(1, 2**20 * len(array) // max(array.size, 1))

        def check(start: int) -> None:
            piece = array[start : start + rows]
            if np.isnan(piece.min(initial=0)):  # min propagates NaN, and allocates no mask
                bad[start : start + rows] = np.isnan(piece).reshape(len(piece), -1).any(axis=1)

        if array.dtype.kind == "f":
            parallel_map(check, range(0, len(array), rows))
        return bad

    @property
    def columns(self) -> dict[str, Any]:
        return {**self.numbers, **self.others}

    def column(self, key: str) -> NDArray[Any]:
        """A numeric column in the type that functions see, closed to writing."""
        return read_only(np.asarray(self.numbers[key], self.dtype(key)))


@dataclass(frozen=True, eq=False, repr=False)
class Columns(Mapping[str, Any]):
    """Read-only columns by name, which keep their rows' labels. `data | {...}` adds more."""

    _dataset: Dataset

    def __getitem__(self, name: str) -> Any:
        if name in self._dataset.numbers:
            return read_only(self._dataset.numbers[name])
        return copy.copy(in_memory(self._dataset.others[name]))

    def __iter__(self) -> Iterator[str]:
        return iter(self._dataset.columns)

    def __len__(self) -> int:
        return len(self._dataset.columns)

    def __repr__(self) -> str:
        return f"Columns({listing(self, 12)})"

    def __or__(self, added: Mapping[str, Any]) -> "Columns":
        old = self._dataset
        new = read_data({name: aligned(v, old.index, name) for name, v in added.items()})
        numbers = {k: v for k, v in old.numbers.items() if k not in added} | dict(new.numbers)
        others = {k: v for k, v in old.others.items() if k not in added} | dict(new.others)
        flat = Template(None, tuple(numbers), tuple(map(Template, numbers)))
        private = [name for name in old.private if name not in added]
        return Columns(replace(old, template=flat, numbers=numbers, others=others, private=private))


def _visit(node: Any, key: str, leaves: dict[str, Any], top: bool = False) -> Template | None:
    """The node's template, or None if it is not numbers. Its columns are added to `leaves`."""
    if node is None or isinstance(node, int | np.integer | str) or callable(node):
        return Template(value=node)  # sizes and switches stay static
    if is_random_key(node):
        leaves[key] = np.asarray(jax.random.key_data(node)), node
        return Template(key, generator=str(jax.random.key_impl(node)))
    is_column = isinstance(node, list) and (as_numbers(node) is not None or _is_text(node))
    if is_column or hasattr(node, "shape") or (branch := children_of(node)) is None:
        leaves[key] = (numbers := as_numbers(node)), node
        return None if numbers is None else Template(key)
    container, children = branch
    named = isinstance(container, tuple)
    visited = {
        name: _visit(child, str(name) if top and named else f"{key}[{name}]", leaves)
        for name, child in children.items()
    }
    if named:
        visited = {name: child for name, child in visited.items() if child is not None}
        container = tuple(visited)
    return Template(None, container, tuple(c or Template() for c in visited.values()))


def read_data(data: Any) -> Dataset:
    """Name the arrays of a table or a pytree. They may still be the user's own."""
    if isinstance(data, Columns):
        return data._dataset
    table = as_columns(data, lazily=True)
    data, index = table or (data, data.index if isinstance(data, pd.Series) else None)
    leaves: dict[str, Any] = {}
    if (template := _visit(data, "data", leaves, top=True)) is None:
        raise InputError(why_not_numbers(data, "data"))
    numbers = {key: array for key, (array, _) in leaves.items() if array is not None}
    others = {key: node for key, (array, node) in leaves.items() if array is None}
    random_keys = tuple(key for key, (_, node) in leaves.items() if is_random_key(node))
    return Dataset(template, numbers, others, Rows(index), random_keys)


def captured(
    data: Dataset, read: Collection[str], copies: Inputs | None = None, stream: bool = False
) -> Dataset:
    """The dataset with private copies of its columns, safe from later changes by the user.

    `read` names the columns that the likelihood reads, and `copies` holds any that are copied
    already. With `stream`, large memory maps are not copied.
    """

    def private(key: str, array: NDArray[Any]) -> Any:
        if copies and key in copies:
            return copies[key]
        if key in data.private and array.dtype == data.dtype(key):
            return array
        if array.dtype.kind in "iu" and key not in read and array.ndim == 1:
            return np.array(array)  # an ID may have more digits than a float
        return array if stream and is_streamed(array) else snapshot(array, data.dtype(key))

    return replace(
        data,
        numbers={key: private(key, array) for key, array in data.numbers.items()},
        others={key: v.copy() if hasattr(v, "copy") else v for key, v in data.others.items()},
        rows=data.rows if data.index is None else replace(data.rows, index=as_labels(data.index)),
    )
