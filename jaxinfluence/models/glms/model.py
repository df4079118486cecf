"""What a fitted regression knows: its columns, fitted means and simulator."""

import functools
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from jaxinfluence import schemes, special
from jaxinfluence.engine.arrays import Bools, Floats, Inputs
from jaxinfluence.engine.fitting import Model, Solution
from jaxinfluence.engine.inputs import refuse_cases
from jaxinfluence.engine.likelihood import WEIGHT, Likelihood
from jaxinfluence.engine.optimise import Bounds, Failure, Maximum
from jaxinfluence.engine.tracing import Program, specs_of, trace
from jaxinfluence.errors import InfluenceError, InputError
from jaxinfluence.models.formula import Design
from jaxinfluence.models.glms.counts import Counts
from jaxinfluence.models.glms.density import CENTRE, CONSTANT, PRECISION, RESPONSE, TRIALS, Density
from jaxinfluence.models.glms.raw_columns import Exposed, expose
from jaxinfluence.models.glms.starts import starting_point

_REDRAWS = 100
_REPORTED_COLUMNS = 8

CaseFunction = Callable[[Density, Any, Inputs], Any]


def _mean(density: Density, x: Any, row: Inputs) -> Any:
    return density.mean(x, row).value


def _sd(density: Density, x: Any, row: Inputs) -> Any:
    phi = density.unit_dispersion(x) / row.get(PRECISION, 1.0)
    return density.family.fitted_sd(density.mean(x, row), phi)


def _present(solution: Solution) -> Bools:
    """A case of weight 0 does not constrain the fit, so its mean may be an impossible one."""
    return solution.likelihood.store.columns[WEIGHT] > 0


def _call(
    function: CaseFunction, density: Density, exposed: Exposed | None, x: Any, row: Inputs
) -> Any:
    return function(density, x, row if exposed is None else exposed.row(row))


class Regression(Model):
    """A linear model or GLM. `size` is the number of parameters."""

    response, trials, can_simulate = RESPONSE, TRIALS, True

    def __init__(self, design: Design, density: Density, size: int) -> None:
        super().__init__(design.frame.data)
        self.design, self.density, self.size = design, density, size
        family, link = density.family, density.link
        self.precision = PRECISION if family.dispersion else WEIGHT
        linear = (family.name, link.name) == ("gaussian", "identity")
        self.description = "linear model" if linear else f"GLM ({family.name}, {link.name} link)"
        terms = " + ".join(design.terms or design.names)
        self.formula = design.written or f"{design.response_expression.text} ~ {terms}"
        if levels := design.response_levels:
            name = design.response_expression.text
            self.description += f" with {name} coded 1 for {levels[1]!r} and 0 for {levels[0]!r}"
        self._exposures: dict[frozenset[str], tuple[Exposed, Program, dict[str, Floats]]] = {}
        self._programs: dict[tuple[CaseFunction, frozenset[str]], Program] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_exposures": {}, "_programs": {}}

    def reads(self, likelihood: Likelihood) -> Collection[str]:
        return self.design.frame.variables.keys()

    def covariates(self, likelihood: Likelihood) -> list[str]:
        own = self.design.response_expression.variables
        return [name for name in self.reads(likelihood) if name not in own]

    def review(self, outcome: Maximum | Failure) -> Maximum | Failure:
        family, link = self.density.family, self.density.link
        if isinstance(outcome, Maximum):
            return outcome
        if family.counts and outcome.cause == "boundary" and "dispersion" in outcome.parameters:
            advice = 'The counts vary no more than Poisson counts do. Fit the "poisson" family.'
            return replace(outcome, advice=advice)
        if outcome.cause != "stalled" or self.density.always_possible:
            return outcome
        return replace(
            outcome,
            finding="No interior maximum was found.",
            advice=f"Under the {link.name} link some coefficients give impossible {family.name} "
            "means, and the fit most likely runs to that boundary, where curvatures do not exist. "
            "Try a link that cannot: log, or logit for a probability.",
        )

    def fresh_starts(self, likelihood: Likelihood, bounds: Bounds) -> list[Floats]:
        if self.size == self.density.predictor.size + (
            self.density.dispersion.position is not None
        ):
            return []  # only a λ has several slopes
        try:
            return [starting_point(self.density, likelihood, bounds)]
        except InfluenceError:
            return []

    def _exposure(
        self, names: frozenset[str], columns: Inputs
    ) -> tuple[Exposed, Program, dict[str, Floats]]:
        if names not in self._exposures:
            exposed, inputs = expose(self.design, self.density, names)
            program = trace(exposed, self.size, specs_of({**columns, **inputs}, per_row=True))
            self._exposures[names] = exposed, program, inputs
        return self._exposures[names]

    def _exposed_in(self, likelihood: Likelihood) -> frozenset[str]:
        """The raw columns that already move the likelihood."""
        program = likelihood.terms.program
        return next(
            (names for names, entry in self._exposures.items() if entry[1] is program), frozenset()
        )

    def expose(self, likelihood: Likelihood, columns: Collection[str]) -> Likelihood:
        earlier, current = self._exposed_in(likelihood), likelihood.store.columns
        names = earlier | set(columns)
        if names == earlier:
            return likelihood
        exposed, program, inputs = self._exposure(names, current)
        if exposed.response is not None and current[RESPONSE] is not self.design.response:
            raise InputError(
                "The simulated response cannot also be moved by its column's name. Use "
                "ji.schemes.response(scale=...)."
            )
        changed = {name: array for name, array in inputs.items() if name not in earlier}
        return likelihood.replace(changed).rewritten(program)

    def by_case(self, solution: Solution, function: CaseFunction) -> Floats:
        """A module-level JAX function of (density, x, row), at the fit and for every case."""
        likelihood = solution.likelihood
        names = self._exposed_in(likelihood)
        if (function, names) not in self._programs:
            exposed = self._exposures[names][0] if names else None
            bound = functools.partial(_call, function, self.density, exposed)
            specs = specs_of(likelihood.store.columns, per_row=True)
            self._programs[function, names] = trace(bound, self.size, specs)
        return likelihood.rewritten(self._programs[function, names]).case_values(solution.x)

    def _moments(self, solution: Solution) -> tuple[Floats, Floats, Floats]:
        """Each case's mean and dispersion for one trial, on the engine's scale, and its trials."""
        columns, ones = solution.likelihood.store.columns, np.ones(len(solution.labels))
        phi = self.density.unit_dispersion(solution.x, np) / columns.get(PRECISION, ones)
        return self.by_case(solution, _mean), phi, columns.get(TRIALS, ones)

    def _untransformed(self, solution: Solution, values: Floats) -> Floats:
        density = self.density
        if not density.response_power:
            return values
        with np.errstate(all="ignore"):
            return np.exp(density.log_unit or 0.0) * special.inv_boxcox(
                values, density.outer_power(solution.x)
            )

    def fitted(self, solution: Solution) -> Floats:
        mean, _, trials = self._moments(solution)
        fitted = self._untransformed(solution, mean * trials)
        problem = "The fitted mean lies outside the range of the Box–Cox transformation"
        refuse_cases(np.isnan(fitted) & _present(solution), solution.labels, problem)
        return fitted

    def _repeats(self, solution: Solution) -> Floats:
        """How many observations each case's response is the mean of.

        Averaging would shrink a dispersion, so where there is one a weight only repeats the case.
        """
        weights = solution.likelihood.store.columns[WEIGHT]
        return np.where((weights > 0) & (not self.density.family.dispersion), weights, 1.0)

    def fitted_sd(self, solution: Solution) -> Floats:
        mean, phi, trials = self._moments(solution)
        family = self.density.family
        sd = self.by_case(solution, _sd) if family.name == "binomial" else family.sd(mean, phi)
        sd = sd * np.sqrt(trials / self._repeats(solution))
        if self.density.response_power:
            sd = sd * self.fitted(solution) / (1 + self.density.outer_power(solution.x) * mean)
        return np.where(_present(solution) | np.isfinite(sd), sd, 0.0)

    def simulate(self, solution: Solution, rng: np.random.Generator) -> dict[str, Floats]:
        mean, phi, trials = self._moments(solution)
        family, repeats = self.density.family, self._repeats(solution)
        if family.name == "binomial":  # the trials in all must be a whole number
            whole = np.maximum(np.rint(repeats * trials), 1)
            repeats = np.divide(whole, trials, out=np.ones(len(mean)), where=trials > 0)
        drawn = np.where(_present(solution), np.nan, self.design.response)
        # A Box–Cox response is normal only within the transformation's range.
        for _ in range(_REDRAWS):
            left = ~np.isfinite(drawn)
            total = family.draw(rng, mean[left], phi[left], (trials * repeats)[left])
            drawn[left] = self._untransformed(solution, total / repeats[left])
            if np.isfinite(drawn).all():
                break
        refuse_cases(~np.isfinite(drawn), solution.labels, "No possible response was drawn")
        if family.name == "binomial":  # dividing by the repeats may round upwards
            drawn = np.minimum(drawn, trials)
        columns = solution.likelihood.store.columns
        changed = {RESPONSE: drawn} | ({CENTRE: drawn} if CENTRE in columns else {})
        if isinstance(family, Counts) and CONSTANT in columns:
            scale = repeats if family.name == "binomial" else 1.0
            constant = family.constant(drawn * scale, trials * scale, CENTRE in columns)
            changed[CONSTANT] = 0 * drawn if constant is None else constant / scale
        return changed

    def report_schemes(self) -> list[Any]:
        design = self.design
        variables = design.frame.variables
        expressions = {e for factors in set(design.factors) for e in factors}
        fixed = {name for e in expressions for name in e.level_variables}
        fixed |= {*design.entangled, *design.response_expression.variables}
        continuous = [
            name
            for name, values in variables.items()
            if name not in fixed
            and isinstance(values, np.ndarray)
            and len(np.unique(values[:10_000])) > 2
        ]
        movable = [name for name in continuous[:_REPORTED_COLUMNS] if self._can_move(name)]
        extra = [schemes.shift(movable, "sd")] if movable else []
        return [None, *extra, *([] if self.density.family.counts else [schemes.response()])]

    def _can_move(self, name: str) -> bool:
        try:
            expose(self.design, self.density, [name])
        except InputError:
            return False
        return True
