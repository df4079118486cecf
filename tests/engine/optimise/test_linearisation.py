"""Each form of the linearisation against NumPy, and the curvatures where A is not symmetric."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine.optimise import Arrow, Information, Levels, Products

SIZE, LEVELS = 8, Levels(1, 6, 8)
RNG = np.random.default_rng(0)
ROOT = np.triu(RNG.normal(size=(3, 3))) + 3 * np.eye(3)
ARROW = Arrow(
    LEVELS, RNG.uniform(1, 2, 5), RNG.normal(size=(5, 3)), Information(ROOT, np.linalg.inv(ROOT))
)
A = np.zeros((SIZE, SIZE))
A[LEVELS.block, LEVELS.block] = np.diag(ARROW.diagonal)
A[LEVELS.block, LEVELS.border] = MIXED = ARROW.diagonal[:, None] * ARROW.slopes
A[LEVELS.border, LEVELS.block] = MIXED.T
A[np.ix_(LEVELS.border, LEVELS.border)] = ROOT.T @ ROOT + ARROW.slopes.T @ MIXED


class Quadratic:
    def hessian(self, x, basis):
        return 0.0, 0 * x, -A @ basis


def dense():
    root = np.linalg.cholesky(A).T
    return Information(root, np.linalg.inv(root))


@pytest.mark.parametrize(
    "form", [dense, lambda: ARROW, lambda: Products(Quadratic(), np.zeros(SIZE))]
)
def test_every_form_gives_the_same_answers(form):
    form, chosen, rhs = form(), np.array([0, 3]), np.cos(np.arange(2.0 * SIZE)).reshape(SIZE, 2)
    others, inverse = np.delete(np.arange(SIZE), chosen), np.linalg.inv(A)
    held = np.zeros(rhs.shape)
    held[others] = np.linalg.solve(A[np.ix_(others, others)], rhs[others])
    factor, profiled = form.metric_factor(chosen, None), np.zeros(A.shape)
    profiled[np.ix_(chosen, chosen)] = np.linalg.inv(inverse[np.ix_(chosen, chosen)])
    for found, expected in [
        (form.solve(rhs), inverse @ rhs),
        (form.solve_transposed(rhs), inverse @ rhs),
        (form.solve_holding(rhs, chosen, None), held),
        (factor.T @ factor, profiled),
        (form.displacement_form(rhs, chosen, None), inverse @ profiled @ inverse @ rhs),
    ]:
        assert_allclose(found, expected, atol=1e-8)
    if metric := form.metric:
        assert_allclose(metric.unwhiten(metric.measure(rhs)), A @ rhs)
        assert_allclose(metric.move(metric.whiten(rhs)), inverse @ rhs)
        assert_allclose(metric.basis @ metric.basis.T, inverse, atol=1e-12)
        assert_allclose([metric.spreads, form.standard_errors(None)], [np.diag(inverse) ** 0.5] * 2)
        assert_allclose(metric.lengths, np.diag(A) ** 0.5)


class Skewed:
    """The fit's metric, with another Jacobian."""

    def __init__(self, metric, jacobian):
        self.metric, self.width, self.jacobian = metric, metric.width, jacobian
        self.metric_factor, self.standard_errors = metric.metric_factor, metric.standard_errors

    def solve(self, rhs):
        return np.linalg.solve(self.jacobian, rhs)

    def solve_transposed(self, rhs):
        return np.linalg.solve(self.jacobian.T, rhs)


def test_no_derivative_assumes_that_the_jacobian_is_symmetric():
    data = {"x": RNG.normal(size=(30, 3)), "y": RNG.normal(size=30)}
    fit = ji.fit_cases(
        lambda beta, case: -((case["y"] - case["x"] @ beta) ** 2) / 2, np.zeros(3), data
    )
    jacobian, solution = -fit.hessian + 9 * np.triu(np.ones((3, 3)), 1), fit._solution
    maximum = replace(solution.maximum, information=Skewed(solution.metric, jacobian))
    skewed, slopes = (
        ji.Fit(replace(solution, maximum=maximum)),
        np.linalg.solve(jacobian, ji.delta(fit)),
    )
    assert_allclose(
        ji.local_influence(skewed).individual, -2 * np.diag(slopes.T @ fit.hessian @ slopes)
    )
    assert_allclose(
        ji.local_influence(skewed, of="theta[1]").individual, 2 * slopes[1] ** 2 / fit.cov[1, 1]
    )
    assert_allclose(ji.second_order(skewed, "theta[1]").slope, slopes[1])
    assert_allclose(skewed.robust_cov(), slopes @ slopes.T)
