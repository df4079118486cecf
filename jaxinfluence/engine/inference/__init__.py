"""The test that the user publishes: a covariance, and its reference distribution.

Every sign or significance that the library states comes from a `Wald`, which `wald_test` makes for
the fit and again for each refit.

    choice     what the arguments `cov` and `cluster` ask for
    testing    the standard errors and degrees of freedom of each kind
    jackknife  those from exact refits
    slopes     how a standard error moves as cases are downweighted, which ranks cases for a flip
"""

from jaxinfluence.engine.inference.choice import choose_covariance, describe_covariance, error_name
from jaxinfluence.engine.inference.slopes import se_slope
from jaxinfluence.engine.inference.testing import Wald, signed, summarise, wald_test

__all__ = [
    "Wald",
    "choose_covariance",
    "describe_covariance",
    "error_name",
    "se_slope",
    "signed",
    "summarise",
    "wald_test",
]
