"""`unmask` and its result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import results
from jaxinfluence.diagnostics.outliers.judgement import Judgement, calibrated, uncalibrated
from jaxinfluence.diagnostics.outliers.search import MAX_WORK, ForwardSearch, work
from jaxinfluence.engine.arrays import EPS, Ints, random_stream
from jaxinfluence.engine.fitting import Fit, Solution, solution_of
from jaxinfluence.engine.inputs import show_all, whole_number
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import Removal, simulator
from jaxinfluence.errors import InputError, warn
from jaxinfluence.typing import Simulator


@dataclass(frozen=True, eq=False, repr=False)
class Unmasked:
    """The cases that do not belong to the model that fits the rest.

    A case's cost is how far the log-likelihood's maximum falls when it joins a subset, beyond the
    average member's share. In a normal model it is about half the squared prediction residual.

    Attributes:
        outliers: Labels of the cases that cost more than simulated data would, the dearest first.
        borderline: Those near the limit: up to one clean data set in five has such cases.
        suspects: All that lie beyond a clear gap. With a simulator, these are the two above.
            Without one, a rule of thumb picks them, and none is called an outlier.
        threshold: The cost that an outlier passes; NaN with no simulator.
        draws: How many data sets were simulated.
    """

    outliers: pd.Index
    borderline: pd.Index
    suspects: pd.Index
    threshold: float
    draws: int
    _path: pd.DataFrame
    _estimates: pd.DataFrame
    _costs: pd.DataFrame
    _params: pd.DataFrame
    _positions: Ints
    _suspected: Ints

    @property
    def params(self) -> pd.Series:
        """The exact fit without the outliers, by flat name."""
        return self._params["estimate"].copy()

    @property
    def se(self) -> pd.Series:
        """Its standard errors."""
        return self._params["se"].copy()

    @property
    def path(self) -> pd.DataFrame:
        """The forward search, by the size of the subset once each case has joined.

        It has the `case`, its `cost`, the `limit`, and the rough estimates that the case met. The
        cost is NaN where the subset fits exactly. Of more than 400 cases, it shows a sample.
        """
        return pd.concat([self._path, self._estimates], axis=1)

    def to_frame(self) -> pd.DataFrame:
        """`cost` and `verdict` by label, for the suspects and the other cases that joined late.

        A suspect's cost is that of adding it alone to the cases before its gap. Any other is the
        cost at which the case joined.
        """
        return self._costs.copy()

    def top(self, k: int = 5) -> pd.Series:
        """The k dearest cases."""
        return self._costs["cost"].head(whole_number(k, "k", 0))

    def __repr__(self) -> str:
        if not self.draws:
            return results.summary(
                "Forward search, with no verdict: response= or simulate= would calibrate it",
                ("beyond a gap", results.cases(self.suspects)),
                ("dearest", results.leaders(self.top(4))),
            )
        return results.summary(
            f"Forward search, against {self.draws:,} simulations",
            (
                "outliers",
                f"{len(self.outliers):,}: {show_all(self.outliers, 12)}"
                if len(self.outliers)
                else "none",
            ),
            ("borderline", results.cases(self.borderline)),
            ("dearest", f"{results.leaders(self.top(4))}; the limit is {self.threshold:.3g}"),
        )


def obstacle_to_unmasking(solution: Solution) -> str | None:
    """Why this fit cannot be searched, if so."""
    likelihood, deleting = solution.likelihood, solution.deleting
    if not solution.has_metric or not likelihood.store.in_memory:
        return "needs a dense fit whose rows are in memory, in one process"
    if not deleting.is_weight or deleting.obstacle(solution) or not _is_a_sum(solution):
        return "needs a likelihood that is a sum over independent cases"
    if (
        not 0
        < (size := int(solution.free.sum()))
        < np.count_nonzero(likelihood.store.columns[deleting.column]) - 2
    ):
        return f"needs a free parameter, and three more cases than its {size:,} parameters"
    if work(solution) > MAX_WORK:
        return f"has a limit of {MAX_WORK:,} on the cases searched × parameters²"
    return None


def _is_a_sum(solution: Solution) -> bool:
    """Whether L is linear in the case weights, as a sum over independent cases is.

    The second difference along a random change of the weights must vanish but for rounding.
    """
    likelihood, column = solution.likelihood, solution.deleting.column
    if likelihood.terms.by_row:
        return True
    weights = likelihood.store.columns[column]
    change = weights * random_stream(0).uniform(-0.5, 0.5, len(weights))
    low, middle, high = (
        likelihood.replace({column: weights + side * change}).gradient(solution.x)[0]
        for side in (-1, 0, 1)
    )
    # A heuristic margin for the rounding of a long sum, with an absolute part in case L is near 0.
    return abs(low - 2 * middle + high) < 1e-7 + 1e4 * EPS * abs(middle)


def _result(search: ForwardSearch, judgement: Judgement) -> Unmasked:
    """Label the search and its judgement, and refit without the outliers."""
    solution, outliers, suspects = search.solution, judgement.outliers, judgement.suspects
    late = search.cases[search.order[search.first :]]
    costs = pd.Series(dict(zip(late.tolist(), search.costs, strict=True)) | suspects)
    near = "borderline" if judgement.draws else "suspect"
    verdicts = [
        "outlier" if i in outliers else near if i in suspects else "ordinary" for i in costs.index
    ]
    table = pd.DataFrame({"cost": costs, "verdict": verdicts, "named": costs.index.isin(suspects)})
    table = table.sort_values(["named", "cost"], ascending=False, kind="stable").drop(
        columns="named"
    )
    positions = table.index[table["verdict"] == "outlier"].to_numpy()
    rest = search.without(positions)
    if isinstance(rest, Failure):
        raise solution.error(rest)
    labels, sizes = (
        solution.labels,
        pd.RangeIndex(search.first + 1, len(search.cases) + 1, name="size"),
    )
    path = {
        "case": list(labels[late]),
        "cost": search.costs,
        "limit": np.resize(judgement.limit, len(late)),
    }
    return Unmasked(
        outliers=labels[positions],
        borderline=labels[table.index[table["verdict"] == "borderline"]],
        suspects=labels[table.index[table["verdict"] != "ordinary"]],
        threshold=float(judgement.limit[-1]),
        draws=judgement.draws,
        _path=pd.DataFrame(path, sizes),
        _estimates=pd.DataFrame(
            solution.coordinates.values(search.xs), sizes, solution.layout.names
        ),
        _costs=table.set_axis(labels[table.index]),
        _params=Fit(rest).to_frame(),
        _positions=positions,
        _suspected=table.index[table["verdict"] != "ordinary"].to_numpy(),
    )


def unmask(fit: Fit, *, simulate: Simulator | None = None, seed: int = 0) -> Unmasked:
    """Find the cases that do not belong, even up to 40% of them in a cluster (Atkinson 1986).

    Elemental subsets and concentration steps give the half of the cases with the highest trimmed
    likelihood. The rest then join one by one, and a case that is dear to add marks a gap. The
    same search of data simulated from the fit without the suspects says how dear a case may be.
    Each suspect is then offered its place back. About 2% of clean data sets get an outlier.

    The search itself does not depend on the seed. It costs a few hundred passes over at most 400
    cases, for the data and for each of 24 simulations, or up to 288 if the verdict is close.

    Args:
        fit: Any fit whose likelihood is a sum over cases, with up to about 70 parameters.
        simulate: `simulate(key, theta, data)`, as for `envelope`. By default the model's own. With
            neither, the result has the search and its `suspects`, but no outliers.
        seed: Fixes the simulations.

    Examples:
        >>> fit = ji.models.linear("seconds ~ distance + climb", ji.datasets.load("hills"))
        >>> sorted(ji.unmask(fit).outliers)
        [7, 18, 33]
    """
    solution, seed = solution_of(fit), whole_number(seed, "seed", 0)
    if (obstacle := obstacle_to_unmasking(solution)) is not None:
        raise InputError(
            f"ji.unmask {obstacle}. ji.report and ji.influential_sets ask less of a fit."
        )
    if (reason := solution.model.uncalibrated) and simulate is None:
        warn(f"The forward search gives no verdict, because {reason}.")
    search = ForwardSearch(Removal(solution, "ji.unmask"), simulate is not None)
    draw = simulator(search.reference, simulate, seed)
    return _result(search, uncalibrated(search) if draw is None else calibrated(search, draw))
