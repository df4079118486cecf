"""Sums L and its derivatives over blocks of rows.

The host loops over the blocks, so memory, memory maps, devices and processes share one code path.
"""

from jaxinfluence.engine.likelihood.batches import batch_size, in_batches, power_of_two_within
from jaxinfluence.engine.likelihood.blocked import (
    FEW_ROWS,
    FEW_ROWS_BATCH,
    IN_TURN,
    Likelihood,
    sum_of_cases,
)
from jaxinfluence.engine.likelihood.edits import SCALE, Edit, edited_rows, mixed, mixed_derivatives
from jaxinfluence.engine.likelihood.placement import LocalRows, Placement, distribute, locate
from jaxinfluence.engine.likelihood.pool import Pool
from jaxinfluence.engine.likelihood.shares import Shares, has_shares, share_derivatives, shares_of
from jaxinfluence.engine.likelihood.store import (
    OMEGA,
    ROW_WEIGHT,
    WEIGHT,
    Block,
    Store,
    block_elements,
    padded_rows,
    unit_weights,
    weightless_padding,
)
from jaxinfluence.engine.likelihood.terms import (
    Terms,
    Whole,
    along,
    derivatives_of,
    many_derivatives,
    over_tiles,
    unperturbed,
)

__all__ = [
    "FEW_ROWS",
    "FEW_ROWS_BATCH",
    "IN_TURN",
    "OMEGA",
    "ROW_WEIGHT",
    "SCALE",
    "WEIGHT",
    "Block",
    "Edit",
    "Likelihood",
    "LocalRows",
    "Placement",
    "Pool",
    "Shares",
    "Store",
    "Terms",
    "Whole",
    "along",
    "batch_size",
    "block_elements",
    "derivatives_of",
    "distribute",
    "edited_rows",
    "has_shares",
    "in_batches",
    "locate",
    "many_derivatives",
    "mixed",
    "mixed_derivatives",
    "over_tiles",
    "padded_rows",
    "power_of_two_within",
    "share_derivatives",
    "shares_of",
    "sum_of_cases",
    "unit_weights",
    "unperturbed",
    "weightless_padding",
]
