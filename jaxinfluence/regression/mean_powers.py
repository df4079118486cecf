"""Constructed variables for a λ in the mean: a covariate's power, or a link's parameter.

Each is ∂η/∂λ, where for a link that means the change in η that would move the mean as λ does.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs, norm
from jaxinfluence.engine.fitting import FitOptions, constrained
from jaxinfluence.engine.inputs import refuse_cases
from jaxinfluence.engine.optimise import Failure
from jaxinfluence.engine.refitting import refit_at
from jaxinfluence.engine.tracing import kernel
from jaxinfluence.errors import InputError, listing
from jaxinfluence.models.glms import LINKS, Density, LinkRule, Root, Slot
from jaxinfluence.regression.projection import Projection
from jaxinfluence.regression.working import Working

_IN_SPAN = 1e-9
_WITHIN = {"log": ("power", 0.0), "logit": ("aranda-ordaz", 1.0), "cloglog": ("aranda-ordaz", 0.0)}


class _AnyRoot(LinkRule):
    """η = μ^λ."""

    def log_mean(self, eta: Any, lam: Any) -> Any:
        return jnp.log(eta) / lam


def _family_of(density: Density) -> tuple[LinkRule, Slot]:
    """A family of links that holds the fit's, and where in it that lies."""
    if (link := density.link).grid:
        return link, density.link_parameter
    if isinstance(link, Root):
        return _AnyRoot(), Slot(value=link.exponent)
    if link is not LINKS.get(link.name) or link.name not in _WITHIN:
        raise InputError(
            f"No family of links that holds the {link.name} link is built in. Give one, as "
            "link=ji.models.Link(inverse, lam=...), and fit with lam= at the value to test."
        )
    name, lam = _WITHIN[link.name]
    return LINKS[name], Slot(value=lam)


def _link_slope(density: Density, x: Any, row: Inputs) -> Any:
    link, slot = _family_of(density)
    lam = jnp.asarray(slot(x), x.dtype)

    def mean(lam: Any, step: Any) -> Any:
        found = replace(density, link=link, link_parameter=Slot(value=lam)).mean(x, row)
        return replace(found, eta=found.eta + step).value

    by_lam, by_eta = jax.jacfwd(mean, (0, 1))(lam, jnp.zeros_like(lam))
    return jnp.where(by_eta == 0, 0.0, by_lam / by_eta)  # a saturated mean has no weight


def _power_slopes(density: Density, x: Any, row: Inputs) -> Any:
    at = density.covariate_powers
    return jax.jacfwd(lambda lams: density.eta(x.at[at].set(lams), row))(x[at])


@kernel
def _slope_at_one(column: Any) -> Any:
    return jax.jacfwd(lambda lam: column**lam)(1.0)


@dataclass(frozen=True, eq=False)
class MeanPower:
    """One λ of a fit's mean.

    Attributes:
        position: Where it is in θ; None if the model holds it at `lam` without naming it.
        slope: Gives ∂η/∂λ for each case, at the fit or at a refit.
    """

    name: str
    lam: float
    position: int | None
    slope: Callable[[Working], Floats]

    def adjusted(self, working: Working, projection: Projection) -> Floats:
        """The weighted constructed variable's residuals, on the scale of `working.pearson`."""
        column = np.where(working.present, self.slope(working), 0.0) * working.root
        problem = f"The constructed variable for {self.name} is undefined"
        refuse_cases(~np.isfinite(column), working.labels, problem, "A power needs positive means.")
        if norm(residuals := projection.residuals(column)) <= _IN_SPAN * norm(column):
            raise InputError(
                f"The design fits the constructed variable for {self.name} exactly, so there is no "
                "evidence about λ to weigh."
            )
        return residuals


def _link(working: Working) -> MeanPower:
    slot = _family_of(working.density)[1]
    return MeanPower(
        "the link",
        float(slot(working.solution.x)),
        slot.position,
        lambda at: at.model.by_case(at.solution, _link_slope),
    )


def parameters(working: Working) -> dict[int, MeanPower]:
    """Those that are in θ, by position."""
    powers, x = working.density.covariate_powers, working.solution.x

    def covariate(k: int, name: str) -> MeanPower:
        position = powers.start + k
        return MeanPower(
            name,
            float(x[position]),
            position,
            lambda at: at.model.by_case(at.solution, _power_slopes)[:, k],
        )

    found = [covariate(k, p.inner.text) for k, p in enumerate(working.model.design.powers.values())]
    found += [] if working.density.link_parameter.position is None else [_link(working)]
    return {power.position: power for power in found if power.position is not None}


def _plain(working: Working, index: int) -> MeanPower:
    """Box and Tidwell's: the power 1 of a variable that is a term as it stands."""
    design = working.model.design
    name, own = design.names[index], design.factors[index]
    values = design.frame.variables.get(name)
    others = [factors for j, factors in enumerate(design.factors) if j != index]
    shared = name in design.entangled or any(name in f.variables for fs in others for f in fs)
    if not isinstance(values, np.ndarray) or len(own) != 1 or shared:
        raise InputError(
            f"{name} is not a numeric variable that enters the model once, as it stands. Write "
            "boxcox(v) wherever the power of v belongs, and name v in `of`."
        )
    values = np.where(working.present, values, 1.0)
    problem = f"A power transformation needs positive values, but {name} is zero or negative"
    refuse_cases(values <= 0, working.labels, problem)
    column = np.asarray(_slope_at_one(values))

    def slope(at: Working) -> Floats:
        unit = np.exp(at.density.log_scale(at.solution.x))
        return at.solution.theta[index] / unit * column

    return MeanPower(name, 1.0, None, slope)


def mean_power(working: Working, of: Any) -> MeanPower:
    """The λ that `of` names: by its own name, by its covariate's, or as `"link"`."""
    names = working.solution.layout.names
    if working.density.response_power and working.density.response_power.position is not None:
        raise InputError(
            "The response's power is estimated. To test it, leave out `of`. To test another, fix "
            "it in the formula, as in boxcox(y, 0.5)."
        )
    if isinstance(of, str) and of == "link" and "beta[link]" not in names:
        if working.density.response_power:
            raise InputError(
                "A link is not tested with boxcox on the left. To test the response's power, "
                "leave out `of`."
            )
        return _link(working)
    index, known = working.solution.layout.select_one(of), parameters(working)
    if index < working.size:
        return _plain(working, index)
    if index not in known:
        offered = listing([*(names[i] for i in known), "link"])
        raise InputError(f"of must be a covariate or one of {offered}, not {of!r}.")
    return known[index]


def held_at(working: Working, power: MeanPower, lam: float) -> Working:
    """The fit under the hypothesis that λ = `lam`."""
    solution = working.solution
    if power.position is None:
        if lam != power.lam:
            raise InputError(
                f"This fit has λ = {power.lam:g} for {power.name}, not {lam:g}. Fit the model that "
                "is to be tested, or one that estimates λ."
            )
        return working
    values = {i: solution.theta[i] for i in solution.region.fixed.held} | {power.position: lam}
    fixed = {solution.layout.names[i]: value for i, value in values.items()}
    null = constrained(solution, FitOptions(fixed=fixed))
    refit = refit_at(replace(solution, fixed=null.fixed), solution.likelihood)
    if isinstance(refit, Failure):
        raise null.error(refit)
    return Working(refit, working.call)
