"""Array types and the few helpers that every layer shares."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Inputs: TypeAlias = Mapping[str, Any]
"""The named arrays that a likelihood reads, on the host or on a device."""

_UNTHREADED = 10_000  # elements; BLAS may use threads for a longer vector
SALT = 19_860_133
"""An arbitrary number mixed into seeds, so that our random streams differ from the user's."""
EPS = float(np.finfo(np.float64).eps)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    view = array.view()
    view.flags.writeable = False
    return view


def is_random_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def norm(vector: Floats) -> float:
    """Euclidean length that neither overflows nor underflows."""
    largest = float(np.max(np.abs(vector), initial=0.0))
    if largest == 0 or not np.isfinite(largest):
        return largest
    scaled = vector / largest
    if scaled.size > _UNTHREADED:  # BLAS's threads would spin on, and take a core from XLA
        return largest * float(np.sqrt(np.square(scaled).sum()))
    return largest * float(np.linalg.norm(scaled))


def random_stream(seed: int, index: int = 0) -> np.random.Generator:
    """Stream number `index` of a seed.

    It is salted, since the user may have drawn the data themselves from default_rng(seed).
    """
    return np.random.default_rng([seed, index, SALT])


def generic_direction(size: int) -> Floats:
    """A fixed unit vector with no small component and no symmetry for a problem to share."""
    rng = np.random.default_rng(size)
    direction = rng.uniform(0.5, 1.5, size) * rng.choice([-1.0, 1.0], size)
    return direction / (np.linalg.norm(direction) if size <= _UNTHREADED else norm(direction))


def pad_rows(array: NDArray[Any], rows: int) -> NDArray[Any]:
    """Lengthen the first axis by repeating the last row, which unlike zeros is valid input."""
    if len(array) == rows:
        return array
    return np.concatenate([array, np.repeat(array[-1:], rows - len(array), axis=0)])
