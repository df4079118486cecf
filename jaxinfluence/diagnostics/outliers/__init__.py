"""Finds outliers, even where they mask each other. docs/verdicts.md gives the method in words.

start      a high-breakdown start, by maximum trimmed likelihood
forward    the forward search from that start, and each case's cost of joining
limits     limits on the costs, from the same search of simulated data
search     runs those for one fit, and tests each suspect by adding it back alone
judgement  decides how many data sets to simulate
unmasking  `unmask` and its result
"""

from jaxinfluence.diagnostics.outliers.search import work
from jaxinfluence.diagnostics.outliers.unmasking import Unmasked, obstacle_to_unmasking, unmask

__all__ = ["Unmasked", "obstacle_to_unmasking", "unmask", "work"]
