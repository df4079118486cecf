"""`mixed`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.fitting import Fit, FitOptions
from jaxinfluence.engine.inputs import one_of
from jaxinfluence.engine.latent import fit_marginal
from jaxinfluence.errors import ConvergenceError, InputError, warn
from jaxinfluence.models import builder, designs
from jaxinfluence.models.glms import FAMILIES, Counts, Family, Link, LinkRule, link_rule, respelt
from jaxinfluence.models.multilevel.rows import OFFSET, TRIALS, Effects, Rows
from jaxinfluence.models.multilevel.starts import starting_values
from jaxinfluence.typing import Data, PerCase, ValuesByName

_FAMILIES = ("gaussian", "binomial", "poisson", "negative-binomial")
_GROUP = "<group>"


def _link(link: Any, family: Family) -> LinkRule:
    """An effect may take any value, so every linear predictor must give a possible mean."""
    rule = link_rule(family.link if link is None else respelt(link))
    low, high = family.means if isinstance(link, Link) else rule.reach or (np.nan, np.nan)
    if rule.grid or not family.means[0] <= low < high <= family.means[1]:
        raise InputError(
            f"A {family.name} mixed model cannot take the {rule.name} link. It needs one with no "
            f"parameter, that gives a possible mean for every effect, such as {family.link!r}."
        )
    return rule


def _check_response(read: designs.ModelFrame, family: Family) -> None:
    y, trials = read.response(read.data), read.data.get(TRIALS, 1.0)
    family.require_possible(y, read.data.get(TRIALS), read.data.get(OFFSET), read.labels, "it")
    if not family.counts:
        return
    if np.any(y % 1) or np.any(trials % 1):
        warn("The counts are not whole numbers, so `loglik` is only a quasi-likelihood.")
    if not y.any() or (family.name == "binomial" and np.all(y == trials)):
        raise ConvergenceError(
            "The response is at the same extreme in every row, so the likelihood has no finite "
            "maximum (complete separation).",
            cause="runaway",
            parameters=[f"beta[{name}]" for name in read.names],
        )


def _check_replication(read: designs.ModelFrame, groups: Any, family: Family, fixed: Any) -> None:
    if not pd.Index(groups).is_unique or fixed is not None:
        return
    if family.name == "gaussian" or (
        family.name == "binomial" and np.max(read.data.get(TRIALS, 1)) <= 1
    ):
        raise InputError(
            "Each group has one row, so the groups' variance cannot be told from the rows' own. "
            "Check `groups`, or fit the rows with ji.models.linear or glm."
        )


def fit_mixed(
    read: designs.ModelFrame,
    effects: tuple[Effects, Effects],
    groups: str,
    family: Family,
    link: LinkRule,
    reml: bool,
    points: int | None = None,
    **options: Any,
) -> Fit:
    """The model with these fixed and random effects. `groups` is a key of the design's data."""
    if not all(len(part.zeros) for part in effects):
        raise InputError("A mixed model needs a fixed effect and a random one, if only intercepts.")
    search = FitOptions(method="auto", **options)
    _check_response(read, family)
    _check_replication(read, read.data[groups], family, search.fixed)
    large = isinstance(family, Counts) and family.needs_centre(read.response(read.data))
    rows = Rows(read, *effects, family, link, large)
    start = starting_values(rows)
    fit = fit_marginal(
        rows.logpdf,
        start,
        read.data,
        np.asarray(read.data[groups]) if groups == _GROUP else groups,
        search,
        dims=len(start["sd"]),
        points=points,
        covariance=[key for key in ("sd", "corr") if key in start],
        integrate="beta" if reml else None,
        bounds={family.dispersion: (0, None)} if family.dispersion else None,
    )
    name = f"{family.name} mixed model ({link.name} link)"
    if link.name == "identity":
        name = "linear mixed model" + " by REML" * reml
    functions: dict[str, Any] = {"mean": rows.mean, "sd": rows.sd, "simulate": rows.simulate}
    fit = builder.build(fit, name, response=read.response_name, **functions)
    fit._solution.model.coefficients = fit._solution.layout.select("beta")
    return fit


def mixed(
    formula: str,
    data: Data,
    groups: PerCase,
    *,
    random: str = "1",
    family: str = "gaussian",
    link: str | Link | None = None,
    trials: PerCase | None = None,
    offset: PerCase | None = None,
    reml: bool = False,
    points: int | None = None,
    fixed: ValuesByName | None = None,
    boundary: str = "hold",
    max_iterations: int | None = None,
    start: ValuesByName | None = None,
) -> Fit:
    """The mixed model g(μ) = xᵀβ + zᵀu + offset, with a normal vector u of effects for each group.

    θ has the keys `beta` and `sd`, then `corr` for two or more effects, and `sigma2` (Gaussian) or
    `dispersion` (negative binomial). The cases are the groups; `level="row"` asks about rows.
    `Fit.latent` holds the predicted effects, `Fit.fitted` includes them, and `Fit.simulate` draws
    new ones. `loglik` includes its constants. Time is linear in the rows (Laird and Ware 1982).

    The likelihood may have several maxima, so each standard deviation's profile is scanned for the
    highest. A refit is scanned too if it moves far, or if another maximum may overtake it.

    Args:
        formula: The response and the fixed effects, as for `ji.models.design`.
        data: A pandas or Polars frame, or a dict of columns, with one row an observation. Rows
            with missing values are dropped with a warning.
        groups: A column's name, or an array with one entry a row.
        random: The right side of a formula for z. `"time"` is a correlated intercept and slope,
            and `"0 + time"` a slope alone.
        family: `"gaussian"`, `"binomial"`, `"poisson"` or `"negative-binomial"`, as for `glm`.
        link: As for `glm`, if it has no parameter and gives a possible mean for every effect.
        trials: For the binomial family: the response then counts successes.
        offset: Added to the linear predictor.
        reml: Maximise a linear mixed model's restricted likelihood, L − ½ log|XᵀV⁻¹X / 2π|. Every
            refit is then by REML too. Such fits compare only if their fixed effects are the same.
        points: As for `ji.fit_latent`. 1 is Laplace's method.
        fixed: As for `ji.fit`. `{"corr": 0}` makes the effects independent.
        boundary: As for `ji.fit`, but by default a singular fit is held: see `Fit.held`.
        max_iterations: As for `ji.fit`.
        start: As for `linear`. The default start and the scan are tried too, and the highest
            maximum is returned.

    Examples:
        >>> data = ji.datasets.load("enrolments").stack().reset_index(name="n")
        >>> fit = ji.models.mixed("n ~ 1", data, "school")
        >>> fit.params.round(1).to_dict()
        {'beta[Intercept]': 93.7, 'sd[Intercept]': 42.5, 'sigma2': 251.1}
    """
    chosen = FAMILIES[one_of(respelt(family), _FAMILIES, "family")]
    rule = _link(link, chosen)
    if not isinstance(reml, bool | np.bool_):
        raise InputError(f"reml must be True or False, not {reml!r}.")
    if reml and (chosen.name, rule.name) != ("gaussian", "identity"):
        raise InputError("REML needs the gaussian family and the identity link. Leave `reml` out.")
    if groups is None:
        raise InputError("groups must be a column's name, or an array with one entry a row.")
    if any("|" in text for text in (random, formula) if isinstance(text, str) and "I(" not in text):
        raise InputError(
            'Random effects are not written with a bar. For lme4\'s "y ~ x + (x | g)", call '
            'mixed("y ~ x", data, "g", random="x").'
        )
    key = groups if isinstance(groups, str) else _GROUP
    columns = {key: groups, TRIALS: trials, OFFSET: offset}
    read = designs.design(
        formula,
        data,
        columns=columns,
        parts={"random": random},
        numeric_response=chosen.name != "binomial",
        depth=1,
    )
    x, z = (Effects(part.coefficients(), part.matrix) for part in (read, read.parts["random"]))
    search = {"fixed": fixed, "boundary": boundary, "max_iterations": max_iterations}
    return fit_mixed(read, (x, z), key, chosen, rule, bool(reml), points, start=start, **search)
