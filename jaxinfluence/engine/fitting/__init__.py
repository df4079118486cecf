"""Turns a `Problem` into a `Solution`, which users hold as a `Fit`.

The engine works in coordinates x, which `Coordinates` maps to the user's θ. A `Model` holds what a
fit knows beyond its likelihood.
"""

from jaxinfluence.engine.fitting.case_weights import TERM_ONLY, deleting_column, weight_column
from jaxinfluence.engine.fitting.certificate import Vicinity
from jaxinfluence.engine.fitting.checks import refuse_missing_codes, require_likelihood_in_range
from jaxinfluence.engine.fitting.coordinates import Coordinates
from jaxinfluence.engine.fitting.covariance import Conventions, Covariance, intersection
from jaxinfluence.engine.fitting.differences import CAUSES, STEPS, steady_gap
from jaxinfluence.engine.fitting.fixed import fixed_values, start_at, start_values
from jaxinfluence.engine.fitting.groups import at_level, by_row, codes_of, group_codes, in_units
from jaxinfluence.engine.fitting.levels import MANY_LEVELS
from jaxinfluence.engine.fitting.method import (
    DENSE_LIMIT,
    FitOptions,
    check_method,
    constrained,
    solve,
    warn_of_lost_digits,
)
from jaxinfluence.engine.fitting.model import Latent, Model, ResponseModel, TimeSeries
from jaxinfluence.engine.fitting.problem import Deleting, Problem, members_of
from jaxinfluence.engine.fitting.response import (
    check_response,
    distribution_of,
    require_response_column,
)
from jaxinfluence.engine.fitting.result import Fit, solution_of
from jaxinfluence.engine.fitting.sandwich import (
    Sandwich,
    independent_units,
    require_sandwich,
    sandwich_errors,
    vanishing,
    warn_of_few_clusters,
)
from jaxinfluence.engine.fitting.solution import Solution, inverse
from jaxinfluence.engine.fitting.steps import (
    case_weights_of,
    count_cases,
    label_cases,
    parameters,
    trace_likelihood,
    traced_prior,
)
from jaxinfluence.engine.fitting.user_fit import fit, fit_cases
from jaxinfluence.engine.fitting.weighting import as_multipliers, check_weighting, with_weighting

__all__ = [
    "CAUSES",
    "DENSE_LIMIT",
    "MANY_LEVELS",
    "STEPS",
    "TERM_ONLY",
    "Conventions",
    "Coordinates",
    "Covariance",
    "Deleting",
    "Fit",
    "FitOptions",
    "Latent",
    "Model",
    "Problem",
    "ResponseModel",
    "Sandwich",
    "Solution",
    "TimeSeries",
    "Vicinity",
    "as_multipliers",
    "at_level",
    "by_row",
    "case_weights_of",
    "check_method",
    "check_response",
    "check_weighting",
    "codes_of",
    "constrained",
    "count_cases",
    "deleting_column",
    "distribution_of",
    "fit",
    "fit_cases",
    "fixed_values",
    "group_codes",
    "in_units",
    "independent_units",
    "intersection",
    "inverse",
    "label_cases",
    "members_of",
    "parameters",
    "refuse_missing_codes",
    "require_likelihood_in_range",
    "require_response_column",
    "require_sandwich",
    "sandwich_errors",
    "solution_of",
    "solve",
    "start_at",
    "start_values",
    "steady_gap",
    "trace_likelihood",
    "traced_prior",
    "vanishing",
    "warn_of_few_clusters",
    "warn_of_lost_digits",
    "weight_column",
    "with_weighting",
]
