"""The parts of a report, and their form as plain text."""

import textwrap
from dataclasses import dataclass

from jaxinfluence.display.charts import Chart

_WIDTH = 96


@dataclass(frozen=True)
class TextTable:
    """Cells as text. `numeric` says which columns are set to the right."""

    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    numeric: tuple[int, ...]


@dataclass(frozen=True)
class Section:
    heading: str
    parts: list[str | TextTable | Chart]


@dataclass(frozen=True)
class Document:
    title: str
    summary: str
    alarming: bool
    sections: list[Section]


def _paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)


def _table(table: TextTable) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]

    def line(row: tuple[str, ...]) -> str:
        cells = (
            cell.rjust(widths[i]) if i in table.numeric else cell.ljust(widths[i])
            for i, cell in enumerate(row)
        )
        return ("  " + "  ".join(cells)).rstrip()

    return "\n".join(map(line, rows))


def as_text(document: Document) -> str:
    """Everything but the charts."""
    blocks = [document.title, _paragraph(document.summary)]
    for section in document.sections:
        parts = [
            _table(part) if isinstance(part, TextTable) else _paragraph(part)
            for part in section.parts
            if not isinstance(part, Chart)
        ]
        if parts:
            blocks.append(f"{section.heading}\n{'-' * len(section.heading)}\n" + "\n\n".join(parts))
    return "\n\n".join(blocks)
