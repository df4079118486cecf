"""Leading eigenpairs of a symmetric operator known only by its products."""

import contextlib
from collections.abc import Callable

import numpy as np

from jaxinfluence.engine.arrays import Floats, generic_direction
from jaxinfluence.engine.tolerances import LANCZOS_TOLERANCE
from jaxinfluence.errors import ConvergenceError, InputError

_RESTARTS = 300  # for the eigenpairs that the caller must have
_FEW_RESTARTS = 15  # for an attempt at more
_SMALL = 20  # ARPACK needs more rows than Lanczos vectors


def by_magnitude(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues and eigenvectors of a matrix's symmetric part, by falling magnitude."""
    values, vectors = np.linalg.eigh(matrix / 2 + matrix.T / 2)
    order = np.argsort(-np.abs(values), kind="stable")
    return values[order], vectors[:, order]


def require_finite(products: Floats) -> Floats:
    if not np.isfinite(products).all():
        raise InputError(
            "The second derivative is not finite at omega0. The function must be twice "
            "differentiable there; jnp.where does not shield a derivative from its unused branch."
        )
    return products


def leading(
    product: Callable[[Floats], Floats],
    size: int,
    count: int,
    least: int,
    first: Floats | None = None,
) -> tuple[Floats, Floats]:
    """The `count` eigenvalues of largest magnitude, in that order, and their vectors.

    The method is implicitly restarted Lanczos, from ARPACK (Lehoucq, Sorensen and Yang 1998). A
    small operator is formed in full instead. The vectors are the columns of a (size, count) array.

    As few as `least` come back if the later ones lie in a cluster, which is slow to resolve.
    `first` is the product with `generic_direction`, if the caller already has it.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    if size <= max(_SMALL, 2 * count + 1):
        values, vectors = by_magnitude(require_finite(np.array([product(e) for e in np.eye(size)])))
        return values[:count], vectors[:, :count]
    start = generic_direction(size)
    # ARPACK's tolerance turns absolute for tiny eigenvalues, so bring them near 1.
    first = require_finite(product(start) if first is None else first)
    scale = float(np.max(np.abs(first))) * size**0.5
    if scale == 0:
        return np.zeros(count), np.eye(size, count)
    operator = LinearOperator((size, size), lambda v: product(v.ravel()) / scale, dtype=float)
    for wanted in range(count, least - 1, -1):
        restarts = _RESTARTS if wanted == least else _FEW_RESTARTS
        with contextlib.suppress(ArpackError):
            values, vectors = eigsh(
                operator, wanted, v0=start, tol=LANCZOS_TOLERANCE, maxiter=restarts
            )
            order = np.argsort(-np.abs(values), kind="stable")
            return values[order] * scale, vectors[:, order]
    raise ConvergenceError(
        "Lanczos iteration did not converge: the leading curvatures are too tightly clustered "
        "for l_max to mean much. Ask for fewer of them, or use the dense method.",
        cause="cap",
    )
