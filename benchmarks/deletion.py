"""Exact deletion of every case at sizes that no peer reaches, beside our own fit."""

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.contenders import logistic, logistic_data

_CHECKED = 4


def fit_alone(n, p):
    import jaxinfluence as ji

    x, y = logistic_data(n, p)
    return lambda: ji.fit_cases(logistic, np.zeros(p), {"x": x, "y": y}).theta


def every_case(n, p):
    """The answer has a row for some ordinary and some extreme cases: the case, and its refit."""
    import jaxinfluence as ji

    x, y = logistic_data(n, p)
    fit = ji.fit_cases(logistic, np.zeros(p), {"x": x, "y": y})

    def run():
        deleted = ji.deletion(fit)
        assert deleted.converged.all()
        leaders = deleted.top(64).index[:: 64 // _CHECKED]
        return deleted.params.loc[[*leaders, *range(_CHECKED)]].reset_index().to_numpy()

    return run


def worst_error(n, p, answer):
    """In standard errors: the longest Newton step that NumPy takes from one of those refits."""
    x, y = logistic_data(n, p)
    errors = []
    for case, *beta in answer:
        mean, kept = expit(x @ beta), np.arange(n) != case
        slope, information = x.T @ (kept * (y - mean)), (x.T * (kept * mean * (1 - mean))) @ x
        errors.append(np.sqrt(slope @ np.linalg.solve(information, slope)))
    return max(errors)


def _binary_groups(count):
    rng = np.random.default_rng(1)
    group, x = np.arange(10 * count) // 10, rng.normal(size=10 * count)
    y = x - 0.5 + rng.normal(size=count)[group] > rng.logistic(size=len(x))
    return pd.DataFrame({"group": group, "x": x, "y": 1.0 * y})


def _fit_groups(data, **options):
    import jaxinfluence as ji

    return ji.models.mixed("y ~ x", data, "group", family="binomial", **options)


def mixed_fit(count):
    data = _binary_groups(count)
    return lambda: _fit_groups(data).params.to_numpy()


def every_group(count):
    """The answer is the error of one refit against a fresh fit, in standard errors."""
    import jaxinfluence as ji

    fit = _fit_groups(data := _binary_groups(count))
    fresh = _fit_groups(data[data.group != 0], points=fit.points).params

    def run():
        deleted = ji.deletion(fit)
        assert deleted.converged.all()
        return ((deleted.params.loc[0] - fresh) / fit.se).abs().to_numpy()

    return run
