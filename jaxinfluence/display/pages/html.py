"""A report as HTML that needs no other file."""

import base64
import io
import threading
import warnings
from html import escape

from jaxinfluence.display.charts import Chart
from jaxinfluence.display.pages.document import Document, TextTable

# Every rule is under one class, so that none reaches the rest of a notebook. Text takes the
# host's colour, which suits a dark theme too.
_STYLE = """
.ji-report { font: 15px/1.5 system-ui, sans-serif; max-width: 50rem; overflow-wrap: anywhere; }
.ji-report h1 { font-size: 1.45em; line-height: 1.25; margin: 0 0 .7em; }
.ji-report h2 { font-size: 1.1em; margin: 1.7em 0 .4em; padding-bottom: .15em;
  border-bottom: 1px solid #8885; }
.ji-report p { margin: .6em 0; }
.ji-report .ji-summary { padding: .7em 1em; border-left: 4px solid #0072B2; background: #0072B214; }
.ji-report .ji-alarming { border-color: #D55E00; background: #D55E0014; }
.ji-report .ji-scroll { overflow-x: auto; margin: .6em 0; }
.ji-report table { border-collapse: collapse; font-size: .92em; margin: 0; table-layout: auto;
  font-variant-numeric: tabular-nums; overflow-wrap: normal; }
.ji-report th, .ji-report td { padding: .2em 1.1em .2em 0; text-align: left; vertical-align: top; }
.ji-report th { border-bottom: 1px solid #888; font-weight: 600; vertical-align: bottom; }
.ji-report .ji-number { text-align: right; }
.ji-report td.ji-number { white-space: nowrap; }
.ji-report img { display: block; max-width: 100%; height: auto; margin: .9em 0; }
"""
_PAGE_STYLE = "margin: 0 auto; padding: 1.5rem 1rem; max-width: 50rem; color: #1a1a1a"
# Text stays text, so the browser finds fonts for any script; the salt makes files repeatable.
_SVG = {"svg.fonttype": "none", "svg.hashsalt": "jaxinfluence", "text.usetex": False}
_DRAWING = threading.Lock()  # the settings above are global while they last


def _image(chart: Chart) -> str:
    import matplotlib
    from matplotlib.figure import Figure

    file = io.BytesIO()
    with _DRAWING, matplotlib.rc_context(_SVG), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(chart.size, layout="constrained")
        chart.draw(figure.add_subplot())
        figure.savefig(file, format="svg", metadata={"Date": None, "Creator": None})
    source = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{escape(chart.title)}" src="data:image/svg+xml;base64,{source}">'


def _table(table: TextTable) -> str:
    def row(cells: tuple[str, ...], tag: str) -> str:
        kinds = (' class="ji-number"' if i in table.numeric else "" for i in range(len(cells)))
        pairs = zip(kinds, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{escape(cell)}</{tag}>' for kind, cell in pairs)}</tr>"

    head, body = row(table.header, "th"), "\n".join(row(cells, "td") for cells in table.rows)
    return f'<div class="ji-scroll"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'


def _part(part: str | TextTable | Chart) -> str:
    if isinstance(part, Chart):
        return _image(part)
    return _table(part) if isinstance(part, TextTable) else f"<p>{escape(part)}</p>"


def as_fragment(document: Document) -> str:
    tone = " ji-alarming" if document.alarming else ""
    return "\n".join(
        [
            # The last two classes keep a notebook from typesetting a label such as $x_1$.
            '<div class="ji-report tex2jax_ignore mathjax_ignore">',
            f"<style>{_STYLE}</style>",
            f"<h1>{escape(document.title)}</h1>",
            f'<p class="ji-summary{tone}">{escape(document.summary)}</p>',
            *(
                line
                for section in document.sections
                for line in (f"<h2>{escape(section.heading)}</h2>", *map(_part, section.parts))
            ),
            "</div>",
        ]
    )


def as_page(document: Document) -> str:
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{escape(document.title)}</title>
</head>
<body style="{_PAGE_STYLE}">
{as_fragment(document)}
</body>
</html>
"""
