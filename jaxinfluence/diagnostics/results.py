"""What the result types share: ranking, and printing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.inputs import show, show_all, whole_number
from jaxinfluence.errors import listing, warn

TIE = 1e-6
"""Curvatures closer than this, relatively, do not fix a direction."""


def largest(values: Floats, k: int) -> Ints:
    """Positions of the k largest magnitudes, in that order. NaN comes last."""
    size = np.nan_to_num(np.abs(values), nan=-1.0, posinf=np.inf, copy=False)
    k = min(whole_number(k, "k", 0), len(size))
    if k == 0:
        return np.empty(0, int)
    candidates = np.flatnonzero(size >= np.partition(size, -k)[-k])
    return candidates[np.argsort(-size[candidates], kind="stable")[:k]]


def top(values: Floats, labels: pd.Index, k: int, name: str) -> pd.Series:
    chosen = largest(values, k)
    return pd.Series(values[chosen], labels[chosen], name=name)


def exceeds(values: Floats, threshold: float) -> Bools:
    """Which magnitudes pass the threshold by more than rounding, as in a balanced design."""
    return np.abs(values) > threshold * (1 + 1e-12)


def is_unique(curvatures: Floats) -> bool:
    size = np.abs(curvatures)
    return bool(len(size) and size[0] > 0 and (len(size) == 1 or size[1] < (1 - TIE) * size[0]))


def interest(solution: Solution, chosen: Ints) -> tuple[str, ...]:
    return tuple(solution.layout.names[i] for i in chosen)


def leaders(series: pd.Series) -> str:
    """The entries that have a value, in words."""
    shown = (f"{show(label)} ({value:.4g})" for label, value in series.dropna().items())
    return ", ".join(shown) or "none"


def cases(labels: Sequence[Any] | pd.Index) -> str:
    return show_all(labels) if len(labels) else "none"


def summary(title: str, *rows: tuple[str, str] | None) -> str:
    shown = [row for row in rows if row is not None]
    width = max(len(name) for name, _ in shown)
    return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in shown)])


def parameters_row(names: Sequence[str]) -> tuple[str, str]:
    return "of", listing(names, 5)


def warn_if_tied(by: str, unique: bool, instead: str) -> None:
    if by == "l_max" and not unique:
        warn(
            "The largest curvatures tie, so l_max is one direction among many and these leaders "
            f'are arbitrary. Rank with by="{instead}".'
        )


def tie_row(unique: bool) -> tuple[str, str] | None:
    return None if unique else ("note", "l_max is not unique: the largest curvatures tie")
