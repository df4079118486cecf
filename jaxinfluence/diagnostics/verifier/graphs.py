"""Cook's graph and Wu and Luo's, with the slips that each invites.

With no slip, every figure is that of the public diagnostic.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxinfluence.diagnostics import LocalInfluence, Surface
from jaxinfluence.diagnostics.verifier.other_schemes import Other
from jaxinfluence.diagnostics.verifier.scales import SCALES
from jaxinfluence.diagnostics.verifier.search import Reading, Slip
from jaxinfluence.diagnostics.verifier.truths import Truths
from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.sensitivity import Implicit, Perturbation, lanczos, trace_statistic
from jaxinfluence.errors import InputError, listing
from jaxinfluence.schemes import Scheme
from jaxinfluence.typing import Statistic

_DENSE_SLIPS = 300  # entries of ω, up to which each slip is worth an eigenproblem
_MOST_KEYS = 6
_REREAD = {
    "divisor",
    "information",
    "scheme",
    "nuisance",
    "of",
    "reduced",
    "delta term",
    "hessian term",
}


class Curvatures(NamedTuple):
    """Signed, by falling magnitude, with their unit directions as columns."""

    values: Floats
    directions: Floats


def _inverse(hessian: Floats, chosen: Ints) -> Floats:
    """The inverse of the chosen block, padded with zeros."""
    padded, block = np.zeros(hessian.shape), np.ix_(chosen, chosen)
    scale = np.sqrt(np.abs(np.outer(hessian[chosen, chosen], hessian[chosen, chosen])))
    padded[block] = np.linalg.inv(hessian[block] / scale) / scale
    return padded


def _cook_form(truths: Truths, reading: Reading, chosen: Ints) -> tuple[Floats, Floats]:
    """Δ and M, where F̈ = ΔᵀMΔ. The rows of Δ are scaled to unit length."""
    hessian, delta = truths.at_estimate(reading)
    free = np.flatnonzero(truths.solution.free)
    chosen = np.intersect1d(reading.get("of", chosen), free)
    middle = _inverse(hessian, chosen if reading.get("nuisance") == "known" else free)
    if reading.get("nuisance") == "block":
        inside = np.isin(np.arange(len(hessian)), chosen)
        middle = middle * np.outer(inside, inside)
    elif "nuisance" not in reading:
        middle = middle - _inverse(hessian, np.setdiff1d(free, chosen))
    lengths = np.linalg.norm(delta, axis=1) + 1e-300
    return delta / lengths[:, None], middle * np.outer(lengths, lengths)


def _curvatures_of(*forms: tuple[Floats, Floats]) -> Curvatures:
    """Of −2ΣΔᵀMΔ, which is never formed."""
    from scipy.linalg import block_diag

    orthonormal, triangle = np.linalg.qr(np.vstack([delta for delta, _ in forms]).T)
    small = -2 * triangle @ block_diag(*(middle for _, middle in forms)) @ triangle.T
    values, vectors = lanczos.by_magnitude(lanczos.require_finite(small))
    return Curvatures(values, orthonormal @ vectors)


def _f_matrix(curvatures: Curvatures) -> Floats:
    return -(curvatures.directions * curvatures.values) @ curvatures.directions.T / 2


@dataclass(frozen=True)
class CookGraph:
    """The likelihood displacement or, with `reduced`, the evidence against a smaller model."""

    result: LocalInfluence
    truths: Truths
    chosen: Ints
    reduced: Truths | None
    signed = False

    def curvatures(self, reading: Reading) -> Curvatures:
        if not _REREAD & reading.keys():
            return Curvatures(self.result.curvatures * self.result.signs, self.result.directions)
        forms = [_cook_form(self.truths, reading, self.chosen)]
        if self.reduced is not None:
            ours, theirs = reading.get("reduced", (1, -1))
            everything = np.arange(self.reduced.solution.layout.size)
            delta, middle = _cook_form(self.reduced, reading, everything)
            forms = [(forms[0][0], ours * forms[0][1]), (delta, theirs * middle)]
        return _curvatures_of(*forms)

    def f_matrix(self, reading: Reading) -> Floats:
        return _f_matrix(self.curvatures(reading))

    def slips(self, name: str) -> list[Slip]:
        truths, layout = self.truths, self.truths.solution.layout
        slips = []
        if name in ("c_max", "individual"):
            slips.append(Slip("it lacks the factor 2 of C(l) = 2|lᵀF̈l|", "factor", 0.5, 0.8))
        if name == "individual":
            slips.append(Slip("it is the conformal curvature Bᵢ, not Cᵢ", "factor", "conformal"))
        if self.reduced is not None:
            slips += [
                Slip("it is for the full fit alone, not the difference", "reduced", (1, 0)),
                Slip("it is for the reduced fit alone, not the difference", "reduced", (0, 1)),
                Slip("it adds the two fits' F̈, which must be subtracted", "reduced", (1, 1)),
            ]
            return slips + truths.information_slips() + truths.scheme_slips()
        if len(self.chosen) < layout.size:
            slips += [
                Slip("it is for all the parameters: B₂₂ is missing", "of", np.arange(layout.size)),
                Slip("it treats the parameters outside `of` as known", "nuisance", "known"),
                Slip("it uses only the block of L̈⁻¹ for `of`, not L̈⁻¹ − B₂₂", "nuisance", "block"),
            ]
        for leaf in layout.leaves[:_MOST_KEYS]:
            if not np.array_equal(own := np.arange(leaf.start, leaf.stop), self.chosen):
                slips.append(Slip(f'it is for of="{leaf.name}"', "of", own))
        return slips + truths.divisor_slips() + truths.information_slips() + truths.scheme_slips()

    def lost(self, name: str) -> Iterable[Slip]:
        return self.truths.term_slips() if self.reduced is None else ()

    @property
    def subject(self) -> str:
        whole = len(self.chosen) == self.truths.solution.layout.size
        of = "all the parameters" if whole else listing(self.result.of, 5)
        kind = f"Cook's, for {of}," if self.reduced is None else "partial influence"
        return f"the truth is {kind} under {self.result.scheme}"


@dataclass(frozen=True)
class StatisticGraph:
    """The surface of a statistic. `chosen` are the parameters for Cook's F̈, if that is claimed."""

    result: Surface
    truths: Truths
    statistic: Statistic
    chosen: Ints
    signed = True

    def _function(self, refit: bool, other: Perturbation | None = None) -> Implicit:
        solution, perturbation = self.truths.solution, other or self.truths.perturbation
        program = trace_statistic(solution, perturbation.domain, self.statistic)
        return Implicit(program, solution, perturbation, "ji.verify", refit)

    @functools.cached_property
    def _second(self) -> Floats:
        return self._function(True).hessian_products(np.eye(len(self.result.slope)))

    @functools.cached_property
    def _seconds(self) -> dict[Scheme, Floats]:
        return {}

    def _second_under(self, other: Other) -> Floats:
        size = len(self.result.slope)
        if size > _DENSE_SLIPS or (bound := self.truths.bound(other.base)).size != size:
            raise InputError("That scheme's second derivative is too dear, or of another ω.")
        if other.base not in self._seconds:
            self._seconds[other.base] = self._function(True, bound).hessian_products(np.eye(size))
        return self._seconds[other.base] * np.outer(other.scale, other.scale)

    @functools.cached_property
    def _held(self) -> Implicit:
        return self._function(False)

    @functools.cached_property
    def _held_second(self) -> Floats:
        return self._held.hessian_products(np.eye(len(self.result.slope)))

    def _cook(self, reading: Reading) -> Curvatures:
        return _curvatures_of(_cook_form(self.truths, reading, self.chosen))

    def _inner_slope(self, reading: Reading) -> Floats:
        if "held" in reading:
            return self._held.value_and_slope()[1]
        if not _REREAD & reading.keys():
            return self.result.slope
        hessian, delta = self.truths.at_estimate(reading)
        solution = self.truths.solution
        own = solution.layout.select(str(self.statistic))
        moving = own if "nuisance" in reading else np.flatnonzero(solution.free)
        return -_inverse(hessian, moving)[own[0]] @ delta

    def slope(self, reading: Reading) -> Floats:
        slope = self._inner_slope(reading)
        if "scale" in reading:
            slope = slope * reading["scale"].slope(np.array(self.result.value))
        return slope / np.linalg.norm(slope) if "unit" in reading else slope

    def second(self, reading: Reading) -> Floats:
        if "cook" in reading:
            return _f_matrix(self._cook({}))
        second = self._held_second if "held" in reading else self._second
        if "scheme" in reading:
            second = self._second_under(reading["scheme"])
        if scale := reading.get("scale"):
            value, slope = np.array(self.result.value), self._inner_slope(reading)
            second = scale.slope(value) * (second + scale.bend(value) * np.outer(slope, slope))
        return second

    def curvatures(self, reading: Reading) -> Curvatures:
        from scipy.linalg import eigh

        metric = reading.get("metric")
        if metric == "cook":
            return self._cook({})
        if metric == "slope":
            return Curvatures(np.array([self.result.max_slope]), self.result.l_slope[:, None])
        if not reading.keys() - {"sign", "rank"}:
            return Curvatures(self.result.curvatures, self.result.directions)
        if len(self.result.slope) > _DENSE_SLIPS:
            raise InputError("ω is too long for an eigenproblem a slip.")
        slope = self.slope(reading)
        weight = np.eye(len(slope)) + np.outer(slope, slope) * (metric not in ("none", "root"))
        values, vectors = eigh(*map(lanczos.require_finite, (self.second(reading), weight)))
        order = np.argsort(-np.abs(values))
        stretch = 1.0 if metric in ("none", "weight") else np.sqrt(1 + slope @ slope)
        return Curvatures(
            values[order] / stretch, (vectors / np.linalg.norm(vectors, axis=0))[:, order]
        )

    def slips(self, name: str) -> list[Slip]:
        truths, named = self.truths, isinstance(self.statistic, str)
        own = self.statistic if named else "η"
        slips = [] if named else [Slip("it holds θ̂ fixed, though θ̂ moves with ω", "held", True)]
        if name == "slope":
            slips.append(Slip("it is l_slope, the slope scaled to unit length", "unit", True))
            if named:
                slips.append(Slip("it treats the other parameters as known", "nuisance", "known"))
                slips += truths.divisor_slips() + truths.information_slips()
        else:
            text = "it takes Cook's F̈ for the statistic's second derivative, and they differ"
            slips.append(Slip(text, "cook", True))
        if name in ("c_max", "l_max"):
            slips += [
                Slip(
                    "it is Cook's, not Wu and Luo's: leave out `statistic`", "metric", "cook", 0.99
                ),
                Slip("it belongs to the slope, not to the curvature", "metric", "slope", 0.97),
                Slip("it comes from η̈ alone, without the terms in the slope", "metric", "none"),
                Slip("it lacks the divisor √(1 + η̇ᵀη̇)", "metric", "weight"),
                Slip("it lacks the metric I + η̇η̇ᵀ", "metric", "root"),
            ]
        slips += [
            Slip(f"it is written for {scale.form.format(own)}, not {own}", "scale", scale)
            for scale in SCALES
        ]
        return slips + (truths.scheme_slips() if named else [])

    def lost(self, name: str) -> Iterable[Slip]:
        named = isinstance(self.statistic, str)
        return self.truths.term_slips() if named and name == "slope" else ()

    @property
    def subject(self) -> str:
        return f"the truth is for {self.result.name}"
