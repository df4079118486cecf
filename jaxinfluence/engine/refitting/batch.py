"""Many nearby maximisations: chord steps in batches, and full Newton for those that need it."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import chex
import numpy as np

from jaxinfluence.engine.arrays import EPS, Bools, Floats, Ints
from jaxinfluence.engine.fitting import Solution
from jaxinfluence.engine.inputs import show_all
from jaxinfluence.engine.likelihood import Likelihood, power_of_two_within
from jaxinfluence.engine.optimise import (
    Bounds,
    Failure,
    Information,
    Maximum,
    Objective,
    Region,
    UnusableStart,
    bfgs_update,
    maximise,
)
from jaxinfluence.engine.progress import progress
from jaxinfluence.errors import warn

FEW = 16  # so few refits are not worth compiling a batched kernel for
_STEPS = 30
_MARGIN = 1e-5  # standard errors
_WEAKEST = 0.02  # the least share of the information, in any direction, for chord steps
_CHUNK_ELEMENTS = 2**22
_CHUNK_WORK = 2**27  # about a second, so that progress shows and Ctrl-C is heard


@dataclass(frozen=True)
class InitialDerivatives:
    """Members' values and gradients at their starts, and their whitened information if known."""

    values: Floats
    gradients: Floats
    information: Floats | None = None


@dataclass(frozen=True)
class ChordSettings:
    """What the members of a batch share."""

    preconditioner: Information
    region: Region
    tolerance: float
    cases: int
    reach: float = 1.0
    """Standard errors that chord steps may travel. Further, the preconditioner says little."""
    inwards: Floats | None = None
    """A small step inside any bounds that hold the fit, where L must still be falling."""


class Batch(Protocol):
    """Numbered objectives that are each close to one fitted likelihood."""

    count: int
    batched: bool

    @property
    def settings(self) -> ChordSettings: ...

    def starts(self, members: Ints) -> Floats: ...

    def initial(self, members: Ints) -> InitialDerivatives: ...

    def gradients(self, members: Ints, xs: Floats) -> tuple[Floats, Floats]: ...

    def member(self, index: int) -> tuple[Objective, Iterable[Floats]]:
        """One member alone, and the starts to try in turn."""

    def region(self, index: int) -> Region:
        """Where that member's maximum may lie."""


@dataclass
class Refits:
    """Maxima and their values, NaN where a refit failed."""

    xs: Floats
    values: Floats
    failures: list[Failure] = field(default_factory=list)

    @property
    def converged(self) -> Bools:
        return ~np.isnan(self.values)


def warn_of_failures(
    failed: Any, total: int, failures: Sequence[Failure], what: str = "refits"
) -> None:
    if len(failed):
        first = f" The first: {failures[0]}" if failures else ""
        warn(f"{len(failed):,} of {total:,} {what} did not converge: {show_all(failed)}.{first}")


def _from_any_start(
    objective: Objective, region: Region, starts: Iterable[Floats]
) -> Maximum | Failure:
    """The maximum from the first start that reaches one, or else the first failure."""
    first, search = None, functools.partial(maximise, warm=True)
    for start in starts:
        with contextlib.suppress(UnusableStart), np.errstate(all="ignore"):
            if isinstance(outcome := region.maximise(search, objective, start, hold=True), Maximum):
                return outcome
            first = first or outcome
            if objective.expensive:
                break
    return first or Failure("stalled", (), None, "The perturbed likelihood is not finite.")


def refit_at(
    solution: Solution, likelihood: Likelihood, near: Floats | None = None
) -> Solution | Failure:
    """The fit of a changed likelihood, sought from `near`: by default the estimate."""
    starts = solution.starts(likelihood, solution.x if near is None else near)
    outcome = _from_any_start(likelihood, solution.region, starts)
    if isinstance(outcome, Failure):
        return outcome
    return replace(solution, likelihood=likelihood, maximum=outcome)


def _inverses(initial: InitialDerivatives) -> tuple[Floats, Bools]:
    """Inverse informations, and which are firm enough to step by."""
    count, size = initial.gradients.shape
    identity = np.eye(size)
    usable = np.isfinite(initial.values) & np.isfinite(initial.gradients).all(axis=1)
    if initial.information is None:
        return np.tile(identity, (count, 1, 1)), usable
    distance = np.linalg.norm(initial.information - identity, axis=(1, 2))
    usable &= np.isfinite(distance)
    doubtful = np.flatnonzero(usable & (distance > 1 - _WEAKEST))
    usable[doubtful] = np.linalg.eigvalsh(initial.information[doubtful])[:, 0] > _WEAKEST
    return np.linalg.inv(np.where(usable[:, None, None], initial.information, identity)), usable


def clear_of_bounds(bounds: Bounds, whitener: Floats) -> Bounds:
    """A bound can have no slope by symmetry, so only the full optimiser may come close to one."""
    margin = _MARGIN * np.linalg.norm(whitener, axis=1)
    return Bounds(bounds.low + margin, bounds.high - margin)


def _chord_steps(batch: Batch, members: Ints, one_step: bool) -> tuple[Floats, Floats]:
    """Quasi-Newton ascent of every member at once. Any that misbehaves keeps a NaN value."""
    settings = batch.settings
    whitener = settings.preconditioner.whitener
    clear = clear_of_bounds(settings.region.bounds, whitener)
    initial = batch.initial(members)
    chex.assert_shape(initial.gradients, (len(members), len(whitener)))
    inverses, usable = _inverses(initial)
    found, best = np.array(batch.starts(members)), np.full(len(members), np.nan)
    active = np.flatnonzero(usable)
    xs, values, inverses = found[active], initial.values[active], inverses[active]
    slopes = initial.gradients[active] @ whitener
    travelled, last_lengths = np.zeros_like(xs), np.zeros(len(xs))
    for _ in range(_STEPS):
        steps = (inverses @ slopes[:, :, None])[:, :, 0]
        lengths = np.linalg.norm(steps, axis=1)
        xs, travelled = xs + steps @ whitener.T, travelled + steps
        going = clear.contain(xs)
        going &= one_step | (np.linalg.norm(travelled, axis=1) <= settings.reach)
        remaining = lengths * np.fmin(1.0, 10 * lengths / last_lengths)
        done = going & (one_step | (remaining <= settings.tolerance))
        found[active[done]] = xs[done]
        best[active[done]] = values[done] + np.sum(steps[done] * slopes[done], axis=1) / 2
        going &= ~done
        if not going.any():
            break
        reached, gradients = batch.gradients(members[active[going]], xs[going])
        fell = ~(reached >= values[going] - 1e3 * EPS * (np.abs(values[going]) + 1))
        sound = ~fell & np.isfinite(gradients).all(axis=1)
        going[going] = sound
        new_slopes = gradients[sound] @ whitener
        inverses = bfgs_update(inverses[going], steps[going], slopes[going] - new_slopes)
        active, xs, travelled = active[going], xs[going], travelled[going]
        values, slopes, last_lengths = reached[sound], new_slopes, lengths[going]
    if (
        settings.inwards is not None
        and not one_step
        and len(ended := np.flatnonzero(~np.isnan(best)))
    ):
        _, gradients = batch.gradients(members[ended], found[ended] + settings.inwards)
        best[ended[~np.all(gradients * settings.inwards <= 0, axis=1)]] = np.nan
    return found, best


def _chunks(batch: Batch, one_step: bool) -> list[Ints]:
    size = len(batch.settings.preconditioner.root)
    most = _CHUNK_ELEMENTS // size**2
    if not one_step:
        most = min(most, max(64, _CHUNK_WORK // batch.settings.cases))
    most = power_of_two_within(most)
    return [np.arange(i, min(i + most, batch.count)) for i in range(0, batch.count, most)]


def rough_steps(batch: Batch) -> tuple[Floats, Floats]:
    """For ranking only: one Newton step that is never refused, and how far each member's
    whitened information is from the fit's."""
    whitener, parts = batch.settings.preconditioner.whitener, []
    identity = np.eye(len(whitener))
    for members in _chunks(batch, one_step=True):
        initial = batch.initial(members)
        assert initial.information is not None
        information = np.nan_to_num(initial.information, posinf=0.0, neginf=0.0)
        distance = np.linalg.norm(information - identity, axis=(1, 2))
        weak = np.flatnonzero(distance > 1 - _WEAKEST)
        values, vectors = np.linalg.eigh(information[weak])
        information[weak] = vectors * np.maximum(np.abs(values), _WEAKEST)[:, None] @ vectors.mT
        steps = np.linalg.solve(information, (initial.gradients @ whitener)[:, :, None])[:, :, 0]
        parts.append((batch.starts(members) + steps @ whitener.T, distance))
    xs, distances = zip(*parts, strict=True)
    return np.concatenate(xs), np.concatenate(distances)


def refit(
    batch: Batch, description: str = "Refitting", one_step: bool = False, finish: bool = True
) -> Refits:
    """Maximise every member. With `one_step`, stop after one Newton step where it is safe.

    Without `finish`, those that would need the full optimiser are left NaN.
    """
    size = len((region := batch.region(0)).typical)
    refits = Refits(np.full((batch.count, size), np.nan), np.full(batch.count, np.nan))
    with progress(batch.count, description) as advance, np.errstate(all="ignore"):
        if region.levels and not one_step:  # a whole refit by levels costs less than a chord step
            _refit_alone(batch, np.arange(batch.count), refits, advance)
            return refits
        for members in _chunks(batch, one_step):
            if one_step or (batch.batched and batch.count > FEW):
                refits.xs[members], refits.values[members] = _chord_steps(batch, members, one_step)
            left = members[np.isnan(refits.values[members]) & finish]
            advance(len(members) - len(left))
            _refit_alone(batch, left, refits, advance)
    return refits


def _refit_alone(
    batch: Batch, members: Ints, refits: Refits, advance: Callable[[int], object]
) -> None:
    for index in members:
        objective, starts = batch.member(int(index))
        outcome = _from_any_start(objective, batch.region(int(index)), starts)
        if isinstance(outcome, Failure):
            refits.xs[index] = np.nan
            refits.failures.append(outcome)
        else:
            refits.xs[index], refits.values[index] = outcome.x, outcome.value
        advance(1)
