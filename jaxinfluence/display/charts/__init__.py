"""Draws. A `Chart` holds the numbers and words of one plot, and puts them on an Axes."""

from jaxinfluence.display.charts.base import MAX_LABELS, Chart, about, choose
from jaxinfluence.display.charts.comparison import CurvesChart, IntervalChart
from jaxinfluence.display.charts.errors import VerificationChart
from jaxinfluence.display.charts.forest import ForestChart
from jaxinfluence.display.charts.heat_map import HeatMap, are_cells
from jaxinfluence.display.charts.index import IndexChart
from jaxinfluence.display.charts.leaders import leaders
from jaxinfluence.display.charts.lines import Line, LinesChart
from jaxinfluence.display.charts.search import SearchChart
from jaxinfluence.display.charts.style import plain, short
from jaxinfluence.display.charts.xy import Band, Guide, Parallels, ReferenceChart, XYChart

__all__ = [
    "MAX_LABELS",
    "Band",
    "Chart",
    "CurvesChart",
    "ForestChart",
    "Guide",
    "HeatMap",
    "IndexChart",
    "IntervalChart",
    "Line",
    "LinesChart",
    "Parallels",
    "ReferenceChart",
    "SearchChart",
    "VerificationChart",
    "XYChart",
    "about",
    "are_cells",
    "choose",
    "leaders",
    "plain",
    "short",
]
