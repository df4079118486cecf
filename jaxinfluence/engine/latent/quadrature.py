"""Adaptive Gauss–Hermite quadrature (Liu and Pierce 1994; Pinheiro and Bates 1995).

With û the mode of h, WWᵀ the inverse of its curvature there, and (zₖ, wₖ) a rule for the standard
normal, a group's likelihood is |W| Σₖ wₖ exp(h(û + Wzₖ) + |zₖ|²/2). One node is Laplace's rule.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from jaxinfluence.engine.arrays import Floats
from jaxinfluence.engine.latent.integrand import Integrand
from jaxinfluence.engine.latent.mode import times
from jaxinfluence.engine.tolerances import QUADRATURE_NEGLIGIBLE_TERM, QUADRATURE_REMOTE_WEIGHT

MOST_POINTS = 301  # the weights of longer rules underflow
MOST_NODES = 2**14  # points ** dims
_STARTS = 15  # odd, so that the median is among the quantiles


class Rule(NamedTuple):
    """The nodes zₖ, (nodes, dims), and log wₖ, (nodes,). The weights sum to 1."""

    nodes: Any
    log_weights: Any


def product_rule(points: int, dims: int) -> Rule:
    """The tensor product of Gauss–Hermite rules for the standard normal density."""
    nodes, weights = roots_hermitenorm(points)
    grid = np.array(list(itertools.product(range(points), repeat=dims)))
    return Rule(nodes[grid], np.log(weights / weights.sum())[grid].sum(axis=1))


def spread_starts(dims: int) -> Floats:
    """Starts for the search for a mode, (starts, dims), of which the first is the origin.

    They are a Latin hypercube of normal quantiles, which the factor 1.6 stretches to about ±3.
    """
    levels = 1.6 * ndtri((np.arange(_STARTS) + 0.5) / _STARTS)
    levels = levels[np.argsort(np.abs(levels), kind="stable")]
    rng = np.random.default_rng(0)
    return np.column_stack([np.r_[0.0, rng.permutation(levels[1:])] for _ in range(dims)])


def log_terms(integrand: Integrand, mode: jax.Array, whitener: jax.Array, rule: Rule) -> jax.Array:
    """The logarithms of the sum's terms, (nodes, groups). `rule.nodes` may differ by group."""
    nodes = rule.nodes if rule.nodes.ndim == 3 else rule.nodes[:, :, None]
    values = jax.vmap(lambda node: integrand(mode + times(whitener, node)))(nodes)
    terms = values + rule.log_weights[:, None] + jnp.sum(nodes**2, axis=1) / 2
    remote = np.log(QUADRATURE_REMOTE_WEIGHT)
    return jnp.where(jnp.isnan(terms) & (rule.log_weights < remote)[:, None], -jnp.inf, terms)


def log_sum(integrand: Integrand, mode: jax.Array, whitener: jax.Array, rule: Rule) -> jax.Array:
    """log Σₖ wₖ exp(h(û + Wzₖ) + |zₖ|²/2) for each group, safe to differentiate.

    At a distant node the density may overflow, and make the derivatives NaN though its term is
    negligible. So a first pass, which is not differentiated, finds those terms. The second moves
    their nodes to the mode and masks them out of the log-sum-exp.
    """
    terms = log_terms(*jax.lax.stop_gradient((integrand, mode, whitener)), rule)
    largest = jnp.max(terms, axis=0)
    negligible = terms < largest - QUADRATURE_NEGLIGIBLE_TERM
    safe = rule._replace(nodes=jnp.where(negligible[:, None], 0.0, rule.nodes[:, :, None]))
    shares = jnp.where(negligible, -jnp.inf, log_terms(integrand, mode, whitener, safe) - largest)
    return largest + jnp.log(jnp.sum(jnp.exp(shares), axis=0))
