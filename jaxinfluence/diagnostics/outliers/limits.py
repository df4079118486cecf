"""Simultaneous limits on the forward search's costs, from searches of simulated data."""

import math

import numpy as np

from jaxinfluence.engine.arrays import Floats

LEVEL = 0.02
"""The share of clean data sets in which some case is called an outlier."""
BORDERLINE = 0.2
"""The share in which one is called at least borderline."""
DRAWS = (24, 96, 288)
"""The total number of simulations after each round."""
_SIZE_PENALTY = 0.4
"""A step that would name k cases has its mean raised by this many standard deviations times log k.
A heuristic, so that it takes more evidence to call many cases outliers than one. The limits for
borderline cases have no such penalty."""
_INTERVAL_WIDTH = 2.5
"""Half the width of a limit's Monte Carlo interval, in standard errors: about 99% coverage."""
_LEAST_SPREAD = 0.1
"""A floor on a step's standard deviation, which is a divisor and is 0 if the costs are tied."""


def limits(costs: Floats, level: float, side: int = 0) -> Floats:
    """The cost at each step that a share `level` of the simulated searches pass at some step.

    `costs` is (N simulations, steps). Each step is standardized by its mean and standard deviation,
    both raised to at least the last step's, so that a case which passes any limit would also stand
    out alone. Each search's largest standardized cost is taken to follow a Gumbel law, which gives
    a far steadier limit than an order statistic. Fitted by moments m and s, its quantile is
    m + K·s, where

        K = (√6/π)·(−log(−log(1 − level)) − γ),

    with standard error s·√((1 + 1.14K + 1.1K²)/N). The coefficients are the law's skewness and
    (kurtosis − 1)/4. `side` ±1 gives the ends of the Monte Carlo interval.
    """
    known = np.isfinite(costs)
    counts, filled = np.maximum(known.sum(axis=0), 1), np.where(known, costs, 0.0)
    means = filled.sum(axis=0) / counts
    spreads = np.sqrt(np.sum(known * (filled - means) ** 2, axis=0) / np.maximum(counts - 1, 1))
    means = np.maximum(means, means[-1])
    spreads = np.maximum(spreads, max(spreads[-1], _LEAST_SPREAD))
    named = np.arange(len(means), 0, -1)
    means = means + _SIZE_PENALTY * spreads * np.log(named) * (level < BORDERLINE)
    peaks = np.max((filled - means) / spreads, axis=1)
    factor = (-math.log(-math.log1p(-level)) - np.euler_gamma) * 6**0.5 / math.pi
    factor += side * _INTERVAL_WIDTH * ((1 + 1.14 * factor + 1.1 * factor**2) / len(costs)) ** 0.5
    return means + spreads * (peaks.mean() + factor * peaks.std(ddof=1))
