"""Slips that are read off the gap itself: a factor, an order, a transpose, in all or in part.

Each is fitted and then checked on every entry that it covers. One that any claim would fit, such
as a free factor for a single number, is never offered.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxinfluence.diagnostics.verifier.comparison import Axis, Comparison
from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.inputs import show, show_all
from jaxinfluence.errors import listing

# The cheapest explanation is offered. A slip with a name costs 1.
ROUND, KNOWN, FITTED, BY_CASE = 0.95, 1.1, 1.2, 1.3
_ROUND = (-1.0, 2.0, 0.5, -2.0, -0.5, 4.0, 0.25, -4.0, -0.25)
_ROOM = 3


class Cause(NamedTuple):
    """Parts whose causes are of one `kind` count as one slip."""

    text: str
    cost: float
    kind: str


class Multiplier(NamedTuple):
    """A quantity that a formula may be off by, with its value at each point."""

    text: str
    values: Floats
    kind: str


def _fitted(text: str, cost: float = FITTED) -> Cause:
    return Cause(text, cost, text)


def _constant(ratio: float, cost: float) -> Cause:
    text = "the sign is reversed" if ratio == -1 else f"off by a constant factor of {ratio:.6g}"
    return _fitted(text, cost)


@dataclass(frozen=True)
class Patterns:
    """`columns` is None for a vector. `by_case` gives named quantities with one value a case."""

    rows: Axis
    columns: Axis | None
    factors: list[Multiplier]
    by_case: Callable[[], dict[str, Floats]]

    @property
    def _parameter_columns(self) -> bool:
        return self.columns is not None and self.columns.keys is not None

    def _one_factor(self, part: Comparison) -> Cause | None:
        """`part` has a single column."""
        pivot = part.surest()
        if not (told := pivot.telling.ravel()).any():
            return None
        if np.all(np.abs(part.claimed) <= part.floor):
            return _fitted("zero where the truth is not, so a term is missing")
        first = float(pivot.ratio.ravel()[told][0])
        if not part.matches(np.where(pivot.telling, pivot.ratio, first), _ROOM).all():
            return None
        for ratio in _ROUND:
            if pivot.matches(ratio).all() and part.matches(ratio).all():
                return _constant(ratio, ROUND)
        # One number is always some multiple of the truth, so only a round or known factor tells.
        sizes = np.abs(part.true[part.telling])
        several = sizes.max() > (1 + 100 * part.rtol) * sizes.min()
        for multiple in (1.0, *_ROUND[: 5 if several else 1]):
            for text, values, kind in self.factors:
                ratios = multiple * values[: len(told), None, None]
                if pivot.matches(ratios).all() and part.matches(ratios).all():
                    times = {1.0: "", -1.0: "−"}.get(multiple, f"{multiple:g} × ")
                    return Cause(f"off by a factor of {times}{text}", KNOWN, f"{times}{kind}")
        if several and part.matches(first, _ROOM).all():
            return _constant(first, FITTED)
        if len(np.unique(sizes.astype(np.float32))) > told.sum() > 1:
            return _fitted(f"off by a factor that depends on θ, such as {first:.6g}", BY_CASE)
        return None

    def _case_factor(self, part: Comparison, labels: Axis, both_sides: bool) -> Cause | None:
        """`part` has a column for each case."""
        ratio: Any
        if both_sides:
            diagonal = np.abs(np.diagonal(part.true[0]))
            row = part[:, (lead := int(np.argmax(diagonal))), None].ratio
            ratio = row / np.sqrt(np.abs(row[:, :, lead, None]))
            fits = part.matches(ratio * ratio.mT * np.sign(row[0, 0, lead]), 2 * _ROOM).all()
            ratio = ratio * np.sign(ratio.sum())
        else:
            ratio = part.surest().ratio
            fits = part.matches(ratio, _ROOM).all()
        if not fits:
            return None
        wrong, values = part.wrong.any(axis=0), ratio[0, 0]
        told, text = part.telling[0].any(axis=0), "off by a factor that varies by case"
        text += ", in rows and columns alike" * both_sides
        confirmed = np.mean(part.telling.sum(axis=1).max(axis=0)[wrong] > 1 + both_sides) >= 0.5
        blur = (part.surest().slack / np.abs(part.surest().claimed))[0, 0] + 10 * part.rtol
        for name, known in self.by_case().items() if confirmed or len(ratio) == 1 else ():
            for form, power in (("{}", 1), ("1/({})", -1), ("({})²", 2), ("1/({})²", -2)):
                for sign, minus in ((1, ""), (-1, "minus ")):
                    if len(known) == len(values) and told.sum() > 2:
                        gap = np.abs(sign * known**power - values)
                        if np.all((gap <= np.nan_to_num(blur) * np.abs(values))[told]):
                            return _fitted(f"{text}, which is {minus}{form.format(name)}", KNOWN)
        if not confirmed:
            return None
        shown = np.flatnonzero(wrong & told)
        first = ", ".join(f"{values[i]:.4g} for {show(labels.names[i])}" for i in shown[:3])
        return _fitted(f"{text}: {first}{', …' * (len(shown) > 3)}", BY_CASE)

    def _same_for_all(self, part: Comparison) -> Cause | None:
        """`part` has a column for each case."""
        gap = np.median(part.claimed - part.true, axis=2, keepdims=True)
        room = _ROOM * (part.slack + part.slack.max(axis=2, keepdims=True))
        if part.true.shape[2] < 3 or not part.wrong.any(axis=1).all():
            return None
        if replace(part, true=part.true + gap, slack=room).wrong.any():
            return None
        amount = f", {gap[0, 0, 0]:.6g}," * (gap.shape[1] == 1)
        return _fitted(f"off by an additive term{amount} that is the same for every case", BY_CASE)

    def _cause(self, comparison: Comparison, where: Bools) -> Cause | None:
        if found := self._one_factor(comparison[:, where, None]):
            return found
        down, across = np.flatnonzero(where.any(axis=1)), np.flatnonzero(where.any(axis=0))
        if len(down) * len(across) != where.sum():
            return None
        part = comparison[:, down[:, None], across]
        turned = replace(part, claimed=part.claimed.mT, slack=part.slack.mT)
        if len(down) == len(across) > 1 and not turned.wrong.any():
            return _fitted("transposed")
        if self.rows.keys is None and self.columns is None and where.all():
            row = comparison[:, None, :, 0]
            return self._case_factor(row, self.rows, False) or self._same_for_all(row)
        if self.columns and not self._parameter_columns and len(across) == where.shape[1]:
            if self.rows.keys is None:
                return self._case_factor(part, self.columns, True) if where.all() else None
            return self._case_factor(part, self.columns, False) or self._same_for_all(part)
        return None

    def _order(self, comparison: Comparison) -> Cause | None:
        """If the claim only has the parameters, or the entries of ω, in another order."""
        square = self.columns is not None and self._parameter_columns == bool(self.rows.keys)
        both = square and len(self.rows.names) == comparison.true.shape[2]
        for axis, own in ((1, self.rows), (2, self.columns)):
            if own is None:
                continue
            claimed, true = (
                np.diagonal(m[-1]) if both else (m[-1] + np.abs(m[-1]) / 3).sum(axis=2 - axis)
                for m in (comparison.claimed, comparison.true)
            )
            order = np.argsort(true)[np.argsort(np.argsort(claimed))]
            moved = [comparison.true, comparison.floor]
            for each in (1, 2) if both else (axis,):
                moved = [np.take(part, order, each) for part in moved]
            if not replace(comparison, true=moved[0], floor=moved[1]).wrong.any():
                names = [own.names[i] for i in order]
                if own.keys is None:
                    return _fitted(f"it has ω's entries in the order {show_all(names)}")
                side = "rows" if axis == 1 else "columns"
                return _fitted(f"its {side} are in the order {listing(names)}, not θ's")
        return None

    def whole(self, comparison: Comparison) -> Cause | None:
        """One cause for the whole array."""
        found = self._cause(comparison, np.ones(comparison.wrong.shape, bool))
        if found and found.text == "transposed":
            return _fitted("it is the transpose of the truth")
        if found:
            return found._replace(text="everywhere: " * (comparison.wrong.size > 1) + found.text)
        if comparison.wrong.size == 1:
            return None
        sizes = replace(
            comparison, claimed=np.abs(comparison.claimed), true=np.abs(comparison.true)
        )
        if self.rows.keys is None and not sizes.wrong.any():
            return _fitted("its magnitudes are right, but some components have the wrong sign")
        return self._order(comparison)

    def parts(self, comparison: Comparison) -> Iterator[tuple[str, Cause | None, Bools]]:
        """The wrong parts, each as wide as one cause explains: blocks, else rows, else entries."""
        wrong, rows, columns = comparison.wrong, self.rows, self.columns
        if rows.keys is None:
            return
        across = columns.blocks() if columns else {"": np.ones(1, bool)}
        for key, down in rows.blocks().items():
            for other, over in across.items():
                if not (bad := wrong & (block := np.outer(down, over))).any():
                    continue
                plural, found = "s" * int(down.sum() > 1), self._cause(comparison, block)
                name = f"block ({key}, {other})" if other else f"the row{plural} of {key}"
                if found or block.sum() == 1 or (not other and not plural):
                    pieces = [(name, block)]
                elif not other:
                    each = np.arange(len(down))[:, None]
                    lines = np.flatnonzero(bad.any(axis=1))
                    pieces = [(f"row {rows.names[i]}", block & (each == i)) for i in lines]
                elif bad.sum() > 2 or columns is None:
                    pieces = [(name, block)]
                else:
                    flat = np.arange(bad.size).reshape(bad.shape)
                    pieces = [
                        (f"entry ({rows.names[i]}, {columns.names[j]})", flat == flat[i, j])
                        for i, j in np.argwhere(bad)
                    ]
                for piece, where in pieces:
                    cause = found or self._cause(comparison, where)
                    some = wrong & where
                    if not cause and (cause := self._one_factor(comparison[:, some, None])):
                        cause = cause._replace(
                            text=f"in {some.sum()} of its entries, {cause.text}", cost=BY_CASE
                        )
                    yield piece, cause, some
