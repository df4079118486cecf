"""The package's errors and its warning."""

import inspect
import itertools
import os
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Literal, TypeAlias

from jaxinfluence.typing import PyTree

Cause: TypeAlias = Literal["boundary", "runaway", "saddle", "kink", "stalled", "cap", "singular"]

_PACKAGE = str(Path(__file__).parent)


class InfluenceError(Exception):
    """Base of every error that the package raises."""


class InputError(InfluenceError, ValueError):
    """A wrong shape, name or value, or a stated limit passed."""


class SearchError(InfluenceError):
    cause: Cause
    parameters: tuple[str, ...]
    theta: PyTree

    def __init__(
        self,
        *args: object,
        cause: Cause | None = None,
        parameters: Collection[str] = (),
        theta: PyTree = None,
    ) -> None:
        super().__init__(*args)
        self.cause, self.parameters, self.theta = cause or self.cause, tuple(parameters), theta


class ConvergenceError(SearchError):
    """No strict interior maximum was found.

    Attributes:
        cause: `"boundary"` or `"runaway"` if the likelihood rises towards a bound or towards
            infinity. `"saddle"`, `"kink"`, `"stalled"` and `"cap"` describe only the search.
        parameters: Flat names of the parameters to blame.
        theta: Where the search stopped, in the structure of the start; None if none began.
    """

    cause = "stalled"


class IdentifiabilityError(SearchError):
    """The information is singular.

    Attributes:
        cause: `"singular"`.
        parameters: Flat names of the aliased parameters.
        theta: As for `ConvergenceError`.
    """

    cause = "singular"


class InfluenceWarning(UserWarning):
    """A result was returned, but rows were dropped, refits failed or digits may be lost."""


def warn(message: str) -> None:
    """Issue an `InfluenceWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InfluenceWarning, stacklevel=level)


def call_takes(*arguments: str) -> bool:
    """Whether the function that the user called, the package's outermost, has any of these.

    A ready-made model is fitted by way of `ji.fit` or the like, and has fewer arguments. The
    functions that are given the user's own likelihood are those that take `theta0`.
    """
    frame, taken = inspect.currentframe(), tuple[str, ...]()
    while frame is not None:
        if (code := frame.f_code).co_filename.startswith(_PACKAGE + os.sep):
            taken = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        frame = frame.f_back
    return not set(taken).isdisjoint(arguments)


def advise(*always: str, **cures: str) -> str:
    """A sentence of the cures that the user can follow; empty if there is none.

    A cure given by keyword is offered only if the user's call has an argument of that name, where
    `theta0` counts as a `start`. So a refit's failure names no argument of the first fit.
    """
    offered = [
        *always,
        *(
            cure
            for name, cure in cures.items()
            if call_takes(name, "theta0" if name == "start" else name)
        ),
    ]
    if not offered:
        return ""
    sentence = ", or ".join(filter(None, [", ".join(offered[:-1]), offered[-1]]))
    return f"{sentence[0].upper()}{sentence[1:]}."


def listing(items: Collection[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    shown = ", ".join(str(item) for item in itertools.islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
