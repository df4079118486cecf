"""Keeps a factor of many levels as codes, in place of its dummy columns."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.arrays import Floats, Ints
from jaxinfluence.engine.fitting import MANY_LEVELS
from jaxinfluence.models.formula.evaluation import EvaluatedFactor
from jaxinfluence.models.formula.expression import Expression
from jaxinfluence.models.formula.parsing import expressions_of
from jaxinfluence.models.formula.variables import is_levels


@dataclass(frozen=True, eq=False)
class Coded:
    """The dummies that are coefficients start..stop. A reference level has the code −1."""

    text: str
    levels: pd.Index
    codes: Ints
    start: int
    stop: int

    @property
    def count(self) -> int:
        return self.stop - self.start

    def sums(self, codes: Ints, values: Floats) -> Floats:
        """By level, the reference first if there is one."""
        shift = len(self.levels) - self.count
        return np.bincount(codes + shift, values, len(self.levels)).astype(float)

    def means(self, codes: Ints, columns: Floats, weights: Floats) -> Floats:
        """Each column's regression on the dummies, and a last row of zeros for the code −1."""
        sums = [self.sums(codes, weights * column)[-self.count :] for column in (1.0, *columns.T)]
        means = np.zeros((self.count + 1, columns.shape[1]))
        means[:-1] = np.transpose(sums)[:, 1:] / np.where(sums[0] > 0, sums[0], 1.0)[:, None]
        return means


def largest_factor(
    terms: list[Any], factors: Mapping[Expression, EvaluatedFactor]
) -> Expression | None:
    """Among those with many levels and treatment coding, that are a term and in no other."""
    uses = Counter(e for term in terms for e in expressions_of(term))
    alone = [own[0] for own in map(expressions_of, terms) if len(own) == 1 and uses[own[0]] == 1]
    large = [
        e
        for e in alone
        if is_levels(factors[e].values)
        and factors[e].width > MANY_LEVELS
        and (factors[e].metadata is None or e.has_default_coding)
    ]
    return max(large, key=lambda e: factors[e].width, default=None)


def as_two_levels(factor: EvaluatedFactor) -> EvaluatedFactor:
    """The first level against the rest, which formulaic codes and names as it would them all."""
    levels = factor.values.cat
    merged = pd.Categorical.from_codes(np.minimum(levels.codes, 1), levels.categories[:2])
    return replace(factor, values=pd.Series(merged))


def spelt_out(
    text: str, factor: EvaluatedFactor, start: int, names: list[str]
) -> tuple[Coded, list[str]]:
    """The codes and every dummy's name, from the one or two names of `as_two_levels`."""
    levels, skipped = factor.values.cat.categories, 2 - len(names)
    stem = names[-1].removesuffix(f"{levels[1]}]")
    codes = factor.values.cat.codes.to_numpy(np.int32) - skipped
    coded = Coded(text, levels, codes, start, start + len(levels) - skipped)
    return coded, [f"{stem}{level}]" for level in levels[skipped:]]
