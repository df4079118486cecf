"""Names and copies the user's data, and checks their arguments.

Everything that comes from outside passes through here once. Nothing here writes to its input.
"""

from jaxinfluence.engine.inputs.arguments import (
    check_weights,
    one_of,
    proportion,
    refuse_cases,
    whole_number,
)
from jaxinfluence.engine.inputs.columns import as_columns, as_floats, as_numbers, why_not_numbers
from jaxinfluence.engine.inputs.dataset import Columns, Dataset, Template, captured, read_data
from jaxinfluence.engine.inputs.factors import Grouping, one_factor
from jaxinfluence.engine.inputs.files import why_no_column, why_unsplit
from jaxinfluence.engine.inputs.foreign import Unread, in_memory
from jaxinfluence.engine.inputs.labels import (
    as_labels,
    by_case_and_column,
    by_column,
    is_one_label,
    position,
    positions,
    set_labels,
    show,
    show_all,
)
from jaxinfluence.engine.inputs.layout import TERMS, Layout, Leaf
from jaxinfluence.engine.inputs.matching import (
    GroupedRows,
    Rows,
    aligned,
    levels_in_order,
    same_labels,
    upright,
)
from jaxinfluence.engine.inputs.nouns import counted, noun_for, plural
from jaxinfluence.engine.inputs.omega import Domain, omega_labels, omega_layout
from jaxinfluence.engine.inputs.spelling import warn_of_twins
from jaxinfluence.engine.inputs.totals import names_a_total, warn_of_totals

__all__ = [
    "TERMS",
    "Columns",
    "Dataset",
    "Domain",
    "GroupedRows",
    "Grouping",
    "Layout",
    "Leaf",
    "Rows",
    "Template",
    "Unread",
    "aligned",
    "as_columns",
    "as_floats",
    "as_labels",
    "as_numbers",
    "by_case_and_column",
    "by_column",
    "captured",
    "check_weights",
    "counted",
    "in_memory",
    "is_one_label",
    "levels_in_order",
    "names_a_total",
    "noun_for",
    "omega_labels",
    "omega_layout",
    "one_factor",
    "one_of",
    "plural",
    "position",
    "positions",
    "proportion",
    "read_data",
    "refuse_cases",
    "same_labels",
    "set_labels",
    "show",
    "show_all",
    "upright",
    "warn_of_totals",
    "warn_of_twins",
    "whole_number",
    "why_no_column",
    "why_not_numbers",
    "why_unsplit",
]
