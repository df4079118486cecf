"""`fit_latent`: from one row's log-density to the marginal likelihood's maximum."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats, Inputs, generic_direction
from jaxinfluence.engine.devices import snapshot
from jaxinfluence.engine.fitting import (
    Deleting,
    Fit,
    FitOptions,
    Latent,
    Model,
    Problem,
    Solution,
    case_weights_of,
    codes_of,
    constrained,
    count_cases,
    fixed_values,
    label_cases,
    parameters,
    refuse_missing_codes,
    require_likelihood_in_range,
    solve,
    trace_likelihood,
    traced_prior,
)
from jaxinfluence.engine.inputs import (
    Dataset,
    GroupedRows,
    Layout,
    Template,
    read_data,
    warn_of_totals,
    whole_number,
)
from jaxinfluence.engine.latent.accuracy import (
    QuadratureError,
    first_points,
    is_gaussian,
    is_inexact,
    warn_of_other_modes,
    with_other_modes,
)
from jaxinfluence.engine.latent.covariance import cone_of, region_of, reported, searched, with_cone
from jaxinfluence.engine.latent.failure import inner_failure, rows_given
from jaxinfluence.engine.latent.integrand import LATENT
from jaxinfluence.engine.latent.quadrature import MOST_NODES, MOST_POINTS
from jaxinfluence.engine.latent.refinement import OBSTRUCTED, Refinement, marginal
from jaxinfluence.engine.latent.survey import marginal_of, survey
from jaxinfluence.engine.likelihood import (
    ROW_WEIGHT,
    WEIGHT,
    Likelihood,
    LocalRows,
    Store,
    Terms,
)
from jaxinfluence.engine.optimise import Cone
from jaxinfluence.engine.tracing import UserFunction, require_scalar
from jaxinfluence.errors import ConvergenceError, InputError
from jaxinfluence.typing import (
    BoundsByName,
    Data,
    Labels,
    Method,
    Parameters,
    PerCase,
    PyTree,
    ScalarFunction,
    ValuesByName,
)

_NORMAL_REACH = 4096.0
"""How far above its start a standard deviation is scanned, if the integrals are exact. Effects that
cancel a covariate's between groups can dwarf the residuals of least squares."""
_QUADRATURE_ADVICE = (
    "The quadrature may be the cause, if some group's likelihood has two modes in u: try more "
    "`points`."
)


def _call_logpdf(
    logpdf: ScalarFunction, theta: Layout, cone: Cone | None, case: Template, x: Any, inputs: Inputs
) -> jax.Array:
    """One row's log-density. With a covariance, the user's u is its root times a standard
    normal."""
    u = inputs[LATENT] if cone is None else jnp.sum(cone.root(x, jnp) * inputs[LATENT], axis=1)
    value = logpdf(theta.unflatten(reported(cone, x)), u, case.fill(inputs))
    cure = "It is given one row at a time, and u is a vector: write u[0] for its first entry."
    return require_scalar(value, "logpdf", cure)


def _call_prior(log_prior: ScalarFunction, layout: Layout, cone: Cone, searched: PyTree) -> Any:
    """The user's prior, which expects correlations where the search has partial ones."""
    return log_prior(layout.unflatten(reported(cone, layout.flatten(searched, "theta", jnp))))


def _check_rule(dims: int, points: int | None) -> None:
    whole_number(dims, "dims", 1)
    if points is None:
        return
    if whole_number(points, "points", 1) > MOST_POINTS or int(points) ** int(dims) > MOST_NODES:
        raise InputError(
            f"points={points} with dims={dims} passes the limit of {MOST_POINTS} points on an axis "
            f"and {MOST_NODES:,} in all. Use fewer, or leave `points` out."
        )


def _grouped(dataset: Dataset, groups: Any, rows: pd.Index) -> GroupedRows:
    """The rows with their group numbers and the groups' labels. There must be two groups or
    more."""
    if groups is None:
        raise InputError("groups must be a column's name, or an array with one entry a row.")
    codes, labels = codes_of(dataset, groups, rows, "groups")
    if len(labels) < 2:
        raise InputError(
            "All rows are in one group, so there is one latent vector and no groups to compare. "
            "Check `groups`, or fit the rows with ji.fit_cases."
        )
    return GroupedRows(rows, codes=codes, groups=labels)


def _modes(solution: Solution) -> Floats:
    """Each group's mode on the scale of the user's u, (groups, dims)."""
    modes = survey(solution.likelihood, solution.x).modes
    return modes if solution.cone is None else modes @ solution.cone.root(solution.x).T


def _with_points(
    problem: Problem, rule: Refinement, points: int, gaussian: bool = False
) -> Problem:
    """The same problem with a rule of so many points on each axis."""
    likelihood, model = (
        rule.with_points(problem.likelihood, points, gaussian),
        Model(problem.model.data),
    )
    model.description = "latent-variable model"
    model.latent = Latent(rule.codes, marginal_of(likelihood).dims, points, _modes, rule)
    return replace(problem, likelihood=likelihood, model=model)


def _check_indices(problem: Problem, x: Floats, dims: int) -> None:
    """Refuse an index that is out of range or a missing code, in any row at x and a generic u."""
    rows = problem.model.data.index
    assert rows is not None
    likelihood = rows_given(problem.likelihood, generic_direction(dims))
    likelihood.prior = problem.likelihood.prior
    by_row = replace(problem, likelihood=likelihood, labels=rows)
    require_likelihood_in_range(by_row, x, f" u has dims={dims} entries.")
    refuse_missing_codes(by_row, x)


def _solve(problem: Problem, search: FitOptions, rule: Refinement) -> Solution:
    """Maximise, and on failure find out whether the integration over u is to blame.

    A group that could not be integrated is named in the error. If the search was obstructed where
    the rule is inexact, it is repeated with the finest, or if there is none the error advises more
    points.
    """
    try:
        return solve(problem, search)._solution
    except (InputError, ConvergenceError) as error:
        obstructed = getattr(error, "cause", "stalled") in OBSTRUCTED
        theta = getattr(error, "theta", None) if obstructed else None
        stop = None if theta is None else searched(problem.cone, Layout(theta, "theta").values)
        if inner := inner_failure(constrained(problem, search), stop):
            raise inner from None
        if not obstructed or not is_inexact(
            problem.likelihood, problem.start if stop is None else stop
        ):
            raise
        if not (finer := rule.choices(problem.likelihood)):
            error.args = (f"{error} {_QUADRATURE_ADVICE}",)
            raise
    return _solve(_with_points(problem, rule, finer[-1]), search, rule)


def _solve_adaptively(problem: Problem, search: FitOptions, rule: Refinement) -> Solution:
    """Fit, and fit again from that estimate for as long as it needs a finer rule."""
    while True:
        solution = _solve(problem, search, rule)
        if (points := rule.needed(errors := QuadratureError(solution))) is None:
            break
        start = np.where(solution.free, solution.x, problem.start)
        problem = replace(_with_points(problem, rule, points), start=start)
        search = replace(search, start=None)
    _check_indices(problem, solution.x, errors.dims)
    latent, error = solution.model.latent, 0.0
    assert latent is not None
    if rule.least_points is not None:
        errors.warn_if_unsettled(latent.points)
        error = float(np.nan_to_num(errors(latent.points)))
    warn_of_other_modes(solution, missed := with_other_modes(solution))
    accepted = replace(rule, accepted_error=error, accepted_modes=missed)
    solution.model.latent = replace(latent, quadrature=accepted)
    return solution


def fit_latent(
    logpdf: ScalarFunction,
    theta0: PyTree,
    data: Data,
    groups: PerCase,
    *,
    dims: int = 1,
    points: int | None = None,
    covariance: Parameters | None = None,
    integrate: Parameters | None = None,
    labels: Labels | None = None,
    weights: PerCase | None = None,
    log_prior: ScalarFunction | None = None,
    bounds: BoundsByName | None = None,
    method: Method = "auto",
    fixed: ValuesByName | None = None,
    boundary: str = "error",
    max_iterations: int | None = None,
) -> Fit:
    """Maximise Σ over groups of log ∫ exp(Σ over its rows of logpdf(θ, u, row)) φ(u) du.

    Each group has a latent vector u, standard normal, which adaptive Gauss–Hermite quadrature
    integrates out (Liu and Pierce 1994). The cases of the fit are the groups, and `Fit.latent`
    holds their modes. Time is linear in rows × points^dims, whatever the groups' sizes.

    Args:
        logpdf: `logpdf(theta, u, case)`, the scalar log-density of one row given its group's u,
            which has shape (dims,). Scale it yourself, as in `theta["sd"] * u[0]`. It must be
            smooth in u, and defined for every u. `case` is as for `fit_cases`.
        theta0: The start, as for `fit`. The likelihood is even in a standard deviation, so give
            that the bounds `(0, None)`.
        data: A frame or a dict of arrays, with one row an observation, in any order.
        groups: A column's name, or an array with one entry a row.
        dims: The length of u.
        points: Nodes on each axis of u; 1 is Laplace's method. By default, enough that a finer
            rule moves the estimates by under 0.001 standard errors. `Fit.points` tells how many.
        covariance: Two keys of θ, such as `("sd", "corr")`, or the first alone if `dims` is 1. u
            then has those standard deviations and correlations, the latter in the order (0, 1),
            (0, 2), …, (1, 2), … They need no `bounds`, and the matrix may be singular. Each
            standard deviation is scanned for a higher maximum than the one near `theta0`.
        integrate: Parameters β to integrate out too, under a flat prior, by Laplace's method in β
            and u together. L gains ½ log|2π I⁻¹|, with I the information on β, and β stays in θ.
            For the fixed effects of a linear mixed model this is REML.
        labels: The rows' labels, or a column's name. By default the frame's index, else 0..n−1.
        weights: A weight for each group's log-likelihood: a column that is constant within groups,
            or a Series by group.
        log_prior: As for `fit_cases`.
        bounds: As for `fit`.
        method: As for `fit`.
        fixed: As for `fit`.
        boundary: As for `fit`.
        max_iterations: As for `fit`.

    Raises:
        InputError: The function, the data or the start cannot be used.
        ConvergenceError: No interior maximum was found, or u could not be integrated out of the
            groups that the message names.
        IdentifiabilityError: The information is singular.

    Examples:
        >>> def logpdf(theta, u, row):  # Poisson counts, with an effect for each school
        ...     eta = theta["mean"] + u[0]  # `covariance` gives u its standard deviation
        ...     return row["n"] * eta - jnp.exp(eta)
        >>> data = ji.datasets.load("enrolments").stack().reset_index(name="n")
        >>> start = {"mean": 4, "sd": 1}
        >>> fit = ji.fit_latent(logpdf, start, data, "school", covariance="sd", points=5)
        >>> fit.params.round(2).to_dict()
        {'mean': 4.43, 'sd': 0.46}
    """
    return fit_marginal(
        logpdf,
        theta0,
        data,
        groups,
        FitOptions(max_iterations, fixed, boundary, method),
        dims=dims,
        points=points,
        covariance=covariance,
        integrate=integrate,
        labels=labels,
        weights=weights,
        log_prior=log_prior,
        bounds=bounds,
    )


def fit_marginal(
    logpdf: ScalarFunction,
    theta0: PyTree,
    data: Data,
    groups: PerCase,
    search: FitOptions,
    *,
    dims: int,
    points: int | None,
    covariance: Parameters | None,
    integrate: Parameters | None,
    bounds: BoundsByName | None,
    labels: Labels | None = None,
    weights: PerCase | None = None,
    log_prior: ScalarFunction | None = None,
) -> Fit:
    """`fit_latent`, for a ready-made model whose `search` may have a start besides `theta0`."""
    layout, box, start = parameters(theta0, bounds, search.method)
    _check_rule(dims, points)
    cone = cone_of(covariance, layout, dims)
    box, start = region_of(cone, layout, box)
    named = np.empty(0, int) if integrate is None else layout.select(integrate)
    integrated = named[~np.isin(named, list(fixed_values(search.fixed, layout)))]
    if np.isfinite(box.nearest(start)[integrated]).any():
        raise InputError("A parameter that is integrated out must have no bounds.")
    if cone is not None and log_prior is not None:
        log_prior = functools.partial(
            _call_prior, UserFunction(log_prior, "log_prior"), layout, cone
        )
    if isinstance(data, LocalRows):
        raise InputError("fit_latent needs all rows in one process. Pass the whole of the data.")
    dataset = read_data(data)
    n = count_cases(dataset)
    function = functools.partial(
        _call_logpdf, UserFunction(logpdf, "logpdf(theta, u, case)"), layout, cone, dataset.template
    )
    own = {LATENT: jax.ShapeDtypeStruct((dims,), np.float64)}
    dataset, row = trace_likelihood(function, "logpdf", layout.size, dataset, own, per_row=True)
    if LATENT not in row.code.reads:
        raise InputError(
            'logpdf ignores u. Add the group\'s effect, as in theta["sd"] * u[0], or use '
            "ji.fit_cases."
        )
    read = [name for name in row.code.reads if name != LATENT]
    dataset, index = label_cases(dataset, labels, pd.RangeIndex(n), read)
    rows = _grouped(dataset, groups, index)
    of_group = case_weights_of(weights, replace(dataset, rows=rows), rows.groups)
    of_row = snapshot(of_group[rows.codes] > 0, np.float64)
    warn_of_totals(dataset, read, index, of_row)
    columns = {name: dataset.numbers[name] for name in read}
    store = Store({**columns, WEIGHT: snapshot(of_group), ROW_WEIGHT: of_row})
    first = points or first_points(dims, n)
    terms = Terms(marginal(row, rows.codes, dims, first, integrated))
    problem = Problem(
        likelihood=Likelihood(terms, store, layout.size, traced_prior(log_prior, layout)),
        layout=layout,
        bounds=box,
        start=start,
        labels=rows.groups,
        model=Model(replace(dataset, rows=rows)),
        deleting=Deleting(additive=not len(integrated)),
    )
    problem = with_cone(problem, cone, search.fixed)
    _check_indices(problem, start, dims)
    with np.errstate(all="ignore"):
        gaussian = points in (None, 1) and is_gaussian(problem, dims)
        if gaussian and cone is not None:
            problem = replace(problem, cone=replace(cone, reach=_NORMAL_REACH))
        rule = Refinement(rows.codes, None if points else first)
        problem = _with_points(problem, rule, 1 if gaussian else first, gaussian)
        return Fit(_solve_adaptively(problem, search, rule))
