"""Cases, numbers and refits, put into words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxinfluence.diagnostics.verdict import Finding, Trial, Verdict
from jaxinfluence.display.charts import short
from jaxinfluence.engine.inference import error_name, signed
from jaxinfluence.engine.inputs import plural

NAME = 60  # characters
_NAMED = 20
_TOLD = 3  # estimates in one sentence


def number(value: float, spec: str | int = 4) -> str:
    """By a format, or to so many digits, with no exponent on an everyday size."""
    if isinstance(spec, int):
        spec = ",.0f" if 10**spec - 0.5 <= abs(value) < 1e7 else f".{spec}g"
    return "–" if np.isnan(value) else format(value, spec).replace("-", "−")


def joined(items: Sequence[Any], most: int = _NAMED) -> str:
    names = [short(item, 2 * NAME) for item in items[:most]]
    names += [f"{len(items) - most:,} more"] if len(items) > most else []
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _plural(fate: str) -> str:
    return fate.replace("its", "their").replace("s ", " ")


class Phrases:
    """The words for one fit's cases, parameters and standard errors."""

    def __init__(self, verdict: Verdict) -> None:
        self.solution, self.chosen = verdict.solution, verdict.chosen
        self.names = self.solution.layout.names
        self.noun = self.solution.unit
        self.signed = signed(self.solution)
        self.error = error_name(verdict.covariance)

    def name(self, parameter: int) -> str:
        return short(self.names[parameter], NAME)

    def labels(self, cases: Sequence[int]) -> str:
        return joined(self.solution.unit_labels[list(cases)])

    def cases(self, cases: Sequence[int]) -> str:
        return f"{self.noun if len(cases) == 1 else plural(self.noun)} {self.labels(cases)}"

    def are(self, cases: Sequence[int], one: str, several: str) -> str:
        return f"{capital(self.cases(cases))} {one if len(cases) == 1 else several}"

    def change(self, trial: Trial) -> str:
        """What was done to the fit, to open a sentence."""
        if trial.omega is None:
            return f"Without {self.cases(trial.cases)}"
        start, end = map(number, trial.omega)
        return f"With the ω of {self.cases(trial.cases)} moved from {start} to {end}"

    def _moves(self, trial: Trial) -> str:
        """The largest move, and the coefficients' next largest: a variance often outruns them."""

        def values(i: int) -> str:
            pair = trial.before[i], trial.theta[i]
            digits = next((d for d in range(3, 7) if number(pair[0], d) != number(pair[1], d)), 3)
            return f"from {number(pair[0], digits)} to {number(pair[1], digits)}"

        sizes = np.nan_to_num(np.abs(trial.moves))
        movers = sorted(self.chosen[self.signed[self.chosen]].tolist(), key=lambda i: -sizes[i])
        others = [i for i in movers if sizes[i] > max(sizes[movers[0]], 1) / 2 and i != trial.lead]
        first = (
            f"{self.name(trial.lead)} moves {'up' if trial.move > 0 else 'down'} by "
            f"{abs(trial.move):,.1f} {self.error}s, {values(trial.lead)}"
        )
        more = " and ".join(f"{self.name(i)} goes {values(i)}" for i in others[: _TOLD - 1])
        return f"{first}, while {more}" if more else first

    def reversals(self, trial: Trial) -> str:
        """The parameters that share a fate are named together."""
        fates: dict[str, list[str]] = {}
        for i, fate in trial.reversals.items():
            fates.setdefault(fate, []).append(self.name(i))
        return "; ".join(
            f"{joined(names, _TOLD)} {fate if len(names) == 1 else _plural(fate)}"
            for fate, names in fates.items()
        )

    def effect(self, trial: Trial, opening: str = "") -> str:
        opening = opening or self.change(trial)
        if trial.failure and trial.failure.cause == "singular" and trial.failure.parameters:
            lost = joined(trial.failure.parameters, _TOLD)
            return f"{opening} the model has no maximum that determines {lost}."
        if trial.failure:
            outcome = "the model has no maximum" if trial.vital else "the refit failed"
            return f"{opening} {outcome}."
        return (
            "; ".join(filter(None, [f"{opening}, {self._moves(trial)}", self.reversals(trial)]))
            + "."
        )

    def finding(self, finding: Finding, just_named: bool = False) -> str:
        """Its effect, on the fit from which any earlier findings have gone."""
        trial = finding.trial
        opening = self.change(trial)
        if just_named and trial.omega is None:
            opening = "Without it" if len(trial.cases) == 1 else "Without them"
        return self.effect(trial, opening + (" as well" if finding.aside else ""))
