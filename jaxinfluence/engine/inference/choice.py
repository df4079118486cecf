"""Reads the arguments `cov` and `cluster`, and says in words what was chosen."""

from dataclasses import replace
from typing import Any

import pandas as pd

from jaxinfluence.engine.fitting import (
    Covariance,
    Solution,
    group_codes,
    independent_units,
    require_sandwich,
    warn_of_few_clusters,
    weight_column,
)
from jaxinfluence.engine.inputs import one_of
from jaxinfluence.engine.likelihood import ROW_WEIGHT
from jaxinfluence.errors import InputError, warn

KINDS = ("model", "quasi", "robust", "HC1", "jackknife")
_WORDS = {"model": "model-based", "quasi": "quasi-likelihood", "jackknife": "jackknife"}


def _factors(solution: Solution, cluster: Any) -> list[Any]:
    """The one or two groupings in `cluster`, each as a name or as one entry a case."""
    if isinstance(cluster, pd.DataFrame):
        factors = [column for _, column in cluster.items()]
    elif isinstance(cluster, list | tuple) and len(cluster) < min(len(solution.labels), 6):
        factors = list(cluster)
    else:
        return [cluster]
    if len(factors) not in (1, 2):
        raise InputError(
            f"cluster has {len(factors)} factors. It takes one, as a column's name or an array "
            'with one entry a case, or two, as in cluster=["firm", "year"].'
        )
    return factors


def clustered(solution: Solution, covariance: Covariance, cluster: Any) -> Covariance:
    """The covariance with the clusters that `cluster` gives."""
    found = [group_codes(solution, factor, "cluster") for factor in _factors(solution, cluster)]
    if len(found) == 2:
        solution.likelihood.store.require_one_process("Two-way clustering")
    names = [str(labels.name) for _, labels in found if labels.name is not None]
    return replace(
        covariance,
        clusters=found[0][0],
        crossed=found[1][0] if len(found) == 2 else None,
        name=" and ".join(names) if len(names) == len(found) else "",
    )


def _asked_for(solution: Solution, cov: Any, cluster: Any) -> Covariance:
    own = solution.model.covariance
    if cov is None and cluster is None:
        return own
    if cov is None:
        conventions = replace(own.conventions, residual_df=False, unshrunk=False)
        kept = replace(own, conventions=conventions)
        kept = kept if own.robust else Covariance("robust", frequencies=own.frequencies)
        return clustered(solution, kept, cluster)
    covariance = Covariance(one_of(cov, KINDS, "cov"), frequencies=own.frequencies)
    if cluster is None:
        if covariance.robust and own.clusters is not None:
            warn(
                f"The fit's own test is clustered, but cov={cov!r} with no `cluster` takes the "
                "cases to be independent. Pass cluster=... to keep the clusters."
            )
        return covariance
    if not covariance.robust:
        raise InputError(
            f'cluster= asks for a robust standard error, and cov="{cov}" for the model\'s own. '
            "Leave one of them out."
        )
    weight_column(solution, "A robust covariance")
    return clustered(solution, covariance, cluster)


def choose_covariance(solution: Solution, cov: Any, cluster: Any) -> Covariance:
    """What the arguments `cov` and `cluster` ask for, if this fit can give it."""
    if cluster is not None and cov is None:
        weight_column(solution, "A robust covariance")
    covariance, family = _asked_for(solution, cov, cluster), solution.model.family
    if cov == "quasi" and not (family and family.may_be_quasi):
        raise InputError(
            f'cov="quasi" is for a Poisson or binomial GLM, not this {solution.model.description}. '
            'cov="robust" and cov="HC1" allow for a wrong variance in any model.'
        )
    if not covariance.robust:
        return covariance
    if solution.deleting.column == ROW_WEIGHT:
        raise InputError(
            'A group\'s score is not a sum over its rows, so level="row" has no sandwich or '
            'jackknife. Pass cov="model", or remove whole groups.'
        )
    for _, way in covariance.ways()[:2]:
        require_sandwich(solution, way)
        if covariance.kind == "robust":  # the others allow for few clusters
            warn_of_few_clusters(solution, way)
    return covariance


def error_name(covariance: Covariance) -> str:
    """What to call one standard error of this kind."""
    if covariance.kind in ("robust", "HC1"):
        return f"{'robust' if covariance.clusters is None else 'clustered'} standard error"
    return (
        "standard error"
        if covariance.kind == "model"
        else f"{_WORDS[covariance.kind]} standard error"
    )


def describe_covariance(solution: Solution, covariance: Covariance) -> str:
    """The kind of covariance in words, with any clusters."""
    if not covariance.robust:
        return _WORDS[covariance.kind]
    kind = "HC3" if covariance.conventions.unshrunk else covariance.kind
    if covariance.clusters is None:
        return f"{kind}, by case"
    by = f" by {covariance.name}" if covariance.name else ""
    counts = " and ".join(
        f"{independent_units(solution, way):,}" for _, way in covariance.ways()[:2]
    )
    return f"{f'{kind}, ' * (kind != 'robust')}clustered{by}, in {counts} clusters"
