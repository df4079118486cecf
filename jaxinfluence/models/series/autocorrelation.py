"""The portmanteau statistic of the filter's standardized innovations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.models.series.kalman import Filtered


def _lagged_products(values: Any, lags: int, xp: Any) -> Any:
    """Σₜ vₜvₜ₊ₖ for k = 1, …, lags. In JAX it is one loop, so that the trace does not grow."""
    if xp is np:
        return np.array([values[k:] @ values[:-k] for k in range(1, lags + 1)])
    padded = jnp.pad(values, (0, lags))
    return jax.lax.map(
        lambda k: values @ jax.lax.dynamic_slice(padded, (k,), values.shape),
        jnp.arange(1, lags + 1),
    )


def portmanteau_q(filtered: Filtered, lags: int, kind: str, xp: Any = jnp) -> Any:
    """Q = n Σ rₖ² (Box and Pierce 1970) or n(n + 2) Σ rₖ²/(n − k) (Ljung and Box 1978).

    rₖ is the autocorrelation at lag k of the n centred innovations, with a gap counted as zero.
    Q is NaN unless n > lags. `xp` is `jax.numpy`, or NumPy to compile nothing.
    """
    _, errors, variances, used, _ = filtered
    n, residuals = xp.sum(used).astype(float), xp.where(used, errors / xp.sqrt(variances), 0.0)
    centred = xp.where(used, residuals - xp.sum(residuals) / n, 0.0)
    r = _lagged_products(centred, lags, xp) / (centred @ centred)
    weights = n if kind == "box-pierce" else n * (n + 2) / (n - xp.arange(1, lags + 1))
    return xp.where(n > lags, xp.sum(weights * r**2), xp.nan)
