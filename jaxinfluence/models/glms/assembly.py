"""Puts a design, a family and a link together as a problem for the engine."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.fitting import (
    Coordinates,
    Fit,
    FitOptions,
    Problem,
    as_multipliers,
    check_method,
    solution_of,
    solve,
    with_weighting,
)
from jaxinfluence.engine.inputs import Layout, check_weights, warn_of_totals
from jaxinfluence.engine.likelihood import WEIGHT, sum_of_cases, unit_weights
from jaxinfluence.engine.optimise import Bounds, Levels
from jaxinfluence.engine.tracing import specs_of, trace
from jaxinfluence.errors import ConvergenceError, InputError, listing, warn
from jaxinfluence.models.formula import Design, stand_in
from jaxinfluence.models.glms.conventional import Conventional
from jaxinfluence.models.glms.counts import Counts
from jaxinfluence.models.glms.density import (
    CENTRE,
    CONSTANT,
    OFFSET,
    PRECISION,
    RESPONSE,
    TRIALS,
    Density,
    Slot,
)
from jaxinfluence.models.glms.family import Family
from jaxinfluence.models.glms.links import LinkRule
from jaxinfluence.models.glms.model import Regression
from jaxinfluence.models.glms.predictor import Predictor
from jaxinfluence.models.glms.response import response_model
from jaxinfluence.models.glms.starts import starting_point

_IMPLAUSIBLE_CHANCE = 1e-3
_IMPLAUSIBLE = (
    "the responses cannot be means of as many observations as their weights, as R's prior weights "
    'would have them. Say what the weights are, with weighting="sampling" or weighting="frequency"'
)


def _number(value: Any, role: str, positive: bool) -> float:
    real = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not real or not np.isfinite(value) or (positive and value <= 0):
        raise InputError(
            f"{role} must be a {'positive' if positive else 'finite'} number, not {value!r}."
        )
    return float(value)


def _held_lam(lam: Any, link: LinkRule) -> float:
    if not link.grid:
        raise InputError(f"lam fixes a link's parameter, and the {link.name} link has none.")
    value, (low, high) = _number(lam, "lam", False), link.bounds
    if (low is not None and value < low) or (high is not None and value > high):
        raise InputError(f"lam={lam} is outside the {link.name} link's bounds, {link.bounds}.")
    return value


def _weights(design: Design, family: Family) -> dict[str, Floats]:
    """R's prior weights, as case weights and precisions. `frequencies` repeat cases."""
    extras, labels = design.frame.extras, design.frame.labels
    ones = unit_weights(len(labels))
    for role in extras.keys() & {"weights", "frequencies"}:
        check_weights(extras[role], labels)
    columns = {WEIGHT: extras.get("frequencies", ones)} | (
        {PRECISION: ones} if family.dispersion else {}
    )
    if (prior := extras.get("weights")) is not None and family.weights_are_precisions:
        return {WEIGHT: columns[WEIGHT] * (prior > 0), PRECISION: np.where(prior > 0, prior, 1.0)}
    return columns if prior is None else columns | {WEIGHT: columns[WEIGHT] * prior}


def _are_not_prior_weights(design: Design, family: Family) -> bool:
    """Whether a count cannot be the mean of as many counts as its weight, as R would take it to be.

    Such a mean times its weight is whole, to the two decimals that a proportion is often given
    with. The mean itself is whole with a chance of about 1/weight, so not in every row.
    """
    y, weights = design.response, design.frame.extras.get("weights")
    if weights is None or not family.counts or family.dispersion or np.isin(weights, (0, 1)).all():
        return False
    if np.any(np.abs(weights * y - np.rint(weights * y)) > 0.005 * weights):
        return True
    chance = -np.log(weights[(weights > 1) & (y > 0)]).sum()
    return bool(np.array_equal(y, np.rint(y)) and chance < np.log(_IMPLAUSIBLE_CHANCE))


def _constant(design: Design, family: Counts, trials: Any, centred: bool) -> Floats | None:
    """Each log-density's terms that are free of θ."""
    y = design.response
    if np.array_equal(y, np.rint(y)):
        return family.constant(y, trials, centred)
    prior: Any = design.frame.extras.get("weights", 1.0)
    if np.any(np.abs(y * prior - np.rint(y * prior)) > 1e-6):
        warn(
            f"The {family.name} response {design.response_expression.text} is not whole counts, so "
            "`loglik` is only a quasi-likelihood."
        )
    elif family.name == "binomial":  # proportions of as many trials as the weights
        totals = family.constant(y * prior, trials * prior, centred)
        return None if totals is None else totals / np.where(prior > 0, prior, 1.0)
    return family.constant(y, trials, centred)


def _sparing_weightless(design: Design, family: Family) -> Design:
    """With a possible response in every row that has no weight."""
    frame, y = design.frame, design.response
    if (counted := frame.counted) is None:
        return design
    bad = ~family.possible(y, frame.extras.get("trials", 1.0))
    if "trials" in frame.extras:
        return replace(design, response=np.where(bad & ~counted, 0.0, y))
    return replace(design, response=stand_in(y, bad, counted))


def _response(design: Design, family: Family, weights: Floats) -> dict[str, Floats]:
    extras, labels, y = design.frame.extras, design.frame.labels, design.response
    name, columns = design.response_expression.text, {RESPONSE: y}
    family.require_possible(y, extras.get("trials"), extras.get("offset"), labels, name)
    if "offset" in extras:
        columns[OFFSET] = extras["offset"]
    trials: Any = extras.get("trials", 1.0)
    if "trials" in extras:
        if not np.allclose(trials, np.rint(trials), rtol=0):
            warn("trials are not whole numbers, so `loglik` is only a quasi-likelihood.")
        columns[TRIALS] = trials
    if not np.any(y * weights) and family.name != "gaussian":
        raise ConvergenceError(
            f"{name} is zero throughout, so the likelihood has no finite maximum "
            "(complete separation).",
            cause="runaway",
            parameters=[f"beta[{column}]" for column in design.names],
        )
    if not isinstance(family, Counts):
        return columns
    if family.needs_centre(y * weights):
        columns[CENTRE] = y
    constant = _constant(design, family, trials, CENTRE in columns)
    return columns if constant is None else columns | {CONSTANT: constant}


def _refuse_pure_levels(design: Design, family: Family, columns: dict[str, Floats]) -> None:
    """A level whose counts are all 0, or all successes, has an infinite effect."""
    coded, y = design.coded, columns[RESPONSE]
    assert coded is not None
    kinds = {"0": y} | (
        {"successes": columns.get(TRIALS, 1.0) - y} if family.name == "binomial" else {}
    )
    pure = np.any(
        [coded.sums(coded.codes, columns[WEIGHT] * gap) == 0 for gap in kinds.values()], axis=0
    )
    if not pure.any():
        return
    skipped = len(coded.levels) - coded.count
    names = ["Intercept"] * skipped + design.names[coded.start : coded.stop]
    raise ConvergenceError(
        f"The likelihood has no finite maximum (separation): {design.response_expression.text} is "
        f"{' or '.join(f'all {kind}' for kind in kinds)} in {pure.sum():,} of the levels of "
        f"{coded.text}, whose effects run off towards infinity: "
        f"{listing(list(map(repr, coded.levels[pure].tolist())), 20)}. Such rows say nothing of "
        "the other coefficients, so drop them and fit again.",
        cause="runaway",
        parameters=[f"beta[{names[i]}]" for i in np.flatnonzero(pure)],
    )


def _log_unit(design: Design, link: LinkRule, family: Family, weights: Floats) -> float | None:
    if design.response_power:
        return float(np.average(np.log(design.response), weights=weights))
    if link.name != "power" or family.name == "binomial":
        return None
    return float(np.log(np.average(np.abs(design.response), weights=weights)))


def _parameters(
    design: Design, family: Family, link: LinkRule, lam: Any, dispersion: Any
) -> tuple[Layout, Bounds, dict[str, Any]]:
    """θ's layout and bounds, and where each part of the density finds its parameters."""
    size, power = len(design.names), design.response_power
    lambdas = [power.inner.text] if power and power.lam is None else []
    slots: dict[str, Any] = {
        "response_power": power and (Slot(size) if lambdas else Slot(value=power.lam))
    }
    first = size + len(lambdas)
    lambdas += [covariate.inner.text for covariate in design.powers.values()]
    slots["covariate_powers"] = slice(first, size + len(lambdas))
    theta: dict[str, Any] = {"beta": pd.Series(0.0, design.names)}
    limits: dict[str, Any] = {}
    if lam is None and link.grid:
        slots["link_parameter"] = Slot(size + len(lambdas))
        limits["lambda[link]" if lambdas else "lambda"] = link.bounds
        theta["lambda"] = pd.Series(0.0, [*lambdas, "link"]) if lambdas else 0.0
    else:
        slots["link_parameter"] = Slot(value=None if lam is None else _held_lam(lam, link))
        theta |= {"lambda": pd.Series(0.0, lambdas)} if lambdas else {}
    terms = {term: [f"beta[{name}]" for name in names] for term, names in design.terms.items()}
    if dispersion is not None and not family.dispersion and dispersion != 1:
        raise InputError(f"The {family.name} family's dispersion is 1. Use weights to scale it.")
    if dispersion is None and family.dispersion:
        slots["dispersion"] = Slot(sum(map(np.size, theta.values())))
        theta[family.dispersion], limits[family.dispersion] = 1.0, (0, None)
        terms["dispersion"] = [family.dispersion]
    else:
        fixed = (
            1.0
            if dispersion is None
            else _number(dispersion, family.dispersion or "dispersion", True)
        )
        slots["dispersion"] = Slot(value=fixed)
    layout = Layout(theta, "theta", terms)
    if len(set(layout.names)) < layout.size:
        raise InputError(f"Two parameters would share a name among {listing(layout.names, 20)}.")
    return layout, Bounds.parse(limits, layout), slots


def _coordinates(density: Density, size: int) -> Coordinates:
    predictor = density.predictor
    if density.log_unit is not None or len(predictor.powered):
        return Coordinates(program=trace(density.theta, size, {}))
    if predictor.transform is None:
        return Coordinates()
    within = np.r_[predictor.plain, predictor.size : size]
    matrix = np.eye(len(within))
    matrix[: len(predictor.plain), : len(predictor.plain)] = predictor.transform
    return Coordinates(matrix, within=within if predictor.coded else None)


def fit_design(
    design: Design,
    family: Family,
    link: LinkRule,
    search: FitOptions,
    lam: Any = None,
    dispersion: Any = None,
    weighting: str | None = None,
) -> Fit:
    """The design's extra column "frequencies" repeats its cases, and so does "weights" if
    `weighting` says what those are."""
    extras = dict(design.frame.extras)
    if weighting is not None:
        extras["frequencies"] = as_multipliers(
            extras.pop("weights"), weighting, design.frame.labels
        )
        design = replace(design, frame=replace(design.frame, extras=extras))
    elif "frequencies" in extras:
        weighting = "frequency"
    if design.response_power and (family.name, link.name) != ("gaussian", "identity"):
        raise InputError(
            "boxcox on the left needs a linear model. To estimate a power of a GLM's mean, use "
            'link="power".'
        )
    layout, bounds, slots = _parameters(design, family, link, lam, dispersion)
    coded = design.coded
    check_method("newton", layout.size - (coded.count if coded else 0))
    columns = _weights(design, family)
    warn_of_totals(design.frame.data, design.frame.variables, design.frame.labels, columns[WEIGHT])
    design = _sparing_weightless(design, family)
    columns |= _response(design, family, columns[WEIGHT])
    log_unit = _log_unit(design, link, family, columns[WEIGHT])
    predictor = Predictor(design, columns[WEIGHT], needs_constant=log_unit is not None)
    columns |= vars(predictor).pop("inputs")
    density = Density(predictor, family, link, log_unit=log_unit, **slots)
    if coded and family.counts and density.always_possible and search.fixed is None:
        _refuse_pure_levels(design, family, columns)
    program = trace(density, layout.size, specs_of(columns, per_row=True))
    likelihood = sum_of_cases(program, columns, layout.size)
    coordinates = _coordinates(density, layout.size)
    model = Regression(design, density, layout.size, response_model(family))
    model.family, model.coefficients = Conventional(density), np.arange(predictor.size)
    model.uncalibrated = _IMPLAUSIBLE if _are_not_prior_weights(design, family) else ""
    problem = Problem(
        likelihood=likelihood,
        layout=layout,
        bounds=bounds,
        start=starting_point(density, likelihood, bounds),
        labels=design.frame.labels,
        model=model,
        coordinates=coordinates,
        levels=Levels(coded.start, coded.stop, layout.size, coordinates.matrix) if coded else None,
    )
    fit = with_weighting(solve(problem, search), weighting, extras.get("frequencies", np.empty(0)))
    solution = solution_of(fit)
    overflowed = solution.free & ~((solution.se > 0) & (solution.se < np.inf))
    if lost := [layout.names[i] for i in np.flatnonzero(overflowed)]:
        warn(
            f"{listing(lost)} overflow or underflow on the data's own scale. λ and its diagnostics "
            "are unaffected; for the rest, divide the transformed variable by its mean."
        )
    return fit
