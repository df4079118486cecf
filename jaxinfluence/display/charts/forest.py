"""A leave-one-out forest plot."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxinfluence.display.charts import style
from jaxinfluence.display.charts.base import Chart
from jaxinfluence.engine.arrays import Bools, Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, eq=False)
class ForestChart(Chart):
    """An interval for each refit, over a band that is the full fit's.

    Attributes:
        rows: Each refit's estimate, lower limit and upper limit, (refits, 3). NaN if it failed.
        full: The same for the full fit.
        marked: Which refits reverse its sign or significance.
    """

    names: list[str]
    rows: Floats
    full: Floats
    marked: Bools

    @property
    def size(self) -> tuple[float, float]:
        return style.FIGURE_SIZE[0], 1.9 + 0.17 * max(len(self.names), 8)

    def _draw(self, ax: "Axes", max_labels: int) -> None:
        places, (estimates, lows, highs) = np.arange(len(self.names)), self.rows.T
        if np.isfinite(self.full).all():
            ax.axvspan(*self.full[1:], color=style.PALE, linewidth=0, label="with all the data")
        ax.axvline(self.full[0], **style.GUIDE)
        looks = style.ORDINARY, style.MARKED | {"label": "sign or significance reversed"}
        for own, look in zip((~self.marked, self.marked), looks, strict=True):
            if own.any():
                ax.hlines(places[own], lows[own], highs[own], color=look["color"], linewidth=1.1)
                ax.plot(estimates[own], places[own], **look)
        if (failed := np.isnan(estimates)).any():
            look = style.FAILED | {"marker": "x", "label": "refit failed"}
            ax.plot(np.full(failed.sum(), self.full[0]), places[failed], **look)
        low, high = ax.get_xlim()
        # Zero is what the test is about, so it is shown unless that would crush the intervals.
        if low - (high - low) < 0 < high + (high - low):
            ax.axvline(0.0, color="black", linewidth=0.9)
        ax.set_yticks(places, self.names, **style.LITERAL)
        ax.set_ylim(len(places) - 0.4, -0.6)
