"""Refits to data simulated from a fit."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxinfluence.engine.arrays import SALT, Bools, Floats, Ints, random_stream, read_only
from jaxinfluence.engine.devices import own_settings
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.inputs import as_floats
from jaxinfluence.engine.likelihood import IN_TURN, Likelihood
from jaxinfluence.engine.optimise import Failure, Local
from jaxinfluence.engine.progress import progress
from jaxinfluence.engine.refitting.batch import FEW
from jaxinfluence.engine.refitting.outcomes import Refits
from jaxinfluence.engine.refitting.planner import refit
from jaxinfluence.engine.refitting.search import completed
from jaxinfluence.engine.refitting.unidentified import search_without
from jaxinfluence.engine.refitting.variants import Variants
from jaxinfluence.engine.tolerances import LOST_INFORMATION, SIMULATED
from jaxinfluence.errors import InputError, listing, warn

Draw = Callable[[int], dict[str, Floats]]

_HELD_ELEMENTS = 2**24  # of simulated data at once


def model_draws(solution: Solution, seed: int) -> Draw:
    if reason := solution.model.uncalibrated:
        warn(f"Simulations from this fit are no guide to its data, because {reason}.")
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


class Simulations(Variants):
    """The fit's likelihood with simulated columns, or with other weights within a simulation.

    Such a refit may be several standard errors away, and needs neither ten digits, nor a
    certificate, nor a scan for other maxima. A bounded parameter steps in the log of its gap to the
    nearer bound, in which a variance's likelihood is concave. A few members take turns on the fit's
    own kernel, with Newton's steps.
    """

    keeps_solutions = True

    def __init__(
        self, solution: Solution, count: int, changed: Callable[[int], dict[str, Floats]]
    ) -> None:
        self._in_turn = count <= (IN_TURN if solution.likelihood.small else FEW)
        super().__init__(solution, count, changed, reach=np.inf)
        self._gaps = np.where(
            solution.free, solution.x - solution.bounds.nearest(solution.x), np.inf
        )
        self._member = functools.cache(lambda member: self.likelihood.replace(changed(member)))

    def _steps_pay(self, count: int) -> bool:
        return not self.likelihood.expensive if self._in_turn else super()._steps_pay(count)

    @property
    def tolerance(self) -> float:
        loose = SIMULATED * self.solution.maximum.unit if self._in_turn else 0.0
        return max(self.solution.tolerance, loose)

    def in_doubt(self, members: Ints, xs: Floats, values: Floats) -> Bools:
        return np.zeros(len(members), bool)

    def search(self, member: int) -> Solution | Failure:
        likelihood = self.likelihood.replace(self.changed(member))
        return search_without(
            self.solution, likelihood, self.solution.x, self.needed, recheck=False
        )

    def points(self, members: Ints, zs: Floats) -> Floats:
        """x̂ + g·(exp(u/g) − 1), for the straight move u and the gap g."""
        moves, gaps = self.solution.metric.move(zs.T).T, self._gaps
        return self.solution.x + np.where(np.isinf(gaps), moves, gaps * np.expm1(moves / gaps))

    def gradients(self, members: Ints, xs: Floats) -> tuple[Floats, Floats]:
        if not self._in_turn:
            return super().gradients(members, xs)
        each = (self._member(i).gradient(x) for i, x in zip(members.tolist(), xs, strict=True))
        values, gradients = map(np.array, zip(*each, strict=True))
        return values, gradients

    def _chain_rule(self, slopes: Floats, gradients: Floats, information: Floats) -> Floats:
        """Add the path's own curvature, ∂²x/∂u² = (∂x/∂u)/g, to an information in z."""
        basis = self.solution.metric.basis
        return information - basis.T @ ((slopes * gradients / self._gaps)[:, :, None] * basis)

    def local(self, members: Ints, xs: Floats) -> Local:
        basis, slopes = self.solution.metric.basis, 1 + (xs - self.solution.x) / self._gaps
        if not self._in_turn:
            values, gradients = self.gradients(members, xs)
            return Local(values, (slopes * gradients) @ basis)
        bases = slopes[:, :, None] * basis
        each = map(Likelihood.hessian, map(self._member, members.tolist()), xs, bases)
        values, gradients, products = map(np.array, zip(*each, strict=True))
        information = np.diag(~self.solution.free) - bases.mT @ products
        return Local(
            values, (slopes * gradients) @ basis, self._chain_rule(slopes, gradients, information)
        )

    def first(self, members: Ints) -> Local:
        if self._in_turn:
            return self.local(members, self._at_estimate(members))
        values, slopes, information = super().first(members)
        assert information is not None
        gradients = self.solution.metric.unwhiten(slopes.T).T
        return Local(values, slopes, self._chain_rule(np.ones(1), gradients, information))

    def solution_of(self, member: int, refits: Refits) -> Solution | None:
        """The whole fit of one member; None if it has no maximum."""
        if member in refits.failures or member in refits.solutions:
            return refits.solutions.get(member)
        changed = (
            self._member(member) if self._in_turn else self.likelihood.replace(self.changed(member))
        )
        if (refit := completed(self.solution, changed, refits.xs[member])) is None:
            return None
        separated = (
            np.linalg.norm(self.solution.metric.measure(refit.metric.basis)) > LOST_INFORMATION
        )
        return None if separated else refit


def simulated_fits(
    solution: Solution, draw: Draw, count: int, failures: list[Failure]
) -> Iterator[Solution | None]:
    """The fit to each draw in turn, or None where there is no maximum. Why goes into `failures`."""
    solution.likelihood.store.require_in_memory("Simulation")
    solution = reading(solution, first := draw(0))
    # Each draw is held with its maximum, whose information has p × width entries.
    elements = sum(c.size for c in first.values()) + len(solution.x) * solution.linearisation.width
    held = max(1, _HELD_ELEMENTS // elements)
    with progress(count, "Simulating") as advance:
        for start in range(0, count, held):
            draws = [draw(index) for index in range(start, min(count, start + held))]
            refits = refit(batch := Simulations(solution, len(draws), draws.__getitem__))
            failures += refits.reasons
            for member in range(len(draws)):
                yield batch.solution_of(member, refits)
                advance(1)


def simulator(solution: Solution, simulate: Any, seed: int) -> Draw | None:
    """The user's simulator, or else the model's, if it has one that can judge the data."""
    if simulate is not None:
        return user_draws(solution, simulate, seed)
    usable = solution.model.response.can_simulate and not solution.model.uncalibrated
    return model_draws(solution, seed) if usable else None
