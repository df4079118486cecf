"""One call that plots any result."""

from typing import TYPE_CHECKING

from jaxinfluence.display.charts import MAX_LABELS
from jaxinfluence.display.plots import diagnostics, frames, graphs, outliers, regression, tables
from jaxinfluence.display.plots.dispatch import chart_of, register
from jaxinfluence.engine.inputs import whole_number
from jaxinfluence.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Importing one registers its charts.
_REGISTRARS = (diagnostics, frames, graphs, outliers, regression, tables)


def plot(
    result: object,
    ax: "Axes | None" = None,
    *,
    what: str | None = None,
    max_labels: int = MAX_LABELS,
) -> "Axes":
    """Plot a diagnostic's result. No global setting of matplotlib changes.

    Orange marks only what passes the rule in the legend. A failed refit is a cross at the plot's
    edge, an infinite value a triangle, and a refit that is on a bound has a square round it.
    Points that would print as one are drawn once, so a million cases give a small file.
    `@ji.plot.register(MyResult)` on `draw(result, ax, *, what, max_labels)` adds your own type.

    Args:
        result: The result of any diagnostic, or a DataFrame or Series by case or by cell. A list
            of influence graphs shares one Axes, and so does a dict, whose keys are the legend.
        ax: The matplotlib Axes to draw on. By default those of a new pyplot figure.
        what: The quantity, such as `"l_max"`, a column's name or a parameter's flat name. Each
            result has a default, and a wrong name gives an error that lists the right ones.
        max_labels: The most cases to name, the most extreme first. A label that would cover a
            point or another label is moved, or else left out.

    Returns:
        The Axes. `ax.figure.savefig(path)` writes the plot to a file.

    Examples:
        >>> fit = ji.models.linear("photo ~ obs1", ji.datasets.load("geese"))
        >>> ax = ji.plot(ji.local_influence(fit, of="beta"), what="l_max")
        >>> ax.figure.savefig("geese.png")
    """
    from matplotlib.axes import Axes

    chart, max_labels = chart_of(result, what), whole_number(max_labels, "max_labels", 0)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=chart.size, layout="constrained").add_subplot()
    elif not isinstance(ax, Axes):
        cure = f" Pass a quantity by name: what={ax!r}." if isinstance(ax, str) else ""
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.{cure}")
    chart.draw(ax, max_labels)
    return ax


plot.register = register  # type: ignore[attr-defined]
