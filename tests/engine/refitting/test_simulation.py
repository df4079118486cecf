"""The plain Newton steps that refit simulated data, and when they decline."""

import numpy as np
import pytest

import jaxinfluence as ji
from jaxinfluence.engine.fitting import solution_of
from jaxinfluence.engine.refitting import Removal, Simulations, Tier, refit

GEESE = ji.datasets.load("geese")


def without(fit, *cases):
    solution = solution_of(fit)
    changed = Removal(solution).changed(np.array(cases))
    refits = refit(Simulations(solution, 1, lambda _: changed))
    return solution, refits.xs[0] if refits.tiers[0] == Tier.STEPS else None


@pytest.mark.parametrize("case", [0, 27, 40])
def test_it_finds_least_squares(case):
    solution, x = without(ji.models.linear("photo ~ obs1", GEESE), case)
    rest = GEESE.drop(GEESE.index[case])
    beta, (squares,), *_ = np.linalg.lstsq(np.column_stack([np.ones(44), rest.obs1]), rest.photo)
    np.testing.assert_allclose(solution.coordinates.values(x[None])[0], [*beta, squares / 44], 1e-8)


def test_it_declines_where_there_is_no_maximum():
    lone = GEESE.assign(obs1=np.arange(45.0) == 3).astype({"obs1": float})
    assert without(ji.models.linear("photo ~ obs1", lone), 3)[1] is None
    exact = GEESE.assign(photo=GEESE.obs1 + 1.0 * (np.arange(45) == 3))
    assert without(ji.models.linear("photo ~ obs1", exact), 3)[1] is None
