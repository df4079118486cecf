"""What the report says of a series' outliers, shocks and level shifts."""

import pandas as pd

from jaxinfluence.diagnostics import EFFECT_LEVEL, EFFECTS, MOST_EFFECTS
from jaxinfluence.display.charts import short
from jaxinfluence.display.pages.document import Section, TextTable
from jaxinfluence.display.pages.phrases import NAME, joined, number

_CLOSE = 2.0  # in the likelihood ratio, within which a rival kind is named

_METHOD = (
    "Each point was tried as an additive outlier (one wrong value), a level shift (a lasting step) "
    "and a shock (a jolt that the model's dynamics carry on). The leaders were refitted, for the "
    "exact likelihood ratio of adding that effect. One stands out if its p-value, multiplied by "
    f"the number of tries, is below {EFFECT_LEVEL:.0%}."
)


def _a(kind: str) -> str:
    return f"{'an' if kind[0] in 'aeiou' else 'a'} {kind}"


def effect_sentences(effects: pd.DataFrame | None) -> list[str]:
    if effects is None:
        return []
    sentences = []
    for label, row in effects.iterrows():
        kind = row["kind"]
        rivals = [_a(k) for k in EFFECTS if k != kind and row[k] > row[kind] - _CLOSE]
        doubt = f", though {joined(rivals)} fit{'' if rivals[1:] else 's'} about as well"
        sentences.append(
            f"The series is disturbed at {short(label, NAME)}: {_a(kind)} of "
            f"{number(row['size'], 3)} fits best{doubt if rivals else ''}."
        )
    return sentences or ["No additive outlier, level shift or shock stands out."]


def effect_sections(effects: pd.DataFrame | None) -> list[Section]:
    if effects is None:
        return []
    heading = "Outliers, level shifts and shocks"
    if effects.empty:
        return [Section(heading, [f"{_METHOD} None does."])]
    rows: list[tuple[str, ...]] = [
        (
            short(label, NAME),
            row["kind"],
            number(row["size"], 3),
            number(row["p_value"], 2),
            *(number(row[kind], ".1f") for kind in EFFECTS),
        )
        for label, row in effects.iterrows()
    ]
    table = TextTable(("point", "fits best", "size", "p", *EFFECTS), rows, (2, 3, 4, 5, 6))
    closing = (
        "The last three columns are the likelihood ratios. Each row is judged with the effects "
        f"above it subtracted, and the search stops at {MOST_EFFECTS}. The rest of this report "
        "describes the fit as it is. To allow for an effect, fit again with NaN in place of an "
        "additive outlier, or with a column of exog that steps from 0 to 1 at a level shift."
    )
    return [Section(heading, [_METHOD, table, closing])]
