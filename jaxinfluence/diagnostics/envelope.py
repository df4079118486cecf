"""Reference bands for the curvatures, by simulation from the fitted model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import results
from jaxinfluence.engine.arrays import Floats, read_only
from jaxinfluence.engine.fitting import Fit, Solution, solution_of
from jaxinfluence.engine.inputs import proportion, whole_number
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import model_draws, simulated_fits, user_draws, warn_of_failures
from jaxinfluence.engine.sensitivity import LowRank, cook_spectrum, inert_entries, normal_curvature
from jaxinfluence.errors import ConvergenceError, InputError
from jaxinfluence.schemes import Scheme, bind
from jaxinfluence.typing import Parameters, Simulator

_MOST_WORK = 1e12  # draws × cases × parameters²
MAX_DRAWS = 10**6
HELD_LIMIT = 2**28  # draws × cases: 2 GB


@dataclass(frozen=True, eq=False, repr=False)
class Envelope:
    """Observed curvatures beside those of data sets simulated from the fit.

    The bands hold rank by rank, not jointly: on clean data some Cᵢ will fall outside by chance.

    Attributes:
        c_max: The observed C_max.
        c_max_draws: C_max of each simulated data set whose fit converged.
        c_max_band: Its central band, (lower, upper).
        p_value: The Monte Carlo probability of a C_max at least as large as the observed.
        individual: The observed Cᵢ, sorted from smallest to largest. Entries of ω that cannot
            affect the likelihood are left out.
        labels: Their labels, in that order.
        lower: The band's lower limit at each rank.
        median: Its median.
        upper: Its upper limit.
        level: The bands' coverage.
        draws: How many data sets were simulated.
        of: Names of the parameters of interest.
        scheme: The perturbation, in words.
    """

    c_max: float
    c_max_draws: Floats
    c_max_band: tuple[float, float]
    p_value: float
    individual: Floats
    labels: pd.Index
    lower: Floats
    median: Floats
    upper: Floats
    level: float
    draws: int
    of: tuple[str, ...]
    scheme: str

    @property
    def flagged(self) -> pd.Index:
        """The unbroken run of largest Cᵢ that lie above the band, largest first."""
        return self.labels[::-1][: leading_run(self.individual > self.upper)]

    def to_frame(self) -> pd.DataFrame:
        """`individual`, `lower`, `median` and `upper` by label, from smallest to largest."""
        names = ("individual", "lower", "median", "upper")
        return pd.DataFrame({name: getattr(self, name) for name in names}, self.labels)

    def top(self, k: int = 5) -> pd.Series:
        """The k largest Cᵢ."""
        return results.top(self.individual, self.labels, k, "individual")

    def __repr__(self) -> str:
        low, high = self.c_max_band
        return results.summary(
            f"Envelope from {len(self.c_max_draws):,} simulations under {self.scheme}",
            results.parameters_row(self.of),
            ("C_max", f"{self.c_max:.4g} (p = {self.p_value:.3g})"),
            (f"{self.level:.0%} band", f"{low:.4g} to {high:.4g}"),
            ("largest Cᵢ above the band", results.cases(self.flagged)),
        )


def leading_run(above: Any) -> int:
    """How many of the last entries are true without a break."""
    return int(np.argmin(np.append(above[::-1], False)))


def band(simulated: Floats, level: float) -> Floats:
    """Lower limit, median and upper limit over the first axis.

    A new draw passes the k-th of m with probability k/(m + 1): hence these plotting positions.
    """
    return read_only(
        np.quantile(simulated, [(1 - level) / 2, 0.5, (1 + level) / 2], 0, method="weibull")
    )


def check_draws(draws: int, seed: int, level: float, size: int) -> None:
    whole_number(seed, "seed", 0)
    proportion(level, "level")
    if (draws := whole_number(draws, "draws", 2)) > MAX_DRAWS:
        raise InputError(f"{draws:,} draws pass the limit of {MAX_DRAWS:,}. Use fewer draws.")
    if draws * size > HELD_LIMIT:
        raise InputError(
            f"{draws:,} draws of {size:,} values pass the limit of {HELD_LIMIT:,} on their "
            "product. Use fewer draws."
        )


def require_enough(converged: list[bool], failures: list[Failure]) -> None:
    failed = [f"draw {i}" for i, fine in enumerate(converged) if not fine]
    if len(failed) > len(converged) / 2:
        raise ConvergenceError(
            f"{len(failed):,} of {len(converged):,} simulated data sets have no maximum, so a band "
            f"would mislead. {failures[0] if failures else ''}",
            cause=failures[0].cause if failures else None,
        )
    warn_of_failures(failed, len(converged), failures, "simulations, left out of the bands,")


def _require_affordable(solution: Solution, interest: int, draws: int) -> None:
    solution.require_metric()
    size = max(interest, solution.linearisation.width)
    if (most := int(_MOST_WORK // solution.work_along(size))) < draws:
        cure = (
            f"Use at most {most:,} draws"
            if most >= 2
            else "Use the thresholds of ji.local_influence"
        )
        cure += "." if solution.affords(interest) else ", or name a few parameters in `of`."
        raise InputError(
            f"{draws:,} draws with {len(solution.x):,} parameters would take too long. {cure}"
        )


def envelope(
    fit: Fit,
    scheme: Scheme | None = None,
    *,
    of: Parameters | None = None,
    simulate: Simulator | None = None,
    draws: int = 200,
    seed: int = 0,
    level: float = 0.95,
) -> Envelope:
    """Parametric simulation bands for C_max and the sorted Cᵢ (after Atkinson 1981).

    Responses are drawn at θ̂ with the covariates fixed; each data set is refitted, in batches,
    and its curvatures are computed. The cost is `draws` refits, and draws × q numbers.

    Args:
        fit: A fit from `ji.models`, or any fit with `data` if `simulate` is given.
        scheme: The perturbation; by default the fit's own.
        of: The parameters of interest.
        simulate: `simulate(key, theta, data)`, which returns new data, or a dict of the columns
            that change. `key` is a JAX random key. For `ji.fit_latent` it may take `u` before
            `data`: `u[j]` is then a column with a new draw for each group.
        draws: How many data sets to simulate.
        seed: The same seed gives the same bands.
        level: The coverage of the central bands.

    Examples:
        >>> fit = ji.models.linear("photo ~ obs1", ji.datasets.load("geese"))
        >>> bands = ji.envelope(fit, of="beta", draws=99)
        >>> print(f"C_max {bands.c_max:.2f}, p = {bands.p_value:.2f}")
        C_max 14.37, p = 0.01
    """
    solution = solution_of(fit)
    chosen = solution.layout.select(of)
    perturbation = bind(scheme, solution, width=len(chosen))
    check_draws(draws, seed, level, perturbation.size)
    _require_affordable(solution, len(chosen), draws)
    draw = model_draws(solution, seed) if simulate is None else user_draws(solution, simulate, seed)

    def curvatures(fitted: Solution) -> tuple[float, Floats]:
        if fitted is not solution and not fitted.free[chosen].any():
            return 0.0, np.zeros(perturbation.size)  # on a bound, nothing small moves it
        spectrum = cook_spectrum(fitted, bind(scheme, fitted), chosen)
        assert isinstance(spectrum, LowRank)
        largest = float(normal_curvature(spectrum.values).max(initial=0))
        return largest, normal_curvature(spectrum.diagonal)

    c_max, individual = curvatures(solution)
    counted = np.flatnonzero(~inert_entries(solution, perturbation, individual == 0))
    order = counted[np.argsort(individual[counted])]
    largest, ranked = np.full(draws, np.nan), np.empty((draws, len(order)))
    failures: list[Failure] = []
    for index, fitted in enumerate(simulated_fits(solution, draw, draws, failures)):
        if fitted is not None:
            largest[index], simulated = curvatures(fitted)
            ranked[index] = np.sort(simulated[counted])
    converged = ~np.isnan(largest)
    require_enough(converged.tolist(), failures)
    largest = largest[converged]
    (low, _, high), (lower, median, upper) = band(largest, level), band(ranked[converged], level)
    return Envelope(
        c_max=c_max,
        c_max_draws=read_only(largest),
        c_max_band=(float(low), float(high)),
        p_value=float((1 + np.sum(largest >= c_max * (1 - 1e-9))) / (1 + len(largest))),
        individual=read_only(individual[order]),
        labels=perturbation.domain.labels[order],
        lower=lower,
        median=median,
        upper=upper,
        level=level,
        draws=draws,
        of=results.interest(solution, chosen),
        scheme=perturbation.description,
    )
