"""Confirms suspect cells by omitting them all, then adding them back."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import MAX_WORK, results
from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.inputs import proportion, whole_number
from jaxinfluence.errors import ConvergenceError, InputError
from jaxinfluence.tables.candidates import default_candidates
from jaxinfluence.tables.goodness import PEARSON, Statistic, statistic_named
from jaxinfluence.tables.loglinear import LogLinear, model_of
from jaxinfluence.tables.poisson import fit_poisson
from jaxinfluence.tables.quasi import QuasiIndependence, fit_without
from jaxinfluence.typing import Cells, Counts, Margins

MAX_REFITS = 10**6


@dataclass(frozen=True, eq=False, repr=False)
class Confirmation:
    """The outcome of adding suspect cells back to a table.

    Attributes:
        critical: The χ²(1) value that a cell's change must pass for it to stay omitted.
        statistic: `"X²"` or `"G²"`.
        reduction: The statistic of the whole table, less that without the outliers.
        final: The fit without the outliers.
    """

    critical: float
    statistic: str
    reduction: float
    final: QuasiIndependence
    _steps: pd.DataFrame

    @property
    def candidates(self) -> pd.MultiIndex:
        """The cells omitted at the start."""
        return self._steps.index.copy()

    @property
    def outliers(self) -> pd.MultiIndex:
        """The cells still omitted at the end."""
        return self.final.omitted

    @property
    def steps(self) -> pd.DataFrame:
        """The rise in the statistic when a cell alone is added back (Yick's Table 3.10).

        There is a row for each candidate and a column for each step, from 0. A cell that has
        been returned to the table is NaN.
        """
        return self._steps.copy()

    def to_frame(self) -> pd.DataFrame:
        """Each candidate's `count`, final `expected`, last `change`, its `step`, and `outlier`."""
        cells = self.final.to_frame().reindex(self._steps.index)
        last = self._steps.notna().to_numpy().sum(axis=1).astype(int) - 1
        return cells[["count", "expected"]].assign(
            change=self._steps.to_numpy(float)[np.arange(len(last)), last],
            step=last,
            outlier=cells["omitted"],
        )

    def top(self, k: int = 5) -> pd.Series:
        """The k largest changes, each from the last step in which its cell was omitted."""
        return results.top(self.to_frame()["change"].to_numpy(), self.candidates, k, "change")

    def __repr__(self) -> str:
        frame, rest = self.to_frame(), self.final
        return results.summary(
            f"Confirmation of suspect cells by {self.statistic}",
            ("critical", f"{self.critical:.4g}"),
            ("outliers", results.cases(self.outliers)),
            ("added back", results.cases(frame.index[~frame["outlier"].to_numpy()])),
            ("reduction", f"{self.reduction:.6g}"),
            ("the rest", f"X² = {rest.x2:.6g} on {rest.df:,} df (p = {rest.p_value:.3g})"),
        )


def _changes(model: LogLinear, omitted: Ints, statistic: Statistic) -> Floats:
    """The rise in the statistic as each omitted cell alone is put back."""

    def total(kept: Bools, expected: Floats) -> float:
        return statistic.terms(model.table.flat[kept], expected[kept]).sum()

    without = fit_poisson(model, omitted)
    refits = without.refit_switching(omitted)
    if not refits.converged.all():
        failed = model.table.show_cells(omitted[~refits.converged])
        first = refits.reasons[0]
        raise ConvergenceError(
            f"The refit with {failed} put back failed. {first}", cause=first.cause
        )
    pairs = zip(map(without.switched, omitted), map(without.expected_at, refits.xs), strict=True)
    totals = np.array([total(*pair) for pair in pairs])
    return totals - total(without.kept, without.expected)


def add_back(
    model: LogLinear,
    cells: Ints,
    statistic: Statistic,
    critical: float,
    returned: Callable[[Floats], Ints],
) -> Confirmation:
    """Omit the cells. At each step put back those that `returned` picks by their changes."""
    whole, out = fit_without(model, cells[:0]), np.arange(len(cells))
    steps: dict[int, pd.Series] = {}
    while len(out):
        changes = _changes(model, cells[out], statistic)
        steps[len(steps)] = pd.Series(changes, out)
        if not len(back := returned(changes)):
            break
        out = np.delete(out, back)
    frame = pd.DataFrame(steps, range(len(cells)), dtype=float).rename_axis(columns="step")
    final, labels = fit_without(model, cells[out]), model.table.labels[cells]
    reduction = whole.x2 - final.x2 if statistic is PEARSON else whole.g2 - final.g2
    return Confirmation(critical, statistic.symbol, reduction, final, frame.set_axis(labels))


def confirm_outliers(
    table: Counts,
    candidates: Cells | None = None,
    *,
    statistic: str = "pearson",
    alpha: float = 0.01,
    margins: Margins = None,
    singly_up_to: int = 50,
) -> Confirmation:
    """Test suspect cells against a fit that none of them has touched (Yick 2000, §3.3).

    All m candidates are omitted. Each step refits with each omitted cell alone put back, and
    returns to the table the one that raises the statistic least, unless every rise passes the
    χ²(1) critical value. The cells left out are the outliers. It takes up to m²/2 exact refits.

    Args:
        table: Counts, in any form that `ji.tables` lists.
        candidates: Cells, in any form that `quasi_independence` can omit. By default those that
            `cell_influence(table)` flags in either direction, and up to five gross errors,
            which can hide from both. If the model cannot be fitted without them all, the least
            suspect are passed over, with a warning.
        statistic: The test's statistic: `"pearson"` or `"likelihood-ratio"`.
        alpha: The level of each test. It does not allow for the search, so about this share of
            a clean table's cells can be confirmed: in a large table, divide by their number.
        margins: The log-linear model. By default mutual independence.
        singly_up_to: While more cells than this are omitted, a step returns the weaker half of
            the insignificant ones at once. At m or more, it is the thesis's algorithm throughout.

    Raises:
        InfluenceError: The model cannot be fitted without the candidates: see
            `quasi_independence`.

    Examples:
        >>> confirmed = ji.tables.confirm_outliers(ji.datasets.load("enrolments"))
        >>> for school, period in sorted(confirmed.outliers):
        ...     print(school, period)
        school1 period5
        school1 period6
        school2 period4
        school2 period5
        >>> print(f"{confirmed.final.x2:.2f} on {confirmed.final.df} degrees of freedom")
        33.91 on 38 degrees of freedom
    """
    chosen = statistic_named(statistic)
    critical = NormalDist().inv_cdf(proportion(alpha, "alpha") / 2) ** 2
    whole_number(singly_up_to, "singly_up_to", 0)
    model = model_of(table, margins)
    if candidates is None:
        cells = default_candidates(model)
    else:
        cells = model.table.positions(candidates, "candidates")
    refits = 2 * len(cells) + min(len(cells), singly_up_to) ** 2 // 2
    if refits > MAX_REFITS or refits * model.table.counts.size > MAX_WORK:
        raise InputError(
            f"{len(cells):,} candidates may take {refits:,} refits, past the limit of "
            f"{MAX_REFITS:,} refits or {MAX_WORK:.0e} refits × cells. Give fewer candidates, or a "
            "smaller singly_up_to."
        )

    def weakest(changes: Floats) -> Ints:
        insignificant = int(np.sum(changes <= critical))
        count = max(1, min(insignificant // 2, len(changes) - singly_up_to))
        return np.argsort(changes, kind="stable")[: min(count, insignificant)]

    return add_back(model, cells, chosen, critical, weakest)
