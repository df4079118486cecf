"""The space of a scheme's ω: its null point, labels and shape."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Bools, Floats, norm
from jaxinfluence.engine.inputs.labels import as_labels, by_column, show
from jaxinfluence.engine.inputs.layout import Layout
from jaxinfluence.engine.inputs.matching import in_order, same_labels
from jaxinfluence.errors import InputError


def omega_layout(omega0: Any) -> Layout:
    layout = Layout(omega0, "omega")
    if not layout.size or not np.isfinite(layout.values).all():
        raise InputError("omega0 must hold one or more finite numbers, such as np.ones(n).")
    return layout


def omega_labels(
    labels: Any, omega0: Any, layout: Layout, rows: pd.Index | None = None
) -> pd.Index:
    """One label for each flat entry. A matrix ω with a label for each row gets (case, column).

    Several arrays under keys get flat names, as θ's do, in which a case's label stands for its row.
    """
    if labels is None and isinstance(omega0, pd.Series | pd.DataFrame):
        labels = omega0.index
        if rows is not None and same_labels(labels, rows) and not labels.equals(rows):
            raise InputError(
                "omega0 has the data's labels in another order, but ω meets the data by position. "
                "Put it in the data's order with reindex."
            )
    index = rows if labels is None else as_labels(labels)
    if index is not None and len(index) == layout.size:
        return index
    shape = layout.leaves[0].shape
    if index is not None and len(layout.leaves) == 1 and len(shape) == 2 and shape[0] == len(index):
        return by_column(index, getattr(omega0, "columns", range(shape[1])))
    if labels is not None and index is not None:
        raise InputError(
            f"labels has {len(index):,} entries, but omega0 has {layout.size:,}: give one for each."
        )
    if len(layout.leaves) > 1 and any(leaf.path[0] != layout.root for leaf in layout.leaves):
        cases = list(map(show, rows)) if rows is not None and rows.is_unique else []
        return pd.Index(layout.names_by_case(cases))
    return pd.RangeIndex(layout.size)


@dataclass(frozen=True)
class Domain:
    """ω₀, with a label for each flat entry and, if the user shaped it, its layout.

    `absent` marks the entries known to have no effect on L, which thresholds leave out.
    """

    omega0: Floats
    labels: pd.Index
    layout: Layout | None = None
    absent: Bools | None = None
    by_group: bool = False

    @property
    def present(self) -> int:
        """The number of entries of ω that are not known to be without effect."""
        return len(self.omega0) - (0 if self.absent is None else int(np.count_nonzero(self.absent)))

    def shaped(self, omega: Any) -> Any:
        return omega if self.layout is None else self.layout.unflatten(omega)

    def flat(self, omega: Any, role: str, xp: Any = np) -> Any:
        """A flat vector. A Series or a DataFrame is matched by label."""
        # The entries of several arrays may also be given by number.
        several = self.layout is not None and len(self.layout.leaves) > 1
        numbers = pd.RangeIndex(len(self.labels))
        numbered = several and isinstance(omega, pd.Series) and same_labels(omega.index, numbers)
        named = self.labels.inferred_type == "string" if numbered else False
        omega = in_order(omega, numbers if named else self.labels, role)
        if self.layout is not None:
            return self.layout.flatten(omega, role, xp)
        size = len(self.omega0)
        try:
            array = xp.asarray(omega, dtype=xp.float64)
        except (TypeError, ValueError):
            raise InputError(f"{role} must be an array of {size:,} numbers.") from None
        by_case = self.labels.nlevels > 1 and array.shape[1:] == self.labels.levshape[-1:]
        if array.size != size or not (array.ndim == 1 or by_case):
            raise InputError(
                f"{role} needs one entry for each of the scheme's {size:,} perturbations, not "
                f"shape {array.shape}."
            )
        return array.reshape(size)

    def vector(self, direction: Any, role: str) -> Floats:
        """A finite flat vector."""
        flat = self.flat(direction, role)
        if not np.isfinite(flat).all():
            raise InputError(f"{role} must be finite.")
        return flat

    def unit(self, direction: Any, role: str = "The direction") -> Floats:
        """A flat vector, scaled to unit Euclidean length."""
        flat = self.vector(direction, role)
        if not flat.any():
            raise InputError(f"{role} must not be zero.")
        return flat / norm(flat)
