"""Tests whether, under the user's own weights, one case's term reads another case's data.

The method is our own heuristic, a permutation check. Some cases are given weight 0 and other cases'
data. If ωᵢ = 0 deletes case i, then the weighted terms' score does not change.

Which arrays hold the cases' data is itself found by trial, since a prior or a grid may have n
entries too. Case i *owns* a row if altering that row changes its term ∂L/∂ωᵢ more than nearly all
the others.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxinfluence.engine.arrays import EPS, Bools, Floats, Inputs, Ints, norm, random_stream
from jaxinfluence.engine.fitting.certificate import Vicinity
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.likelihood import OMEGA, Likelihood, Terms
from jaxinfluence.engine.tolerances import OWNED_TRIAL_SHARE, SHARED_DATA_EFFECT
from jaxinfluence.engine.tracing import Program, kernel

_LONGEST_LAG = 24  # rows
_TRIALS = 16  # rows altered, one at a time, to test who owns an array's rows
_MANY_CASES = 20_000  # beyond this only a few splits are tried
_COMPARED_COLUMNS = 64  # of one array, in the search for copies and lags
_PREFIX = 6  # leading entries by which columns are indexed in the search for lags
WEIGHTLESS = 1e-13  # not 0, which would leave the log of an empty risk set


Key = int | str
"""A captured array's position, or a column's name."""


@dataclass(frozen=True, eq=False)
class OwnedRows:
    """One way to read an array as rows that belong to cases.

    Attributes:
        key: Which array it is.
        table: The array, reshaped to (axes before, rows, axes after).
        owners: The case that owns each row, or −1 for none, (rows,).
    """

    key: Key
    table: NDArray[Any]
    owners: Ints

    @functools.cached_property
    def columns(self) -> list[Floats]:
        """The table's first columns, less those so regular that two could be equal by chance."""
        table = self.table[:_COMPARED_COLUMNS, :, :_COMPARED_COLUMNS]
        columns = np.moveaxis(table, 1, -1).reshape(-1, len(self.owners))[:_COMPARED_COLUMNS]
        # Constants, trends and dummies have at most three distinct successive differences.
        return [c for c in columns.astype(float) if len(np.unique(np.diff(c[:200]).round(12))) > 3]


@kernel
def _case_terms(terms: Terms, inputs: Inputs, x: jax.Array) -> jax.Array:
    """∂L/∂ω, (n,). For L = Σ ωᵢℓᵢ these are the terms ℓᵢ."""
    return jax.grad(lambda omega: terms(x, {**inputs, OMEGA: omega}))(inputs[OMEGA])


def _numbers_cases(array: NDArray[Any], n: int) -> bool:
    """Whether it is an index such as a sorting order, or each row's cluster."""
    return array.dtype.kind in "iu" and np.array_equal(np.unique(array), np.arange(n))


def _possible_owners(length: int, n: int, indices: list[Ints]) -> Iterator[Ints]:
    """Each plausible assignment of `length` rows to n cases, with −1 for a row that has none.

    About n rows may be one a case, aligned at either end, as in a series that has lost or gained
    some lags. A multiple of n may be a balanced panel, stored by case or by occasion. Any of the
    `indices` with this length may list the owners itself.
    """
    rows = np.arange(length)
    if abs(length - n) <= min(_LONGEST_LAG, n // 4):
        for owners in [rows] if length == n else [rows + n - length, rows]:
            yield np.where((owners >= 0) & (owners < n), owners, -1)
    elif length > n and length % n == 0:
        yield from (rows // (length // n), rows % n)
    yield from (index for index in indices if len(index) == length)


class CaseData:
    """The arrays that a `ji.fit` likelihood captures or is passed, and trials that alter them.

    Attributes:
        x: The point near the estimate at which every trial is evaluated.
        candidates: Every reading of an array as the cases' rows that its shape allows.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, self.likelihood = solution, solution.likelihood
        self.omega = self.likelihood.store.columns[OMEGA]
        self.rng = random_stream(0)
        self.around = Vicinity.of(solution)
        self.x = self.around.nearby(self.around.direction(self.rng))
        named: list[tuple[Key, Any]] = [*enumerate(self.likelihood.terms.program.consts)]
        self.arrays = {
            key: np.asarray(array)
            for key, array in (*named, *self.likelihood.store.columns.items())
            if key != OMEGA and array.ndim and array.size and isinstance(array.dtype, np.dtype)
        }
        self.candidates = list(self._candidates())

    @property
    def ambiguous(self) -> bool:
        """Whether there are n parameters, so an array of n entries may well be their prior's."""
        return any(math.prod(leaf.shape) == len(self.omega) for leaf in self.solution.layout.leaves)

    def _candidates(self) -> Iterator[OwnedRows]:
        n = len(self.omega)
        indices = {k: a.ravel() for k, a in self.arrays.items() if _numbers_cases(a, n)}
        for key, array in self.arrays.items():
            # The rows may run along any one axis, or along several leading axes flattened.
            spans = [(axis, axis + 1) for axis in range(array.ndim)]
            spans += [(0, stop) for stop in range(2, array.ndim + 1) if 1 not in array.shape[:stop]]
            for start, stop in () if key in indices else spans:
                length = math.prod(array.shape[start:stop])
                table = array.reshape(math.prod(array.shape[:start]), length, -1)
                if stop - start == 1 or length == n:
                    for owners in _possible_owners(length, n, list(indices.values())):
                        yield OwnedRows(key, table, owners)

    def _with(self, changed: dict[Key, Any]) -> Likelihood:
        """The likelihood with these captured arrays and columns replaced."""
        program = self.likelihood.terms.program
        consts = [changed.get(place, const) for place, const in enumerate(program.consts)]
        other = self.likelihood.rewritten(Program(program.code, consts))
        return other.replace({key: array for key, array in changed.items() if isinstance(key, str)})

    def swapped(
        self, chosen: Sequence[OwnedRows], cases: Bools, seed: int | None = None
    ) -> Likelihood:
        """The likelihood in which the marked cases' rows are replaced by random rows.

        Arrays with equally many rows share one permutation, so a donor's row stays consistent
        across them. So do calls with one `seed`.
        """
        changed: dict[Key, Any] = {}
        seed = int(self.rng.integers(2**32)) if seed is None else seed
        for rows in chosen:
            count = len(rows.owners)
            donors = np.random.default_rng(seed).permutation(count)
            source = np.where(cases[rows.owners] & (rows.owners >= 0), donors, np.arange(count))
            table = changed.get(rows.key, rows.table).reshape(rows.table.shape)
            changed[rows.key] = table[:, source].reshape(self.arrays[rows.key].shape)
        return self._with(changed)

    def _terms(self, likelihood: Likelihood) -> Floats:
        return _case_terms(likelihood.terms, likelihood.store.columns, self.x)

    def _is_owned(self, rows: OwnedRows) -> bool:
        """Whether altering a row chiefly changes its supposed owner's term.

        Each trial overwrites one row with a different one. It is a hit if the owner's change is
        among the largest tenth of all terms' changes, or the largest two. A trial that changes
        nothing, or gives a value that is not finite, is not counted.
        """
        terms, hits = self._terms(self.likelihood), []
        rounding = 64 * EPS * np.abs(terms)  # an accelerator adds in another order each run
        with_a_term = np.flatnonzero((rows.owners >= 0) & (terms[rows.owners] != 0))
        for row in self.rng.permutation(with_a_term)[:_TRIALS]:
            others = np.flatnonzero(np.any(rows.table != rows.table[:, [row]], axis=(0, 2)))
            if not len(others):
                return False
            table = rows.table.copy()
            table[:, row] = table[:, self.rng.choice(others)]
            other = self._with({rows.key: table.reshape(self.arrays[rows.key].shape)})
            change = np.abs(self._terms(other) - terms)
            change[change <= rounding] = 0.0
            if np.isfinite(change).all() and change.any():
                hits.append(np.sum(change >= change[rows.owners[row]]) <= max(2, len(terms) / 10))
        return len(hits) > 1 and bool(np.mean(hits) >= OWNED_TRIAL_SHARE)

    @functools.cached_property
    def owned(self) -> list[OwnedRows]:
        """The candidates that hold the cases' data, and copies of them."""
        found: list[OwnedRows] = []
        for rows in self.candidates:
            if all(rows.key != other.key for other in found) and self._is_owned(rows):
                found.append(rows)
        return found + [
            rows
            for rows in self.candidates
            if all(rows.key != other.key for other in found)
            and any(_is_copy(rows, other) for other in found)
        ]

    def _splits(self) -> Iterator[Bools]:
        """Masks of cases to drop: a separating system, from the bits of a random numbering.

        Two numbers differ in some bit, so for any i ≠ j one of the 2⌈log₂ n⌉ masks drops i and
        keeps j. Beyond `_MANY_CASES` only two bits are used, and that guarantee is lost.
        """
        n = len(self.omega)
        codes = self.rng.permutation(n)
        for bit in range((n - 1).bit_length() if n <= _MANY_CASES else 2):
            yield (half := (codes >> bit) % 2 == 1)
            yield ~half

    def is_read_when_weightless(self, chosen: Sequence[OwnedRows], if_unknown: bool) -> bool:
        """Whether a weighted term reads the chosen rows of cases that have no weight.

        For each split, replacing the dropped cases' rows changes the whitened score by d(ω). A
        prior's part of d does not depend on ω, so the test is on d(ω) − d(ω/2). Where that is not
        finite, it counts as `if_unknown`.
        """

        def score_change(other: Likelihood, omega: Floats) -> Floats:
            after, before = (
                one.replace({OMEGA: omega}).gradient(self.x)[1] for one in (other, self.likelihood)
            )
            return self.around.whitened(after - before)

        threshold = (
            SHARED_DATA_EFFECT * self.solution.maximum.unit + 1e3 * self.around.rounding_error
        )
        for dropped in self._splits() if chosen else ():
            other = self.swapped(chosen, dropped)
            omega = self.omega * np.where(dropped, WEIGHTLESS, 1.0)
            if norm(whole := score_change(other, omega)) <= threshold:
                continue
            in_terms = norm(whole - score_change(other, omega / 2))
            if in_terms > threshold if np.isfinite(in_terms) else if_unknown:
                return True
        return False


def _is_copy(rows: OwnedRows, other: OwnedRows) -> bool:
    """Whether two tables have the same owners and a column in common."""
    return np.array_equal(rows.owners, other.owners) and any(
        np.array_equal(ours, theirs) for ours in rows.columns for theirs in other.columns
    )


def _holds_a_lag(chosen: Sequence[OwnedRows]) -> bool:
    """Whether one column is another, some rows later: a lag taken before JAX saw the data."""
    columns = [column for rows in chosen for column in rows.columns]
    by_prefix: dict[bytes, list[Floats]] = {}
    for column in columns:
        by_prefix.setdefault(column[:_PREFIX].tobytes(), []).append(column)
    return any(
        len(column) == len(later) and np.array_equal(column[:-lag], later[lag:])
        for later in columns
        for lag in range(1, min(_LONGEST_LAG, len(later) // 2) + 1)
        for column in by_prefix.get(later[lag : lag + _PREFIX].tobytes(), ())
    )


def terms_share_data(solution: Solution) -> bool:
    """Whether the data hold a lagged column, or weighted terms read weightless cases' rows."""
    with np.errstate(all="ignore"):
        data = CaseData(solution)
        # Most likelihoods pass with every candidate altered, and then nothing is compiled.
        return (_holds_a_lag(data.candidates) and _holds_a_lag(data.owned)) or (
            data.is_read_when_weightless(data.candidates, if_unknown=True)
            and data.is_read_when_weightless(data.owned, if_unknown=False)
        )
