"""The table of what works with what, from the one that the matrix test holds the library to."""

import re

from docs.manual import DOCS
from tests.matrix.calls import CALLS
from tests.matrix.fits import Kind
from tests.matrix.table import FAMILIES, REFUSALS, function_of, refusal_of

PAGE = DOCS / "limits.md"
_NOTICE = "<!-- Written from tests/matrix/table.py by `python -m docs.manual`. -->"


def _row(*cells):
    return f"| {' | '.join(cells)} |"


def _tables():
    general = [refusal for refusal in REFUSALS if refusal.option is None]

    def mark(function, models):
        calls = [call for call in CALLS if function_of(call) == function]
        marks = {
            f"({general.index(refusal) + 1})" if refusal else "yes"
            for refusal in (refusal_of(Kind(model), call) for model in models for call in calls)
        }
        # Where only some of a function's arguments are refused, the reason says which.
        return " but ".join(sorted(marks, reverse=True))

    def names(calls):
        return ", ".join(f"`{name}`" for name in sorted(set(map(function_of, calls))))

    functions = sorted(set(map(function_of, CALLS)), key=lambda name: ("." in name, name))
    return [
        _row("call", *FAMILIES),
        _row(*["---"] * (1 + len(FAMILIES))),
        *(_row(f"`{f}`", *(mark(f, models) for models in FAMILIES.values())) for f in functions),
        "",
        *(f"{number}. {refusal.reason}" for number, refusal in enumerate(general, 1)),
        "",
        _row("a further limit", "what it rules out"),
        _row("---", "---"),
        *(_row(refusal.reason, names(refusal.calls)) for refusal in REFUSALS if refusal.option),
    ]


def page():
    """The page's text, with everything from the notice to the next heading written afresh."""
    written = "\n".join([_NOTICE, "", *_tables(), "", "## "])
    return re.sub(f"{_NOTICE}.*?\n## ", lambda _: written, PAGE.read_text("utf-8"), flags=re.S)
