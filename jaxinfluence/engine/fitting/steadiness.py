"""Checks that the information at the estimate holds over a standard error.

A kink that is barely smoothed, as by √(r² + 10⁻⁸), is a narrow bend in L. The information is huge
inside a bend and tiny between two, so the standard errors measure the smoothing. A skewed
likelihood or a curved valley is not quadratic either, but has no narrow bend. So there are three
steps, all our own heuristics, and each is taken only if the last found something:

1. Find the directions in which the mean information over ±1 standard error differs most from that
   at the estimate.
2. Along each, find how far L must be followed to fall by ½. For a quadratic that is 1.
3. Within that reach, find the width of the sharpest bend.

All lengths are whitened, that is, in the fit's own standard errors.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxinfluence.engine.arrays import EPS, Floats, generic_direction, norm, random_stream
from jaxinfluence.engine.fitting.solution import Solution
from jaxinfluence.errors import call_takes, listing, warn

_UNSTEADY = 1.4
"""The factor by which a standard error must be wrong, which is about 2 in the information."""
_NARROW = 5.0
"""A bend is narrow if the reach is this many times its width. Smooth likelihoods of a few cases,
such as Cauchy samples and nonlinear regressions, gave up to 4.7."""
_FLANKS = -0.05, 0.5
"""The curvature 2 to 4 widths from a bend, as a share of its peak. A smoothed kink has 0 to 0.1. It
is higher at the foot of a wall, as near a variance of 0, and negative beside a pole or a bump."""
_ADVISED_WIDTH = 3.0
"""In reaches. With less, too few cases lie in the bend for their curvature to average out; with
much more, the smoothing changes the model."""
_QUADRATIC = 0.2
"""The relative error of a predicted gradient, times √p, that needs no second look. A generic move
has 1/√p of its length in any one direction, so this is about the error allowed in each."""

_DIRECTIONS = 6  # the most that are probed: extreme eigenvalues are the first to converge
_HALVINGS = 45  # which take a standard error down to rounding
_DRAWS = 16  # of the score, which give its spread to about 20%


@dataclass(frozen=True)
class Line:
    """L along x̂ + t·move, where the move has unit length."""

    solution: Solution
    move: Floats

    def at(self, t: float) -> tuple[float, Floats]:
        """L's fall from its maximum, and the gradient of that. Both are NaN outside the bounds."""
        x = self.solution.x + t * self.move
        if not self.solution.bounds.contain(x):
            return np.nan, np.full(len(x), np.nan)
        value, gradient = self.solution.likelihood.gradient(x)
        return self.solution.maximum.value - value, -gradient

    def slope(self, t: float) -> float:
        return float(self.at(t)[1] @ self.move)

    def secant(self, sides: tuple[int, ...] = (1, -1)) -> Floats | None:
        """The mean whitened information over a unit to these sides, times the direction.

        The interval is shortened until L is defined at its ends; None if it never is.
        """
        for t in self.solution.maximum.unit / 4.0 ** np.arange(8):
            mean = np.mean([self.at(side * t)[1] / (side * t) for side in sides], axis=0)
            if np.isfinite(mean).all():
                return self.solution.metric.whiten(mean)
        return None

    def reach(self, score: float) -> tuple[float, float]:
        """The distance t that makes a standard error, and the mean information 2·fall/t².

        It is where the mean fall at ±t is ½, or sooner where the slope 2·fall/t reaches `score`,
        the score's standard deviation. The information is NaN if L levels off or ends first.
        """
        unit = self.solution.maximum.unit
        near, far, t, information = 0.0, np.inf, unit, np.nan
        for _ in range(_HALVINGS):
            fall = (self.at(t)[0] + self.at(-t)[0]) / 2
            if fall < min(unit**2, score * t) / 2:
                near = t
            else:
                far, information = t, 2 * fall / t**2
            if far < 1.1 * near:
                return far, information
            t = far / 4 if not near else 4 * near if far == np.inf else (near * far) ** 0.5
        return t, np.nan

    def bend(self, reach: float) -> float:
        """The width h of the sharpest bend within ±reach, as in √(t² + h²); NaN if it has none.

        Bisection keeps the half in which the slope rises more. The mean curvature doubles at each
        step while the bend lies within that half, and levels off at its peak once the half lies
        within the bend. It is half of that peak over an interval of 2√3·h.
        """
        slope, low, high = functools.cache(self.slope), -reach, reach
        widths, curvatures = list[float](), list[float]()
        least = 1e2 * EPS * norm(self.solution.metric.magnitude(self.solution.x))
        while len(widths) < _HALVINGS and high - low > least:
            widths.append(high - low)
            curvatures.append((slope(high) - slope(low)) / (high - low))
            if len(widths) > 6 and curvatures[-1] < 1.02 * curvatures[-4]:
                width = float(np.interp(curvatures[-1] / 2, curvatures, widths)) / 12**0.5
                flanks = (low + side * width * np.array([2, 4]) for side in (-1, 1))
                beside = [(slope(b) - slope(a)) / (b - a) / curvatures[-1] for a, b in flanks]
                return width if all(_FLANKS[0] < c < _FLANKS[1] for c in beside) else np.nan
            # Off the centre, so that a bend at the estimate is not cut in two.
            cut = low + 0.47 * (high - low)
            left = (slope(cut) - slope(low)) / (cut - low) > curvatures[-1]
            low, high = (low, cut) if left else (cut, high)
        return np.nan


def _suspects(solution: Solution) -> Iterator[Line]:
    """The lines along which the mean information is least and greatest, if it is far from 1.

    These are the extreme Ritz vectors of the Lanczos method, with secants for its products. Taken
    on both sides, they are blind to skewness. A nearly quadratic L costs two gradients.
    """
    metric, size = solution.metric, int(np.count_nonzero(solution.free))

    def line(direction: Floats) -> Line:
        return Line(solution, metric.move(direction))

    def is_quadratic(direction: Floats) -> bool:
        secant = line(direction).secant(sides=(1,))
        return secant is not None and norm(secant - direction) * size**0.5 < _QUADRATIC

    # A move that is generic when whitened may leave one parameter as it is, and the reverse.
    generic = generic_direction(len(solution.x))
    moves = generic * np.where(solution.free, metric.spreads, 0), metric.move(generic)
    probes = (probe / norm(probe) for probe in map(metric.measure, moves))
    if (direction := next((probe for probe in probes if not is_quadratic(probe)), None)) is None:
        return
    basis, products = list[Floats](), list[Floats]()
    while len(basis) < min(size, _DIRECTIONS) and (product := line(direction).secant()) is not None:
        basis.append(direction)
        products.append(product)
        direction = product - np.transpose(basis) @ (np.array(basis) @ product)
        if not norm(direction) > 1e-6 * norm(product):
            break
        direction /= norm(direction)
    if not basis:
        return
    projected = np.array(basis) @ np.transpose(products)
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    for extreme, far in ((0, values[0] < 1 / _UNSTEADY), (-1, values[-1] > _UNSTEADY)):
        if far:
            yield (found := line(vectors[:, extreme] @ basis))
            # Secants are not quite linear, which blurs a direction that is one parameter's own.
            leader = np.nanargmax(np.where(solution.free, np.abs(found.move) / metric.spreads, 0))
            profile = metric.whiten(1.0 * (np.arange(len(solution.x)) == leader))
            yield line(profile / norm(profile))


def _score_spread(solution: Solution) -> float:
    """The whitened score's largest standard deviation, from random changes to the case weights.

    It is about 1 for a log-likelihood. For a loss on some other scale it is the sandwich's standard
    error, and the fit's own means nothing. Without weights it is infinite.
    """
    likelihood, name, rng = solution.likelihood, solution.deleting.column, random_stream(0)
    weights = np.asarray(likelihood.store.columns[name])
    if solution.omega is not None and not np.all(weights == 1):
        return np.inf
    step, centre = 1e-3, likelihood.gradient(solution.x)[1]
    changed = (weights * (1 + step * rng.choice([-1, 1], weights.shape)) for _ in range(_DRAWS))
    scores = [likelihood.replace({name: w}).gradient(solution.x)[1] - centre for w in changed]
    whitened = solution.metric.whiten(np.transpose(scores)) / (step * _DRAWS**0.5)
    return float(np.linalg.norm(whitened, 2)) if np.isfinite(whitened).all() else np.inf


def _smoothing(line: Line, score: float = np.inf) -> tuple[float, float] | None:
    """If a narrow bend decides the standard error along a line, the factors by which that error
    and the bend should grow."""
    reach, information = line.reach(score)
    error = float(np.float64(information) ** -0.5)
    if not max(error, 1 / error) > _UNSTEADY:
        return None
    # A skewed L falls faster than the information says on one side, and slower on the other.
    t = max(reach, line.solution.maximum.unit)
    if not all((line.at(side * t)[0] < t**2 / 2) == (error > 1) for side in (-1, 1)):
        return None
    width = line.bend(reach)
    return (error, _ADVISED_WIDTH * reach / width) if _NARROW * width < reach else None


def _rounded(factor: float) -> str:
    return f"{float(f'{factor:.2g}'):,.6g}"


def warn_of_unsteady_information(solution: Solution) -> None:
    """Warn if the standard errors measure the smoothing of a kink, and say how much to smooth.

    A ready-made model has no kink, and a matrix-free fit no standard errors, so neither is checked.
    """
    if not (call_takes("theta0") and solution.has_metric and solution.free.any()):
        return
    with np.errstate(all="ignore"):
        for line in _suspects(solution):
            # The score's spread costs the most, so it is found only to confirm.
            if _smoothing(line) and (found := _smoothing(line, _score_spread(solution))):
                error, widening = found
                scale = 1 / np.where(solution.free, solution.metric.spreads, np.inf)
                names = solution.names.blame(solution.x, line.move, scale + ~solution.free, 0.3)
                widening = float(f"{widening:.1g}")
                warn(
                    "The information is not steady over one standard error: the likelihood has a "
                    f"barely smoothed kink in {listing(names)}. Standard errors, curvatures and "
                    "one-step measures then depend on the smoothing, and one standard error is "
                    f"about {_rounded(max(error, 1 / error))} times too "
                    f"{'small' if error > 1 else 'large'}. Make the smoothing about "
                    f"{_rounded(widening)} times as wide: multiply a threshold or bandwidth by "
                    f"that, divide a sharpness by it, or multiply the ε of sqrt(r**2 + ε) by "
                    f"{_rounded(widening**2)}."
                )
                return
