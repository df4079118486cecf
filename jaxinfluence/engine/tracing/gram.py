"""Cross-products of a block of rows: in NumPy if it is small, else on the device."""

from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.tracing.kernels import kernel

_SMALL = 2**16  # elements; not worth compiling for


def products_of(rows: Any) -> Any:
    """As `cross_products`, for NumPy arrays or within a trace."""
    return rows.T @ rows, (rows * rows).sum(axis=1)


_compiled = kernel(products_of)


def cross_products(rows: Floats) -> tuple[Floats, Floats]:
    """RᵀR, and each row's squared length."""
    if rows.size > _SMALL:
        return _compiled(rows)
    with np.errstate(all="ignore"):
        return products_of(rows)
