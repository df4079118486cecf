"""The report's evidence, laid out in sections."""

from dataclasses import replace

import numpy as np

from jaxinfluence.diagnostics import largest
from jaxinfluence.diagnostics.verdict import (
    LEVELS,
    Evidence,
    Finding,
    Screen,
    Trial,
    Verdict,
    schemes_passed,
)
from jaxinfluence.display.charts import Chart, IndexChart, about, short
from jaxinfluence.display.pages import pictures
from jaxinfluence.display.pages.document import Document, Section, TextTable
from jaxinfluence.display.pages.effects import effect_sections
from jaxinfluence.display.pages.phrases import NAME, Phrases, joined, number
from jaxinfluence.display.pages.summary import summary
from jaxinfluence.display.plots import chart_of
from jaxinfluence.engine.inference import describe_covariance
from jaxinfluence.engine.inputs import counted, plural

_ESTIMATES = 40
_MOVES = 10
_CHECKED = 8
_LISTED = 5  # labels in a table's cell
_PICTURED = 5  # findings

_HEADINGS = {
    "outliers": "Outlying",
    "vital": "Vital",
    "unusual": "Unusually influential",
    "borderline": "Borderline influence",
    "suspects": "Beyond a gap in the forward search",
}


class Writer:
    """Composes the document."""

    def __init__(self, verdict: Verdict) -> None:
        self.verdict, self.words = verdict, Phrases(verdict)
        self.solution, self.chosen, self.screens = verdict.solution, verdict.chosen, verdict.shown
        self.evidence, self.names = verdict.evidence, self.words.names
        self.noun, self.error = self.words.noun, self.words.error
        self.se, self.covariance = verdict.se, verdict.covariance

    def _finding(self, finding: Finding, pictured: bool) -> Section:
        words, trial, sentences = self.words, finding.trial, []
        heading = f"{_HEADINGS[finding.kind]}: {words.cases(trial.cases)}"
        if finding.aside:
            sentences.append(f"This is judged on the fit without {words.cases(finding.aside)}.")
        elif schemes := schemes_passed(self.screens, trial.cases):
            under = joined([f"under {scheme}" for scheme in schemes])
            sentences.append(f"The curvature stands out {under}.")
        else:
            sentences.append("Curvature alone does not show this.")
        sentences.append(words.finding(finding))
        if trial.failure:
            return Section(heading, [" ".join([*sentences, str(trial.failure)])])
        charts = (
            pictures.curves(words, finding) + pictures.intervals(words, trial) if pictured else []
        )
        return Section(heading, [" ".join(sentences), *self._moves(trial), *charts])

    def _leading(self, evidence: Evidence) -> Section:
        rows: list[tuple[str, ...]] = [
            (
                str(len(trial.cases)),
                joined(
                    [short(label) for label in self.solution.unit_labels[list(trial.cases)]],
                    _LISTED,
                ),
                *self._outcome(trial),
                self.words.reversals(trial),
            )
            for trial in evidence.leading
        ]
        header = ("size", plural(self.noun), "displacement", "largest move (se)", "in", "")
        lead = (
            "The most influential set of each size that the search found, refitted exactly. Every "
            "data set has such sets. The displacement is twice the fall in the log-likelihood when "
            "the refit's estimates replace the fit's."
        )
        refitted = [trial for trial in evidence.leading[:2] if not trial.failure]
        told = {finding.trial for finding in evidence.findings + evidence.doubts}
        charts = [
            c for t in refitted[-1:] if t not in told for c in pictures.intervals(self.words, t)
        ]
        return Section("What the fit rests on", [lead, TextTable(header, rows, (0, 2, 3)), *charts])

    def _outcome(self, trial: Trial) -> tuple[str, str, str]:
        failure = "no maximum" if trial.vital else "refit failed"
        where = failure if trial.failure else self.words.name(trial.lead)
        return number(trial.displacement, 3), number(trial.move, "+z.2f"), where

    def _forward_search(self, evidence: Evidence) -> list[Section]:
        if (unmasked := evidence.unmasked) is None:
            return []
        text = (
            "The search starts from the half of the cases that agree best, and adds the others one "
            "at a time. A case that costs much likelihood to add marks a gap between those before "
            "it and those after."
        )
        if unmasked.draws:
            text += (
                f" An outlier costs more than {unmasked.threshold:.3g}, a limit from the "
                f"same search of {unmasked.draws:,} simulated data sets."
            )
            text += "" if len(unmasked.outliers) else " No outlier was found."
        return [Section("Forward search", [text, chart_of(unmasked, None)])]

    def _moves(self, trial: Trial) -> list[str | TextTable]:
        reversals = trial.reversals
        shown = np.union1d(largest(trial.moves, _MOVES), np.array(list(reversals), int)[:_MOVES])
        rows: list[tuple[str, ...]] = [
            (
                short(self.names[i], NAME),
                number(trial.before[i]),
                number(trial.theta[i]),
                number(trial.moves[i], "+z.2f"),
                reversals.get(i, ""),
            )
            for i in shown
        ]
        table = TextTable(("parameter", "estimate", "refit", "move (se)", ""), rows, (1, 2, 3))
        rest = len(self.names) - len(shown)
        return [table, f"Not shown: {counted(rest, 'smaller move')}."] if rest else [table]

    def _estimates(self) -> Section:
        solution, shown = self.solution, self.names[:_ESTIMATES]
        columns = {"estimate": solution.theta}
        if self.se is not None:
            columns[self.error] = self.se
        rows = [
            (short(name, NAME), *(number(column[i], ".5g") for column in columns.values()))
            for i, name in enumerate(shown)
        ]
        closing = f"Log-likelihood {number(solution.maximum.value, '.8g')}."
        if rest := len(self.names) - len(shown):
            closing += f" Not shown: {counted(rest, 'more parameter')}."
        return Section("Estimates", [TextTable(("parameter", *columns), rows, (1, 2)), closing])

    def _checked(self, evidence: Evidence) -> Section:
        rows: list[tuple[str, ...]] = [
            (short(self.solution.unit_labels[trial.cases[0]], NAME), *self._outcome(trial))
            for trial in dict.fromkeys(evidence.checked[:_CHECKED] + evidence.failed)
            if len(trial.cases) == 1
        ]
        table = TextTable((self.noun, "displacement", "largest move (se)", "in"), rows, (1, 2))
        return Section(f"Leading {plural(self.noun)}, refitted one at a time", [table])

    def _chart(self, screen: Screen) -> Chart:
        """Only findings are singled out, since some Cᵢ always pass twice the mean."""
        chart = chart_of(screen.local, None)
        if self.evidence is None or not screen.width:
            return chart
        assert isinstance(chart, IndexChart)
        named = np.array(self.evidence.named, int)
        return replace(
            chart,
            marked=screen.entries(named),
            meaning="in a finding",
            xlabel=self.noun.capitalize(),
        )

    def _schemes(self) -> Section:
        rows: list[tuple[str, ...]] = [
            (
                short(local.scheme, 2 * NAME),
                number(local.c_max),
                ", ".join(short(label, NAME) for label in local.top(3).index)
                if local.unique
                else "not unique",
            )
            for local in (screen.local for screen in self.screens)
        ]
        lead = (
            f"The effect of small changes on {short(about(self.screens[0].local.of), 2 * NAME)}. "
            "C_max is the largest curvature of the displacement: a small change of length a in the "
            "worst direction, l_max, displaces the fit by about C_max·a²/2. This is only a screen, "
            "since some entries always lead."
        )
        table = TextTable(("scheme", "C_max", "leaders of l_max"), rows, (1,))
        return Section("Local influence", [lead, table, *map(self._chart, self.screens)])

    def _method(self, evidence: Evidence) -> list[str]:
        influence, moved = evidence.influence, "an estimate"
        if len(self.chosen) < len(self.names):
            moved += f" (among {joined([self.names[i] for i in self.chosen], 5)})"
        rule = (
            f"A {self.noun} has unusual influence if its exact refit moves {moved} by a "
            f"{self.error} or more, and displaces the fit further than is usual for the leading "
            f"{self.noun} of data simulated from the model. The leading pair is compared likewise, "
            "but outside a time series that alone makes it no more than borderline."
        )
        if influence.draws:
            rule += (
                f" From {influence.draws:,} simulations, about {LEVELS['case']:.0%} of such data "
                f"sets have a {self.noun} with a displacement above {influence.limit:.3g}."
            )
        errors = short(describe_covariance(self.solution, self.covariance), 2 * NAME)
        rule += f" Significance is the Wald test at 5% that `summary` makes ({errors})."
        if self.covariance.robust:
            rule += (
                " Each refit has its own errors. Moves are shown in the full fit's, but a "
                "finding may use the refit's if that is smaller, because an outlier inflates them."
            )
        search = "The search for sets is not exhaustive."
        if any(trial.omega for trial in evidence.checked):
            search = (
                "No case can be deleted, so each leading entry of ω was moved instead. "
                "Sets were not searched."
            )
        advice = "Influence is a reason to check the data and the model, not to discard a value."
        return [rule, f"{search} {advice}"]

    def document(self) -> Document:
        evidence, model, effects = self.evidence, self.solution.model, self.verdict.effects
        sections, method = effect_sections(effects), []
        if evidence is not None:
            told = enumerate(evidence.findings + evidence.doubts)
            sections += [self._finding(finding, rank < _PICTURED) for rank, finding in told]
            sections += [self._leading(evidence), *self._forward_search(evidence)]
            sections.append(self._checked(evidence))
            method = self._method(evidence)
        notes = Section("How to read this", [*method, *self.verdict.notes])
        sections += [self._estimates(), self._schemes(), notes]
        about_fit = [short(model.formula, 200), short(model.description, 200)]
        about_fit.append(counted(len(self.solution.unit_labels), self.noun))
        title = f"Influence report: {', '.join(filter(None, about_fit))}"
        alarming = bool(self.verdict.misfit or (evidence and evidence.findings))
        alarming |= effects is not None and not effects.empty
        return Document(title, summary(self.words, self.verdict), alarming, sections)
