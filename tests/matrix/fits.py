"""The kinds of fit in the matrix: each model, with each option that changes its route."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from scipy.signal import lfilter
from scipy.special import expit

import jaxinfluence as ji

LEVELS = 101  # just enough to count as a large factor
POSITIVE = (0, None)

# ((p, d, q), seasonal)
ORDERS = {
    "AR(1)": ((1, 0, 0), None),
    "AR(2)": ((2, 0, 0), None),
    "AR(4)": ((4, 0, 0), None),
    "MA(2)": ((0, 0, 2), None),
    "ARMA(1,1)": ((1, 0, 1), None),
    "ARIMA(2,1,0)": ((2, 1, 0), None),
    "ARIMA(0,1,1)": ((0, 1, 1), None),
    "seasonal AR": ((1, 0, 0), (1, 0, 0, 4)),
    "airline": ((0, 1, 1), (0, 1, 1, 4)),
}
GLMS = {
    "binomial": {"family": "binomial", "trials": 5},
    "poisson": {"family": "poisson"},
    "gamma": {"family": "gamma", "link": "log"},
    "negative binomial": {"family": "negative-binomial"},
    "power link": {"family": "poisson", "link": "power"},
}
MIXED = {"mixed": {}, "REML": {"reml": True}, "Poisson mixed": {"family": "poisson"}}

# The options that each model has. "bound" is a parameter held on a bound, and "singular" a
# singular covariance of the random effects.
OPTIONS = {
    "fit": ["fixed", "bound", "factor", "matrix-free"],
    "fit_cases": ["weights", "fixed", "bound", "factor", "matrix-free", "prior"],
    "fit_latent": ["weights", "fixed", "bound", "singular", "prior"],
    "linear": ["weights", "fixed", "factor", "sampling"],
    "Box-Cox": ["weights", "fixed"],
    "binomial": ["sampling"],
    "poisson": ["fixed", "factor"],
    "gamma": ["weights", "sampling"],
    "negative binomial": ["bound"],
    "power link": [],
    "mixed": ["fixed", "bound", "singular"],
    "REML": ["singular"],
    "Poisson mixed": ["bound"],
    "cox": ["weights", "fixed", "sampling"],
    **{name: [] for name in ORDERS},
    "AR(2)": ["gaps", "regressors", "fixed"],
    "ARIMA(0,1,1)": ["bound", "regressors"],
    "airline": ["gaps"],
}


def _rows(model, option):
    """x matters and z hardly does, so that a few deletions reverse z's sign."""
    rng = np.random.default_rng(3)
    n = 4 * LEVELS if option == "factor" else 48
    data = pd.DataFrame(
        {
            "x": rng.uniform(0.5, 3, n),
            "z": rng.normal(size=n),
            "g": np.arange(n) % 12,
            "f": np.arange(n) // 4,
            "w": rng.integers(1, 4, n) * 1.0,
            "event": rng.random(n) < 0.8,
        },
        [f"r{i}" for i in range(n)],
    )
    data["pair"] = data.g // 2
    u, noise = rng.normal(size=12)[data.g], rng.normal(size=n)
    eta = 1 + 0.7 * data.x
    if model in {"fit_latent", *MIXED}:
        data["w"] = 1.0 + data.g % 3
        # With the groups' means and slopes of the noise removed, their variances are nil.
        if option in ("bound", "singular"):
            design = pd.get_dummies(data.g).to_numpy(float)
            design = np.c_[design, design * data[["x"]].to_numpy()]
            noise -= design @ np.linalg.lstsq(design, noise)[0]
        if option == "singular":
            eta += u * (1 + data.x)
        elif option != "bound" or model == "fit_latent":
            eta += u * (0.5 if model == "Poisson mixed" else 1)
    mean = np.exp(eta)
    data["y"] = {
        "Box-Cox": lambda: (eta + 2 + noise / 2) ** 2,
        "binomial": lambda: rng.binomial(5, expit(eta - 2)),
        "poisson": lambda: rng.poisson(mean),
        "power link": lambda: rng.poisson(8 * eta**2),
        "gamma": lambda: rng.gamma(4, mean / 4),
        "negative binomial": lambda: rng.poisson(rng.gamma(3, mean / 3)),
        "Poisson mixed": lambda: rng.poisson(mean),
        "cox": lambda: np.ceil(100 * rng.exponential(1 / mean)),
    }.get(model, lambda: eta + noise + 4)()
    if option == "bound" and model in ("negative binomial", "Poisson mixed"):
        data["y"] = np.round(mean + 0.3 * np.sqrt(mean) * noise)  # underdispersed
    return data


def _series(model, option):
    rng = np.random.default_rng(5)
    (p, d, q), seasonal = ORDERS[model]
    y = lfilter([1, 0.4 * (q > 0)], [1, -0.5 * (p > 0)], rng.normal(size=60))
    if seasonal:
        y = lfilter([1], [1, 0, 0, 0, -1 if seasonal[1] else -0.5], y)
    y = y.cumsum() if d else y
    if option == "bound":  # differenced once too often
        y = lfilter([1, -0.4], [1], rng.normal(size=60))
    if option == "gaps":
        y[[0, 17, 18, 40]] = np.nan
    columns = {"y": y, "x": rng.uniform(0.5, 3, 60), "z": rng.normal(size=60)}
    data = pd.DataFrame(columns, pd.RangeIndex(1901, 1961))
    return data.assign(pair=np.arange(60) // 6)


def _mean(theta, case):
    eta = theta["beta"][0] * case["x"] + theta["beta"][1] * case["z"]
    return eta + (theta["level"][case["f"]] if "level" in theta else theta["a"])


def _logpdf(theta, case):
    return norm.logpdf(case["y"], _mean(theta, case), theta["sd"])


def _loglik(theta, omega, data):
    return omega @ _logpdf(theta, data)


def _latent_logpdf(theta, u, case):
    effect = u[0] + u[-1] * case["x"] * (len(u) - 1)
    return norm.logpdf(case["y"], _mean(theta, case) + effect, theta["sd"])


def _log_prior(theta):
    return -jnp.sum(theta["beta"] ** 2)


def _written(model, option, data, fixed):
    start = {"beta": pd.Series({"x": 0.1, "z": 0.0}), "sd": 1.0}
    start |= {"level": np.zeros(LEVELS)} if option == "factor" else {"a": 0.0}
    shared = {"bounds": {"sd": POSITIVE}, "fixed": fixed}
    if option == "bound":
        shared |= {"bounds": {"sd": POSITIVE, "beta[x]": (None, 0.2)}, "boundary": "hold"}
    if option == "matrix-free":
        shared["method"] = "newton-cg"
    if model == "fit":
        return ji.fit(_loglik, start, np.ones(len(data)), data=data, **shared)
    if option == "prior":
        shared["log_prior"] = _log_prior
    if model == "fit_cases":
        weights = "w" if option == "weights" else None
        return ji.fit_cases(_logpdf, start, data, weights=weights, response="y", **shared)
    if option == "weights":
        shared["weights"] = data.groupby("g").w.first()
    if option == "singular":
        start |= {"tau": np.ones(2), "rho": np.zeros(1)}
        shared |= {"covariance": ("tau", "rho"), "dims": 2, "boundary": "hold"}
    else:
        start, shared["covariance"] = start | {"tau": 1.0}, "tau"
    return ji.fit_latent(_latent_logpdf, start, data, "g", **shared)


def _ready_made(model, option, data, fixed, start):
    shared = {"fixed": fixed, "start": start} | ({"boundary": "hold"} if option == "bound" else {})
    if model in ORDERS:
        order, seasonal = ORDERS[model]
        exog = data[["x", "z"]] if option == "regressors" else None
        return ji.models.arima(data.y, order, seasonal=seasonal, exog=exog, **shared)
    terms = "x + z" + (" + C(f)" if option == "factor" else "")
    if model in MIXED:
        random = "x" if option == "singular" else "1"
        return ji.models.mixed(f"y ~ {terms}", data, "g", random=random, **MIXED[model], **shared)
    shared["weights"] = "w" if option in ("weights", "sampling") else None
    shared["weighting"] = option if option == "sampling" else None
    if model == "cox":
        return ji.models.cox(f"y ~ {terms}", data, event="event", **shared)
    if model in GLMS:
        return ji.models.glm(f"y ~ {terms}", data, **GLMS[model], **shared)
    response = "boxcox(y)" if model == "Box-Cox" else "y"
    return ji.models.linear(f"{response} ~ {terms}", data, **shared)


@dataclass(frozen=True)
class Kind:
    model: str
    option: str = "plain"

    def __str__(self):
        return self.model if self.option == "plain" else f"{self.model}, {self.option}"

    @property
    def is_series(self):
        return self.model in ORDERS

    @property
    def is_grouped(self):
        return self.model in {"fit_latent", *MIXED}

    @property
    def column(self):
        """One that the likelihood reads."""
        return "y" if self.is_series and self.option != "regressors" else "z"

    @property
    def watched(self):
        """A free parameter."""
        if not self.is_series or self.option == "regressors":
            return "beta[z]"
        return "sigma2" if self.option == "bound" else self.fit.params.index[0]

    @functools.cached_property
    def data(self):
        return (_series if self.is_series else _rows)(self.model, self.option)

    def fit_to(self, data, reduced=False, start=None):
        """A fresh fit. The reduced model has the watched parameter fixed."""
        fixed = {}
        if self.option == "fixed":
            name = "ar[1]" if self.is_series else "lambda" if self.model == "Box-Cox" else "beta[x]"
            fixed[name] = 0.1 if self.is_series else 0.6
        if reduced:
            fixed[self.watched] = 1.0 if self.watched == "sigma2" else 0.0
        if self.model.startswith("fit"):
            return _written(self.model, self.option, data, fixed or None)
        return _ready_made(self.model, self.option, data, fixed or None, start)

    @functools.cached_property
    def fit(self):
        fit = self.fit_to(self.data)
        assert bool(fit.held) == (self.option in ("fixed", "bound", "singular")), fit
        return fit

    @functools.cached_property
    def reduced(self):
        return self.fit_to(self.data, reduced=True, start=self.fit.params)

    @functools.cached_property
    def shuffled(self):
        """The fit to the rows in another order. A series has only one."""
        return self.fit if self.is_series else self.fit_to(self.data.sample(frac=1, random_state=0))

    def without(self, labels, level="case"):
        """The data that remain. A point of a series goes missing, and keeps its place."""
        data, labels = self.data, list(labels)
        if self.is_series:
            return data.assign(y=data.y.mask(data.index.isin(labels)))
        by_group = self.is_grouped and level == "case"
        return data[~(data.g if by_group else data.index).isin(labels)]


KINDS = [Kind(model, option) for model in OPTIONS for option in ["plain", *OPTIONS[model]]]
