"""One call that says whether a fit's conclusions rest on a few cases."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import results
from jaxinfluence.diagnostics.verdict import Trial, Verdict, judge, schemes_passed
from jaxinfluence.display.pages import html
from jaxinfluence.display.pages.document import Document, as_text
from jaxinfluence.display.pages.sections import Writer
from jaxinfluence.engine.fitting import Fit
from jaxinfluence.engine.inference import describe_covariance
from jaxinfluence.engine.inputs import set_labels
from jaxinfluence.schemes import Scheme
from jaxinfluence.typing import Label, Parameters, PerCase, Simulator

_COLUMNS = {
    "move": float,
    "parameter": object,
    "displacement": float,
    "converged": bool,
    "flagged": bool,
    "schemes": object,
}


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `report` found. It prints as text, shows in a notebook, and saves as a web page.

    Attributes:
        flagged: Labels of the cases in any finding, the most influential first.
        sets: Each finding's labels, as a tuple: the outliers, a vital case, or a case or set with
            unusual influence.
        outliers: The cases that `unmask` confirms, the dearest first.
        borderline: The cases near the limit for an outlier, or for unusual influence. They are in
            no finding.
        threshold: The displacement that one case had to pass; NaN if none was simulated.
        draws: How many simulated data sets gave `threshold`.
        cov: The kind of standard error in every move and test, as `Fit.summary` names it.
        errors: That in words, with any clusters.
        unit: What the labels name, such as `"case"`, `"row"` or `"state"`.
    """

    flagged: pd.Index
    sets: tuple[tuple[Label, ...], ...]
    outliers: pd.Index
    borderline: pd.Index
    threshold: float
    draws: int
    cov: str
    errors: str
    _leading: pd.DataFrame
    _effects: pd.DataFrame | None
    _moves: pd.DataFrame
    _checked: pd.DataFrame
    _document: Document
    unit: str = "case"

    @property
    def summary(self) -> str:
        """The verdict, in a few sentences."""
        return self._document.summary

    @property
    def leading(self) -> pd.DataFrame:
        """The most influential case, pair and larger sets, by size, whatever the verdict and seed.

        `cases` is a tuple of labels. `displacement`, `move`, `parameter` and `converged` are as in
        `to_frame`, and `reversals` says in words, by flat name, what changes sign or significance.
        The exact refit's estimates follow, a column for each flat name.
        """
        return self._leading.assign(reversals=[dict(row) for row in self._leading["reversals"]])

    @property
    def effects(self) -> pd.DataFrame | None:
        """A series' additive outliers, level shifts and shocks, by label; None for other fits.

        `kind` is the one that fits best, `size` its estimate and `p_value` Bonferroni's bound. A
        column for each kind then holds the exact likelihood ratio of adding it at that point, with
        the effects of the rows above subtracted. These points need not be among `flagged`.
        """
        return None if self._effects is None else self._effects.copy()

    @property
    def moves(self) -> pd.DataFrame:
        """Refit minus estimate, in standard errors: a row for each of `sets`, by flat name."""
        return self._moves.copy()

    def to_frame(self) -> pd.DataFrame:
        """Every case that was refitted alone, by falling displacement.

        `move` is the largest change in standard errors, and `parameter` the one that makes it.
        `converged` is false where no maximum was found without the case. `flagged` says whether it
        is in a finding, and `schemes` under which its Cᵢ passes twice the mean.
        """
        return self._checked.copy()

    def top(self, k: int = 5) -> pd.Series:
        """The k largest moves from refitting one case, in standard errors."""
        return results.top(self._checked["move"].to_numpy(), self._checked.index, k, "move")

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one UTF-8 HTML file that holds its plots and requests nothing. Returns its path."""
        file = Path(path)
        file.write_text(html.as_page(self._document), encoding="utf-8", errors="replace")
        return file

    def __repr__(self) -> str:
        return as_text(self._document)

    def _repr_html_(self) -> str:
        return html.as_fragment(self._document)


def _leading(verdict: Verdict, trials: list[Trial]) -> pd.DataFrame:
    names = verdict.solution.layout.names
    sizes = pd.Index([len(trial.cases) for trial in trials], int, name="size")
    facts = {
        "cases": list(
            set_labels(verdict.solution.unit_labels, [np.array(t.cases) for t in trials])
        ),
        "displacement": [trial.displacement for trial in trials],
        "move": [trial.move for trial in trials],
        "parameter": [None if trial.failure else names[trial.lead] for trial in trials],
        "converged": [not trial.failure for trial in trials],
        "reversals": [{names[i]: words for i, words in t.reversals.items()} for t in trials],
    }
    estimates = np.reshape([trial.theta for trial in trials], (len(trials), len(names)))
    columns = [f"theta[{name}]" if name in facts else name for name in names]
    return pd.concat([pd.DataFrame(facts, sizes), pd.DataFrame(estimates, sizes, columns)], axis=1)


def _result(verdict: Verdict) -> Report:
    solution, screens, evidence = verdict.solution, verdict.screens, verdict.evidence
    labels, names = solution.unit_labels, solution.layout.names
    findings, checked = ([], []) if evidence is None else (evidence.deletions, evidence.checked)
    named = [] if evidence is None else evidence.named
    unmasked = None if evidence is None else evidence.unmasked
    sets = set_labels(labels, [np.array(trial.cases) for trial in findings])
    rows = [
        (
            trial.move,
            None if trial.failure else names[trial.lead],
            trial.displacement,
            not trial.failure,
            trial.cases[0] in named,
            tuple(schemes_passed(screens, trial.cases)),
        )
        for trial in checked
    ]
    index = labels[np.array([trial.cases[0] for trial in checked], int)]
    moves = np.reshape([trial.moves for trial in findings], (len(findings), len(names)))
    return Report(
        flagged=labels[np.array(named, int)],
        sets=tuple(sets),
        outliers=labels[:0] if unmasked is None else unmasked.outliers,
        borderline=labels[np.array([] if evidence is None else evidence.borderline, int)],
        threshold=np.nan if evidence is None else evidence.influence.limit,
        draws=0 if evidence is None else evidence.influence.draws,
        cov=verdict.covariance.kind,
        errors=describe_covariance(solution, verdict.covariance),
        _leading=_leading(verdict, [] if evidence is None else evidence.leading),
        _effects=verdict.effects,
        _moves=pd.DataFrame(moves, sets, names),
        _checked=pd.DataFrame(rows, index, list(_COLUMNS)).astype(_COLUMNS),
        _document=Writer(verdict).document(),
        unit=solution.unit,
    )


def report(
    fit: Fit,
    *,
    schemes: Scheme | list[Scheme | None] | None = None,
    of: Parameters | None = None,
    simulate: Simulator | None = None,
    seed: int = 0,
    cov: str | None = None,
    cluster: PerCase | list[PerCase] | None = None,
    groups: PerCase | None = None,
    level: str = "case",
) -> Report:
    """Say what a fit's conclusions rest on, and whether some cases do not belong.

    The most influential case, pair and larger sets are always given, with their exact refits. A
    finding is one of three things: the outliers that `unmask` confirms; a case without which there
    is no maximum; or a case or set that moves an estimate by a standard error, and displaces the
    fit without the outliers further than simulated data would. At most about 5% of clean data sets
    get one. It costs some tens of refits and of simulations, or hundreds if a verdict is close.
    A series is also screened for outliers, level shifts and shocks, which go in `effects`.

    Args:
        fit: Any fit. Where the ω of `ji.fit` is not a weight, its entries are moved instead of
            deleted. A matrix-free or distributed fit gets the screen, but no verdict.
        schemes: The perturbations to screen by, None among them meaning the fit's default. By
            default those that suit the model.
        of: The parameters of interest. By default all.
        simulate: `simulate(key, theta, data)`, as for `envelope`. By default the model's own. With
            neither, the report gives the facts, and calls no case unusual.
        seed: Fixes the simulations. `leading` does not depend on it.
        cov: As for `Fit.summary`. Each refit computes the test anew.
        cluster: As for `Fit.summary`. It sets the test, and `groups` what is removed.
        groups: A column's name or an array: judge whole clusters, which then count as the cases.
            There is then no forward search for outliers.
        level: For `ji.fit_latent`, whose cases are groups, `"row"` judges rows instead.

    Examples:
        >>> fit = ji.models.linear("seconds ~ distance + climb", ji.datasets.load("hills"))
        >>> report = ji.report(fit)
        >>> print(sorted(report.outliers))
        [7, 18, 33]
        >>> page = report.save("hills.html")
    """
    return _result(judge(fit, schemes, of, simulate, seed, cov, cluster, groups, level))
