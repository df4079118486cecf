"""Cook's local influence."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxinfluence.diagnostics import results
from jaxinfluence.engine.arrays import Floats, read_only
from jaxinfluence.engine.fitting import Fit, solution_of
from jaxinfluence.engine.inputs import Domain, one_of
from jaxinfluence.engine.sensitivity import (
    LowRank,
    Perturbation,
    Spectrum,
    cook_spectrum,
    normal_curvature,
)
from jaxinfluence.errors import InputError, warn
from jaxinfluence.schemes import Scheme, bind
from jaxinfluence.typing import Direction, Parameters

DELTA_LIMIT = 2**29  # entries: 4 GB


def _mean_magnitude(values: Floats) -> float:
    """E|Σ valueᵢ·zᵢ²| for normal z: (2/π)∫ (1 − Re φ(t))/t² dt, by the trapezoid rule in log t."""
    logs, step = np.linspace(-30, 30, 6001, retstep=True)
    t = np.exp(logs)
    log_phi = sum(np.log1p(4 * (t * v) ** 2) / -4 + 0.5j * np.arctan(2 * t * v) for v in values)
    return float(-2 / np.pi * step * np.sum(np.expm1(log_phi).real / t))


@dataclass(frozen=True, eq=False, repr=False)
class LocalInfluence:
    """Normal curvatures C(l) = 2|lᵀF̈l| of an influence graph at ω₀.

    Attributes:
        c_max: The largest curvature.
        l_max: Its direction (q,): of unit length, with the largest component positive.
        curvatures: Every nonzero curvature, largest first. A matrix-free fit gives the first two.
        signs: For partial influence, +1 where the perturbation strengthens the evidence for the
            full model to second order, and −1 where it weakens it. Otherwise all +1.
        unique: False if the top two curvatures tie, so that `l_max` is one choice among many.
        of: Names of the parameters of interest.
        scheme: The perturbation, in words.
    """

    c_max: float
    l_max: Floats
    curvatures: Floats
    signs: Floats
    unique: bool
    of: tuple[str, ...]
    scheme: str
    _title: str
    _domain: Domain
    _spectrum: Spectrum

    @property
    def labels(self) -> pd.Index:
        """One for each entry of ω."""
        return self._domain.labels.copy()

    @functools.cached_property
    def directions(self) -> Floats:
        """The curvatures' unit directions, as the columns of a q × rank array."""
        return self._checked.vectors()

    @property
    def _checked(self) -> Spectrum:
        if isinstance(self._spectrum, LowRank):
            self._spectrum.check_unchanged()
        return self._spectrum

    @property
    def _dense(self) -> LowRank:
        if not isinstance(self._spectrum, LowRank):
            raise InputError(
                "Each Cᵢ would take a solve of its own on a matrix-free fit, or with thousands of "
                "levels in `of`. Use l_max and top(k), curvature(l) for chosen cases, or a few "
                'parameters in `of`; or if the fit is matrix-free, method="newton".'
            )
        return self._spectrum

    @functools.cached_property
    def individual(self) -> Floats:
        """Cᵢ = 2|F̈ᵢᵢ| (q,), the curvature along each axis (Lesaffre and Verbeke 1998)."""
        return read_only(normal_curvature(self._dense.diagonal))

    @property
    def conformal(self) -> Floats:
        """Bᵢ = |F̈ᵢᵢ| / √tr(F̈²) (q,), between 0 and 1 (Poon and Poon 1999)."""
        return read_only(self.individual / (np.linalg.norm(self.curvatures) or 1.0))

    @property
    def threshold(self) -> float:
        """Twice the mean Cᵢ, over the entries of ω that can affect the likelihood."""
        return 2 * float(normal_curvature(self._dense.mean_diagonal))

    @property
    def c_min(self) -> float:
        """The least curvature (Cook 1986, §3.1). It is 0 if ω has more entries than `of`.

        Like `c_mean`, it leaves out entries of ω that cannot affect the likelihood.
        """
        if not isinstance(self._spectrum, LowRank) and len(self.l_max) > len(self.of):
            return 0.0
        definite = abs(self.signs.sum()) == self._dense.entries
        return float(self.curvatures[-1]) if definite else 0.0

    @property
    def c_mean(self) -> float:
        """The average of C(l) over the unit sphere (Cook 1986, §3.1).

        It is the mean Cᵢ, except for partial influence with curvatures of both signs.
        """
        entries = self._dense.entries
        if abs(self.signs.sum()) == len(self.signs):
            return float(self.curvatures.sum()) / entries
        return self.c_max * _mean_magnitude(self.signs * self.curvatures / self.c_max) / entries

    @property
    def flagged(self) -> pd.Index:
        """Labels whose Cᵢ passes `threshold`, in the data's order."""
        return self._domain.labels[results.exceeds(self.individual, self.threshold)]

    def curvature(self, direction: Direction) -> float:
        """C(l) along any direction, which is scaled to unit length."""
        flat = self._domain.vector(direction, "The direction")
        return float(normal_curvature(self._checked.quadratic(flat)))

    def to_frame(self) -> pd.DataFrame:
        """`l_max`, `individual`, `conformal` and `flagged`, by label."""
        frame = pd.DataFrame({"l_max": self.l_max}, self.labels)
        if isinstance(self._spectrum, LowRank):
            flagged = results.exceeds(self.individual, self.threshold)
            return frame.assign(
                individual=self.individual, conformal=self.conformal, flagged=flagged
            )
        return frame

    def top(self, k: int = 5, *, by: str = "l_max") -> pd.Series:
        """The k entries of `"l_max"`, `"individual"` or `"conformal"` largest in magnitude."""
        values = getattr(self, one_of(by, ["l_max", "individual", "conformal"], "by"))
        results.warn_if_tied(by, self.unique, "individual")
        return results.top(values, self._domain.labels, k, by)

    def __repr__(self) -> str:
        dense = isinstance(self._spectrum, LowRank)
        return results.summary(
            f"{self._title} under {self.scheme}",
            results.parameters_row(self.of),
            ("C_max", f"{self.c_max:.6g}"),
            ("l_max", results.leaders(results.top(self.l_max, self._domain.labels, 5, ""))),
            ("flagged by Cᵢ", results.cases(self.flagged)) if dense else None,
            results.tie_row(self.unique),
        )


def from_spectrum(
    spectrum: Spectrum,
    perturbation: Perturbation,
    of: tuple[str, ...],
    title: str,
) -> LocalInfluence:
    curvatures, size = normal_curvature(spectrum.values), perturbation.size
    return LocalInfluence(
        c_max=float(curvatures[0]) if len(curvatures) else 0.0,
        l_max=spectrum.vectors(1)[:, 0]
        if len(curvatures)
        else read_only(np.full(size, size**-0.5)),
        curvatures=read_only(curvatures),
        signs=read_only(np.sign(spectrum.values)),
        unique=results.is_unique(curvatures),
        of=of,
        scheme=perturbation.description,
        _title=title,
        _domain=perturbation.domain,
        _spectrum=spectrum,
    )


def local_influence(
    fit: Fit, scheme: Scheme | None = None, *, of: Parameters | None = None
) -> LocalInfluence:
    """Cook's curvature of the likelihood displacement (Cook 1986, eqs. 16 and 26).

    F̈ = ΔᵀL̈⁻¹Δ, or Δᵀ(L̈⁻¹ − B₂₂)Δ with `of`, and C(l) = 2|lᵀF̈l|. L must be twice
    differentiable in (θ, ω). For k parameters of interest it costs k forward passes over one
    gradient, and O(qk) memory: F̈ itself is never formed.

    Args:
        fit: Any fit.
        scheme: The perturbation; by default the fit's own.
        of: The parameters of interest: a key, flat name, bare term, or a list. By default all.

    Examples:
        >>> fit = ji.models.linear("photo ~ obs1", ji.datasets.load("geese"))
        >>> local = ji.local_influence(fit, of="beta")
        >>> print(f"{local.c_max:.2f}", local.top(3).round(2).to_dict())
        14.37 {29: 0.82, 28: -0.48, 41: -0.27}
    """
    solution = solution_of(fit)
    chosen = solution.layout.select(of)
    perturbation = bind(scheme, solution, width=len(chosen))
    spectrum = cook_spectrum(solution, perturbation, chosen)
    if not len(spectrum.values):
        warn(
            f"Every curvature is exactly zero: the score has no slope under "
            f"{perturbation.description}. What is perturbed may enter the likelihood only through "
            "a comparison, as in y == 1, or only at second order."
        )
    return from_spectrum(
        spectrum, perturbation, results.interest(solution, chosen), "Local influence"
    )


def delta(fit: Fit, scheme: Scheme | None = None) -> Floats:
    """Δ = ∂²L/∂θ∂ωᵀ at (θ̂, ω₀), p × q, on the user's scale (Cook 1986, §3.2).

    It costs p forward passes over one gradient, whatever q is. More than 2²⁹ entries are refused.

    Examples:
        >>> fit = ji.models.linear("photo ~ obs1", ji.datasets.load("geese"))
        >>> delta = ji.delta(fit)
        >>> slopes = fit.cov @ delta  # of each estimate, in each case's weight
        >>> print(delta.shape, slopes[1, 28].round(3))
        (3, 45) -0.165
    """
    solution = solution_of(fit)
    perturbation, size = bind(scheme, solution), solution.layout.size
    if size * perturbation.size > DELTA_LIMIT:
        raise InputError(
            f"Δ would be {size:,} × {perturbation.size:,}, past the limit of {DELTA_LIMIT:,} "
            "entries. ji.local_influence gives the curvatures without it."
        )
    with solution.together():
        return np.array(perturbation.finite_factor(solution.x, solution.inverse_jacobian).T)


def has_individual(result: LocalInfluence) -> bool:
    """False for a matrix-free fit with many parameters of interest, which has no Cᵢ."""
    return isinstance(result._spectrum, LowRank)
