"""Chooses the chart for each result, by its type."""

from jaxinfluence.display.plots.dispatch import chart_of
from jaxinfluence.display.plots.plotting import plot

__all__ = ["chart_of", "plot"]
