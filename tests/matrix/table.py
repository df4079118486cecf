"""What works with what. Every cell of the matrix works, unless a refusal here covers it.

The manual's table in `docs/limits.md` is written from this one.
"""

from collections.abc import Collection
from dataclasses import dataclass

from tests.matrix.calls import CALLS
from tests.matrix.fits import GLMS, KINDS, MIXED, OPTIONS, ORDERS

# The manual's columns.
FAMILIES = {
    "`fit`": {"fit"},
    "`fit_cases`": {"fit_cases"},
    "`fit_latent`": {"fit_latent"},
    "linear": {"linear"},
    "Box–Cox": {"Box-Cox"},
    "GLM": set(GLMS),
    "mixed": set(MIXED) - {"REML"},
    "REML": {"REML"},
    "Cox": {"cox"},
    "ARIMA": set(ORDERS),
}
MODELS, SERIES, LINEAR = set(OPTIONS), set(ORDERS), {"linear", "Box-Cox"}
REGRESSIONS = LINEAR | set(GLMS)


@dataclass(frozen=True)
class Refusal:
    """These calls raise an `InputError` whose message matches, on these models with this option."""

    reason: str
    message: str
    calls: Collection[str]
    models: Collection[str] = tuple(MODELS)
    option: str | None = None

    def covers(self, kind, call):
        return (
            call in self.calls and kind.model in self.models and self.option in (None, kind.option)
        )


def function_of(call):
    """`deletion` for `deletion(of=)`."""
    return call.partition("(")[0]


def _calls(*functions):
    found = [call for call in CALLS if function_of(call) in functions]
    assert set(map(function_of, found)) == set(functions)
    return found


_REGRESSION = [call for call in CALLS if call.startswith("regression.")]
_BY_HAT_MATRIX = [call for call in _REGRESSION if "generalized_leverage" not in call]

# Where several cover a cell, the manual gives the first.
REFUSALS = [
    Refusal(
        "The call is for a time series.",
        "needs a fit from ji.models.arima",
        _calls(
            "schemes.additive_outliers",
            "schemes.innovational_outliers",
            "schemes.level_shifts",
            "timeseries.portmanteau",
            "timeseries.leave_out",
        ),
        MODELS - SERIES,
    ),
    Refusal(
        "The points of a series are dependent, so they have no weights, and no sandwich or "
        "jackknife.",
        "needs case weights, and the points of this .* are dependent",
        [
            *_calls("schemes.case_weights", "drop_to_flip", "Fit.robust_cov"),
            "Fit.summary(cov='jackknife')",
            "changes(cluster=)",
        ],
        SERIES,
    ),
    Refusal(
        "The model declares no dispersion for each case.",
        "needs a dispersion for each case",
        _calls("schemes.variance"),
        MODELS - REGRESSIONS,
    ),
    Refusal(
        "The fit has no response. `ji.models.build` gives one to a likelihood of your own.",
        "does not say which column is the response|has no simulator|has no fitted means",
        _calls("schemes.response", "envelope", "Fit.simulate", "Fit.fitted"),
        {"fit", "fit_latent", "cox"},
    ),
    Refusal(
        "The model is ready made.",
        "is ready made",
        _calls("models.build"),
        REGRESSIONS | SERIES,
    ),
    Refusal(
        "A Cox model has no response to describe.",
        "The response must be the name of a column",
        _calls("models.build"),
        {"cox"},
    ),
    Refusal(
        "The call integrates a density, which needs `ji.fit_cases(..., response=)`.",
        "has no quantile residuals",
        _calls("Fit.quantile_residuals"),
        MODELS - {"fit_cases"},
    ),
    Refusal(
        "The likelihood is not a sum over independent cases.",
        "needs a likelihood that is a sum over independent cases",
        _calls("unmask"),
        SERIES | {"REML", "cox"},
    ),
    Refusal(
        "The call is for a linear model or a GLM.",
        "needs a fit from ji.models.linear or ji.models.glm",
        _REGRESSION,
        MODELS - REGRESSIONS,
    ),
    Refusal(
        "With a `fixed` coefficient there is no hat matrix.",
        "needs every coefficient estimated",
        _BY_HAT_MATRIX,
        REGRESSIONS - {"Box-Cox"},
        "fixed",
    ),
    Refusal(
        "With `weighting=`, a row is not one case, as the estimate of a dispersion would need.",
        "cannot take frequency or sampling weights",
        _BY_HAT_MATRIX,
        {"linear", "gamma"},
        "sampling",
    ),
    Refusal(
        "The call is for a linear model.",
        "needs a linear model",
        _calls(
            "regression.confirm_outliers",
            "regression.least_median_squares",
            "regression.transformation_score",
            "regression.variance_score",
        ),
        set(GLMS),
    ),
    Refusal(
        "The call needs an estimated power of the response.",
        "needs an estimated power of the response",
        _calls("regression.one_step_lambda"),
        REGRESSIONS - {"Box-Cox"},
    ),
    Refusal(
        "With a `fixed` λ there is no estimate of it to approximate.",
        "assume that σ² is estimated, λ too",
        _calls("regression.one_step_lambda"),
        {"Box-Cox"},
        "fixed",
    ),
    Refusal(
        "A large factor counts in full towards the forward search's [limit](#size).",
        "has a limit of .* on the cases searched",
        _calls("unmask"),
        option="factor",
    ),
    Refusal(
        "A matrix-free fit has no standard errors, Cᵢ or refits.",
        "matrix-free|needs a dense fit",
        _calls(
            "delta",
            "influence_graph",
            "estimator",
            "second_order",
            "partial_influence",
            "deletion",
            "influential_sets",
            "drop_to_flip",
            "changes",
            "Fit.summary",
            "Fit.robust_cov",
            "envelope",
            "unmask",
            "verify",
        ),
        option="matrix-free",
    ),
    Refusal(
        "A matrix-free `ji.fit` cannot test whether its ω is a weight: pass `omega_is_weight=`.",
        "matrix-free",
        _calls("schemes.case_weights"),
        {"fit"},
        "matrix-free",
    ),
]


def refusal_of(kind, call):
    return next((refusal for refusal in REFUSALS if refusal.covers(kind, call)), None)


def family_of(kind):
    return next(name for name, models in FAMILIES.items() if kind.model in models)


def is_resting(kind, call):
    """REML takes three times as long to compile, so it makes only every third call of a mixed
    model."""
    return kind.model == "REML" and list(CALLS).index(call) % 3 and kind.option == "plain"


def _sharing(kind, call):
    """The kinds that take turns at a call share this. What is for a series meets every order."""
    if kind.option != "plain":
        return kind.option
    return kind if call.startswith("timeseries.") else family_of(kind)


def cells(full=False):
    """The (kind, call) pairs to run: all, or enough that any two of a family of models, an option
    and a call meet once. The models of a family, or that have an option, take turns at the
    calls."""
    chosen = []
    for turn, call in enumerate(CALLS):
        for shared in dict.fromkeys(_sharing(kind, call) for kind in KINDS):
            kinds = [kind for kind in KINDS if _sharing(kind, call) == shared]
            working = [kind for kind in kinds if not refusal_of(kind, call)]
            # A refusal costs next to nothing, so each is tried.
            resting = (
                set() if full else set(working) - set(working[turn % (len(working) or 1) :][:1])
            )
            resting |= {kind for kind in working if not full and is_resting(kind, call)}
            chosen += [(kind, call) for kind in kinds if kind not in resting]
    return sorted(chosen, key=lambda cell: KINDS.index(cell[0]))
