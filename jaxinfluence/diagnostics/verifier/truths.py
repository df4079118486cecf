"""The engine's derivatives on the user's scale, as they are and as a slip would make them."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxinfluence import schemes
from jaxinfluence.diagnostics.verifier import lost_terms
from jaxinfluence.diagnostics.verifier.expected import Expectation, moved
from jaxinfluence.diagnostics.verifier.lost_terms import Term
from jaxinfluence.diagnostics.verifier.other_schemes import CASE_WEIGHTS, other_schemes
from jaxinfluence.diagnostics.verifier.patterns import Multiplier
from jaxinfluence.diagnostics.verifier.search import Reading, Slip
from jaxinfluence.engine.arrays import Floats, norm
from jaxinfluence.engine.fitting import Solution, inverse
from jaxinfluence.engine.sensitivity import Perturbation
from jaxinfluence.errors import InfluenceError, InputError

_NEARBY = 3
_SPREADS = 3  # scalar parameters that are tried as a variance
_MOST_ENTRIES = 2**24  # of Δ, for a slip


class Truths:
    """One fit under one scheme.

    It knows the aspects `divisor`, `information` and `scheme`, and the lost `score term`,
    `hessian term` and `delta term`.
    """

    def __init__(self, solution: Solution, perturbation: Perturbation) -> None:
        self.solution, self.perturbation = solution, perturbation
        self.points = [solution.x]
        self._expectation = Expectation(solution)
        self._second = functools.cache(self._score_and_hessian)
        self._mixed = functools.lru_cache(32)(self._delta)
        self._bound: dict[schemes.Scheme, Perturbation | None] = {}

    def choose_points(self, seed: int) -> None:
        """Points about half a standard error away, where the likelihood is finite."""
        solution, rng = self.solution, np.random.default_rng(seed)
        for shrink in np.repeat([0.5, 0.05, 0.005], 2 * _NEARBY):
            step = solution.metric.move(rng.normal(size=len(solution.x)))
            x = solution.bounds.move(solution.x, shrink * solution.maximum.unit * step)
            value, gradient = solution.likelihood.gradient(x)
            if len(self.points) <= _NEARBY and np.isfinite(value) and np.isfinite(gradient).all():
                self.points.append(x)

    def theta(self, x: Floats) -> Floats:
        return self.solution.coordinates.values(x[None])[0]

    def basis(self, x: Floats) -> Floats:
        return inverse(self.solution.coordinates.jacobian(x))

    def place(self, reading: Reading, x: Floats) -> Floats:
        """The point at which a formula with this reading is evaluated."""
        if "divisor" in reading:
            position, factor, shift = reading["divisor"]
            target = self.theta(x).copy()
            target[position] = target[position] * factor + shift
            for _ in range(1 if self.solution.coordinates.linear else 6):
                x = x + self.basis(x) @ (target - self.theta(x))
        return x

    def bound(self, scheme: schemes.Scheme) -> Perturbation:
        if scheme not in self._bound:
            self._bound[scheme] = None
            with contextlib.suppress(InfluenceError):
                self._bound[scheme] = schemes.bind(scheme, self.solution)
        if (found := self._bound[scheme]) is None:
            raise InputError("That scheme does not apply to this fit.")
        return found

    def _score_and_hessian(
        self, at: bytes, information: str | None, term: Term | None
    ) -> tuple[Floats, Floats]:
        x, solution = np.frombuffer(at), self.solution
        basis = self.basis(x)
        if information == "outer":
            scores = self._mixed(at, CASE_WEIGHTS.base)
            return np.zeros(len(x)), -scores @ scores.T
        if information == "expected":
            gradient, product = self._expectation(x, basis)
        elif term is not None:
            gradient, hessian = lost_terms.lacking(self.perturbation, "hessian", term, x)
            product = hessian @ basis
        else:
            _, gradient, product = solution.likelihood.hessian(x, basis)
        score = gradient @ basis
        product = product - solution.coordinates.curvature(x, score, np.arange(len(x))) @ basis
        unknown = (basis.T != 0) @ np.isnan(product)
        hessian = np.where(unknown, np.nan, basis.T @ np.where(np.isnan(product), 0.0, product))
        if term is not None:
            half = np.tril(hessian.T if term.upper else hessian)
            hessian = half + np.tril(half, -1).T
        return score, hessian

    def _delta(self, at: bytes, scheme: schemes.Scheme | None) -> Floats:
        x = np.frombuffer(at)
        bound = self.bound(scheme) if scheme else self.perturbation
        return bound.finite_factor(x, self.basis(x)).T

    def score_and_hessian(self, reading: Reading, x: Floats) -> tuple[Floats, Floats]:
        at = self.place(reading, x).tobytes()
        return self._second(at, reading.get("information"), reading.get("hessian term"))

    def _lacking(self, name: str, term: Term, x: Floats) -> Floats:
        return self.basis(x).T @ lost_terms.lacking(self.perturbation, name, term, x)[1]

    def score(self, reading: Reading, x: Floats) -> Floats:
        """As a column."""
        if "score term" in reading:
            return self._lacking("score", reading["score term"], x)
        return self.score_and_hessian(reading, x)[0][:, None]

    def delta(self, reading: Reading, x: Floats) -> Floats:
        if "delta term" in reading:
            return self._lacking("delta", reading["delta term"], x)
        other = reading.get("scheme")
        found = self._mixed(self.place(reading, x).tobytes(), other and other.base)
        if found.shape[1] != self.perturbation.size:
            raise InputError("That scheme has another ω.")
        return found * other.scale if other else found

    def at_estimate(self, reading: Reading) -> tuple[Floats, Floats]:
        """L̈ and Δ, for a slip in what is made of them."""
        size, x = len(self.solution.x), self.solution.x
        if size * max(self.perturbation.size, 16 * size) > _MOST_ENTRIES:
            raise InputError("Δ is too large to hold.")
        return self.score_and_hessian(reading, x)[1], self.delta(reading, x)

    @functools.cached_property
    def _scalars(self) -> list[int]:
        layout = self.solution.layout
        alone = [leaf.start for leaf in layout.leaves if leaf.stop - leaf.start == 1]
        return [i for i in alone or [layout.size - 1] if self.solution.free[i]]

    def _divisors(self) -> dict[str, float]:
        """The usual divisors of a variance, each as a share of n."""
        layout, n = self.solution.layout, len(self.solution.labels)
        widest = max(leaf.stop - leaf.start for leaf in layout.leaves)
        counts = dict.fromkeys([widest, int(self.solution.free.sum()) - 1, 1])
        return {f"n − {k}": 1 - k / n for k in counts if 0 < k < n}

    def divisor_slips(self) -> list[Slip]:
        """Each scalar may be a variance, a standard deviation, a precision or a log of one."""
        slips = []
        for position in self._scalars[-_SPREADS:]:
            name = self.solution.layout.names[position]
            for divisor, share in self._divisors().items():
                logged = "log" in name or self.solution.theta[position] <= 0
                text = f"it estimates {name} with the divisor n − p (here {divisor}), not n"
                for power in (-1, -0.5, 1):
                    move = (1.0, power * np.log(share)) if logged else (share**power, 0.0)
                    slips.append(Slip(text, "divisor", (position, *move)))
        return slips

    def information_slips(self) -> list[Slip]:
        return [
            Slip("it uses the expected information, not the observed", "information", "expected"),
            Slip("it uses the scores' outer product for the information", "information", "outer"),
        ]

    def scheme_slips(self) -> list[Slip]:
        ours = self.perturbation.description
        if ours.startswith("a shift"):  # which may differ from another only in its scale
            ours += " on the scale given"
        return [
            Slip(f"it is for {other.name}, not {ours}", "scheme", other)
            for other in other_schemes(self.solution, self.perturbation)
        ]

    def terms(self, name: str) -> list[Term]:
        """The terms that the score, L̈ or Δ could lose."""
        try:
            return lost_terms.terms_of(self.perturbation, name, self.solution.x)
        except InfluenceError:
            return []

    def term_slips(self) -> Iterator[Slip]:
        """A term lost from Δ or L̈, for what is made of them."""
        for name, symbol in (("delta", "Δ"), ("hessian", "L̈")):
            for term in self.terms(name):
                yield Slip(f"its {symbol} lacks {term.text}", f"{name} term", term, lost_terms.COST)

    @functools.cached_property
    def magnification(self) -> float:
        """How much a formula may magnify rounding: by cancellation in a residual, or in a solve."""
        solution, metric = self.solution, self.solution.metric
        cancelling = norm(metric.magnitude(solution.x)) / len(solution.labels) ** 0.5
        return float(1 + cancelling + np.max(metric.lengths * metric.spreads) ** 2)

    def factors(self) -> list[Multiplier]:
        """What a formula is often off by: n, another divisor, or a power of a scalar parameter."""
        each, n = np.ones(len(self.points)), len(self.solution.labels)
        found = [Multiplier("n", n * each, "n"), Multiplier("1/n", each / n, "1/n")]
        powers = {
            "{}": 1,
            "1/{}": -1,
            "{}**2": 2,
            "1/{}**2": -2,
            "sqrt({})": 0.5,
            "1/sqrt({})": -0.5,
        }
        for divisor, share in self._divisors().items():
            for power in powers.values():
                ratio = f"({divisor})/n" if power > 0 else f"n/({divisor})"
                ratio = {2.0: f"({ratio})**2", 0.5: f"sqrt({ratio})"}.get(abs(power), ratio)
                text = f"{ratio}, as from the divisor n − p"
                found.append(Multiplier(text, each * share**power, divisor))
        thetas = np.array([self.theta(x) for x in self.points])
        for position in self._scalars:
            for form, power in powers.items():
                if power % 1 == 0 or np.all(thetas[:, position] > 0):
                    text = form.format(self.solution.layout.names[position])
                    with np.errstate(all="ignore"):
                        found.append(Multiplier(text, thetas[:, position] ** float(power), text))
        return found

    @functools.cached_property
    def by_case(self) -> dict[str, Floats]:
        """The same, with a value for each case at θ̂."""
        solution, model, names = self.solution, self.solution.model, self.solution.layout.names
        found: dict[str, Any] = {}
        with contextlib.suppress(InfluenceError):
            if "beta[Intercept]" in names:  # η moves with the intercept, one for one
                position = names.index("beta[Intercept]")
                step = 1e-4 * solution.se[position]
                move = step * self.basis(solution.x)[:, position]
                up, down = (
                    model.response.mean(moved(solution, solution.x + s * move)) for s in (1, -1)
                )
                found["dμ/dη"] = (up - down) / (2 * step)
        with contextlib.suppress(InfluenceError):
            found["the fitted mean"] = model.response.mean(solution)
            found["the fitted standard deviation"] = model.response.sd(solution)
        for name, column in model.data.numbers.items():
            if np.ndim(column) == 1:
                found[f"the column {name}"] = np.asarray(column, float)
        return found
