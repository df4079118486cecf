"""Judges one formula, and looks for the fewest slips that turn the truth into the claim."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxinfluence.diagnostics.verifier import lost_terms
from jaxinfluence.diagnostics.verifier.comparison import SINGLE, Comparison, printing_slack
from jaxinfluence.diagnostics.verifier.patterns import KNOWN, ROUND, Patterns
from jaxinfluence.diagnostics.verifier.result import Check, worst_entries
from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.inputs import show_all
from jaxinfluence.errors import InfluenceError, listing

_TWO_SLIPS = 2.7
_PAIRS_UP_TO = 200_000  # entries
_SHOWN = 6
_STEPS = 8  # rounding errors that an ordinary formula gathers
_TOO_FEW_STEPS = 1e-3  # a gap so small has not been through float32
_MOST_ROUNDING = 0.01  # of an entry's scale; a wider gap could as well be a slip
_FLOAT32 = (
    'use NumPy, or call jax.config.update("jax_enable_x64", True) before computing it with JAX'
)


class Slip(NamedTuple):
    """A named way to derive another quantity than the true one. It sets one aspect of the work."""

    text: str
    aspect: str
    value: Any
    cost: float = 1.0


Reading = dict[str, Any]
"""The aspects that some slips have set. The truth itself is the empty reading."""
_SIGN = Slip("the sign is reversed", "sign", -1.0, 0.96)


@dataclass(frozen=True)
class Formula:
    """A claim, (points, rows, columns), with the means to compute what it might be.

    Attributes:
        truth: The quantity and its floor under a reading, at a point. It raises an
            `InfluenceError` where this fit has no such reading.
        slips: The slips to try.
        suggested: More slips, which a comparison under a reading points to.
        lost: Slips that lose a term, given the comparison that they must explain.
        single: Whether the claim is in float32.
        natural: Each entry's natural scale, if that is not the largest entry's size.
        magnification: How much its computation may magnify rounding.
        remark: What to add when nothing explains the gap.
        slack: The claim's rounding, if it cannot be seen in `claimed`.
        transposed: Whether the claim had to be transposed to fit.
    """

    name: str
    claimed: Floats
    patterns: Patterns
    rtol: float
    truth: Callable[[Reading, int], tuple[Floats, Floats]]
    slips: Callable[[], list[Slip]]
    suggested: Callable[[Reading, Comparison], list[tuple[Slip, ...]]] = lambda *_: []
    lost: Callable[[Comparison], Iterable[Slip]] = lambda _: ()
    single: bool = False
    natural: Callable[[], Floats] | None = None
    magnification: Callable[[], float] = lambda: 1.0
    remark: Callable[[Comparison], str] = lambda _: ""
    slack: Floats | None = None
    transposed: bool = False

    def compare(self, slips: Sequence[Slip], slack: Floats) -> Comparison:
        """At as many points as `slack` has."""
        reading = {slip.aspect: slip.value for slip in slips}
        pairs = [self.truth(reading, point) for point in range(len(slack))]
        true = reading.get("sign", 1.0) * np.array([value for value, _ in pairs])
        floor = np.array([np.broadcast_to(floor, value.shape) for value, floor in pairs])
        return Comparison(self.claimed[: len(slack)], true, floor, slack, self.rtol)


def _attempt(formula: Formula, slips: Sequence[Slip], slack: Floats) -> Comparison | None:
    try:
        comparison = formula.compare(slips, slack)
    except (InfluenceError, np.linalg.LinAlgError):
        return None
    return comparison if np.isfinite(comparison.true).all() else None


def _remainder(
    patterns: Patterns, comparison: Comparison, budget: float
) -> tuple[float, list[str]] | None:
    """The cost and the words of patterns that close the whole gap, if the budget allows."""
    if not comparison.wrong.any():
        return 0.0, []
    if budget <= ROUND:
        return None
    if whole := patterns.whole(comparison):
        return (whole.cost, [whole.text]) if whole.cost < budget else None
    kinds, places = {}, dict[str, list[str]]()
    for name, cause, _ in patterns.parts(comparison):
        kinds[cause.kind if cause else ""] = cause.cost if cause else np.inf
        if cause is None or sum(kinds.values()) >= budget:
            return None
        places.setdefault(cause.text, []).append(name)
    texts = [f"{listing(at)}: {how}" for how, at in places.items()]
    return (sum(kinds.values()), texts) if texts else None


def _candidates(formula: Formula) -> Iterator[tuple[Slip, ...]]:
    yield ()
    slips = sorted([*formula.slips(), _SIGN], key=lambda slip: slip.cost)
    yield from ((slip,) for slip in slips)
    if formula.claimed.size <= _PAIRS_UP_TO:
        yield from ((a, b) for a, b in itertools.combinations(slips, 2) if a.aspect != b.aspect)


def _search(formula: Formula, plain: Comparison) -> list[str] | None:
    """The cheapest slips that make the formula agree at the points of `plain`."""
    best, budget = None, _TWO_SLIPS
    if plain.claimed.size == 1:  # among many candidates, one would fit a lone number by chance
        loose = plain.rtol + plain.slack.item() / (abs(plain.claimed.item()) or 1) > 1e-4
        budget = 1.15 if loose else 2.05

    def idle(slip: Slip) -> bool:
        alone = _attempt(formula, [slip], plain.slack)
        return alone is not None and not replace(plain, claimed=alone.true).wrong.any()

    def consider(slips: tuple[Slip, ...], spare: float = np.inf) -> Comparison | None:
        nonlocal best, budget
        cost = sum(slip.cost for slip in slips)
        if cost >= budget:
            return None
        if budget - cost <= ROUND and len(slips) > 1:  # it must agree outright, so try θ̂ first
            first = _attempt(formula, slips, plain.slack[:1])
            if first is None or first.wrong.any():
                return None
        if (comparison := _attempt(formula, slips, plain.slack)) is None:
            return None
        if rest := _remainder(formula.patterns, comparison, min(budget - cost, spare)):
            # Expected information that equals the observed is no slip, though it served as one.
            kept = [slip for slip in slips if slip.aspect != "information" or not idle(slip)]
            best, budget = [slip.text for slip in kept or slips] + rest[1], cost + rest[0] - 1e-9
        return comparison

    for slips in _candidates(formula):
        if (comparison := consider(slips)) is not None and len(slips) < 2:
            for more in formula.suggested({s.aspect: s.value for s in slips}, comparison):
                consider(slips + more)
    # Terms are many, so they come last, and leave room for no more than a round factor.
    for slip in formula.lost(plain) if budget > lost_terms.COST else ():
        consider((slip,), KNOWN)
        if budget <= lost_terms.COST:
            break
    return best


def _place(patterns: Patterns, wrong: Bools) -> str:
    """Which cases are wrong, if the formula has any and some are right."""
    rows, columns = patterns.rows, patterns.columns
    by_row = rows.keys is None
    if wrong.size == 1 or not (by_row or (columns and columns.keys is None)):
        return ""
    if by_row and columns and np.array_equal(wrong, np.diag(np.diag(wrong))):
        return " on the diagonal alone"
    if by_row and columns and not np.diag(wrong).any():
        return " off the diagonal alone"
    bad, labels = wrong.any(axis=int(by_row)), (rows if by_row else columns or rows).names
    return "" if bad.all() else f" at {show_all(labels[bad])}"


def _unexplained(formula: Formula, plain: Comparison) -> list[str]:
    """Each part's own cause where one is found, and else only where the gap lies."""
    patterns, causes, left = formula.patterns, [], []
    for name, cause, wrong in patterns.parts(plain):
        if cause:
            causes.append(f"{name}: {cause.text}")
        else:
            left.append(name + _place(patterns, wrong))
    if causes and not left:
        return causes[:_SHOWN]
    where = f" in {listing(left)}" if left else _place(patterns, plain.wrong)
    if not causes and plain.wrong.size > 1 and plain.wrong.all():
        where = ", which is in every entry"
    remark = formula.remark(plain)
    return [*causes[:_SHOWN], f"no known slip explains the gap{where}", *filter(None, [remark])]


def _single_slack(formula: Formula, exact: Comparison, steps: float) -> Floats:
    """So many rounding errors of float32, on each entry's natural scale."""
    size = np.abs(exact.true)
    natural = size.max() if formula.natural is None else formula.natural()
    return min(steps * SINGLE, _MOST_ROUNDING) * np.maximum(size, natural)


def _within(formula: Formula, exact: Comparison, steps: float) -> bool:
    return not replace(exact, slack=_single_slack(formula, exact, steps)).wrong.any()


def _explain(formula: Formula, exact: Comparison, holds_at_estimate: bool) -> list[str]:
    if not np.isfinite(exact.claimed).all():
        return ["the claim holds NaN or infinite entries"]
    slack = printing_slack(exact.claimed) if formula.slack is None else formula.slack
    plain = replace(exact, slack=slack)
    if not plain.wrong.any():
        return ["it is the truth, rounded: pass a wider rtol"]
    in_float32 = [f"it is the truth in single precision (float32): {_FLOAT32}"]
    if _within(formula, exact, _STEPS):
        if formula.single:
            return in_float32
        if not _within(formula, exact, _TOO_FEW_STEPS):
            return [f"it is the truth to single precision, as if a part were float32: {_FLOAT32}"]
    if formula.single:
        plain = replace(exact, slack=np.maximum(slack, _single_slack(formula, exact, _STEPS)))
    found = _search(formula, plain)
    # Only once no slip fits may a wider gap be put down to rounding.
    if not found and formula.single and _within(formula, exact, _STEPS * formula.magnification()):
        return in_float32
    if holds_at_estimate and formula.name != "score":
        vanishing = "it holds at θ̂, where curvatures are taken, but not nearby"
        simplified = f"{vanishing}: the gap vanishes with the score, as after simplifying with it"
        return [vanishing, *found] if found else [simplified]
    partly = found is None and len(slack) > 1 and formula.name != "score"
    if partly and (found := _search(formula, plain[:1])):
        return [*found, "that accounts for the gap at θ̂, but not for all of it nearby"]
    rounding = ["its numbers are in float32 besides"] * formula.single
    return [*(found or _unexplained(formula, plain)), *rounding]


def judge(formula: Formula) -> Check:
    exact = formula.compare((), np.zeros(formula.claimed.shape))
    errors, patterns = exact.errors().max(axis=(1, 2)), formula.patterns
    holds, turned = errors <= formula.rtol, formula.transposed
    # At θ̂ the score is zero, and shows no pattern.
    only_nearby = not holds[1:].all() and (holds[0] or formula.name == "score")
    point = int(np.argmax(errors[1:])) + 1 if only_nearby else 0
    shown = exact[point : point + 1]
    causes = ["it is transposed: it needs a row for each parameter"] * turned
    with np.errstate(all="ignore"):
        causes += [] if holds.all() else _explain(formula, exact, holds[0])
        blocks = tuple(name for name, *_ in patterns.parts(shown))
        wrong = np.flatnonzero(shown.wrong.any(axis=1) & bool(patterns.rows.keys))
    return Check(
        name=formula.name,
        ok=bool(holds.all()) and not turned,
        error=float(errors.max()),
        at_estimate=bool(holds[0]) and not turned,
        nearby=bool(holds[1:].all()) and not turned if len(holds) > 1 else None,
        cause="; ".join(causes),
        rows=tuple(patterns.rows.names[i] for i in wrong),
        blocks=blocks,
        _worst=worst_entries(shown, patterns.rows, patterns.columns),
    )
