"""Derivatives of the fit in ω, by the implicit function theorem. Nothing here refits.

Start with `curvature`, which follows Cook (1986, §3).
"""

from jaxinfluence.engine.sensitivity import lanczos, wald
from jaxinfluence.engine.sensitivity.certificate import require_true_delta
from jaxinfluence.engine.sensitivity.curvature import (
    cook_spectrum,
    normal_curvature,
    partial_spectrum,
)
from jaxinfluence.engine.sensitivity.implicit import maximiser
from jaxinfluence.engine.sensitivity.inert import inert_entries
from jaxinfluence.engine.sensitivity.perturbation import Perturbation, RowChange
from jaxinfluence.engine.sensitivity.robust import robust_variance_slope
from jaxinfluence.engine.sensitivity.second_order import (
    POINT,
    Explicit,
    Implicit,
    trace_function,
    trace_statistic,
)
from jaxinfluence.engine.sensitivity.spectrum import LowRank, Spectrum, orient

__all__ = [
    "POINT",
    "Explicit",
    "Implicit",
    "LowRank",
    "Perturbation",
    "RowChange",
    "Spectrum",
    "cook_spectrum",
    "inert_entries",
    "lanczos",
    "maximiser",
    "normal_curvature",
    "orient",
    "partial_spectrum",
    "require_true_delta",
    "robust_variance_slope",
    "trace_function",
    "trace_statistic",
    "wald",
]
