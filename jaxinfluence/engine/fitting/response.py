"""Gives a fit of cases the means, draws and residuals that follow from its density."""

import copy
import functools
from dataclasses import replace
from typing import Any

import numpy as np

from jaxinfluence.engine.arrays import Floats, generic_direction
from jaxinfluence.engine.fitting.model import ResponseModel
from jaxinfluence.engine.fitting.problem import Problem
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.engine.likelihood import WEIGHT
from jaxinfluence.engine.response import Declared, Distribution, declared
from jaxinfluence.errors import InputError, listing


def require_response_column(problem: Problem, response: Any, rows: int) -> None:
    """The response must be a column that the likelihood reads, with one number a row."""
    numbers = problem.model.data.numbers
    read = [name for name in problem.model.reads(problem.likelihood) if name in numbers]
    if not isinstance(response, str) or response not in read or numbers[response].shape != (rows,):
        plain = response is None or isinstance(response, str)
        given = repr(response) if plain else f"a {type(response).__name__}"
        raise InputError(
            f"The response must be the name of a column with one number for each of {rows:,} "
            f"cases, among those that the likelihood reads from its data "
            f"({listing(read) or 'none'}), not {given}."
        )


def check_response(problem: Problem, response: Any, support: Any) -> Declared:
    """Check `response=` and `support=`, and return the declared support. Nothing is integrated."""
    if response is None:
        if support is not None:
            raise InputError("support is the range of the response: name that column in response=.")
        return None
    require_response_column(problem, response, len(problem.labels))
    numbers, likelihood = problem.model.data.numbers, problem.likelihood
    if support is None:
        return None
    present = np.flatnonzero(likelihood.store.columns[WEIGHT])
    return declared(support, response, numbers, present, problem.labels)


def _step(solution: Solution) -> Floats:
    """A move of half a standard error in a generic direction, or 1% of x if there is no metric.

    It covers at most half the distance to the nearer bound.
    """
    x = solution.x
    if not solution.has_metric:
        step = 1e-2 * np.abs(x) * np.sign(generic_direction(len(x)))
    else:
        step = solution.metric.move(generic_direction(len(x))) / 2
    room = np.minimum(x - solution.bounds.low, solution.bounds.high - x) / 2
    return np.clip(step, -room, room)


def distribution_of(solution: Solution, response: str, support: Declared) -> Distribution:
    columns, labels = dict(solution.model.data.numbers), solution.labels
    return Distribution(
        solution.likelihood, solution.x, _step(solution), response, support, columns, labels
    )


def _mean(distribution: Distribution, solution: Solution) -> Floats:
    return distribution.moment(solution.likelihood, solution.x, 1)


def _sd(distribution: Distribution, solution: Solution) -> Floats:
    return np.nan_to_num(distribution.moment(solution.likelihood, solution.x, 2))


def _draw(distribution: Distribution, solution: Solution, rng: Any) -> dict[str, Floats]:
    return {distribution.name: distribution.draw(solution.likelihood, solution.x, rng)}


def _residuals(distribution: Distribution, solution: Solution, rng: Any) -> Floats:
    return distribution.residuals(solution.likelihood, solution.x, rng)


def with_response(solution: Solution, response: str, support: Declared) -> Solution:
    """The solution with a model whose means, draws and residuals come from its density."""
    distribution, model = distribution_of(solution, response, support), copy.copy(solution.model)
    model.response = ResponseModel(
        response,
        mean=functools.partial(_mean, distribution),
        sd=functools.partial(_sd, distribution),
        simulate=functools.partial(_draw, distribution),
        quantile_residuals=functools.partial(_residuals, distribution),
        distribution=distribution,
    )
    return replace(solution, model=model)
