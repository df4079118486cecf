"""Deletion of single cases, sets and groups."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import results
from jaxinfluence.diagnostics.partial import require_same_cases
from jaxinfluence.engine.arrays import Bools, Floats, Ints, read_only
from jaxinfluence.engine.fitting import (
    TERM_ONLY,
    Fit,
    Solution,
    at_level,
    group_codes,
    members_of,
    solution_of,
)
from jaxinfluence.engine.inputs import is_one_label, noun_for, one_of, plural, positions, set_labels
from jaxinfluence.engine.refitting import (
    MAX_WORK,
    Removal,
    Sets,
    measure_deletions,
    warn_of_failures,
)
from jaxinfluence.errors import InputError, warn
from jaxinfluence.typing import CaseSets, Parameters, PerCase

MAX_SETS = 2**22
_MEASURES = ("displacement", "cook_distance", "partial", "statistic")


@dataclass(frozen=True, eq=False, repr=False)
class Deletion:
    """One row for each deleted case, set or group. A refit that failed is NaN throughout.

    Attributes:
        displacement: 2[L(θ̂) − L(θ̂₍I₎)] on the full likelihood, profiled with `of`. It is
            infinite where a deleted case is impossible at the refit. For one-step deletion it is
            the quadratic approximation.
        cook_distance: (θ̂₍I₎ − θ̂)ᵀ cov⁻¹ (θ̂₍I₎ − θ̂) / k, over the k free parameters of interest.
        partial: With `against`, dᵢ: the likelihood-ratio statistic with all cases, less that
            without these. Otherwise None.
        statistic: From `ji.timeseries.leave_out`, the portmanteau statistic. Otherwise None.
        converged: Whether each refit converged.
        at_bound: Whether each refit holds a parameter on a bound, as the constrained maximum.
        of: Names of the parameters of interest.
        method: `"exact"` or `"one-step"`.
        term_only: True if other terms of the likelihood still read a deleted case's data, so that
            these are not the fits to the data without it.
        unit: What each refit leaves out, or a set of: `"case"`, `"row"` or `"state"`, say.
    """

    displacement: Floats
    cook_distance: Floats
    partial: Floats | None
    statistic: Floats | None
    converged: Bools
    at_bound: Bools
    of: tuple[str, ...]
    method: str
    _params: pd.DataFrame
    _estimate: Floats
    term_only: bool = False
    _tiers: Ints | None = None
    unit: str = "case"

    @property
    def labels(self) -> pd.Index:
        """Cases' or groups' labels. A set is labelled by the tuple of its cases'."""
        return self._params.index.copy()

    @property
    def params(self) -> pd.DataFrame:
        """θ̂₍I₎: a row for each deletion, and a column for each flat name.

        A parameter that a deletion leaves unidentified is NaN. A large factor's levels are left out
        if the table would pass 2²⁵ entries with them.
        """
        return self._params.copy()

    @property
    def change(self) -> pd.DataFrame:
        """θ̂₍I₎ − θ̂, deleted minus full."""
        return self._params - self._estimate

    def to_frame(self) -> pd.DataFrame:
        """The measures and `converged` by label, and `at_bound` if any refit is."""
        columns = {name: getattr(self, name) for name in (*_MEASURES, "converged")}
        columns["at_bound"] = self.at_bound if self.at_bound.any() else None
        return pd.DataFrame({k: v for k, v in columns.items() if v is not None}, self.labels)

    def top(self, k: int = 5, *, by: str = "displacement") -> pd.Series:
        """The k entries of a measure that are largest in magnitude. Failed refits come last."""
        available = [name for name in _MEASURES if getattr(self, name) is not None]
        return results.top(getattr(self, one_of(by, available, "by")), self._params.index, k, by)

    def __repr__(self) -> str:
        shown = [name for name in _MEASURES if getattr(self, name) is not None]
        return results.summary(
            f"Deletion, {self.method}: {len(self.converged):,} refits"
            + ("" if self.unit in ("case", "point") else f" without {plural(self.unit)}"),
            results.parameters_row(self.of),
            *((name, results.leaders(self.top(4, by=name))) for name in shown),
            ("on a bound", results.cases(self.labels[self.at_bound]))
            if self.at_bound.any()
            else None,
            ("not converged", results.cases(self.labels[~self.converged])),
            ("note", "only each case's own term is removed: other terms still read its data")
            if self.term_only
            else None,
        )


def choose_sets(solution: Solution, sets: Any, groups: Any) -> tuple[Sets, pd.Index]:
    """The positions to delete, and the label of each deletion."""
    labels = solution.labels
    if sets is not None and groups is not None:
        raise InputError("Give `sets` or `groups`, not both.")
    if groups is not None:
        codes, names = group_codes(solution, groups)
        return members_of(codes), names
    if sets is None:
        return np.arange(len(labels))[:, None], labels
    if is_one_label(labels, sets) or isinstance(sets, set | frozenset):
        sets = [sets]
    most = max(MAX_SETS, len(labels))
    items = list(itertools.islice(sets.values() if isinstance(sets, Mapping) else sets, most + 1))
    if len(items) > most:
        raise InputError(
            f"sets passes the limit of {most:,} sets. ji.influential_sets searches among them "
            "without trying each."
        )
    chosen = [positions(labels, item) for item in items]
    if not chosen or not all(map(len, chosen)):
        raise InputError(
            "sets must list one or more cases or sets of cases, and none may be empty."
        )
    if isinstance(sets, Mapping):
        return chosen, pd.Index(list(sets))
    if all(is_one_label(labels, item) for item in items):
        return np.array(chosen), labels[np.concatenate(chosen)]
    return chosen, set_labels(labels, chosen)


def delete(
    removal: Removal,
    sets: Sets,
    labels: pd.Index,
    chosen: Ints,
    one_step: bool = False,
    reduced: Removal | None = None,
) -> tuple[Deletion, Floats | None]:
    """The result, and the refits in the engine's coordinates if they were all held."""
    solution, measures = (
        removal.solution,
        measure_deletions(removal, sets, chosen, one_step, reduced),
    )
    failed, names = (
        np.isnan(measures.displacement),
        [solution.layout.names[i] for i in measures.columns],
    )
    warn_of_failures(labels[failed], len(labels), measures.failures)
    result = Deletion(
        displacement=read_only(measures.displacement),
        cook_distance=read_only(measures.cook_distance),
        partial=None if measures.partial is None else read_only(measures.partial),
        statistic=None,
        converged=read_only(~failed),
        at_bound=read_only(measures.at_bound),
        of=results.interest(solution, chosen),
        method="one-step" if one_step else "exact",
        _params=pd.DataFrame(measures.thetas, labels, names, copy=False),
        _estimate=solution.theta[measures.columns],
        term_only=any(one.term_only for one in (removal, reduced) if one is not None),
        _tiers=read_only(measures.tiers),
        unit=solution.unit,
    )
    return result, measures.xs


def deletion(
    fit: Fit,
    *,
    sets: CaseSets | None = None,
    groups: PerCase | None = None,
    of: Parameters | None = None,
    against: Fit | None = None,
    method: str = "exact",
    max_work: float = MAX_WORK,
    level: str = "case",
) -> Deletion:
    """Refit without each case, each given set, or each group (Cook 1986, §2).

    For `ji.fit`, deleting case i means ωᵢ = 0, and ω must be a case weight; it warns if other
    terms still read the case's data. For ARIMA it means treating the point as missing.

    Exact refits are right to 10⁻¹⁰ standard errors. Where L is a known sum over many rows, as in
    `ji.fit_cases` and the regressions, or over many groups, as in a mixed model fitted by maximum
    likelihood, its Taylor polynomial stands in for those that stay, and all n deletions take time
    linear in n. True gradients bound the polynomial's error, and finish any deletion that it
    misses. Otherwise each refit costs a few gradients over all n cases.

    With a factor of more than 100 levels, deleting a case costs a few passes over its own level.

    For a fit that spans processes, every process makes the call and gets its own rows' results.
    `sets` then names the process's own cases, and `groups` is refused.

    Args:
        fit: Any fit with case weights, or an ARIMA fit.
        sets: A list whose items are labels or collections of labels, or a dict that names such
            items. By default each case.
        groups: A column's name or an array: delete each cluster in turn.
        of: The parameters of interest. A deletion may leave any others unidentified, as it does a
            deleted cluster's own effect, and they are then NaN in `params`.
        against: A reduced model of the same cases, which gives dᵢ (Yick 2000, §4.1).
        method: `"exact"`, or `"one-step"` for one Newton step from θ̂ on the remaining cases,
            which costs O(np³) in all. Where that step is unsafe, the refit is exact. If L is
            not linear in the weights, as in a Cox model, the step takes it to be.
        max_work: The most that refits × cases may be, counting only the refits that need passes
            over the data. Past p = 20 parameters, each counts p/20 times.
        level: For `ji.fit_latent`, whose cases are groups, `"row"` deletes rows instead.

    Examples:
        >>> fit = ji.models.linear("photo ~ boxcox(obs1)", ji.datasets.load("geese"))
        >>> result = ji.deletion(fit, of="lambda")
        >>> result.top(2).round(2).to_dict()  # likelihood displacements
        {29: 28.81, 40: 0.11}
        >>> print(f"{result.params.loc[29, 'lambda[obs1]']:.4f}")  # the power without case 29
        1.3772
    """
    solution = at_level(solution_of(fit), level)
    with solution.together():
        one_step = one_of(method, ["exact", "one-step"], "method") == "one-step"
        chosen, reduced = solution.layout.select(of), None
        removal = Removal(solution, max_work=max_work, spanning=True, needed=chosen)
        if against is not None:
            smaller = at_level(solution_of(against, "against"), level)
            require_same_cases(solution, smaller)
            reduced = Removal(smaller, max_work=max_work, spanning=True, needed=chosen[:0])
        if groups is not None:
            solution.likelihood.store.require_one_process("Deletion of groups")
        members, labels = choose_sets(solution, sets, groups)
        result = delete(removal, members, labels, chosen, one_step, reduced)[0]
    if result.term_only:
        warn(TERM_ONLY)
    return result if groups is None else replace(result, unit=noun_for(labels.name))
