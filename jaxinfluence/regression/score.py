"""Score tests for a power of the response or of a covariate, and for a link."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import choose_sets, results
from jaxinfluence.engine.arrays import Bools, Floats, read_only
from jaxinfluence.engine.fitting import Fit
from jaxinfluence.engine.inputs import show_all
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.progress import progress
from jaxinfluence.engine.refitting import Removal, warn_of_failures
from jaxinfluence.errors import InputError, warn
from jaxinfluence.regression.added import AddedVariable
from jaxinfluence.regression.constructed import construct
from jaxinfluence.regression.mean_powers import MeanPower, held_at, mean_power, parameters
from jaxinfluence.regression.projection import Projection, totals
from jaxinfluence.regression.working import Working
from jaxinfluence.typing import CaseSets

_PERFECT = 1e-12  # 1 − correlation², below which the statistic has no good digits
_REFITS = 200
_REFITTED_ROWS = 2_000_000


@dataclass(frozen=True, eq=False, repr=False)
class TransformationScore:
    """The evidence against a power λ₀, and how it depends on each case or set.

    Attributes:
        statistic: Minus the t value of the constructed variable; negative if λ̂ is below λ₀.
        p_value: Two-sided, from the standard normal. It is approximate, and tends to be too small.
        lam: λ₀.
        deleted: The statistic of the data without each case or set.
        approximate: The same as the usual deletion formulas give it, which keep the geometric mean
            or the constructed variable of all cases.
        labels: What each entry deletes. A set is labelled by the tuple of its cases' labels.
        constructed: The constructed-variable plot, of z against w. λ₀ less its slope is a quick
            estimate of λ.
        exact: Which entries of `deleted` are exact. Any other is `approximate`.
        of: What λ belongs to, in words.
    """

    statistic: float
    p_value: float
    lam: float
    deleted: Floats
    approximate: Floats
    labels: pd.Index
    constructed: AddedVariable
    exact: Bools
    of: str

    @property
    def change(self) -> Floats:
        """`deleted` less `statistic`."""
        return read_only(self.deleted - self.statistic)

    def to_frame(self) -> pd.DataFrame:
        """`deleted`, `approximate` and `change` by label, and `exact` unless all are."""
        names = ["deleted", "approximate", "change", *([] if self.exact.all() else ["exact"])]
        return pd.DataFrame({name: getattr(self, name) for name in names}, self.labels)

    def top(self, k: int = 5) -> pd.Series:
        """The k changes in the statistic that are largest in magnitude."""
        return results.top(self.change, self.labels, k, "change")

    def __repr__(self) -> str:
        return results.summary(
            f"Score test of λ = {self.lam:g} for {self.of}",
            ("statistic", f"{self.statistic:.4g} (p ≈ {self.p_value:.3g})"),
            ("change on deletion", results.leaders(self.top(4))),
            None
            if self.exact.all()
            else ("note", f"{self.exact.sum():,} deletions are refits, and the rest approximate"),
        )


def _statistic(products: Floats, spare: Any, drift: Any = 0.0) -> Floats:
    """From the sums of products of z and w. A fall of `drift` in log ẏ turns w into w + drift·z."""
    zz, zw, ww = products[..., 0, 0], products[..., 0, 1], products[..., 1, 1]
    determinant = zz * ww - zw**2
    usable = (determinant > _PERFECT * zz * ww) & (spare > 0)
    return -(zw + drift * zz) * np.sqrt(np.where(usable, spare, np.nan) / np.abs(determinant))


def _null_power(lam: Any, default: float | None) -> float:
    if lam is None:
        return 1.0 if default is None else default
    if (
        isinstance(lam, bool)
        or not isinstance(lam, int | float | np.number)
        or not np.isfinite(lam)
    ):
        raise InputError(f"lam must be a finite number, not {lam!r}.")
    return float(lam)


def _result(
    working: Working,
    of: str,
    lam: float,
    residuals: Floats,
    statistic: float,
    **deletions: Any,
) -> TransformationScore:
    """`residuals` are those of z and w, in the data's units."""
    from scipy.special import ndtr

    if np.isnan(statistic):
        raise InputError("With the constructed variable the fit is perfect, so it has no t value.")
    (z, w), scaled = residuals.T, residuals / np.abs(residuals).max()
    slope = float(scaled[:, 0] @ scaled[:, 1] / (scaled[:, 1] @ scaled[:, 1]))
    x, residual, name = read_only(w), read_only(z - slope * w), f"w({lam:g})"
    return TransformationScore(
        statistic=statistic,
        p_value=float(2 * ndtr(-abs(statistic))),
        lam=lam,
        constructed=AddedVariable(x, residual, slope, -statistic, name, working.labels.copy()),
        of=of,
        **deletions,
    )


def _of_response(working: Working, lam: Any, sets: Any) -> TransformationScore:
    working.require_linear(
        'To test its link, pass of="link". To estimate a power of its mean, use link="power".'
    )
    working.require_spare(2)
    power = working.model.design.response_power
    lam = _null_power(lam, power.lam if power else None)
    members, labels = choose_sets(working.solution, sets, None)
    constructed = construct(working, lam)
    residuals = constructed.residuals[:, :2]
    total, remaining = residuals.T @ residuals, working.projection.products(residuals, members)
    spare = constructed.remaining(members) - working.size - 1
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = float(_statistic(total, working.count - working.size - 1))
        deleted = _statistic(remaining.remaining, spare, constructed.jacobian_effect(members))
        approximate = _statistic(remaining.remaining, spare)
    result = _result(
        working,
        "the response",
        lam,
        residuals * constructed.geometric_mean,
        statistic,
        deleted=read_only(deleted),
        approximate=read_only(approximate),
        exact=read_only(np.ones(len(labels), bool)),
        labels=labels.copy(),
    )
    if np.isnan(deleted).any():
        warn(
            f"The score statistic is NaN without {show_all(labels[np.isnan(deleted)])}: the other "
            "cases do not fix the coefficients, or are fitted exactly."
        )
    return result


class _MeanTest:
    """The working regression on w, beside the design and every other estimated λ's w."""

    def __init__(self, working: Working, power: MeanPower) -> None:
        self.working, projection = working, working.projection
        for position, other in parameters(working).items():
            if working.solution.free[position]:
                column = other.adjusted(working, projection)
                projection = Projection(np.column_stack([projection.basis, column]))
        z, w = working.pearson * working.increasing, -power.adjusted(working, projection)
        self.projection, self.residuals = projection, np.column_stack([z, w])
        self.statistic = float(self.of(self.residuals.T @ self.residuals))

    def of(self, products: Floats, deleted: Any = 0) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            if self.working.estimates_dispersion:
                return _statistic(products, self.working.count - deleted - self.projection.size - 1)
            return -products[..., 0, 1] / np.sqrt(products[..., 1, 1])


def _of_mean(working: Working, of: Any, lam: Any, sets: Any) -> TransformationScore:
    power = mean_power(working, of)
    estimated = power.position is not None and power.position not in (
        working.solution.region.fixed.held
    )
    if estimated and lam is None and power.name == "the link":
        raise InputError("The link's λ is estimated, so give the value to test as lam.")
    lam = _null_power(lam, None if estimated else power.lam)
    working = held_at(working, power, lam)
    working.require_spare(2)
    solution, test = working.solution, _MeanTest(working, power)
    members, labels = choose_sets(solution, sets, None)
    products = test.projection.products(test.residuals, members).remaining
    approximate = test.of(products, totals(working.present, members))
    most = int(np.clip(_REFITTED_ROWS // working.count, 10, _REFITS))
    change = np.nan_to_num(approximate - test.statistic, nan=np.inf)
    chosen = results.largest(change, most if sets is None else len(labels))
    deleted, exact, failures = approximate.copy(), np.zeros(len(labels), bool), []
    deleted[chosen], exact[chosen] = np.nan, True
    removal = Removal(solution, working.call)
    with progress(len(chosen), "Refitting") as advance:
        for i in chosen:
            if isinstance(refit := removal.without(members[i]), Failure):
                failures.append(refit)
            else:
                with contextlib.suppress(InputError):  # the rest hold no evidence about λ
                    deleted[i] = _MeanTest(Working(refit, working.call), power).statistic
            advance(1)
    result = _result(
        working,
        power.name,
        lam,
        test.residuals * working.unit,
        test.statistic,
        deleted=read_only(deleted),
        approximate=read_only(approximate),
        exact=read_only(exact),
        labels=labels.copy(),
    )
    warn_of_failures(labels[np.isnan(deleted)], len(chosen), failures, "refitted statistics")
    return result


def transformation_score(
    fit: Fit, lam: float | None = None, *, sets: CaseSets | None = None, of: str | None = None
) -> TransformationScore:
    """Test a power or a link, with and without each case (Atkinson 1986, §3).

    With ẏ the geometric mean, z = (y^λ − 1)/(λẏ^(λ − 1)) is regressed on the design and on the
    constructed variable w = ∂z/∂λ, both at λ₀. The statistic is minus w's t value. Deletion only
    adds a multiple of z to w, so `deleted` is exact with no refit. The cost is O(np²), and
    O(mp·min(m, p)) for each set of m cases. Prior weights are precisions, and an offset is on the
    scale of the transformed response. σ² is always estimated, and a covariate's estimated power is
    held at its estimate.

    With `of`, z is the working response at λ₀, and w = −∂η/∂λ. That gives Box and Tidwell's test of
    a covariate's power, or Pregibon's of a link. It allows for any other estimated λ. Where the
    dispersion is known, the statistic's square is Rao's, with the expected information. Each
    deletion is a refit. By default only the 200 cases with the largest approximate change get one,
    falling to 10 between 10,000 and 200,000 cases; every set in `sets` does.

    Args:
        fit: A linear model of a positive response, with or without `boxcox` on the left. With
            `of`, any linear model or GLM.
        lam: λ₀. By default the value that the model fixes, or else 1: no transformation.
        sets: A list whose items are labels or collections of labels. By default each case.
        of: By default the response. Or a positive covariate, which is a term as it stands or is
            under `boxcox`. Or `"link"`: a link with a parameter is tested in its own family, the
            logit and cloglog in Aranda-Ordaz's, and the log and the powers among the powers.

    Examples:
        >>> fit = ji.models.linear("seconds ~ distance + climb", ji.datasets.load("hills"))
        >>> score = ji.regression.transformation_score(fit, lam=1, sets=[(7, 18)])
        >>> print(f"{score.statistic:.2f}, and {score.deleted[0]:.2f} without races 7 and 18")
        -4.11, and -2.91 without races 7 and 18
    """
    working = Working.of(fit, "transformation_score")
    return _of_response(working, lam, sets) if of is None else _of_mean(working, of, lam, sets)
