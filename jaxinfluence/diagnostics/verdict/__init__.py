"""Decides the report's findings. docs/verdicts.md gives the rules in words.

judging      `judge`, the entry point
screening    each case's curvature under each scheme
candidates   the cases and sets that cheap measures rank highest
trials       their exact refits
search       the most influential case and set of each size
calibration  a Monte Carlo test of those against simulated data
influence    applies that test, in rounds
findings     joins its results with the outliers and the vital cases
"""

from jaxinfluence.diagnostics.verdict.calibration import LEVELS
from jaxinfluence.diagnostics.verdict.findings import Evidence
from jaxinfluence.diagnostics.verdict.influence import REAL_MOVE, Finding, positions
from jaxinfluence.diagnostics.verdict.judging import Verdict, judge
from jaxinfluence.diagnostics.verdict.screening import Screen, schemes_passed
from jaxinfluence.diagnostics.verdict.trials import Cases, Trial

__all__ = [
    "LEVELS",
    "REAL_MOVE",
    "Cases",
    "Evidence",
    "Finding",
    "Screen",
    "Trial",
    "Verdict",
    "judge",
    "positions",
    "schemes_passed",
]
