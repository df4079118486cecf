"""Decides the report's findings: curvatures suggest, exact refits judge, simulation calibrates."""

from jaxinfluence.diagnostics.verdict.calibration import LEVELS
from jaxinfluence.diagnostics.verdict.findings import Evidence
from jaxinfluence.diagnostics.verdict.influence import REAL_MOVE, Finding, positions
from jaxinfluence.diagnostics.verdict.judging import Verdict, judge
from jaxinfluence.diagnostics.verdict.screening import Screen, schemes_passed
from jaxinfluence.diagnostics.verdict.trials import Cases, Trial, Z, signed

__all__ = [
    "LEVELS",
    "REAL_MOVE",
    "Cases",
    "Evidence",
    "Finding",
    "Screen",
    "Trial",
    "Verdict",
    "Z",
    "judge",
    "positions",
    "schemes_passed",
    "signed",
]
