"""`linear` and `glm`."""

import re
from typing import Any

from jaxinfluence.engine.fitting import Fit, FitOptions, check_weighting
from jaxinfluence.engine.inputs import one_of
from jaxinfluence.models.formula import MAX_COLUMNS, build, callers_names
from jaxinfluence.models.glms.assembly import fit_design
from jaxinfluence.models.glms.families import FAMILIES
from jaxinfluence.models.glms.links import LINKS, Link, link_rule
from jaxinfluence.typing import Data, PerCase, ValuesByName


def respelt(name: Any) -> Any:
    return re.sub("[_. ]", "-", name.lower()) if isinstance(name, str) else name


def linear(
    formula: str,
    data: Data,
    *,
    weights: PerCase | None = None,
    weighting: str | None = None,
    sigma2: float | None = None,
    max_columns: int = MAX_COLUMNS,
    fixed: ValuesByName | None = None,
    boundary: str = "error",
    max_iterations: int | None = None,
    start: ValuesByName | None = None,
) -> Fit:
    """The normal linear model y = Xβ + ε, with var(εᵢ) = σ²/wᵢ, by maximum likelihood.

    θ has the keys `beta`, `lambda` if a power is estimated, and `sigma2`, whose divisor is n.
    Rows with missing values are dropped with a warning. A fit costs O(np²), where p leaves out
    the levels of one large factor, such as an ID.

    Args:
        formula: A formulaic formula, such as `"y ~ x + C(g) + np.log(z)"`. `boxcox(v)` estimates
            a power, named `lambda[v]`: on the left with its Jacobian (Box and Cox 1964), or on
            the right (Box and Tidwell 1962). `boxcox(v, 0.5)` holds it fixed. A formula is
            evaluated as Python, with the caller's names in scope: never take one from a stranger.
        data: A pandas or Polars frame, or a dict of columns.
        weights: A column's name or an array. By default they are R's prior weights.
        weighting: What `weights` are. With `"frequency"`, each row stands for so many cases, and
            the tests are those of the rows written out. With `"sampling"`, only their ratios
            matter, and the tests are by the sandwich.
        sigma2: Hold σ² at this value.
        max_columns: The most columns that the formula may build, besides one large factor's.
        fixed: As for `ji.fit`.
        boundary: As for `ji.fit`.
        max_iterations: As for `ji.fit`.
        start: Values at which the search begins, by name as for `fixed`, such as another fit's
            `theta` or `params`. Any parameter left out begins where it would by default.

    Examples:
        >>> fit = ji.models.linear("photo ~ boxcox(obs1)", ji.datasets.load("geese"))
        >>> fit.params.round(2).head(3).to_dict()
        {'beta[Intercept]': -35.76, 'beta[boxcox(obs1)]': 8.6, 'lambda[obs1]': 0.54}
    """
    check_weighting(weighting, weights)
    design = build(formula, data, {"weights": weights}, callers_names(), max_columns, may_code=True)
    return fit_design(
        design,
        FAMILIES["gaussian"],
        LINKS["identity"],
        FitOptions(max_iterations, fixed, boundary, start=start),
        dispersion=sigma2,
        weighting=weighting,
    )


def glm(
    formula: str,
    data: Data,
    family: str,
    *,
    link: str | Link | None = None,
    weights: PerCase | None = None,
    weighting: str | None = None,
    trials: PerCase | None = None,
    offset: PerCase | None = None,
    dispersion: float | None = None,
    lam: float | None = None,
    max_columns: int = MAX_COLUMNS,
    fixed: ValuesByName | None = None,
    boundary: str = "error",
    max_iterations: int | None = None,
    start: ValuesByName | None = None,
) -> Fit:
    """The generalized linear model g(μ) = Xβ + offset, by maximum likelihood.

    θ has the keys `beta`, `lambda` if a power or a link is estimated, and `dispersion` (`sigma2`
    for the Gaussian) where the family has one. `loglik` includes its constants.

    Args:
        formula: As for `linear`, with `boxcox` on the right only. Of a response with two levels,
            the second is 1, as in R, and the printed fit says which that is.
        data: A pandas or Polars frame, or a dict of columns.
        family: With its default link: `"gaussian"` (identity), `"binomial"` (logit), `"poisson"`
            (log), `"gamma"` (inverse), `"exponential"` (log), `"inverse-gaussian"`
            (inverse-squared) or `"negative-binomial"` (log), whose variance is μ + φμ².
        link: `"identity"`, `"log"`, `"inverse"`, `"inverse-squared"`, `"sqrt"`, `"logit"`,
            `"probit"`, `"cloglog"`, or a `Link`. Two estimate a `lambda`: `"power"`, (μ^λ − 1)/λ,
            and `"aranda-ordaz"`, log[((1 − μ)^−λ − 1)/λ] with λ > 0 (Yick 2000, ch. 5).
        weights: R's prior weights. They divide a Gaussian, gamma or inverse Gaussian case's
            dispersion, and otherwise multiply its log-density. A column's name or an array.
        weighting: As for `linear`. With either choice, the weights multiply the log-density.
        trials: For the binomial family: the response then counts successes. Like `weights`
            and `offset`, it may also be one number.
        offset: Added to the linear predictor.
        dispersion: Hold the dispersion at this value.
        lam: Hold the link's λ at this value.
        max_columns: The most columns that the formula may build, besides one large factor's.
        fixed: As for `ji.fit`.
        boundary: As for `ji.fit`.
        max_iterations: As for `ji.fit`.
        start: As for `linear`.

    Examples:
        >>> fit = ji.models.glm("unhealthy ~ fibrinogen", ji.datasets.load("esr"), "binomial")
        >>> fit.params.round(3).to_dict()
        {'beta[Intercept]': -6.845, 'beta[fibrinogen]': 1.827}
    """
    chosen = FAMILIES[one_of(respelt(family), FAMILIES, "family")]
    rule = link_rule(chosen.link if link is None else respelt(link))
    check_weighting(weighting, weights)
    extras = {"weights": weights, "trials": trials, "offset": offset}
    binary = chosen.name == "binomial" and trials is None
    # These have a meaning for a response of 0 and 1.
    may_be_labels = trials is None and chosen.name in ("gaussian", "binomial", "poisson")
    design = build(
        formula,
        data,
        extras,
        callers_names(),
        max_columns,
        binary,
        may_code=not rule.grid,
        numeric_response=not may_be_labels,
    )
    return fit_design(
        design,
        chosen,
        rule,
        FitOptions(max_iterations, fixed, boundary, start=start),
        lam,
        dispersion,
        weighting,
    )
