"""Links, as the mean and its logarithms in terms of the linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence import special
from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.devices import own_settings
from jaxinfluence.engine.inputs import one_of
from jaxinfluence.engine.tracing import UserFunction, trace
from jaxinfluence.errors import InputError
from jaxinfluence.models.glms import tails
from jaxinfluence.typing import Array


@dataclass(frozen=True)
class Link:
    """A link of your own, for `glm`, given by its inverse.

    Attributes:
        inverse: A monotone JAX function from the linear predictor to the mean: `inverse(eta)`, or
            `inverse(eta, lam)` if the link has a parameter.
        lam: The start of that parameter, which is estimated and named `lambda`.
        bounds: Its open bounds, either of which may be None.
        name: For printing.
    """

    inverse: Callable[..., Array]
    lam: float | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    name: str = "custom"


class LinkRule:
    """A subclass gives `mean` or `log_mean`, and more where that keeps digits.

    Attributes:
        grid: Starts for the link's parameter, the likeliest first; empty if it has none.
        reach: The interval of means that every real η falls in; None if some η is impossible.
    """

    name = ""
    grid: tuple[float, ...] = ()
    bounds: tuple[float | None, float | None] = (None, None)
    reach: tuple[float, float] | None = None

    def mean(self, eta: Any, lam: Any) -> Any:
        return jnp.exp(self.log_mean(eta, lam))

    def log_mean(self, eta: Any, lam: Any) -> Any:
        return jnp.log(self.mean(eta, lam))

    def logs(self, eta: Any, lam: Any) -> tuple[Any, Any]:
        """log μ and log(1 − μ)."""
        log_mean = self.log_mean(eta, lam)
        return log_mean, tails.log_complement(log_mean)

    def power(self, eta: Any, lam: Any, k: int) -> Any:
        """μᵏ, for a positive mean."""
        return jnp.exp(k * self.log_mean(eta, lam))

    def forward(self, mean: Floats, lam: float) -> Floats:
        """η from the mean, in NumPy, for starting values."""
        raise NotImplementedError


class Root(LinkRule):
    """η = mean^exponent, for η > 0."""

    def __init__(self, name: str, exponent: float) -> None:
        self.name, self.exponent = name, exponent

    def mean(self, eta: Any, lam: Any) -> Any:
        return self.power(eta, lam, 1) * jnp.where(eta < 0, jnp.nan, 1.0)

    def log_mean(self, eta: Any, lam: Any) -> Any:
        return jnp.log(eta) / self.exponent

    def logs(self, eta: Any, lam: Any) -> tuple[Any, Any]:
        return self.log_mean(eta, lam), jnp.log1p(-self.mean(eta, lam))

    def power(self, eta: Any, lam: Any, k: int) -> Any:
        """In one step, so that a term that is linear in η has no curvature at all."""
        degree = k / self.exponent
        return eta ** (int(degree) if degree.is_integer() else degree)

    def forward(self, mean: Floats, lam: float) -> Floats:
        return mean**self.exponent


class Inverse(Root):
    def mean(self, eta: Any, lam: Any) -> Any:
        return 1 / eta


class Identity(Root):
    reach = (-np.inf, np.inf)

    def mean(self, eta: Any, lam: Any) -> Any:
        return eta


class Log(LinkRule):
    name, reach = "log", (0.0, np.inf)

    def log_mean(self, eta: Any, lam: Any) -> Any:
        return eta

    def forward(self, mean: Floats, lam: float) -> Floats:
        return np.log(mean)


class Probability(LinkRule):
    """A link to the unit interval. A subclass gives `logs`."""

    reach = (0.0, 1.0)

    def log_mean(self, eta: Any, lam: Any) -> Any:
        return self.logs(eta, lam)[0]


class Logit(Probability):
    name = "logit"

    def logs(self, eta: Any, lam: Any) -> tuple[Any, Any]:
        return tails.log_logistic(eta)

    def forward(self, mean: Floats, lam: float) -> Floats:
        return np.log(mean / (1 - mean))


class Probit(Probability):
    name = "probit"

    def logs(self, eta: Any, lam: Any) -> tuple[Any, Any]:
        return tails.log_normal_cdf(0, eta), tails.log_normal_cdf(0, -eta)

    def forward(self, mean: Floats, lam: float) -> Floats:
        from scipy.special import ndtri

        return ndtri(mean)


class Cloglog(Probability):
    name = "cloglog"

    def hazard(self, eta: Any, lam: Any) -> tuple[Any, Any]:
        """−log(1 − μ), and its logarithm."""
        return jnp.exp(tails.capped(eta)), eta

    def logs(self, eta: Any, lam: Any) -> tuple[Any, Any]:
        hazard, log_hazard = self.hazard(eta, lam)
        # For a rare event log μ is nearly the log hazard, and a series gives its slight curvature.
        rare = hazard < 0.1
        small = jnp.where(rare, hazard, 0.0)
        s = small**2
        bend = s * (1 / 24 - s * (1 / 2880 - s * (1 / 181440 - s / 9676800))) - small / 2
        common = tails.log_complement(-jnp.where(rare, 1.0, hazard))
        return jnp.where(rare, log_hazard + bend, common), -hazard

    def forward(self, mean: Floats, lam: float) -> Floats:
        return np.log(-np.log1p(-mean))


class ArandaOrdaz(Cloglog):
    """η = log[((1 − μ)^−λ − 1)/λ]: the logit at λ = 1, and the cloglog as λ → 0."""

    name, grid, bounds = "aranda-ordaz", (1.0, 0.25, 4.0), (0.0, None)

    def hazard(self, eta: Any, lam: Any) -> tuple[Any, Any]:
        growth = jnp.exp(tails.capped(eta))
        (hazard, _), odds = tails.scaled_softplus(eta, growth, lam), lam * growth
        low = odds < 1
        ratio = special.scaled_log1p(1.0, jnp.where(low, odds, 0.0))  # of the hazard to exp(η)
        return hazard, jnp.where(low, eta, 0.0) + jnp.log(jnp.where(low, ratio, hazard))

    def forward(self, mean: Floats, lam: float) -> Floats:
        return np.log(special.scaled_expm1(-np.log1p(-mean), lam))


class PowerLink(LinkRule):
    """η = (μ^λ − 1)/λ, which unlike μ^λ passes through the log link."""

    name, grid = "power", (0.0, -1.0, -0.5, 0.5, 1.0, 2.0)

    def log_mean(self, eta: Any, lam: Any) -> Any:
        return special.scaled_log1p(eta, lam)

    def forward(self, mean: Floats, lam: float) -> Floats:
        return special.boxcox(mean, lam)


def _finite_log(value: Any) -> Any:
    """A mean that has rounded to 0 or 1 must cost a case that agrees with it nothing, not NaN."""
    saturated = (value >= 0) & (value < 1e-60)
    return jnp.where(saturated, -1e30, jnp.log(jnp.where(saturated, 1.0, value)))


class _UserLink(LinkRule):
    def __init__(self, link: Link) -> None:
        self.inverse, self.name, self.bounds = (
            UserFunction(link.inverse, "The link's inverse"),
            link.name,
            link.bounds,
        )
        self.grid = () if link.lam is None else (float(link.lam),)
        trace(lambda x, _: self.mean(x[0], x[1]), 2, {})

    def mean(self, eta: Any, lam: Any) -> Any:
        return self.inverse(eta, lam) if self.grid else self.inverse(eta)

    def log_mean(self, eta: Any, lam: Any) -> Any:
        return _finite_log(self.mean(eta, lam))

    def logs(self, eta: Any, lam: Any) -> tuple[Any, Any]:
        mean = self.mean(eta, lam)
        return _finite_log(mean), _finite_log(1 - mean)

    def forward(self, mean: Floats, lam: float) -> Floats:
        """By interpolation, on the half of the line where the inverse is best behaved."""
        positive = np.geomspace(1e-12, 1e12, 4001)
        etas = np.concatenate([-positive[::-1], positive])
        with own_settings():
            means = np.asarray(jax.vmap(self.mean, (0, None))(etas, lam))
        rises = np.nan_to_num(np.diff(means))
        usable = np.isfinite(means) & (
            (etas > 0) | (np.all(rises > -1e-12) or np.all(rises < 1e-12))
        )
        if not usable.any():
            raise InputError(f"The inverse of the link {self.name!r} is nowhere finite.")
        order = np.argsort(means[usable], kind="stable")
        return np.interp(mean, means[usable][order], etas[usable][order])


LINKS = {
    link.name: link
    for link in (
        *(Identity("identity", 1.0), Log(), Inverse("inverse", -1.0)),
        *(Root("sqrt", 0.5), Root("inverse-squared", -2.0)),
        *(Logit(), Probit(), Cloglog(), PowerLink(), ArandaOrdaz()),
    )
}


def link_rule(link: Any) -> LinkRule:
    if isinstance(link, LinkRule):
        return link
    if isinstance(link, Link):
        return _UserLink(link)
    if callable(link):
        raise InputError(
            "A bare function could be the link or its inverse. Pass "
            "link=ji.models.Link(inverse=lambda eta: ...), which maps the predictor to the mean."
        )
    return LINKS[one_of(link, LINKS, "link")]
