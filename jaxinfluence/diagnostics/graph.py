"""The influence graph along one direction, from real refits."""

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import results
from jaxinfluence.diagnostics.deletion import MAX_WORK
from jaxinfluence.engine.arrays import Bools, Floats, read_only
from jaxinfluence.engine.fitting import Fit, Solution, solution_of
from jaxinfluence.engine.inputs import (
    Domain,
    as_floats,
    is_one_label,
    one_of,
    positions,
    show_all,
    whole_number,
)
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.progress import progress
from jaxinfluence.engine.refitting import displacement, refit_at, warn_of_failures
from jaxinfluence.engine.sensitivity import POINT, Perturbation, RowChange, trace_statistic
from jaxinfluence.engine.tracing import Program, evaluate
from jaxinfluence.errors import InputError
from jaxinfluence.schemes import Scheme, bind
from jaxinfluence.typing import ArrayLike, Direction, Label, Parameters, Statistic

MAX_STEPS = 100_000
_SHORT_OF_ZERO = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class InfluenceGraph:
    """Refits at ω₀ + a·direction. A refit that failed is NaN throughout.

    Attributes:
        steps: The values of a (m,).
        direction: The direction (q,).
        displacement: 2[L(θ̂) − L(θ̂_ω)] on the unperturbed likelihood (m,), or if `reference` is
            `"moving"`, 2[L(θ̂_ω|ω) − L(θ̂|ω)]. It is profiled with `of`.
        statistic: The statistic at each refit (m,), or None if none was asked for.
        converged: Whether each refit converged (m,).
        at_bound: Whether each refit holds a parameter on a bound (m,).
        of: Names of the parameters of interest.
        scheme: The perturbation, in words.
        reference: `"fixed"` or `"moving"`.
        name: The direction in words, such as `"case 29"`.
    """

    steps: Floats
    direction: Floats
    displacement: Floats
    statistic: Floats | None
    converged: Bools
    at_bound: Bools
    of: tuple[str, ...]
    scheme: str
    _params: pd.DataFrame
    reference: str = "fixed"
    name: str = ""

    @property
    def params(self) -> pd.DataFrame:
        """θ̂_ω: a row for each step, and a column for each flat name."""
        return self._params.copy()

    def to_frame(self) -> pd.DataFrame:
        """`displacement`, any `statistic`, `converged` and the estimates, by step."""
        columns = {name: getattr(self, name) for name in ("displacement", "statistic", "converged")}
        columns["at_bound"] = self.at_bound if self.at_bound.any() else None
        frame = pd.DataFrame(
            {k: v for k, v in columns.items() if v is not None}, self._params.index
        )
        return pd.concat([frame, self._params], axis=1)

    def top(self, k: int = 5) -> pd.Series:
        """The k largest displacements, by step."""
        return results.top(self.displacement, self._params.index, k, "displacement")

    def __repr__(self) -> str:
        return results.summary(
            f"Influence graph under {self.scheme}",
            results.parameters_row(self.of),
            ("along", self.name),
            ("reference", "moving: LD′") if self.reference == "moving" else None,
            ("steps", f"{len(self.steps)} from {self.steps.min():.4g} to {self.steps.max():.4g}"),
            ("largest displacement at", results.leaders(self.top(1).rename("{:.4g}".format))),
            ("not converged", results.cases([f"{a:.4g}" for a in self.steps[~self.converged]])),
        )


def _line(domain: Domain, direction: Any) -> tuple[Floats, pd.Index | None]:
    """The flat direction, and the labels by which it was given, if it was."""
    if not isinstance(direction, set | frozenset):
        try:
            return domain.vector(direction, "The direction"), None
        except InputError as error:
            if direction is None or not is_one_label(domain.labels, direction):
                raise InputError(f"{error} To name cases, give a label or a set of them.") from None
    chosen, line = positions(domain.labels, direction), np.zeros(len(domain.omega0))
    line[chosen] = -domain.omega0[chosen] if np.all(domain.omega0 > 0) else 1.0
    return line, domain.labels[chosen]


def _name(domain: Domain, line: Floats, named: pd.Index | None) -> str:
    if named is None:
        return f"the direction led by {show_all(domain.labels[results.largest(line, 1)])}"
    return f"{'group' if domain.by_group else 'case'}{'s' * (len(named) > 1)} {show_all(named)}"


def _steps(
    steps: Any, solution: Solution, perturbation: Perturbation, direction: Floats, named: bool
) -> Floats:
    count, most = 21, max(21, min(MAX_STEPS, int(MAX_WORK / perturbation.size)))
    asked = len(steps) if isinstance(steps, Sized) and np.iterable(steps) else steps
    if isinstance(asked, int | np.integer) and asked > most:
        raise InputError(
            f"{asked:,} steps, each a refit, pass the limit of {most:,}. A few tens draw the graph."
        )
    if isinstance(steps, int | np.integer):
        count = whole_number(steps, "steps, as a count,", 2)
    elif steps is not None:
        given = np.atleast_1d(as_floats(steps, "steps"))
        if given.ndim != 1 or not given.size or not np.isfinite(given).all():
            raise InputError("steps must be finite values of a, such as np.linspace(-1, 1, 21).")
        return given
    change, omega0, reach = perturbation.change, perturbation.domain.omega0, 1.0
    if named and np.all(omega0 > 0):
        with np.errstate(all="ignore"):
            value, slope = perturbation.at(omega0 + direction).gradient(solution.x)
        return np.linspace(0, 1 if np.isfinite([value, *slope]).all() else _SHORT_OF_ZERO, count)
    if isinstance(change, RowChange) and change.edit.kind != "add" and np.all(omega0 > 0):
        reach = min(1.0, _SHORT_OF_ZERO / np.max(np.abs(direction) / omega0))
    return reach * np.arange(1 - count, count, 2) / (count - 1)


def follow(
    solution: Solution,
    perturbation: Perturbation,
    direction: Any,
    steps: Any,
    of: Any,
    statistic: Program | None,
    reference: str = "fixed",
) -> InfluenceGraph:
    """The graph, for a statistic that is a program of x, the perturbed inputs and ω."""
    moving = one_of(reference, ["fixed", "moving"], "reference") == "moving"
    chosen, (line, named) = solution.layout.select(of), _line(perturbation.domain, direction)
    if not line.any():
        raise InputError("The direction must not be zero.")
    solution.require_metric()
    steps = _steps(steps, solution, perturbation, line, named is not None)
    xs = np.full((len(steps), len(solution.x)), np.nan)
    values, drops = np.full((2, len(steps)), np.nan)
    # Each side is walked outwards, so that the graph follows one branch of maxima.
    reached, failures = {False: solution.x, True: solution.x}, []
    with progress(len(steps), "Refitting") as advance:
        for i in np.argsort(np.abs(steps)):
            omega, side = perturbation.domain.omega0 + steps[i] * line, bool(steps[i] > 0)
            likelihood = perturbation.at(omega)
            if isinstance(outcome := refit_at(solution, likelihood, reached[side]), Failure):
                failures.append(outcome)
            else:
                xs[i] = reached[side] = outcome.x
                if moving:  # LD′ is LD with the two fits exchanged
                    drops[[i]], more_failures = displacement(outcome, solution.x[None], chosen)
                    failures += more_failures
                if statistic is not None:
                    inputs = {**likelihood.store.columns, POINT: omega}
                    read = {name: np.asarray(inputs[name]) for name in statistic.code.reads}
                    values[i] = evaluate(statistic, outcome.x, read)
            advance(1)
    if not moving:
        drops, more_failures = displacement(solution, xs, chosen)
        failures += more_failures
    failed = np.isnan(drops)
    xs[failed], values[failed] = np.nan, np.nan
    warn_of_failures([f"a = {a:g}" for a in steps[failed]], len(steps), failures)
    return InfluenceGraph(
        steps=read_only(steps),
        direction=read_only(np.array(line)),
        displacement=read_only(drops),
        statistic=None if statistic is None else read_only(values),
        converged=read_only(~failed),
        at_bound=read_only(solution.region.at_bound(xs)),
        of=results.interest(solution, chosen),
        scheme=perturbation.description,
        _params=pd.DataFrame(
            solution.coordinates.values(xs), pd.Index(steps, name="step"), solution.layout.names
        ),
        reference=reference,
        name=_name(perturbation.domain, line, named),
    )


def influence_graph(
    fit: Fit,
    direction: Direction | Label | set[Label],
    scheme: Scheme | None = None,
    *,
    steps: ArrayLike | None = None,
    of: Parameters | None = None,
    statistic: Statistic | None = None,
    reference: str = "fixed",
) -> InfluenceGraph:
    """Refit at ω₀ + a·direction for each a: Cook's lifted line (Cook 1986, §3.1).

    For a unit direction l the displacement is C(l)·a²/2 near a = 0; the graph shows how far that
    holds. Each step costs one warm-started refit, and one more to profile with `of`.

    Args:
        fit: Any fit.
        direction: Flat (q,) or shaped like ω, such as `local.l_max`. It is used as given. Or a
            label such as `29`, or a set such as `{14, 15}`: those entries alone then move. Where
            ω₀ is positive they become (1 − a)ω₀, so that a = 1 deletes a weighted case (Cook's
            Fig. 1). Otherwise, as under a shift, they become ω₀ + a.
        scheme: The perturbation; by default the fit's own.
        steps: The values of a, or how many. By default 21 from −1 to 1, drawn in if a weight would
            reach 0. Weights named by label take a from 0 to 1, or to 0.95 if L is not finite at 1.
        of: The parameters of interest, over whose complement the displacement is profiled.
        statistic: A parameter's name or `f(theta, omega)`, to evaluate at each refit.
        reference: `"fixed"` compares θ̂ and θ̂_ω on the unperturbed likelihood, and `"moving"` on
            the perturbed one: Cook's LD′ (eq. 8). The two have the same curvatures at a = 0.

    Examples:
        >>> fit = ji.models.linear("photo ~ obs1", ji.datasets.load("geese"))
        >>> l_max = ji.local_influence(fit, of="beta").l_max
        >>> graph = ji.influence_graph(fit, l_max, steps=[-1, -0.5, 0.5, 1], of="beta")
        >>> print(graph.displacement.round(2))
        [16.98  2.75  1.23  3.53]
    """
    solution = solution_of(fit)
    perturbation = bind(scheme, solution)
    program = (
        None if statistic is None else trace_statistic(solution, perturbation.domain, statistic)
    )
    return follow(solution, perturbation, direction, steps, of, program, reference)
