"""The loop for a nearby maximum, on Σ (b·z − exp(z)), whose maximum is log b."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxinfluence.engine.optimise import Local, chord_steps

# The last two have a maximum beyond the reach, and none at all.
B = np.array([[1.0, 1.0], [1.2, 0.7], [0.6, 1.9], [9.0, 1.0], [1.0, 0.0]])


@pytest.mark.parametrize("newton", [False, True])
def test_it_converges_or_refuses_each_member_alone(newton):
    def evaluate(members, zs):
        b, information = B[members], np.exp(zs)[:, :, None] * np.eye(2)
        values = np.sum(b * zs - np.exp(zs), axis=1)
        return Local(values, b - np.exp(zs), information if newton else None)

    ends = chord_steps(evaluate(np.arange(5), np.zeros((5, 2))), evaluate, 1e-10, reach=1.5)
    assert ends.converged.tolist() == [True] * 3 + [False] * 2 == (~ends.refused).tolist()
    assert_allclose(ends.maxima[:3], np.log(B[:3]), atol=1e-10)
    assert_allclose(ends.values[:3], np.sum(B[:3] * (np.log(B[:3]) - 1), axis=1), rtol=1e-14)
    assert np.isnan(ends.maxima[3:]).all()
