"""Checks that the information at the estimate holds over a standard error."""

from jaxinfluence.engine.fitting.solution import Solution


def warn_of_unsteady_information(solution: Solution) -> None:
    """Warn if the standard errors measure the smoothing of a kink."""
