"""Flattens a pytree in the order that the user wrote it, and names its entries."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.errors import InputError, listing, warn
from jaxinfluence.typing import Parameters

TERMS = "jaxinfluence.terms"
"""Where in a Series' `attrs` each term's entries are listed."""

_PARTITION = (
    "Split an Equinox module by `params, static = eqx.partition(model, eqx.is_inexact_array)`. "
    "Pass `params` as the start, and call `eqx.combine(theta, static)` inside your function."
)


@dataclass(frozen=True)
class Leaf:
    """One array of a pytree, which fills [start, stop) of the flat vector.

    `path` holds the keys that lead to it, and `entries` its entries' names if it was a Series.
    """

    path: tuple[str, ...]
    shape: tuple[int, ...]
    start: int
    entries: tuple[str, ...] | None

    @property
    def name(self) -> str:
        return _join(self.path)

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)

    def entry_paths(self, rows: Sequence[Any] = ()) -> list[tuple[str, ...]]:
        """Each entry's path. `rows` label the first axis, if there is one for each place on it."""
        if not self.shape:
            return [self.path]
        first = rows if len(rows) == self.shape[0] else range(self.shape[0])
        places = itertools.product(first, *map(range, self.shape[1:]))
        entries = self.entries or (",".join(map(str, place)) for place in places)
        return [(*self.path, entry) for entry in entries]


@dataclass(frozen=True)
class _Branch:
    container: Any
    """A dict's keys, or the one-level tree definition of any other node."""
    children: tuple["_Branch | Leaf", ...]


def _holds_only_numbers(node: Any) -> bool:
    if isinstance(node, list):
        return all(map(_holds_only_numbers, node))
    return isinstance(node, int | float) or getattr(node, "shape", None) == ()


def children_of(node: Any) -> tuple[Any, dict[Any, Any]] | None:
    """A node's container and its children by key, in written order; None for a leaf."""
    if isinstance(node, Mapping):
        return tuple(node), dict(node)
    if isinstance(node, list) and _holds_only_numbers(node):
        return None
    pairs, container = jax.tree_util.tree_flatten_with_path(node, lambda child: child is not node)
    if len(pairs) == 1 and not pairs[0][0]:
        return None
    return container, {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}


def assemble(container: Any, children: Sequence[Any]) -> Any:
    """The inverse of `children_of`: a node from its container and its children."""
    if isinstance(container, tuple):
        return dict(zip(container, children, strict=True))
    return jax.tree.unflatten(container, children)


def _is_equinox_module(node: Any) -> bool:
    return any(kind.__module__.partition(".")[0] == "equinox" for kind in type(node).__mro__)


def _check_module(module: Any, root: str) -> None:
    """An Equinox module keeps its functions and settings among its leaves, beside its arrays."""
    pairs = jax.tree_util.tree_leaves_with_path(module)
    leaves = {jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in pairs}
    if others := [name for name, leaf in leaves.items() if callable(leaf) or isinstance(leaf, str)]:
        raise InputError(f"{root} holds more than numbers: {listing(others)}. {_PARTITION}")
    settings = [name for name, leaf in leaves.items() if isinstance(leaf, int)]
    if settings and any(isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves.values()):
        warn(f"Every number in {root} is estimated, even {listing(settings)}. {_PARTITION}")


def _join(path: Sequence[str]) -> str:
    return f"{path[0]}[{']['.join(path[1:])}]" if path[1:] else path[0]


def _squeezed(name: str) -> str:
    return "".join(name.split())


class Layout:
    """The shape of θ or ω, and the flat values that it was made from."""

    def __init__(self, tree: Any, root: str, terms: Mapping[str, Sequence[str]] | None = None):
        self.root, self.terms = root, dict(terms or {})
        self.leaves: list[Leaf] = []
        arrays: list[Floats] = []
        named = isinstance(tree, Mapping) or not isinstance(tree, list | tuple)
        self._tree = self._visit(tree, () if named or hasattr(tree, "_fields") else (root,), arrays)
        self.size = sum(array.size for array in arrays)
        self.values: Floats = np.concatenate([np.empty(0), *(array.ravel() for array in arrays)])

    def _visit(
        self, node: Any, path: tuple[str, ...], arrays: list[Floats], checked: bool = False
    ) -> _Branch | Leaf:
        """The structure under a node. Its leaves are added to `self.leaves`, their values to
        `arrays`. `checked` says that it lies within an Equinox module.
        """
        if (branch := children_of(node)) is not None:
            container, children = branch
            if (module := _is_equinox_module(node)) and not checked:
                _check_module(node, _join(path or (self.root,)))
            visited = [
                self._visit(child, (*path, str(key)), arrays, checked or module)
                for key, child in children.items()
            ]
            return _Branch(container, tuple(visited))
        path = path or (self.root,)
        try:
            if np.asarray(node).dtype.kind in "cUSMm":
                raise TypeError
            arrays.append(np.asarray(node, np.float64))
        except (TypeError, ValueError):
            raise InputError(
                f"{_join(path)} must be a real number or a rectangular array of them: {node!r}."
            ) from None
        entries = tuple(map(str, node.index)) if isinstance(node, pd.Series) else None
        start = self.leaves[-1].stop if self.leaves else 0
        self.leaves.append(Leaf(path, arrays[-1].shape, start, entries))
        for term, members in node.attrs.get(TERMS, {}).items() if entries else ():
            if set(members) <= set(entries or ()):
                self.terms.setdefault(term, [_join((*path, member)) for member in members])
        return self.leaves[-1]

    def unflatten(self, flat: Any) -> Any:
        """The pytree holding a flat NumPy or JAX vector's entries."""

        def build(node: _Branch | Leaf) -> Any:
            if isinstance(node, Leaf):
                if not node.shape:
                    return flat[node.start]
                return flat[node.start : node.stop].reshape(node.shape)
            return assemble(node.container, [build(child) for child in node.children])

        return build(self._tree)

    def parts(self, tree: Any, node: _Branch | Leaf | None = None) -> list[tuple[Leaf, Any]]:
        """What a tree of this structure holds at each leaf, in flat order."""
        node = node or self._tree
        if isinstance(node, Leaf):
            return [(node, tree)]
        if isinstance(node.container, tuple):
            values = [tree[key] for key in node.container]
        else:
            values = node.container.flatten_up_to(tree)
        pairs = zip(node.children, values, strict=True)
        return [part for child, item in pairs for part in self.parts(item, child)]

    def flatten(self, tree: Any, role: str, xp: Any = np) -> Any:
        """The flat vector for a pytree of this shape, or for one that is flat already."""

        def flat(leaf: Leaf, value: Any) -> Any:
            array = xp.asarray(value, dtype=xp.float64)
            if array.shape not in (leaf.shape, (leaf.stop - leaf.start,)):
                raise ValueError
            return array.reshape(-1)

        try:
            if children_of(tree) is None and np.shape(tree) == (self.size,):
                return xp.asarray(tree, dtype=xp.float64)
            return xp.concatenate([flat(*part) for part in self.parts(tree)])
        except (ValueError, TypeError, KeyError, IndexError):
            shapes = listing([f"{_join(leaf.path)} {leaf.shape}" for leaf in self.leaves])
            raise InputError(
                f"{role} must be flat with {self.size:,} entries, or have the shape of {shapes}."
            ) from None

    @functools.cached_property
    def _paths(self) -> list[tuple[str, ...]]:
        return [path for leaf in self.leaves for path in leaf.entry_paths()]

    @functools.cached_property
    def names(self) -> list[str]:
        return [_join(path) for path in self._paths]

    def names_by_case(self, cases: Sequence[Any]) -> list[str]:
        """As `names`, but an array with one row a case takes the cases' labels."""
        return [_join(path) for leaf in self.leaves for path in leaf.entry_paths(cases)]

    @functools.cached_property
    def _positions(self) -> dict[str, int]:
        return {name: i for i, name in reversed(list(enumerate(self.names)))}

    @functools.cached_property
    def _squeezed(self) -> tuple[list[str], list[str]]:
        """Each name, and its last part, without spaces."""
        return list(map(_squeezed, self.names)), [_squeezed(path[-1]) for path in self._paths]

    def _find(self, name: str) -> list[int]:
        """The flat positions that a name picks, by the first reading that matches.

        The readings are a flat name ("beta[x]"), a key ("beta"), the last part of one flat name
        ("x"), and a formula's term. Spaces are ignored unless the name matches exactly.
        """
        if name in self._positions:
            return [self._positions[name]]
        wanted = _squeezed(name)
        names, lasts = self._squeezed
        key = wanted + "["
        under_key = [i for i, full in enumerate(names) if full == wanted or full.startswith(key)]
        if under_key:
            return under_key
        bare = [i for i, last in enumerate(lasts) if last == wanted]
        if len(bare) > 1:
            raise InputError(
                f"{name!r} is ambiguous: it may mean {listing([self.names[i] for i in bare])}. "
                "Give the full name."
            )
        of_term = [
            self._positions[member]
            for term, members in self.terms.items()
            if _squeezed(term) == wanted
            for member in members
        ]
        if bare or of_term:
            return bare or of_term
        raise InputError(f"No parameter is named {name!r}. They are {listing(self.names, 12)}.")

    def select(self, of: Parameters | None) -> Ints:
        """Flat positions for a key, flat name, bare term or list of these; all for None."""
        if of is None:
            return np.arange(self.size)
        names = [of] if isinstance(of, str) or not np.iterable(of) else list(of)
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"Parameters are picked by name, not by {of!r}. They are {listing(self.names, 12)}."
            )
        return np.unique([i for name in names for i in self._find(str(name))])

    def select_one(self, name: str) -> int:
        chosen = self.select(name)
        if len(chosen) != 1:
            raise InputError(
                f"One parameter is needed, but {name!r} picks "
                f"{listing([self.names[i] for i in chosen])}. Give a flat name."
            )
        return int(chosen[0])
