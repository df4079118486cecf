"""Where the response can lie: of the supports that hold the data, one whose total is free of θ.

A formula is often finite where the response cannot be, so the density alone does not tell. The
search is our own heuristic: it lists plausible supports, and integrates a few cases, the *probes*,
over each. Throughout, `present` numbers the cases of positive weight.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.inputs import refuse_cases
from jaxinfluence.engine.response.counts import is_mass_function
from jaxinfluence.engine.response.density import BY_ROW, LOG_OVERFLOW, NODES, Density, Ranges
from jaxinfluence.engine.response.quadrature import integrate
from jaxinfluence.engine.response.totals import Totals, totals
from jaxinfluence.engine.tolerances import POINT_MASS_JUMP, SUPPORT_MASS_TIE
from jaxinfluence.engine.tracing import numbers_in
from jaxinfluence.errors import InputError, listing

Limit = float | str
"""A number, or the name of a column."""
Declared = str | tuple[Limit, Limit] | None

_COMMON_LIMITS = (0.0, 1.0, -1.0, 100.0, math.pi, -math.pi, 2 * math.pi)
_NEAREST = 4  # limits of each sort that are tried on each side
_CATEGORIES = 12  # with no more distinct responses, those alone are also tried as the support
_NATURAL = 2  # the first supports of each kind, usually the whole line and half of it


@dataclass(frozen=True)
class Support:
    """The real or whole numbers from `low` to `high`, or only the listed `values`.

    `atoms` says whether each limit has a point mass.
    """

    discrete: bool
    low: Limit = -math.inf
    high: Limit = math.inf
    values: tuple[float, ...] | None = None
    atoms: tuple[bool, bool] = (False, False)

    def ranges(
        self, density: Density, cases: Ints, landmarks: Floats, columns: Mapping[str, Any]
    ) -> Ranges:
        """The integrals of these cases' densities over this support."""
        low, high = (_by_case(limit, columns, cases) for limit in (self.low, self.high))
        if self.discrete:
            low, high = np.ceil(low), np.floor(high)
        atoms = np.tile(self.atoms, (len(cases), 1))
        return Ranges(density, cases, low, high, atoms, landmarks, self.discrete, self.values)

    def __str__(self) -> str:
        if self.values is not None:
            return f"the values {listing([f'{value:g}' for value in self.values])}"
        low, high = (
            repr(limit) if isinstance(limit, str) else f"{limit:g}".replace("inf", "∞")
            for limit in (self.low, self.high)
        )
        if self.discrete:
            return f"the whole numbers from {low} to {high}"
        masses = " and ".join(itertools.compress((low, high), self.atoms))
        return f"({low}, {high})" + (f" with a point mass at {masses}" if masses else "")


def _by_case(limit: Limit, columns: Mapping[str, Any], cases: Ints) -> Floats:
    if isinstance(limit, str):
        return np.asarray(columns[limit][cases], float)
    return np.full(len(cases), limit)


def declared(
    support: Any, name: str, columns: Mapping[str, Any], present: Ints, labels: pd.Index
) -> Declared:
    """The user's `support`, checked against the responses."""
    if support is None:
        return None
    y = np.asarray(columns[name][present], float)
    if isinstance(support, str) and support == "counts":
        problem = f'support is "counts", but {name!r} is negative or not a whole number'
        refuse_cases((y < 0) | (y != np.rint(y)), labels[present], problem)
        return support

    def is_limit(limit: Any) -> bool:
        if isinstance(limit, str):
            return limit != name and limit in columns and columns[limit].ndim == 1
        return limit is None or isinstance(limit, Real)

    pair = isinstance(support, tuple | list | np.ndarray) and len(support) == 2
    if not pair or not all(map(is_limit, support)):
        raise InputError(
            'support must be "counts" or (low, high), each a number, None or the name of another '
            f"numeric column, not {support!r}."
        )
    low, high = (
        end if limit is None else limit if isinstance(limit, str) else float(limit)
        for limit, end in zip(support, (-math.inf, math.inf), strict=True)
    )
    inside = (_by_case(low, columns, present) <= y) & (y <= _by_case(high, columns, present))
    refuse_cases(~inside, labels[present], f"{name!r} lies outside the support {tuple(support)}")
    return low, high


def _limits(density: Density, present: Ints, sign: int, discrete: bool) -> list[Limit]:
    """Candidates for the lower (`sign` −1) or upper (+1) limit, the likeliest first.

    They are infinity, 0 and 1, other columns, other common limits, numbers written in the density,
    and round numbers just past the data. For counts the last is the extreme response. None excludes
    a response.
    """
    y = sign * density.observed[present]
    extreme = float(y.max())

    def nearest(numbers: Any) -> list[float]:
        """Those of the numbers that bound the data most closely."""
        past = {sign * float(number) for number in numbers if extreme <= sign * number < math.inf}
        kept = sorted(number for number in past if not discrete or number == round(number))
        # Adding 0.0 turns −0.0 into 0.0.
        return [sign * number + 0.0 for number in kept[:_NEAREST]]

    gaps = {
        name: sign * np.asarray(column[present], float) - y
        for name, column in density.columns.items()
        if name != density.name and column.ndim == 1
    }
    bounding = sorted((gap.min(), name) for name, gap in gaps.items() if gap.min() >= 0)
    written = numbers_in(density.program)
    # The density may hold only the logarithm of its limit. 13 digits drop exp's rounding error.
    written += [
        float(f"{math.exp(number):.13g}") for number in written if abs(number) < LOG_OVERFLOW
    ]
    digit = 10.0 ** math.floor(math.log10(abs(extreme) or 1))
    rounded = [sign * math.ceil(extreme / unit) * unit for unit in (digit, digit / 10)]
    limits: list[Limit] = [sign * math.inf]
    limits += [number for number in _COMMON_LIMITS[:2] if sign * number >= extreme]
    limits += [name for _, name in bounding[:_NEAREST]]
    limits += (
        nearest(_COMMON_LIMITS) + nearest([*written, *np.negative(written)]) + nearest(rounded)
    )
    return list(dict.fromkeys(limits + ([sign * extreme] if discrete else [])))


def _is_discontinuous(density: Density, cases: Ints, inwards: float) -> bool:
    """Whether log f jumps between these responses and points a few floats inside the support.

    `inwards` has the direction of the inside, and the size of the data's range.
    """
    y = density.observed[cases]
    beside = y + np.sign(inwards) * np.maximum(4 * np.spacing(np.abs(y)), 1e-30 * abs(inwards))
    return not np.allclose(
        density.at(cases, beside), density.at(cases, y), rtol=1e-9, atol=POINT_MASS_JUMP
    )


def _with_atoms(
    density: Density, present: Ints, given: Declared, columns: Mapping[str, Any]
) -> list[Support]:
    """Candidate supports with a point mass on one limit or both, as in a tobit model.

    A limit may have one if some responses lie on it and log f jumps there.
    """
    y, sides = density.observed[present], []
    for side, (sign, extreme) in enumerate([(-1, float(y.min())), (1, float(y.max()))]):
        if isinstance(given, tuple):
            limits = [given[side]]
        else:
            limits = _limits(density, present, sign, False)
            limits += [extreme] if extreme not in limits else []
        on = ((limit, present[_by_case(limit, columns, present) == y]) for limit in limits)
        inwards = -sign * float(np.ptp(y))
        met = [limit for limit, cases in on if _is_discontinuous(density, cases[:NODES], inwards)]
        sides.append([(limit, False) for limit in limits[:3]] + [(limit, True) for limit in met])
    pairs = itertools.product(*sides)
    return [Support(False, low, high, None, (a, b)) for (low, a), (high, b) in pairs if a or b]


def _candidates(
    density: Density, present: Ints, probes: Ints, given: Declared, columns: Mapping[str, Any]
) -> Iterator[list[Support]]:
    """Batches of supports that can be integrated together, the likeliest first.

    Whole numbers stored as floats are tried both as counts and as continuous.
    """
    y, dtype = density.observed[present], density.columns[density.name].dtype
    kinds, values = [False], tuple(map(float, np.unique(y)[: _CATEGORIES + 1]))
    if given == "counts" or dtype.kind != "f":
        kinds = [True]
    # Near 2⁵² every float is whole, which then says nothing of the response.
    elif np.all(y == np.rint(y)) and np.abs(y).max() < 2.0**50:
        # A wide density sums to 1 as well as it integrates to 1, so the order matters.
        counts = len(values) <= 2 or is_mass_function(density, probes)
        kinds = [counts, not counts]
    for discrete in kinds:
        if not discrete:
            yield _with_atoms(density, present, given, columns)
        if isinstance(given, tuple):
            yield [Support(discrete, *given)]
            continue
        lows, highs = (_limits(density, present, sign, discrete) for sign in (-1, 1))
        if discrete and y.min() >= 0:
            lows = lows[1:] + ([] if given == "counts" else lows[:1])
        supports = [Support(discrete, low, high) for high, low in itertools.product(highs, lows)]
        yield supports[:_NATURAL]
        yield supports[_NATURAL:]
        if discrete and len(values) <= _CATEGORIES:
            yield [Support(True, values[0], values[-1], values)]


def landmarks_of(y: Floats) -> Floats:
    """`NODES` evenly spaced quantiles of the responses, from the least to the greatest."""
    return np.quantile(y, np.linspace(0, 1, NODES), method="nearest")


def choose(
    density: Density,
    other: Floats,
    present: Ints,
    probes: Ints,
    given: Declared,
    columns: Mapping[str, Any],
) -> Support:
    """The first support on which the probes' totals are 1, here and at the point `other`.

    Failing that, one whose totals are free of θ. A *natural* support, from a batch of at most two
    with no point mass, is preferred to a *guessed* one. Among the natural ones the least total
    wins, since it has the least mass where no data lie.

    Failing that too, the support that the error message should describe.
    """
    landmarks = landmarks_of(density.observed[present])
    natural: list[tuple[Support, Totals]] = []
    guessed: list[tuple[Support, Totals]] = []
    for supports in filter(None, _candidates(density, present, probes, given, columns)):
        each = [support.ranges(density, probes, landmarks, columns) for support in supports]
        stacked: dict[str, Any] = {
            name: np.concatenate([getattr(ranges, name) for ranges in each]) for name in BY_ROW
        }
        ranges = replace(each[0], **stacked)
        few = len(supports) <= _NATURAL and not ranges.atoms.any()
        found = totals(ranges, integrate(ranges, few), other, few, trust_one=False)
        for support, *parts in zip(supports, *np.reshape(found, (3, len(each), -1)), strict=True):
            if (own := Totals(*parts)).is_one.all():
                return support
            (natural if few else guessed).append((support, own))
    valid = [(support, own.here.mean()) for support, own in natural if own.valid.all()]
    if valid:
        least = min(mass for _, mass in valid)
        return next(support for support, mass in valid if mass < least + SUPPORT_MASS_TIE)
    # A guessed limit could cut off true mass that is free of θ, so here mass is no guide.
    for support, own in guessed:
        if own.valid.all():
            return support
    # A failed guess at the support would make a puzzling message: describe the plainest.
    plain = [(support, own) for support, own in natural if support.values is None]
    finite = [support for support, own in plain if np.all(own.here < LOG_OVERFLOW)]
    every = sorted((support for support, _ in plain), key=lambda support: not support.discrete)
    return min(finite or every, key=lambda support: support.low != 0)
