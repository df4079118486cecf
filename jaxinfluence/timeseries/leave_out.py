"""Estimates and Q with points treated as missing."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxinfluence.diagnostics import MAX_WORK, Deletion, choose_sets, delete
from jaxinfluence.engine.arrays import Inputs, pad_rows, read_only
from jaxinfluence.engine.fitting import Fit
from jaxinfluence.engine.inputs import set_labels, whole_number
from jaxinfluence.engine.likelihood import batch_size, in_batches
from jaxinfluence.engine.refitting import Removal
from jaxinfluence.engine.tracing import Program, kernel
from jaxinfluence.errors import InputError, warn
from jaxinfluence.models.series import OBSERVED
from jaxinfluence.timeseries.statistic import LAGS, choose_lags, series_of, trace_q
from jaxinfluence.typing import CaseSets, Parameters

MAX_MEMBERS = 2**25  # patches × their length, each of which is held as a label


@kernel
def _statistics(program: Program, inputs: Inputs, xs: jax.Array, masks: jax.Array) -> Any:
    return (jax.vmap(lambda x, mask: program(x, {**inputs, OBSERVED: mask}))(xs, masks),)


def leave_out(
    fit: Fit,
    *,
    sets: CaseSets | None = None,
    lags: int = LAGS,
    kind: str = "ljung-box",
    patch: int = 1,
    of: Parameters | None = None,
    max_work: float = MAX_WORK,
) -> Deletion:
    """Refit with each point, patch or set treated as missing, and give Q₍t₎ (Yick 2000, ch. 6).

    This is `ji.deletion`, with the portmanteau statistic of each refit as `statistic`. Each
    refit costs a few passes of the filter, in batches, so leaving out every point is O(n²).

    Args:
        fit: A fit from `ji.models.arima`.
        sets: A list whose items are labels or collections of labels.
        lags: As for `portmanteau`.
        kind: As for `portmanteau`.
        patch: Without `sets`, leave out each run of this many points.
        of: The parameters of interest, for the displacement.
        max_work: The most that refits × points may be.

    Examples:
        >>> fit = ji.models.arima(ji.datasets.load("ar1_outliers")["y"], (1, 0, 0), mean=False)
        >>> result = ji.timeseries.leave_out(fit, sets=[49, 50, (49, 50)])
        >>> print(result.statistic.round(2))  # Q is 17.20 with every point
        [20.54 16.46 17.98]
    """
    solution, series = series_of(fit)
    chosen, whole = solution.layout.select(of), choose_lags(solution, series, lags)
    removal = Removal(solution, "leave_out", max_work, needed=chosen)
    members, labels = choose_sets(solution, sets, None)
    if (patch := whole_number(patch, "patch", 1)) > 1 and (sets is not None or patch > len(labels)):
        raise InputError("patch cannot go with sets, and its limit is the series' length.")
    removal.require_affordable(count := len(labels) - patch + 1)
    if patch > 1:
        if count * patch > MAX_MEMBERS:
            raise InputError(
                f"{count:,} patches of {patch:,} points pass the limit of {MAX_MEMBERS:,} on their "
                "product. Name the patches of interest with sets=..."
            )
        members = np.lib.stride_tricks.sliding_window_view(np.arange(len(labels)), patch)
        labels = set_labels(labels, members)
    if (lags := choose_lags(solution, series, lags, max(map(len, members)))) != whole:
        warn(
            f"Too few points are left for {whole} lags, so Q has {lags}. Compare it with "
            f"portmanteau(fit, lags={lags})."
        )
    program = trace_q(solution, series.arima, lags, kind)
    result, xs = delete(removal, members, labels, chosen)
    assert xs is not None  # a series has no levels
    inputs = solution.likelihood.store.whole("leave_out")
    size = batch_size(program.code.footprint, len(xs))

    def work(rows: slice) -> Any:
        masks = np.stack([removal.changed(cases)[OBSERVED] for cases in members[rows]])
        return _statistics(program, inputs, pad_rows(xs[rows], size), pad_rows(masks, size))

    return replace(result, statistic=read_only(in_batches(work, len(xs), size)[0]))
