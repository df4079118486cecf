"""Checks hand-derived formulas against automatic differentiation."""

from typing import Any

from jaxinfluence.diagnostics import local_influence, partial_influence, second_order
from jaxinfluence.diagnostics.verifier.curvatures import graph_formula
from jaxinfluence.diagnostics.verifier.density import check_density
from jaxinfluence.diagnostics.verifier.derivatives import derivative_formula
from jaxinfluence.diagnostics.verifier.graphs import CookGraph, StatisticGraph
from jaxinfluence.diagnostics.verifier.result import Verification
from jaxinfluence.diagnostics.verifier.search import judge
from jaxinfluence.diagnostics.verifier.truths import Truths
from jaxinfluence.engine.fitting import Fit, solution_of
from jaxinfluence.engine.inputs import proportion, whole_number
from jaxinfluence.errors import InputError, listing
from jaxinfluence.schemes import Scheme, bind
from jaxinfluence.typing import Claim, Direction, Parameters, Scalar, Statistic, Support


def _given(**claims: Any) -> dict[str, Any]:
    return {name: claim for name, claim in claims.items() if claim is not None}


def _require_sense(
    cooks: dict[str, Any], surface: dict[str, Any], statistic: Any, against: Any, of: Any
) -> None:
    """No argument may be passed over in silence."""
    if surface and statistic is None:
        raise InputError(
            f"Say what {listing(surface)} is a derivative of: pass statistic=, a parameter's name "
            "or a function f(theta, omega)."
        )
    if statistic is not None and not surface:
        raise InputError("statistic= is for slope, second, c_max and l_max. Give one of them.")
    if against is not None and not cooks:
        raise InputError(
            "against= is for partial influence: give f_matrix, individual, or (without a "
            "statistic) c_max or l_max."
        )
    if against is not None and of is not None:
        raise InputError(
            "Partial influence is for all the parameters. Leave out `of` or `against`."
        )


def verify(
    fit: Fit,
    scheme: Scheme | None = None,
    *,
    score: Claim = None,
    hessian: Claim = None,
    delta: Claim = None,
    f_matrix: Claim = None,
    individual: Claim = None,
    c_max: Scalar | None = None,
    l_max: Direction = None,
    statistic: Statistic | None = None,
    slope: Claim = None,
    second: Claim = None,
    against: Fit | None = None,
    density: str | bool = False,
    support: Support | None = None,
    of: Parameters | None = None,
    rtol: float = 1e-6,
    seed: int = 0,
) -> Verification:
    """Check hand-derived formulas against automatic differentiation, and explain any slip.

    Each formula is an array at θ̂, or a NumPy or JAX function of the pytree θ. Functions for
    `score`, `hessian` and `delta` are also checked at three points nearby. Rows follow
    `fit.params`. Each entry is judged against its own size, down to the rounding that it carries.
    A cause is offered only if making that slip in the truth gives the claim. A right formula costs
    a few Hessians. Explaining a wrong one costs tens, or thousands if it integrates a density.

    Args:
        fit: The fit whose likelihood the formulas claim to describe.
        scheme: The perturbation; by default the fit's own.
        score: ∂L/∂θ (p,). At θ̂ it is zero, so a function says more than an array.
        hessian: The observed L̈ (p × p).
        delta: Δ (p × q).
        f_matrix: Cook's F̈ = ΔᵀL̈⁻¹Δ (q × q), or his eq. 26 with `of`.
        individual: Cᵢ = 2|F̈ᵢᵢ| (q,).
        c_max: Cook's largest curvature, with its factor 2. With `statistic` it is Wu and Luo's,
            with its sign.
        l_max: Its direction, of any sign and length.
        statistic: A parameter's name or `f(theta, omega)`, as for `second_order`.
        slope: The statistic's gradient in ω (q,), as θ̂ follows ω.
        second: Its second derivative (q × q).
        against: A reduced fit to the same cases. F̈ is then that of `fit` less that of this one,
            and the curvatures are those of `partial_influence`.
        density: The column of which `logpdf` should be the density, or True for the fit's
            `response`. Every case's total must be 1, which catches a forgotten Jacobian or
            normalising constant. It costs an integral a case.
        support: That column's range, as for `fit_cases`.
        of: The parameters of interest, for Cook's curvatures. `score`, `hessian` and `delta` may
            then have the rows of these alone, in θ's order.
        rtol: The largest relative error that passes.
        seed: Fixes the nearby points.

    Examples:
        >>> cook, geese = ji.closed_forms.cook, ji.datasets.load("geese")
        >>> x, y = np.c_[np.ones(45), geese["obs1"]], geese["photo"]
        >>> fit = ji.models.linear("photo ~ obs1", geese)
        >>> ji.verify(fit, delta=cook.weights_delta(x, y)).ok
        True
        >>> ji.verify(fit, delta=cook.variance_delta(x, y)).ok  # the formula of another scheme
        False
    """
    solution = solution_of(fit)
    solution.likelihood.store.require_in_memory("ji.verify")
    chosen, rtol = solution.layout.select(of), proportion(rtol, "rtol")
    truths = Truths(solution, bind(scheme, solution))
    derivatives = _given(score=score, hessian=hessian, delta=delta)
    cooks = _given(f_matrix=f_matrix, individual=individual)
    surface = _given(slope=slope, second=second)
    (cooks if statistic is None else surface).update(_given(c_max=c_max, l_max=l_max))
    if not (derivatives or cooks or surface) and density is False:
        raise InputError(
            "Give one or more of score, hessian, delta, f_matrix, individual, c_max, l_max, slope, "
            "second and density to check."
        )
    _require_sense(cooks, surface, statistic, against, of)
    if support is not None and density is False:
        raise InputError("support is the range of the response: name that column in density=.")
    if any(map(callable, derivatives.values())):
        truths.choose_points(whole_number(seed, "seed", 0))
    formulas = [derivative_formula(*claim, truths, chosen, rtol) for claim in derivatives.items()]
    if cooks:
        if against is None:
            graph = CookGraph(local_influence(fit, scheme, of=of), truths, chosen, None)
        else:
            smaller = solution_of(against, "against")
            partial = partial_influence(fit, against, scheme)
            reduced = Truths(smaller, bind(scheme, smaller, solution))
            graph = CookGraph(partial, truths, chosen, reduced)
        formulas += [graph_formula(*claim, graph, rtol) for claim in cooks.items()]
    if statistic is not None:
        own = solution.layout.select(statistic) if isinstance(statistic, str) else chosen
        bent = StatisticGraph(second_order(fit, statistic, scheme), truths, statistic, own)
        formulas += [graph_formula(*claim, bent, rtol) for claim in surface.items()]
    checks = list(map(judge, formulas))
    if density is not False:
        checks.append(check_density(solution, density, support, rtol))
    return Verification(tuple(checks), rtol)
