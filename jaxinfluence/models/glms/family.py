"""What a response distribution must give, and the forms of the mean that it may ask for."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Bools, Floats
from jaxinfluence.engine.inputs import refuse_cases
from jaxinfluence.errors import InputError
from jaxinfluence.models.glms.links import LinkRule


@dataclass(frozen=True)
class Mean:
    """A case's mean in each form that a density may need, as unit · inverse link(η).

    A probability has no unit.
    """

    link: LinkRule
    eta: Any
    lam: Any = None
    log_unit: Any = None

    @property
    def value(self) -> Any:
        return self.link.mean(self.eta, self.lam) if self.log_unit is None else jnp.exp(self.log)

    @property
    def log(self) -> Any:
        log = self.link.log_mean(self.eta, self.lam)
        return log if self.log_unit is None else log + self.log_unit

    @property
    def logs(self) -> tuple[Any, Any]:
        """log μ and log(1 − μ)."""
        return self.link.logs(self.eta, self.lam)

    def power(self, k: int) -> Any:
        if self.log_unit is None:
            return self.link.power(self.eta, self.lam, k)
        return jnp.exp(k * self.log)


class Family:
    """`phi` is a case's own dispersion, and `y` its response over all its trials.

    Attributes:
        dispersion: The key of θ under which it is estimated; None if it is 1.
        weights_are_precisions: Whether prior weights divide the dispersion, or repeat the case.
        means: The open interval of possible means.
    """

    name = ""
    link = "log"
    dispersion: str | None = None
    weights_are_precisions = False
    counts = False
    means = (0.0, np.inf)
    requirement = "positive"

    def logpdf(self, y: Any, mean: Mean, phi: Any, trials: Any) -> Any:
        """Without any part that is free of θ and dear to compute."""
        raise NotImplementedError

    def deviance(self, y: Any, mean: Mean, phi: Any, trials: Any) -> Any:
        """Twice the log-density at the mean y less that at this mean, with no cancellation."""
        raise NotImplementedError

    def residual(self, y: Any, mean: Mean, trials: Any) -> Any:
        return y - mean.value

    def possible(self, y: Floats, trials: Any) -> Bools:
        return y > 0

    def require_possible(
        self, y: Floats, trials: Floats | None, offset: Floats | None, labels: pd.Index, name: str
    ) -> None:
        """Refuse a response, trials or an offset that no model of this family can have."""
        if offset is not None:
            refuse_cases(~np.isfinite(offset), labels, "The offset is infinite")
        if trials is not None:
            if self.name != "binomial":
                raise InputError(f"trials are for the binomial family, not the {self.name}.")
            bad = ~(trials >= 0) | np.isinf(trials)
            refuse_cases(bad, labels, "trials are negative or infinite")
        problem = f"A {self.name} response must be {self.requirement}, but {name} is not"
        refuse_cases(~self.possible(y, 1.0 if trials is None else trials), labels, problem)

    def initial(self, y: Floats, trials: Any) -> Floats:
        """Means near the data, and possible."""
        return y

    def sd(self, mean: Any, phi: Any) -> Any:
        """Of one trial, in NumPy or JAX. Its square would overflow sooner."""
        raise NotImplementedError

    def fitted_sd(self, mean: Mean, phi: Any) -> Any:
        return self.sd(mean.value, phi)

    def draw(self, rng: np.random.Generator, mean: Floats, phi: Any, trials: Any) -> Floats:
        raise NotImplementedError
