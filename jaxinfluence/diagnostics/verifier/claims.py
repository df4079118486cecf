"""Reads a claim as a matrix, from an array, a labelled frame, a pytree or a function of θ."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.devices import own_settings
from jaxinfluence.engine.inputs import Domain, Layout, Leaf, as_floats
from jaxinfluence.errors import InputError, listing


def evaluated(claim: Any, layout: Layout, theta: Floats) -> Any:
    with own_settings():
        return claim(layout.unflatten(theta.copy())) if callable(claim) else claim


def _stacked(layout: Layout, tree: Any, name: str, chosen: Ints) -> Floats:
    """The matrix for a pytree such as `jax.grad`, `jax.jacfwd` or `jax.hessian` returns."""
    wanted = [leaf for leaf in layout.leaves if leaf.start in chosen]

    def parts(node: Any) -> list[tuple[Leaf, Any]]:
        if isinstance(node, Mapping) and set(node) == {leaf.name for leaf in wanted}:
            return [(leaf, node[leaf.name]) for leaf in wanted]
        return layout.parts(node)

    def rows(leaf: Leaf, value: Any) -> Floats:
        blocks = [block for _, block in parts(value)] if name == "hessian" else [value]
        return np.hstack([np.reshape(block, (leaf.stop - leaf.start, -1)) for block in blocks])

    try:
        return np.vstack([rows(*part) for part in parts(tree)])
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(f"{name} must be an array, or a pytree with the structure of θ.") from None


def _by_label(value: Any, axis: int, *choices: pd.Index) -> Any:
    """A pandas object in the order of whichever labels it has along that axis."""
    if isinstance(value, pd.Series | pd.DataFrame) and axis < value.ndim:
        for labels in choices:
            own = value.axes[axis]
            if labels.is_unique and len(own) == len(labels) and set(own) == set(labels):
                return value.take(own.get_indexer(labels), axis=axis)
    return value


def by_parameter(
    name: str, value: Any, layout: Layout, domain: Domain, chosen: Ints
) -> tuple[Floats, bool]:
    """A score, L̈ or Δ for all parameters or the chosen, and whether it had to be transposed."""
    names, p, k = pd.Index(layout.names), layout.size, len(chosen)
    value = _by_label(value, 0, names, names[chosen])
    value = _by_label(value, 1, *([names, names[chosen]] if name == "hessian" else [domain.labels]))
    if isinstance(value, Mapping | tuple):
        value = _stacked(layout, value, name, chosen)
    array, width = as_floats(value, name), 1 if name == "score" else len(domain.labels)
    shapes = [(p, p), (k, k), (k, p)] if name == "hessian" else [(p, width), (k, width)]
    for shape in shapes:
        if array.shape == shape or (array.ndim < 2 and array.size == np.prod(shape) and 1 in shape):
            return array.reshape(shape), False
    if array.shape[::-1] in shapes:
        return array.T, name != "score"
    whole, part = (shape[:1] if name == "score" else shape for shape in shapes[:2])
    fewer = f"With this `of`, {part} will do too." if k < p else "For fewer, name them in `of`."
    raise InputError(
        f"{name} must have shape {whole}, not {array.shape}, with a row for each of "
        f"{listing(layout.names)}. {fewer}"
    )


def by_entry(name: str, value: Any, domain: Domain) -> Floats:
    """A column with a row for each entry of ω."""
    if isinstance(value, np.ndarray | jax.Array) and 1 in value.shape:
        value = np.ravel(value)
    return domain.flat(value, name)[:, None]


def square(name: str, value: Any, domain: Domain) -> Floats:
    """A matrix with a row and a column for each entry of ω."""
    array = as_floats(_by_label(_by_label(value, 0, domain.labels), 1, domain.labels), name)
    q = len(domain.labels)
    half = array.shape[: array.ndim // 2]
    if array.size != q * q or array.shape != half + half:
        raise InputError(
            f"{name} must have shape {(q, q)}, not {array.shape}, with a row and a column for "
            "each entry of ω."
        )
    return array.reshape(q, q)


def number(name: str, value: Any) -> Floats:
    array = as_floats(value, name)
    if array.size != 1:
        raise InputError(f"{name} must be one number, not of shape {array.shape}.")
    return array.reshape(1, 1)
