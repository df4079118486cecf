"""The score, L̈ and Δ as they would be if one term were lost in either differentiation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.sensitivity import Perturbation
from jaxinfluence.engine.tracing import kernel, without_term

COST = 1.25  # above a factor's, which says more, and below a free factor for each case
_MOST_WORK = 5e6  # p² times the cases and the entries of ω, for each term tried
_MOST_TERMS = 400


class Term(NamedTuple):
    """The term's number in the first differentiation and in the second. One of them is −1.

    A Hessian that lacks a term is not symmetric. Its lower triangle stands for both, as in a
    derivation by hand, or else its `upper`.
    """

    first: int
    second: int
    product: bool = False
    upper: bool = False

    @property
    def text(self) -> str:
        if self.product:
            return "a term of the product rule, as if one factor were constant"
        return "an additive term"


@kernel
def _derivative(
    perturbed: Any, omega: jax.Array, x: jax.Array, numbers: jax.Array, *, name: str
) -> Any:
    """(score, the named derivative), and which terms of each differentiation are of a product."""

    def score(x: jax.Array, omega: jax.Array) -> Any:
        def loglik(x: jax.Array) -> Any:
            return without_term(lambda x: perturbed(x, omega), numbers[0], x)

        return jax.grad(loglik, has_aux=True)(x)

    def in_x(x: jax.Array) -> Any:
        return without_term(lambda x: score(x, omega)[0], numbers[1], x)

    def in_omega(omega: jax.Array) -> Any:
        return without_term(lambda omega: score(x, omega)[0], numbers[1], omega)

    gradient, first = score(x, omega)
    if name == "hessian":
        matrix, second = jax.jacfwd(in_x, has_aux=True)(x)
    elif name == "delta":
        matrix, second = jax.jacrev(in_omega, has_aux=True)(omega)
    else:
        matrix, second = gradient[:, None], jnp.zeros(0, bool)
    return (gradient, matrix), first, second


def _run(perturbation: Perturbation, name: str, term: Term, x: Floats) -> Any:
    numbers = np.array([term.first, term.second])
    return _derivative(
        perturbation.pure("ji.verify"), perturbation.domain.omega0, x, numbers, name=name
    )


def lacking(perturbation: Perturbation, name: str, term: Term, x: Floats) -> tuple[Floats, Floats]:
    """The score and the named derivative without the term, in the engine's coordinates."""
    gradient, matrix = _run(perturbation, name, term, x)[0]
    return gradient, matrix


def terms_of(perturbation: Perturbation, name: str, x: Floats) -> list[Term]:
    """Those of the product rule come first. There are none if trying them would be slow."""
    if len(x) * (perturbation.likelihood.cases + perturbation.size) * len(x) > _MOST_WORK:
        return []
    _, first, second = _run(perturbation, name, Term(-1, -1), x)
    terms = [Term(i, -1, product) for i, product in enumerate(first.tolist())]
    terms += [Term(-1, i, product) for i, product in enumerate(second.tolist())]
    if len(terms) > _MOST_TERMS:
        return []
    terms += [term._replace(upper=True) for term in terms if name == "hessian"]
    return sorted(terms, key=lambda term: not term.product)
