"""What a fit knows of its response: the support, found once, and tables for the latest θ."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.inputs import refuse_cases, show
from jaxinfluence.engine.likelihood import WEIGHT, Likelihood
from jaxinfluence.engine.response.density import LOG_OVERFLOW, Density
from jaxinfluence.engine.response.support import Declared, Support, choose, landmarks_of
from jaxinfluence.engine.response.table import TabulatedDensity
from jaxinfluence.engine.tolerances import LARGEST_QUADRATURE_ERROR
from jaxinfluence.errors import InputError, listing

_PROBES = 5  # cases on which supports are compared
_ATTEMPTS = 3  # at choosing a support, each with more probes
_TABLES_KEPT = 2  # besides the fit's own


def _present(likelihood: Likelihood) -> Bools:
    return likelihood.store.columns[WEIGHT] > 0


def _format_total(log: float) -> str:
    return f"{np.exp(log):.8g}" if abs(log) < LOG_OVERFLOW or log == -np.inf else f"exp({log:.6g})"


@dataclass(frozen=True, eq=False)
class Distribution:
    """The response `name` of a likelihood whose maximum is at `x`.

    `step` leads from there to another plausible point. `columns` are all of the data's. The
    methods take the likelihood and the point of the fit, or of any refit.
    """

    likelihood: Likelihood
    x: Floats
    step: Floats
    name: str
    given: Declared
    columns: Mapping[str, Any]
    labels: pd.Index
    _recent: list[TabulatedDensity] = field(default_factory=list)

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self.likelihood, self.x, self.step, self.name, self.given
        return Distribution, (*fields, self.columns, self.labels)

    def _density(self, likelihood: Likelihood, x: Floats) -> Density:
        likelihood.store.require_in_memory("Integrating the density")
        program = likelihood.terms.program
        columns = {name: likelihood.store.columns[name] for name in program.code.reads}
        return Density(program, x, columns, self.name)

    @functools.cached_property
    def _cases(self) -> Ints:
        return np.flatnonzero(_present(self.likelihood))

    @functools.cached_property
    def _other(self) -> Floats:
        """A second point, at which every observed response still has a finite log-density.

        The step is halved and reversed until that holds, at most 20 times.
        """
        density, step = self._density(self.likelihood, self.x), self.step
        y = density.observed[self._cases]
        for _ in range(20):
            if np.isfinite(replace(density, x=self.x + step).at(self._cases, y)).all():
                break
            step = step / -2
        return self.x + step

    def _tabulate(self, support: Support, density: Density) -> TabulatedDensity:
        landmarks = landmarks_of(density.observed[self._cases])
        ranges = support.ranges(density, np.arange(len(self.labels)), landmarks, self.columns)
        return TabulatedDensity.of(ranges, self._other)

    @functools.cached_property
    def at_estimate(self) -> tuple[Support, TabulatedDensity]:
        """The support, and every case's distribution at the estimate.

        The support is chosen on a few probes, spread over the order of the responses, and is then
        tried on all cases. If any fail, the worst two join the probes and it is chosen again.
        """
        density, cases = self._density(self.likelihood, self.x), self._cases
        places = np.linspace(0, len(cases) - 1, _PROBES).astype(int)
        probes = np.unique(cases[np.argsort(density.observed[cases])[places]])
        tables: dict[Support, TabulatedDensity] = {}
        for _ in range(_ATTEMPTS):
            support = choose(density, self._other, cases, probes, self.given, self.columns)
            if support in tables:
                break
            tables[support] = self._tabulate(support, density)
            found = tables[support].totals
            passed = found.is_one if found.is_one[probes].all() else found.valid
            if not len(failed := cases[~passed[cases]]):
                break
            worst = np.lexsort((-np.abs(found.here[failed]), -found.drift[failed]))
            probes = np.union1d(probes, failed[worst[:2]])
        return support, tables[support]

    def fault(self, table: TabulatedDensity, present: Bools) -> str | None:
        """Why this is no density of the response, if it is not."""
        found, name = table.totals, repr(self.name)
        if not len(failed := np.flatnonzero(present & ~found.valid)):
            return None
        worst = failed[np.argmax(found.drift[failed])]
        here, there = found.here[worst], found.there[worst]
        subject = f"The total of the density of {name} over {self.at_estimate[0]}"
        case = f"case {show(self.labels[worst])}"
        if here == -np.inf:
            return f"{subject} is zero for {case}: logpdf is nowhere finite there."
        if here < LOG_OVERFLOW and found.error[worst] > LARGEST_QUADRATURE_ERROR:
            return (
                f"{subject} cannot be computed for {case}: logpdf is too rough in {name}, its "
                "tails are too heavy, or rounding has taken its digits. Give the limits in "
                "`support`, or your own functions to ji.models.build."
            )
        finding = f"is infinite for {case}"
        if max(here, there) < LOG_OVERFLOW:
            finding = (
                f"depends on θ: for {case} it is {_format_total(here)}, and "
                f"{_format_total(there)} at a θ nearby"
            )
        return (
            f"{subject} {finding}. So a term in {name} is missing from logpdf, such as a Jacobian "
            "or a log-factorial, or else a normalising term in θ. Every such term must be computed "
            f"from case[{name}] itself. If the range is wrong, give `support`. A response whose "
            "censoring is marked in another column has no such density: give ji.models.build your "
            "own functions."
        )

    def _table(self, likelihood: Likelihood, x: Floats) -> TabulatedDensity:
        """The distributions at x, cached if recent. An invalid density raises an `InputError`."""
        (support, own), density = self.at_estimate, self._density(likelihood, x)
        if fault := self.fault(own, _present(self.likelihood)):
            raise InputError(fault)

        def matches(table: TabulatedDensity) -> bool:
            known = table.ranges.density
            same = (known.columns.get(name) is column for name, column in density.columns.items())
            return np.array_equal(known.x, x) and all(same)

        if (table := next(filter(matches, [own, *self._recent]), None)) is None:
            table = self._tabulate(support, density)
            self._recent[:] = [table, *self._recent][:_TABLES_KEPT]
        if fault := self.fault(table, _present(likelihood)):
            raise InputError(fault)
        return table

    def moment(self, likelihood: Likelihood, x: Floats, order: int) -> Floats:
        """Each mean (1) or standard deviation (2); NaN for a weightless case that has none."""
        table = self._table(likelihood, x)
        found = table.integrals
        values = found.mean if order == 1 else found.sd
        known = (
            table.totals.valid
            & np.isfinite(values)
            & (found.error[:, order] <= LARGEST_QUADRATURE_ERROR)
        )
        if len(lacking := np.flatnonzero(_present(likelihood) & ~known)):
            what = "mean" if order == 1 else "standard deviation"
            verdict = "cannot be computed" if np.isfinite(values).all() else "does not exist"
            cases = listing([show(label) for label in self.labels[lacking[:3]]])
            more = f" and {len(lacking) - 3:,} more" if len(lacking) > 3 else ""
            cure = "" if order == 1 else " Give ji.schemes.response a `scale` of your own."
            raise InputError(
                f"The {what} of {self.name!r} {verdict} (cases {cases}{more}): the fitted "
                f"density's tail falls as the power −{found.tail[lacking].min() + 1:.4g}, and a "
                f"finite {what} needs one below −{order + 1}. Draws, quantile residuals and the "
                f"report need no moments.{cure}"
            )
        return np.where(known, values, np.nan)

    def nodes(self, likelihood: Likelihood, x: Floats) -> tuple[Floats, Floats]:
        """Responses and weights, both (cases, k), for the expectation of a smooth function."""
        return self._table(likelihood, x).nodes()

    def draw(self, likelihood: Likelihood, x: Floats, rng: np.random.Generator) -> Floats:
        """One response for each case. One of weight 0 that has no density keeps its own."""
        drawn, y = self._table(likelihood, x).draw(rng), likelihood.store.columns[self.name]
        return np.where(np.isnan(drawn), y, drawn).astype(y.dtype)

    def residuals(self, likelihood: Likelihood, x: Floats, rng: np.random.Generator) -> Floats:
        """Randomised quantile residuals, which are standard normal if the model is right."""
        table = self._table(likelihood, x)
        scores = table.normal_scores(table.ranges.observed, rng)
        problem = f"The areas below and above {self.name!r} do not add up to the density's total"
        refuse_cases(np.isnan(scores) & _present(likelihood), self.labels, problem)
        return scores
