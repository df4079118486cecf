"""Refits to data simulated from a fit."""

import inspect
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxinfluence.engine.arrays import EPS, SALT, Floats, random_stream, read_only
from jaxinfluence.engine.devices import own_settings
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.inputs import as_floats
from jaxinfluence.engine.likelihood import IN_TURN, Likelihood
from jaxinfluence.engine.optimise import Failure, Held, iterate_at
from jaxinfluence.engine.progress import progress
from jaxinfluence.engine.refitting.batch import refit, refit_at
from jaxinfluence.engine.refitting.variants import Variants
from jaxinfluence.errors import InputError, listing

Draw = Callable[[int], dict[str, Floats]]

_HELD_ELEMENTS = 2**24
_STEPS = 8
_FIRM = 0.05  # the least share of the fit's information, in any direction
_CLEAR, _LAST_STEP = 1e-2, 1e-5  # standard errors; the last step leaves about its square


def model_draws(solution: Solution, seed: int) -> Draw:
    return lambda index: solution.model.response.simulate(solution, random_stream(seed, index))


def user_draws(solution: Solution, simulate: Any, seed: int) -> Draw:
    data, latent = solution.model.data, solution.model.latent
    latent = latent if latent is not None and latent.wanted_by(simulate, 3) else None
    arguments = ["key", "theta", *(["u"] if latent else []), "data"]
    try:
        inspect.signature(simulate).bind(*arguments)
    except TypeError:
        raise InputError(f"simulate must be a function simulate({listing(arguments)}).") from None
    if not data.numbers:
        raise InputError("simulate makes new `data`, and this fit was given none. Pass data=...")
    columns = {key: data.column(key) for key in data.numbers}
    read = solution.model.reads(solution.likelihood)

    def draw(index: int) -> dict[str, Floats]:
        theta = solution.layout.unflatten(read_only(solution.theta))
        # JAX arrays, so that a simulator may index them with JAX arrays or use `.at`.
        with own_settings():
            key = jax.random.fold_in(jax.random.key(seed), SALT + index)
            given = {name: jax.numpy.asarray(column) for name, column in columns.items()}
            u = (
                [jax.numpy.asarray(latent.drawn(solution, random_stream(seed, index)))]
                if latent
                else []
            )
            outputs = data.template.read(
                simulate(key, theta, *u, data.template.fill(given)), "simulate"
            )
        drawn = {}
        for name, value in outputs.items():
            if name in read and value is not given[name]:
                drawn[name] = as_floats(value, f"The simulated {name!r}").astype(data.dtype(name))
                if drawn[name].shape != columns[name].shape:
                    raise InputError(
                        f"simulate changed the shape of {name!r} from {columns[name].shape} to "
                        f"{drawn[name].shape}."
                    )
        if not drawn:
            raise InputError("simulate changed no column that the likelihood reads.")
        return drawn

    return draw


def reading(solution: Solution, columns: Collection[str]) -> Solution:
    """The same fit, with these simulated columns among its likelihood's inputs."""
    absent = [name for name in columns if name not in solution.likelihood.store.columns]
    return replace(solution, likelihood=solution.model.expose(solution.likelihood, absent))


def simulated_fits(
    solution: Solution, draw: Draw, count: int, failures: list[Failure]
) -> Iterator[Solution | None]:
    """The fit to each draw in turn, or None where there is no maximum."""
    solution.likelihood.store.require_in_memory("Simulation")
    first = draw(0)
    solution = reading(solution, first)
    if solution.arrow or (solution.likelihood.small and count <= IN_TURN):
        yield from (_fit_alone(solution, draw(index), failures) for index in range(count))
        return
    held = max(1, _HELD_ELEMENTS // sum(column.size for column in first.values()))
    with progress(count, "Simulating") as advance:
        for start in range(0, count, held):
            draws = [draw(index) for index in range(start, min(count, start + held))]
            refits = refit(Variants(solution, len(draws), draws.__getitem__, reach=np.inf))
            failures += refits.failures
            for columns, x in zip(draws, refits.xs, strict=True):
                likelihood = solution.likelihood.replace(columns)
                yield _at(solution, likelihood, x) if np.isfinite(x).all() else None
                advance(1)


def _fit_alone(
    solution: Solution, columns: dict[str, Floats], failures: list[Failure]
) -> Solution | None:
    likelihood = solution.likelihood.replace(columns)
    if (x := quick_maximum(solution, likelihood)) is None:
        if isinstance(outcome := refit_at(solution, likelihood), Failure):
            failures.append(outcome)
            return None
        if solution.arrow:
            return outcome
        x = outcome.x
    return _at(solution, likelihood, x)


def _at(solution: Solution, likelihood: Likelihood, x: Floats) -> Solution | None:
    with np.errstate(all="ignore"):
        face = solution.region.active_set_at(x)
        point = iterate_at(Held(likelihood, face), x[face.free]) if len(face.free) else None
        information = None if point is None else point.factorise()
        information = information and face.padded(information)
    # Far along a separating direction the slope is nil too, but so is the information.
    if (
        point is None
        or information is None
        or np.linalg.norm(solution.information.root @ information.whitener) > 1e4
    ):
        return None
    maximum = replace(solution.maximum, x=x, value=point.value, information=information)
    return replace(solution, likelihood=likelihood, maximum=maximum)


def quick_maximum(solution: Solution, likelihood: Likelihood) -> Floats | None:
    """The maximum of a slightly changed likelihood, by plain Newton steps from the fit.

    It has no certificate, and so suits simulations only. It is None, and `refit_at` must decide,
    unless L rises at every step, is firmly concave all the way, and peaks clear of the bounds.
    """
    if solution.inwards is not None or likelihood.expensive or solution.arrow:
        return None
    bounds, whitener, held = solution.bounds, solution.information.whitener, np.diag(~solution.free)
    x, floor, errors = solution.x, -np.inf, np.linalg.norm(whitener, axis=1)
    with np.errstate(all="ignore"):
        for _ in range(_STEPS):
            value, gradient, product = likelihood.hessian(x, whitener)
            gaps = np.where(solution.free, x - bounds.nearest(x), np.inf)  # steps are in their logs
            information = held - whitener.T @ (product + (gradient / gaps)[:, None] * whitener)
            if not (value >= floor and np.isfinite(value + information.sum())):
                break
            values, vectors = np.linalg.eigh(information)
            if values[0] < _FIRM or np.any(np.abs(gaps) < _CLEAR * errors):
                break
            step = vectors @ (gradient @ whitener @ vectors / values)
            x, floor = bounds.move(x, whitener @ step, np.ones(1)), value - 1e3 * EPS * abs(value)
            if step @ step < (_LAST_STEP * solution.maximum.unit) ** 2:
                return x
    return None


def simulator(solution: Solution, simulate: Any, seed: int) -> Draw | None:
    """The user's simulator, or else the model's, if it has one."""
    if simulate is not None:
        return user_draws(solution, simulate, seed)
    return model_draws(solution, seed) if solution.model.response.can_simulate else None
