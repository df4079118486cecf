"""Tells a mass function from a density, where the responses are whole numbers.

The totals cannot. A wide density sums to 1 as well as it integrates to 1, and so does any mass
function F(y + 1) − F(y). So we look at how the formula is made, by heuristics of our own.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Bools, Floats, Inputs, Ints
from jaxinfluence.engine.response.density import Density
from jaxinfluence.engine.tracing import Program, intermediates, kernel

_SAME_VALUE = 1e-10  # relative; one function of one number, computed twice, differs by rounding
_STEPS = np.array([0.0, 1.0, 2.0, 0.5])  # from each observed response
_SHORT = 8  # the most entries in a function of the response that is compared, as in a mixture
_MOST_VALUES = 1024  # of those, since every two are compared


@kernel
def _values(program: Program, x: jax.Array, rows: Inputs, *, name: str) -> Any:
    """What is computed from x at each of `_STEPS`: with the response, and without it.

    Both are (rows, steps, values).
    """

    def at(row: Inputs, step: jax.Array) -> Any:
        varying, fixed = intermediates(program, x, {**row, name: row[name] + step}, name)
        short = [values for values in varying if values.size <= _SHORT]
        long = [values for values in fixed if values.size > _SHORT]
        return tuple(jnp.concatenate([jnp.zeros(0), *part]) for part in (short, long))

    return jax.lax.map(lambda row: jax.lax.map(lambda step: at(row, step), _STEPS), dict(rows))


def _same(first: Floats, second: Floats) -> Bools:
    return np.isfinite(first) & np.isclose(first, second, rtol=_SAME_VALUE, atol=0.0)


def _steps_by_one(density: Density, cases: Ints) -> bool:
    """Whether some curved function g(y, θ) is also evaluated at other whole numbers.

    That is either at y + 1, as a distribution function is for its difference, or on a grid with no
    halves, as a kernel is for its normalising sum.
    """
    rows = {name: column[cases] for name, column in density.columns.items()}
    varying, fixed = _values(density.program, density.x, rows, name=density.name)
    here, above, further, between = np.moveaxis(varying[..., :_MOST_VALUES], 1, 0)
    with np.errstate(all="ignore"):
        bend = np.abs(here - 2 * above + further)
        curved = (bend > _SAME_VALUE * (np.abs(here) + np.abs(further))).any(axis=0)
    # A formula may treat its first and last counts apart, so most of the cases suffice.
    pairs = _same(above[:, :, None], here[:, None, :]) & ~_same(here, above)[:, :, None]
    if np.any(pairs[:, curved].mean(axis=0) > 0.5):
        return True

    def on_grid(values: Floats) -> Any:
        return _same(values[:, None], fixed[:, 0]).any(axis=1)

    return any(
        np.mean(on_grid(here[:, j]) & on_grid(above[:, j]) & ~on_grid(between[:, j])) > 0.5
        for j in np.flatnonzero(curved)
    )


def is_mass_function(density: Density, cases: Ints) -> bool:
    """Whether log f has the pole of log y! at −1, is not finite between counts, or steps by 1.

    A pole shows as a value that is finite at −1.5 and not at −1.
    """
    y = density.observed[cases]
    pole, beside, between = (
        np.isfinite(density.at(cases, at)).any() for at in (0 * y - 1, 0 * y - 1.5, y + 0.5)
    )
    return bool((beside and not pole) or not between) or _steps_by_one(density, cases)
