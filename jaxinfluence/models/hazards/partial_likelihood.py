"""The weighted partial likelihood, in which a case of weight 0 leaves no trace."""

import jax
import jax.numpy as jnp

from jaxinfluence.models.hazards.risk_sets import RiskSets, risk_sums


def partial_loglik(sets: RiskSets, eta: jax.Array, weights: jax.Array, efron: bool) -> jax.Array:
    """Σ over event times of Σᵢ wᵢηᵢ − w̄ Σⱼ log(survivors + (j/d)·failures), for j = 1..d.

    d counts the tied events that have any weight, and w̄ is their mean weight (Therneau and
    Grambsch 2000, §3.3 and §7.3). Breslow's form has 1 for j/d.
    """
    scales, survivors, failures = (part[sets.slots] for part in risk_sums(sets, eta, weights))
    own = weights[sets.events] / sets.copies
    present = own != 0
    shares, mean_weights = jnp.ones(()), own
    if efron and len(sets.firsts) < len(sets.events):

        def among_ties(values: jax.Array) -> jax.Array:
            return jax.ops.segment_sum(values, sets.slots, len(sets.firsts))[sets.slots]

        counts = jnp.where(present, 1.0, 0.0)
        earlier, tied = jnp.cumsum(counts) - counts, jnp.maximum(among_ties(counts), 1)
        shares = (earlier - earlier[sets.firsts[sets.slots]] + 1) / tied
        mean_weights = among_ties(own) / tied
    log_sums = jnp.log(jnp.where(present, survivors + shares * failures, 1.0))
    relative = jnp.where(present, eta[sets.events] - scales, 0.0)
    return jnp.sum(own * relative - mean_weights * log_sums)
