"""A maximisation problem: a likelihood, where its maximum may lie, and how a case is deleted."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Bools, Floats, Ints
from jaxinfluence.engine.fitting.coordinates import Coordinates
from jaxinfluence.engine.fitting.model import Model
from jaxinfluence.engine.inputs import Layout, noun_for
from jaxinfluence.engine.likelihood import ROW_WEIGHT, WEIGHT, Likelihood
from jaxinfluence.engine.optimise import (
    ActiveSet,
    Bounds,
    Cone,
    Failure,
    Levels,
    Names,
    Region,
)
from jaxinfluence.errors import InfluenceError

if TYPE_CHECKING:
    from jaxinfluence.engine.fitting.solution import Solution


@dataclass(frozen=True)
class Deleting:
    """A zero in this input deletes a case. Unless it is a weight, only 0 and 1 have meaning.

    `additive` is false where L is known not to be linear in the weights, as REML's is not.
    `whole` is the user's word that their own ω carries all of each case's data.
    """

    column: str = WEIGHT
    is_weight: bool = True
    additive: bool = True
    whole: bool = False

    def obstacle(self, solution: "Solution") -> str | None:
        """Why a zero there is no deletion after all."""
        return None

    def term_only(self, solution: "Solution") -> bool:
        """Whether a zero there removes a case's term while other terms still read its data."""
        return False


@dataclass(frozen=True, eq=False)
class Groups:
    """Clusters that are deleted whole: each case's number from 0, and each cluster's label."""

    codes: Ints
    labels: pd.Index

    @functools.cached_property
    def members(self) -> list[Ints]:
        return members_of(self.codes)


def members_of(codes: Ints) -> list[Ints]:
    """The positions of each group's members, in order of the groups' codes."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


@dataclass
class Known:
    """What tests of a likelihood's form have shown. No refit changes it, so all share one.

    Attributes:
        term_only: Whether other terms still read a deleted case's data; None until tested.
        true_deltas: The signatures of the perturbations whose Δ agrees with finite differences.
        acting: By a perturbation's signature, which entries of ω can affect the likelihood.
    """

    term_only: bool | None = None
    true_deltas: set[str] = field(default_factory=set)
    acting: dict[str, Bools] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """`likelihood`, `bounds` and `start` are in the engine's coordinates; `layout` is θ's.

    `omega` is the layout of the user's own ω, if the likelihood has one. `levels` is a large
    block of x of which no term reads two entries. `other_starts` may lead to higher maxima.
    With `groups`, those are the *units* that a search deletes; otherwise the cases are.
    """

    likelihood: Likelihood
    layout: Layout
    bounds: Bounds
    start: Floats
    labels: pd.Index
    model: Model
    coordinates: Coordinates = field(default_factory=Coordinates)
    omega: Layout | None = None
    deleting: Deleting = field(default_factory=Deleting)
    fixed: ActiveSet | None = None
    cone: Cone | None = None
    levels: Levels | None = None
    other_starts: tuple[Floats, ...] = ()
    groups: Groups | None = None
    known: Known = field(default_factory=Known)

    @functools.cached_property
    def region(self) -> Region:
        fixed = self.fixed or ActiveSet(self.start, np.empty(0, int))
        return Region(self.bounds, fixed, self.start, self.names, self.cone, self.levels)

    @property
    def unit_labels(self) -> pd.Index:
        return self.labels if self.groups is None else self.groups.labels

    @property
    def unit(self) -> str:
        """What one unit is called."""
        repeated = self.model.covariance.frequencies is not None
        if self.groups is None and (repeated or self.deleting.column == ROW_WEIGHT):
            return "row"
        if self.groups is not None or self.model.latent is not None:
            return noun_for(self.unit_labels.name)
        return "point" if self.model.series else "case"

    def together(self) -> contextlib.AbstractContextManager[None]:
        """A block that every process leaves in the same way: if one fails, all raise."""
        return self.likelihood.store.placement.together()

    def starts(self, likelihood: Likelihood, near: Floats) -> Iterator[Floats]:
        """Where to begin a refit: nearby, and failing that where a new fit would."""
        yield near
        yield self.start
        yield from self.model.fresh_starts(likelihood, self.bounds)

    def error(self, failure: Failure) -> InfluenceError:
        """The exception for a failure, with its last point as the user's θ."""
        if failure.x is None:
            return failure.error()
        return failure.error(self.layout.unflatten(self.coordinates.values(failure.x[None])[0]))

    @property
    def names(self) -> Names:
        return Names(
            self.layout.names, None if self.coordinates.identity else self.coordinates.jacobian
        )
