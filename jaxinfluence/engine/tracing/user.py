"""Wraps every call of a user's function during tracing, to explain its errors."""

from collections.abc import Callable
from typing import Any

import jax

from jaxinfluence.engine.tracing.fresh import uncached
from jaxinfluence.errors import InfluenceError, InputError


def _advice(error: Exception) -> str:
    """What the function did wrong and how to mend it, as a sentence without its subject."""
    errors, text = jax.errors, str(error)
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            "branches on a traced value with Python's `if`, `while`, `and`, `min` or `max`. "
            "Use jnp.where, jnp.minimum or jax.lax.cond"
        )
    if isinstance(error, errors.NonConcreteBooleanIndexError):
        return "indexes with a traced boolean mask. Use jnp.where(mask, values, 0.0)"
    if isinstance(
        error,
        errors.TracerArrayConversionError
        | errors.ConcretizationTypeError
        | errors.TracerIntegerConversionError,
    ):
        return (
            "passes a traced value to NumPy, SciPy, pandas, `math` or float(), which JAX cannot "
            "differentiate. Use jax.numpy and jax.scipy; to index a NumPy array with a traced "
            "value, wrap the array in jnp.asarray"
        )
    if isinstance(error, TypeError) and any(kind in text for kind in ("Series", "DataFrame")):
        return "mixes pandas objects with JAX arrays. Convert them with .to_numpy() first"
    first_line = text.strip().partition("\n")[0]
    return f"failed with {type(error).__name__}: {first_line.rstrip('.')}"


class UserFunction:
    """A user's function, which messages call `role`.

    It is traced anew on each call, so it sees the current values of whatever it captures. An
    exception from inside it becomes an `InputError`; one from anywhere else is not the user's, and
    passes as it is.
    """

    def __init__(self, function: Callable[..., Any], role: str) -> None:
        if not callable(function):
            raise InputError(f"{role} must be a function, not {type(function).__name__}.")
        # Under a `jit`, captured arrays could not become arguments.
        while isinstance(function, jax.stages.Wrapped) and hasattr(function, "__wrapped__"):
            function = function.__wrapped__
        self.__wrapped__, self.role = function, role

    def __call__(self, *arguments: Any) -> Any:
        try:
            with uncached():
                return self.__wrapped__(*arguments)
        except InfluenceError:
            raise
        except Exception as error:
            raise InputError(f"{self.role} {_advice(error)}.") from error
