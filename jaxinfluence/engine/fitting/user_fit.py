"""`fit` and `fit_cases`: from the user's function and data to a problem."""

import functools
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Inputs
from jaxinfluence.engine.devices import snapshot
from jaxinfluence.engine.fitting.case_weights import ByOmega
from jaxinfluence.engine.fitting.checks import refuse_missing_codes, require_likelihood_in_range
from jaxinfluence.engine.fitting.method import FitOptions, solve
from jaxinfluence.engine.fitting.model import Model
from jaxinfluence.engine.fitting.own_terms import warn_of_equal_scores
from jaxinfluence.engine.fitting.problem import Problem
from jaxinfluence.engine.fitting.response import check_response, with_response
from jaxinfluence.engine.fitting.result import Fit
from jaxinfluence.engine.fitting.steps import (
    case_weights_of,
    count_cases,
    indexed,
    label_cases,
    parameters,
    trace_likelihood,
    traced_prior,
)
from jaxinfluence.engine.fitting.weighting import as_multipliers, check_weighting, with_weighting
from jaxinfluence.engine.inputs import (
    Layout,
    Template,
    omega_labels,
    omega_layout,
    read_data,
    warn_of_totals,
)
from jaxinfluence.engine.likelihood import (
    OMEGA,
    WEIGHT,
    Likelihood,
    LocalRows,
    Pool,
    Store,
    Terms,
    locate,
    sum_of_cases,
)
from jaxinfluence.engine.tracing import UserFunction, require_scalar
from jaxinfluence.errors import InputError
from jaxinfluence.typing import (
    BoundsByName,
    Data,
    Labels,
    Method,
    PerCase,
    PyTree,
    ScalarFunction,
    Support,
    ValuesByName,
)


def _call_loglik(
    loglik: ScalarFunction,
    theta: Layout,
    omega: Layout,
    data: Template | None,
    x: Any,
    inputs: Inputs,
) -> jax.Array:
    given = () if data is None else (data.fill(inputs),)
    value = loglik(theta.unflatten(x), omega.unflatten(inputs[OMEGA]), *given)
    return require_scalar(value, "loglik", "Sum over the cases, or use ji.fit_cases.")


def _call_logpdf(
    logpdf: ScalarFunction, theta: Layout, case: Template, x: Any, inputs: Inputs
) -> Any:
    cure = "It is given one case at a time: sum over that case's own entries."
    return require_scalar(logpdf(theta.unflatten(x), case.fill(inputs)), "logpdf", cure)


def _solve_in_range(problem: Problem, search: FitOptions) -> Fit:
    """`solve`, with checks for indices out of range at the start and at the estimate."""
    require_likelihood_in_range(problem, problem.start)
    fitted = solve(problem, search)
    # A coefficient that starts at zero hides what it multiplies.
    require_likelihood_in_range(problem, fitted._solution.x)
    refuse_missing_codes(problem, fitted._solution.x)
    return fitted


def fit(
    loglik: ScalarFunction,
    theta0: PyTree,
    omega0: PyTree,
    *,
    data: PyTree = None,
    labels: Labels | None = None,
    bounds: BoundsByName | None = None,
    method: Method = "auto",
    omega_is_weight: bool | Literal["whole"] | None = None,
    fixed: ValuesByName | None = None,
    boundary: str = "error",
    max_iterations: int | None = None,
) -> Fit:
    """Maximise any log-likelihood L(θ|ω) over θ, at ω = ω₀.

    The cases need not be independent. L must be a pure JAX function, twice differentiable in
    (θ, ω) near the maximum. A Newton step costs p forward passes over the gradient.

    Args:
        loglik: `loglik(theta, omega)`, or `loglik(theta, omega, data)` if `data` is given.
            It returns a scalar. Arrays that it captures are copied.
        theta0: The start: an array or a pytree. A list of numbers is one array, and a Series
            names its entries. Flat order is the order written.
        omega0: The ω that means no perturbation: an array or a pytree with q entries in all.
        data: A DataFrame, which arrives as a dict of arrays, or any pytree of arrays.
        labels: One for each entry of ω. By default the frame's index, or flat names for a dict of
            several arrays, else 0..q−1.
        bounds: A key or flat name → `(low, high)`, either of which may be None.
        method: `"newton"` (trust region, scale-free), `"lbfgs"`, an optax transformation,
            `"newton-cg"` (no p × p matrix), or `"auto"`: Newton up to 2,000 parameters and
            matrix-free beyond. Each ends with Newton steps and a check of the maximum. With
            `"auto"` or `"newton"`, an array of 100 or more effects, of which no term reads two, is
            profiled out first.
        omega_is_weight: Whether ωᵢ = 0 removes case i, as deletion needs. By default that is
            judged from how the score scales with ω. If you say that it does, deletion still warns
            where it finds a part of the case left behind. `"whole"` also vouches that no other
            case's term reads the case's data, which is otherwise tested, and makes case weights
            the default scheme.
        fixed: Parameters to hold at given values, by key or flat name. See `Fit.held`.
        boundary: What to do if the likelihood rises to one of `bounds`: `"error"`, or `"hold"` to
            keep that parameter on the bound and fit the rest. L must be finite there.
        max_iterations: The most steps on each path of the search. By default 1,000, or 2,000 for
            an optax transformation.

    Raises:
        InputError: The function, the data or the start cannot be used.
        ConvergenceError: No interior maximum was found. Its `cause` says why.
        IdentifiabilityError: The information is singular.

    Examples:
        >>> def loglik(theta, omega, data):  # exponential lifetimes, with case weights
        ...     eta = theta[0] + theta[1] * jnp.log10(data["wbc"])
        ...     return omega @ (-eta - data["weeks"] * jnp.exp(-eta))
        >>> fit = ji.fit(loglik, [5.0, 0.0], np.ones(17), data=ji.datasets.load("leukemia"))
        >>> print(fit.theta.round(3))
        [ 8.478 -1.109]
    """
    layout, box, start = parameters(theta0, bounds, method)
    omega, dataset = omega_layout(omega0), read_data({} if data is None else data)
    template = None if data is None else dataset.template
    function = functools.partial(
        _call_loglik, UserFunction(loglik, "loglik"), layout, omega, template
    )
    own = {OMEGA: jax.ShapeDtypeStruct((omega.size,), np.float64)}
    dataset, program = trace_likelihood(
        function, "loglik", layout.size, dataset, own, per_row=False
    )
    if OMEGA not in program.code.reads:
        raise InputError(
            "loglik ignores omega, so nothing could be influential. Write the perturbation into "
            "it, as in jnp.sum(omega * log_densities), or use ji.fit_cases."
        )
    columns = {**dataset.numbers, OMEGA: snapshot(omega.values)}
    store = Store({name: columns[name] for name in program.code.reads})
    index = omega_labels(labels, omega0, omega, dataset.index)
    given = omega0 if labels is None and isinstance(omega0, pd.Series) else labels
    problem = Problem(
        likelihood=Likelihood(Terms(program), store, layout.size),
        layout=layout,
        bounds=box,
        start=start,
        labels=index,
        model=Model(indexed(dataset, given, index)),
        omega=omega,
        deleting=ByOmega(declared=omega_is_weight, whole=omega_is_weight == "whole"),
    )
    return _solve_in_range(problem, FitOptions(max_iterations, fixed, boundary, method))


def fit_cases(
    logpdf: ScalarFunction,
    theta0: PyTree,
    data: Data | LocalRows,
    *,
    labels: Labels | None = None,
    weights: PerCase | None = None,
    weighting: str | None = None,
    log_prior: ScalarFunction | None = None,
    response: str | None = None,
    support: Support | None = None,
    bounds: BoundsByName | None = None,
    method: Method = "auto",
    fixed: ValuesByName | None = None,
    boundary: str = "error",
    max_iterations: int | None = None,
) -> Fit:
    """Maximise log_prior(θ) + Σᵢ weights[i] · logpdf(θ, caseᵢ).

    The sum is taken in blocks of rows, so time and memory are linear in n. Memory-mapped columns
    of 64 MB or more are streamed, and sharded ones stay on their devices (see `distribute`).

    Args:
        logpdf: `logpdf(theta, case)`, the scalar log-density of one case. `case["x"]` is that
            case's entry of column x, and may be a vector. Columns arrive as float64, except
            integer and boolean ones that are used as indices or masks.
        theta0: The start, as for `fit`.
        data: A pandas or Polars frame, or a dict of arrays with one leading axis. Columns that
            `logpdf` reads must have no missing values.
        labels: One for each case, or a column's name. By default the frame's index, else 0..n−1.
        weights: Non-negative case weights: an array or a column's name.
        weighting: What `weights` are. With `"frequency"`, each row stands for so many cases, and
            the tests are those of the rows written out. With `"sampling"`, only their ratios
            matter, and the tests are by the sandwich.
        log_prior: `log_prior(theta)`, a penalty or log-prior that no scheme perturbs.
        response: The column of which `logpdf` is the whole density, up to a constant. It is then
            integrated on first use, for `Fit.fitted`, `Fit.simulate`, `Fit.quantile_residuals`,
            `schemes.response`, `envelope` and a calibrated report.
        support: `"counts"`, or `(low, high)`, each a number, None or a column's name. By default
            it is worked out from the response and the density.
        bounds: As for `fit`.
        method: As for `fit`.
        fixed: As for `fit`.
        boundary: As for `fit`.
        max_iterations: As for `fit`.

    Raises:
        InputError: The function, the data or the start cannot be used.
        ConvergenceError: No interior maximum was found. Its `cause` says why.
        IdentifiabilityError: The information is singular.

    Examples:
        >>> def logpdf(theta, case):  # exponential lifetimes
        ...     eta = theta[0] + theta[1] * jnp.log10(case["wbc"])
        ...     return -eta - case["weeks"] * jnp.exp(-eta)
        >>> fit = ji.fit_cases(logpdf, [5.0, 0.0], ji.datasets.load("leukemia"))
        >>> print(fit.theta.round(3))
        [ 8.478 -1.109]
        >>> ji.local_influence(fit).top(1).round(2).to_dict()
        {17: 0.84}
    """
    layout, box, start = parameters(theta0, bounds, method)
    check_weighting(weighting, weights)
    data, weights, placement, rows = locate(data, weights)
    with placement.together():
        dataset = read_data(data)
        n = count_cases(dataset)
        function = functools.partial(
            _call_logpdf, UserFunction(logpdf, "logpdf"), layout, dataset.template
        )
        dataset, program = trace_likelihood(
            function, "logpdf", layout.size, dataset, {}, per_row=True, stream=True
        )
    first = Pool(placement, n).own.start
    with placement.together():
        default = pd.RangeIndex(first, first + n) if rows is None else pd.Index(rows)
        dataset, index = label_cases(dataset, labels, default, program.code.reads)
        columns = {name: dataset.numbers[name] for name in program.code.reads}
        columns[WEIGHT] = case_weights_of(weights, dataset, index, may_all_be_zero=placement.shared)
        warn_of_totals(dataset, program.code.reads, index, columns[WEIGHT])
    if weighting is not None:
        with placement.together():
            columns[WEIGHT] = snapshot(as_multipliers(columns[WEIGHT], weighting, index, placement))
    prior = traced_prior(log_prior, layout)
    dtypes = {name: dataset.dtype(name) for name in program.code.reads}
    problem = Problem(
        likelihood=sum_of_cases(program, columns, layout.size, prior, placement, dtypes),
        layout=layout,
        bounds=box,
        start=start,
        labels=index,
        model=Model(dataset),
    )
    with placement.together():
        given = check_response(problem, response, support)
        fitted = _solve_in_range(problem, FitOptions(max_iterations, fixed, boundary, method))
        warn_of_equal_scores(fitted._solution)
    if response is not None:
        fitted = Fit(with_response(fitted._solution, response, given))
    return with_weighting(fitted, weighting, columns[WEIGHT])
