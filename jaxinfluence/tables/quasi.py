"""The fit of a table without some of its cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import results
from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.tables.goodness import deviance, pearson
from jaxinfluence.tables.loglinear import LogLinear, model_of
from jaxinfluence.tables.poisson import expected_counts, fit_poisson
from jaxinfluence.tables.table import ContingencyTable
from jaxinfluence.typing import Cells, Counts, Margins


@dataclass(frozen=True, eq=False, repr=False)
class QuasiIndependence:
    """A log-linear fit to the cells that are not omitted. The statistics sum over those cells.

    Attributes:
        x2: Pearson's statistic, Σ (x − e)²/e.
        g2: The likelihood-ratio statistic, 2 Σ x log(x/e).
        df: The number of those cells, less the number of parameters.
        p_value: The upper tail of `x2` in χ²(df).
        g2_p_value: That of `g2`.
        model: The model, in words.
    """

    x2: float
    g2: float
    df: int
    p_value: float
    g2_p_value: float
    model: str
    _table: ContingencyTable
    _expected: Floats
    _omitted: Ints

    @property
    def expected(self) -> pd.DataFrame | pd.Series:
        """Expected counts: a frame like a two-way table, or else a Series by cell.

        At an omitted cell it holds the count that the other cells predict.
        """
        return self._table.arrange(self._expected, "expected")

    @property
    def omitted(self) -> pd.MultiIndex:
        """The omitted cells."""
        return self._table.labels[self._omitted]

    @property
    def _residuals(self) -> Floats:
        return (self._table.flat - self._expected) / np.sqrt(self._expected)

    def to_frame(self) -> pd.DataFrame:
        """`count`, `expected`, `residual` (x − e)/√e and `omitted`, by cell."""
        columns = {
            "count": self._table.flat,
            "expected": self._expected,
            "residual": self._residuals,
            "omitted": np.isin(np.arange(len(self._expected)), self._omitted),
        }
        return pd.DataFrame(columns, self._table.labels.copy())

    def top(self, k: int = 5) -> pd.Series:
        """The k residuals largest in magnitude, omitted cells included."""
        return results.top(self._residuals, self._table.labels, k, "residual")

    def __repr__(self) -> str:
        return results.summary(
            f"Fit of {self.model} on {self.df:,} degrees of freedom",
            ("omitted", results.cases(self.omitted)),
            ("x2", f"{self.x2:.6g} (p = {self.p_value:.3g})"),
            ("g2", f"{self.g2:.6g} (p = {self.g2_p_value:.3g})"),
        )


def fit_without(model: LogLinear, omitted: Ints) -> QuasiIndependence:
    from scipy.special import chdtrc

    expected = fit_poisson(model, omitted).expected if len(omitted) else expected_counts(model)
    kept = np.delete(model.table.flat, omitted), np.delete(expected, omitted)
    x2, g2 = float(pearson(*kept).sum()), max(0.0, float(deviance(*kept).sum()))
    df = len(expected) - len(omitted) - model.size
    return QuasiIndependence(
        x2=x2,
        g2=g2,
        df=df,
        p_value=float(chdtrc(df, x2)),
        g2_p_value=float(chdtrc(df, g2)),
        model=model.description,
        _table=model.table,
        _expected=expected,
        _omitted=omitted,
    )


def quasi_independence(table: Counts, omit: Cells, *, margins: Margins = None) -> QuasiIndependence:
    """Fit independence, or any log-linear model, without some cells (Yick 2000, §3.1.1).

    The fit is by Poisson maximum likelihood, which gives the multinomial expected counts. With n
    cells and p parameters, a Newton step costs O(np + p³). The p-values are asymptotic, and do not
    allow for having chosen the cells by looking at them.

    Args:
        table: Counts x, in any form that `ji.tables` lists.
        omit: One cell, a list of cells (which may be empty), or a boolean mask like the table.
        margins: The log-linear model. By default mutual independence.

    Raises:
        InputError: A label is unknown or repeated, or no degrees of freedom remain.
        IdentifiabilityError: The omitted cells disconnect the table, or cover a whole row.
        ConvergenceError: Zeros among the other cells drive an expected count to zero.

    Examples:
        >>> omit = [("row1", "col2"), ("row1", "col3"), ("row2", "col1")]
        >>> fit = ji.tables.quasi_independence(ji.datasets.load("simonoff"), omit)
        >>> print(f"{fit.x2:.2f} on {fit.df} degrees of freedom")
        2.30 on 13 degrees of freedom
    """
    model = model_of(table, margins)
    return fit_without(model, model.table.positions(omit, "omit"))
