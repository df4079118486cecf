"""Each group's mode and integral, with no derivative in θ. One kernel serves every rule."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxinfluence.engine.arrays import Floats, Inputs
from jaxinfluence.engine.latent.integrand import integrands
from jaxinfluence.engine.latent.marginal import Marginal, over_chunks
from jaxinfluence.engine.latent.mode import search, whiten
from jaxinfluence.engine.latent.packing import Packing
from jaxinfluence.engine.latent.quadrature import (
    MOST_NODES,
    Rule,
    log_terms,
    product_rule,
    spread_starts,
)
from jaxinfluence.engine.likelihood import Likelihood
from jaxinfluence.engine.tracing import Program, kernel

_AT_ONCE = 8  # nodes in a batch; it must divide MOST_NODES


@dataclass(frozen=True)
class Survey:
    """By group: û, (groups, dims); W, (groups, dims, dims); and the log-likelihood."""

    modes: Floats
    whiteners: Floats
    values: Floats


@kernel
def _survey(
    row: Program, packing: Packing, inputs: Inputs, x: Any, starts: Any, rule: Rule, batches: Any
) -> Any:
    """The parts of a `Survey`, each with leading axes (chunks, groups in a chunk).

    The rule is padded to a fixed size and cut into batches, of which only the first `batches` are
    summed. Its true size is thus a value and not a shape, and needs no new compilation.
    """
    integrand_of = integrands(row, x, inputs)

    def of_chunk(chunk: Packing) -> Any:
        integrand = integrand_of(chunk)
        mode = search(integrand, starts, len(chunk.groups))
        whitener, pivots = whiten(integrand.expansion(mode)[2])

        def add(batch: Any, total: jax.Array) -> jax.Array:
            terms = log_terms(integrand, mode, whitener, Rule(*(part[batch] for part in rule)))
            return jax.nn.logsumexp(jnp.vstack([total, terms]), axis=0)

        total = jax.lax.fori_loop(0, batches, add, jnp.full(len(chunk.groups), -jnp.inf))
        return mode.T, jnp.moveaxis(whitener, -1, 0), total - jnp.sum(jnp.log(pivots), axis=0) / 2

    return over_chunks(of_chunk, packing)


def marginal_of(likelihood: Likelihood) -> Marginal:
    assert isinstance(likelihood.terms.program, Marginal)
    return likelihood.terms.program


def survey(likelihood: Likelihood, x: Floats, points: int = 1, start: Any = None) -> Survey:
    """Each group's mode and log-likelihood at x, with so many points on each axis.

    The search for the modes begins at `start`, (dims,), if one is given.
    """
    marginal = marginal_of(likelihood)
    dims = marginal.dims
    starts = spread_starts(dims)
    if start is not None:
        starts[:] = start
    nodes, log_weights = product_rule(points, dims)
    spare = MOST_NODES - len(nodes)
    rule = Rule(
        np.pad(nodes, ((0, spare), (0, 0))).reshape(-1, _AT_ONCE, dims),
        np.pad(log_weights, (0, spare), constant_values=-np.inf).reshape(-1, _AT_ONCE),
    )
    store, batches = likelihood.store, np.int64(-(-len(nodes) // _AT_ONCE))
    whole = store.whole("A latent model")
    inputs = {name: whole[name] for name in marginal.code.reads}
    parts = _survey(marginal.row, marginal.packing, inputs, x, starts, rule, batches)
    return Survey(*(part[np.asarray(marginal.packing.groups) >= 0] for part in parts))
