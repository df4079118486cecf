"""The leave-one-out table: each exact refit's estimates, intervals and p-values."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import results
from jaxinfluence.diagnostics.deletion import choose_sets
from jaxinfluence.engine.arrays import Bools
from jaxinfluence.engine.fitting import Covariance, Fit, Solution, at_level, solution_of
from jaxinfluence.engine.inference import (
    Wald,
    choose_covariance,
    describe_covariance,
    signed,
    wald_test,
)
from jaxinfluence.engine.inputs import counted, noun_for, proportion, show, whole_number
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import MAX_WORK, Removal, fits_without, warn_of_failures
from jaxinfluence.errors import InputError, warn
from jaxinfluence.typing import CaseSets, Parameters, PerCase

# Both were timed on logistic regressions, in the units of `max_work`.
_TEST_WORK = 40  # for each row, in one refit's information and standard errors
_OVERHEAD_ROWS = 5_000  # what those cost besides
_PRINTED = 5  # parameters


@dataclass(frozen=True, eq=False, repr=False)
class Changes:
    """The test of each parameter of interest, without each case, set or group in turn.

    Attributes:
        of: Names of the parameters of interest.
        alpha: The level of the two-sided tests. The intervals cover 1 − alpha.
        cov: The kind of standard error, as `Fit.summary` names it.
        errors: That in words, with any clusters.
        unit: What is deleted, such as `"case"`, `"set"` or `"state"`.
    """

    of: tuple[str, ...]
    alpha: float
    cov: str
    errors: str
    unit: str
    _full: pd.DataFrame
    _table: pd.DataFrame

    @property
    def full(self) -> pd.DataFrame:
        """The fit's own `summary`, with nothing deleted."""
        return self._full.copy()

    @property
    def labels(self) -> pd.Index:
        """What each refit leaves out."""
        return self._table.index.get_level_values(0)[:: len(self.of)]

    def to_frame(self) -> pd.DataFrame:
        """Each refit's `summary`, indexed by (deleted, name). A refit that failed is NaN.

        Three columns follow. `move` is the change in the full fit's standard errors, and `relative`
        the change as a percentage of the full fit's estimate. `reversed` says whether the sign or
        the significance differs from the full fit's; it is false for a variance or the like.
        """
        return self._table.copy()

    def top(self, k: int = 5) -> pd.Series:
        """The k moves that are largest in magnitude, by (deleted, name)."""
        moves = self._table["move"].dropna()
        return results.top(moves.to_numpy(), moves.index, whole_number(k, "k", 0), "move")

    def _lines(self, name: str) -> Iterator[str]:
        """What is printed of one parameter."""
        every, full = self._table.xs(name, level="name"), self._full.loc[name]
        own, estimate, p_value = every.dropna(subset="estimate"), full["estimate"], full["p_value"]
        if own.empty:
            yield f"{estimate:.4g}, and no refit stands"
            return
        yield f"{estimate:.4g}, and from {own['estimate'].min():.4g} to {own['estimate'].max():.4g}"
        if np.isnan(p_value) or (tested := own["p_value"].dropna()).empty:
            yield "it has no standard error of this kind"
            return
        yield f"p = {p_value:.3g}, and from {tested.min():.3g} to {tested.max():.3g}"
        yield f"moved most without {show(own['move'].abs().idxmax())}"
        reversing, was = own[own["reversed"]], p_value < self.alpha
        if len(signs := reversing.index[reversing["estimate"] * estimate < 0]):
            yield f"changes sign without {results.cases(signs)}"
        after = reversing["p_value"]
        if len(tests := after.index[after >= self.alpha if was else after < self.alpha]):
            yield f"{'loses' if was else 'gains'} significance without {results.cases(tests)}"
        if reversing.empty:
            among = f" in the {len(own):,} refits that stand" if len(own) < len(every) else ""
            yield f"never reversed{among}"

    def __repr__(self) -> str:
        failed = self.labels[self._table["estimate"].isna().to_numpy()[:: len(self.of)]]
        rest = len(self.of) - _PRINTED
        return results.summary(
            f"Changes without each of {counted(len(self.labels), self.unit)}, "
            f"tested at the {100 * self.alpha:g}% level",
            *(
                ("" if i else name, line)
                for name in self.of[:_PRINTED]
                for i, line in enumerate(self._lines(name))
            ),
            ("not shown", counted(rest, "parameter")) if rest > 0 else None,
            ("no refit", results.cases(failed)) if len(failed) else None,
            ("se", self.errors),
        )


def _require_affordable(removal: Removal, covariance: Covariance, count: int) -> None:
    """Each refit's test takes passes over the data, however its estimates were found."""
    solution = removal.solution
    rows = max(solution.likelihood.cases, len(removal.weights)) + _OVERHEAD_ROWS
    work = count * rows * _TEST_WORK * max(1.0, solution.linearisation.width / 20)
    work *= _TEST_WORK if covariance.kind == "jackknife" else 1
    if work > removal.max_work:
        raise InputError(
            f"The tests of {count:,} refits need passes over all the cases, and their work of "
            f"{work:.1e} passes the limit of {removal.max_work:.1e}. Find the leaders with "
            "ji.deletion and pass them as sets=..., or delete groups=..., or raise max_work."
        )


def _reversed(solution: Solution, full: Wald, test: Wald, alpha: float) -> Bools:
    differs = (full.significant(alpha) != test.significant(alpha)) & ~np.isnan(full.se + test.se)
    return np.asarray(
        signed(solution) & (differs | (np.sign(full.theta) * np.sign(test.theta) < 0))
    )


def changes(
    fit: Fit,
    *,
    sets: CaseSets | None = None,
    groups: PerCase | None = None,
    of: Parameters | None = None,
    cov: str | None = None,
    cluster: PerCase | list[PerCase] | None = None,
    level: str = "case",
    alpha: float = 0.05,
    max_work: float = MAX_WORK,
) -> Changes:
    """Refit exactly without each case, set or group, and repeat the user's own test each time.

    Each row is what `summary` would print for a fresh fit to the remaining data, with the cases,
    coefficients and clusters counted anew. The estimates cost what `deletion` does. Each refit's
    standard errors then take a pass or two over the data, which is a few milliseconds for up to
    some thousands of cases. With `cov="jackknife"` each takes a jackknife of its own.

    Args:
        fit: Any fit that `deletion` accepts, in one process.
        sets: As for `deletion`. By default each case.
        groups: A column's name or an array: delete each cluster in turn.
        of: The parameters of interest. A deletion may leave any others unidentified.
        cov: As for `Fit.summary`.
        cluster: As for `Fit.summary`. It sets the test, and `groups` what is deleted.
        level: For `ji.fit_latent`, whose cases are groups, `"row"` deletes rows instead.
        alpha: The level of the two-sided tests.
        max_work: As for `deletion`. The default allows each of about 30,000 cases.

    Examples:
        >>> fit = ji.models.linear("volume ~ diameter + height", ji.datasets.load("trees"))
        >>> table = ji.changes(fit, of="height").to_frame()
        >>> print("{estimate:.3f}, p = {p_value:.3f}".format(**table.loc[31, "beta[height]"]))
        0.299, p = 0.017
    """
    solution = at_level(solution_of(fit), level)
    chosen, alpha = solution.layout.select(of), proportion(alpha, "alpha")
    removal = Removal(solution, "ji.changes", max_work, needed=chosen)
    solution.require_metric()
    members, labels = choose_sets(solution, sets, groups)
    covariance = choose_covariance(solution, cov, cluster)
    _require_affordable(removal, covariance, len(labels))
    full = wald_test(solution, covariance, chosen)
    if reason := full.untestable(solution, covariance, chosen):
        warn(reason)
    removal.warn_if_term_only()
    unknown = Wald(np.nan * full.theta, np.nan * full.se, np.nan)
    rows, failures = [], dict[int, Failure]()
    for member, refit in enumerate(fits_without(removal, members)):
        if isinstance(refit, Failure):
            failures[member] = refit
        test = unknown if isinstance(refit, Failure) else wald_test(refit, covariance, chosen)
        reversals = _reversed(solution, full, test, alpha)[chosen]
        rows.append(test.columns(chosen, alpha) | {"reversed": reversals})
    warn_of_failures(labels[list(failures)], len(labels), list(failures.values()))

    names = results.interest(solution, chosen)
    deleted = pd.Index(list(labels), tupleize_cols=False).repeat(len(names))
    index = pd.MultiIndex.from_arrays([deleted, names * len(labels)], names=["deleted", "name"])
    table = pd.DataFrame(
        {key: np.concatenate([row[key] for row in rows]) for key in rows[0]}, index
    )
    estimates, errors = (np.tile(part[chosen], len(labels)) for part in (full.theta, full.se))
    change = table["estimate"] - estimates
    table = table.assign(move=change / errors, relative=100 * change / estimates)
    table["reversed"] = table.pop("reversed")
    untested = (table["se"].isna() & table["estimate"].notna() & ~np.isnan(errors)).to_numpy()
    if covariance.robust and untested.any():
        warn(
            f"Without {results.cases(deleted[untested].unique())}, some parameter of interest "
            "has no standard error of this kind, so only its sign is compared."
        )
    unit = solution.unit if isinstance(members, np.ndarray) else "set"
    return Changes(
        of=names,
        alpha=alpha,
        cov=covariance.kind,
        errors=describe_covariance(solution, covariance),
        unit=unit if groups is None else noun_for(labels.name),
        _full=pd.DataFrame(full.columns(chosen, alpha), list(names)),
        _table=table,
    )
