"""What a fitted regression knows: its columns, and why a fit may fail."""

import functools
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from jaxinfluence import schemes
from jaxinfluence.engine.arrays import Floats, Inputs
from jaxinfluence.engine.fitting import Model, ResponseModel, Solution
from jaxinfluence.engine.likelihood import Likelihood
from jaxinfluence.engine.optimise import Bounds, Failure, Maximum
from jaxinfluence.engine.tracing import Program, specs_of, trace
from jaxinfluence.errors import InfluenceError, InputError
from jaxinfluence.models.formula import Design
from jaxinfluence.models.glms.density import RESPONSE, Density
from jaxinfluence.models.glms.raw_columns import Exposed, expose
from jaxinfluence.models.glms.starts import starting_point

_REPORTED_COLUMNS = 8

CaseFunction = Callable[[Density, Any, Inputs], Any]


def _call(
    function: CaseFunction, density: Density, exposed: Exposed | None, x: Any, row: Inputs
) -> Any:
    return function(density, x, row if exposed is None else exposed.row(row))


class Regression(Model):
    """A linear model or GLM. `size` is the number of parameters."""

    def __init__(
        self, design: Design, density: Density, size: int, response: ResponseModel
    ) -> None:
        super().__init__(design.frame.data)
        self.design, self.density, self.size = design, density, size
        self.response = response
        family, link = density.family, density.link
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
        if (
            family.counts
            and outcome.cause == "boundary"
            and family.dispersion in outcome.parameters
        ):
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
