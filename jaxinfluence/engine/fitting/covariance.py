"""Which standard errors judge significance. `engine/inference` computes them."""

from dataclasses import dataclass, replace

import numpy as np

from jaxinfluence.engine.arrays import Floats, Ints


@dataclass(frozen=True)
class Conventions:
    """Where another program's test departs from ours of the same kind. By default, nowhere.

    Attributes:
        observed: A GLM's information is the observed one.
        deviance: Its dispersion comes from the deviance, and not from Pearson's χ².
        scale: A known dispersion, which multiplies its covariance.
        student: Whether the reference is a t distribution; None leaves that to the kind.
        residual_df: A t has n − k degrees of freedom even with clusters.
        rows: n counts rows, whatever their frequencies.
        idle_rows: n also counts so many rows of weight zero.
        every_parameter: k counts a dispersion too.
        unshrunk: The jackknife has no factor (n − 1)/n, which makes it a linear model's HC3.
    """

    observed: bool = False
    deviance: bool = False
    scale: float = 1.0
    student: bool | None = None
    residual_df: bool = False
    rows: bool = False
    idle_rows: int = 0
    every_parameter: bool = False
    unshrunk: bool = False


@dataclass(frozen=True, eq=False)
class Covariance:
    """A kind of covariance, as `cov` names it, with its clusters.

    Attributes:
        clusters: Each case's cluster, numbered from 0; None if each case is its own.
        crossed: The same for a second factor, in two-way clustering.
        name: What the clusters are called, if anything.
        frequencies: How many independent copies of itself each case stands for, which its weight
            already counts; None if each is one.
    """

    kind: str = "model"
    clusters: Ints | None = None
    crossed: Ints | None = None
    name: str = ""
    frequencies: Floats | None = None
    conventions: Conventions = Conventions()

    @property
    def robust(self) -> bool:
        """Whether it comes from the spread of the cases, and not from the model's variance."""
        return self.kind not in ("model", "quasi")

    def ways(self) -> list[tuple[int, "Covariance"]]:
        """The one-way covariances whose signed sum this is."""
        if self.crossed is None or self.clusters is None:
            return [(1, self)]
        codes = self.clusters, self.crossed, intersection(self.clusters, self.crossed)
        return [
            (sign, replace(self, clusters=own, crossed=None))
            for sign, own in zip((1, 1, -1), codes, strict=True)
        ]


def intersection(first: Ints, second: Ints) -> Ints:
    """A number from 0 for each pair of group numbers that occurs."""
    return np.unique(first.astype(np.int64) * (second.max() + 1) + second, return_inverse=True)[1]
