"""Makes a model of a user-written likelihood, by saying what its response is."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Inputs
from jaxinfluence.engine.fitting import (
    Coordinates,
    Fit,
    Model,
    ResponseModel,
    Solution,
    by_row,
    require_response_column,
    solution_of,
)
from jaxinfluence.engine.inputs import Layout, Template, refuse_cases
from jaxinfluence.engine.tracing import (
    Program,
    UserFunction,
    evaluate,
    trace,
    warn_of_single_precision,
)
from jaxinfluence.errors import InputError
from jaxinfluence.schemes import Scheme
from jaxinfluence.typing import ArrayLike, Simulator

_KEY, _LATENT = "<key>", "<latent>"


def _call(
    function: Any, problem: tuple[Layout, Coordinates, Template], x: Any, inputs: Inputs
) -> Any:
    layout, coordinates, data = problem
    key = [jax.random.wrap_key_data(inputs[_KEY], impl="threefry2x32")] if _KEY in inputs else []
    u = [inputs[_LATENT]] if _LATENT in inputs else []
    return function(*key, layout.unflatten(coordinates(x)), *u, data.fill(inputs))


def _by_case(function: Any, role: str, n: int, *arguments: Any) -> Any:
    values = jnp.asarray(function(*arguments), float)
    if values.shape not in ((), (n,)):
        raise InputError(f"{role} must return one number a case, ({n},), not {values.shape}.")
    return jnp.broadcast_to(values, (n,))


def _columns(simulate: Any, template: Template, response: str, *arguments: Any) -> Any:
    drawn, given = simulate(*arguments), template.read(arguments[-1], "simulate")
    columns = {response: drawn} if hasattr(drawn, "shape") else template.read(drawn, "simulate")
    changed = {name: new for name, new in columns.items() if new is not given[name]}
    if response not in changed or any(jnp.shape(v) != given[k].shape for k, v in changed.items()):
        raise InputError(f"simulate must return a new {response!r}, in the shape of the old.")
    return {name: jnp.asarray(new, given[name].dtype) for name, new in changed.items()}


def _run(program: Program, role: str, solution: Solution, rng: Any = None) -> Any:
    data, current = solution.model.data, solution.likelihood.store.columns
    own = {} if rng is None else {_KEY: rng.integers(2**32, size=2, dtype=np.uint32)}
    if _LATENT in program.code.reads and (latent := solution.model.latent) is not None:
        own[_LATENT] = (
            latent.modes(solution)[latent.codes].T if rng is None else latent.drawn(solution, rng)
        )
    names = (name for name in program.code.reads if name not in own)
    inputs = {name: current[name] if name in current else data.column(name) for name in names}
    outputs = evaluate(program, solution.x, inputs | own)
    values = outputs if rng is None else outputs[solution.model.response.name]
    refuse_cases(~np.isfinite(values), by_row(solution).labels, f"{role} is not finite")
    return jax.tree.map(np.array, outputs)


def build(
    fit: Fit,
    name: str,
    *,
    response: str | None = None,
    mean: Callable[..., ArrayLike] | None = None,
    sd: Callable[..., ArrayLike] | None = None,
    simulate: Simulator | None = None,
    schemes: Sequence[Scheme] = (),
) -> Fit:
    """The same fit, as a model with fitted means and a simulator. Nothing is refitted.

    The three functions are written in JAX, and take `data` as whole columns. They are traced here,
    so they keep the values that they capture now.

    For `ji.fit_latent` they work by row, and may take `u` before `data`. `u[j]` is then a column:
    each row's group's mode for `mean` and `sd`, and a new draw for `simulate`.

    Args:
        fit: A fit from `ji.fit_cases` or `ji.fit_latent`, or from `ji.fit` with `data`.
        name: The model in words, such as `"Weibull regression"`.
        response: The column that the likelihood describes, with one number a case. It may be
            left out along with the three functions, to give only a name and schemes.
        mean: `mean(theta, data)`, (n,), for `fit.fitted()`.
        sd: `sd(theta, data)`, (n,), which is the default scale of `schemes.response()`.
        simulate: `simulate(key, theta, data)`, for `fit.simulate()`, `envelope` and the report. It
            returns a new response, or a dict of all the columns that change.
        schemes: Those that the report screens by, besides the fit's default.

    Examples:
        >>> def logpdf(theta, case):  # exponential lifetimes
        ...     eta = theta[0] + theta[1] * jnp.log10(case["wbc"])
        ...     return -eta - case["weeks"] * jnp.exp(-eta)
        >>> fit = ji.fit_cases(logpdf, [5.0, 0.0], ji.datasets.load("leukemia"))
        >>> def mean(theta, data):
        ...     return jnp.exp(theta[0] + theta[1] * jnp.log10(data["wbc"]))
        >>> model = ji.models.build(fit, "exponential regression", response="weeks", mean=mean)
        >>> model.fitted().head(2).round(1).to_dict()
        {1: 115.4, 2: 198.0}
    """
    solution = solution_of(fit)
    solution.likelihood.store.require_in_memory("ji.models.build")
    model, data, n = copy.copy(solution.model), solution.model.data, len(by_row(solution).labels)
    if type(model) is not Model:
        raise InputError(
            f"This {model.description} is ready made: build takes your own likelihood."
        )
    if any(given is not None for given in (response, mean, sd, simulate)):
        require_response_column(solution, response, n)
    if isinstance(schemes, Scheme) or not all(isinstance(scheme, Scheme) for scheme in schemes):
        raise InputError(f"schemes must be a list of schemes, not {schemes!r}.")
    model.description, model.extra_schemes = str(name), tuple(schemes)
    if response is None:
        return Fit(replace(solution, model=model))

    def specs_for(function: Any, others: int) -> dict[str, jax.ShapeDtypeStruct]:
        if model.latent is None or not model.latent.wanted_by(function, others):
            return data.specs()
        return data.specs() | {_LATENT: jax.ShapeDtypeStruct((model.latent.dims, n), np.float64)}

    def traced(role: str, function: Any, specs: Any) -> Callable[..., Any]:
        problem = solution.layout, solution.coordinates, data.template
        program = trace(functools.partial(_call, function, problem), len(solution.x), specs)
        if role != "simulate":  # a draw needs few digits, and JAX's Poisson sampler has few
            warn_of_single_precision(program, role)
        return functools.partial(_run, program, role)

    supplied: dict[str, Any] = {}
    for role, function in [("mean", mean), ("sd", sd)]:
        if function is not None:
            by_case = functools.partial(_by_case, UserFunction(function, role), role, n)
            supplied[role] = traced(role, by_case, specs_for(function, 2))
    if simulate is not None:
        draw = functools.partial(
            _columns, UserFunction(simulate, "simulate"), data.template, response
        )
        key = {_KEY: jax.ShapeDtypeStruct((2,), np.uint32)}
        supplied["simulate"] = traced("simulate", draw, specs_for(simulate, 3) | key)
    if model.response.name != response:
        model.response = ResponseModel(response, distribution=model.response.distribution)
    model.response = replace(model.response, **supplied)
    return Fit(replace(solution, model=model))
