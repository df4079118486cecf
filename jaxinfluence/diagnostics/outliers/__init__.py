"""Finds cases that do not belong, even where they mask each other.

A start that half the cases cannot spoil leads a forward search. Simulation says how dear a case
may be to add, and each suspect is then offered its place back.
"""

from jaxinfluence.diagnostics.outliers.search import work
from jaxinfluence.diagnostics.outliers.unmasking import Unmasked, obstacle_to_unmasking, unmask

__all__ = ["Unmasked", "obstacle_to_unmasking", "unmask", "work"]
