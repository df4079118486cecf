import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from tests.likelihoods import (
    fit_logistic,
    geese_power,
    irls,
    logistic_data,
    logistic_loglik,
    second_difference,
)

X, Y = logistic_data()


def test_geese_against_the_straight_line():
    geese = ji.datasets.load("geese")
    full = ji.fit_cases(geese_power, {"beta": [0, 1], "lambda": 1}, geese)
    reduced = ji.fit_cases(geese_power, {"beta": [0, 1]}, geese)
    partial = ji.partial_influence(full, reduced)
    assert (round(partial.c_max, 3), partial.top(1).round(3).to_dict()) == (17490.366, {29: 0.900})
    assert ji.partial_influence(full, reduced, ji.schemes.shift("photo")).top(1).index[0] == 29
    assert ji.partial_influence(full, reduced, ji.schemes.shift("obs1")).top(1).index[0] == 19
    assert ji.deletion(full, sets=[29], against=reduced).partial[0] == pytest.approx(
        18619.51, abs=5e-3
    )


def test_leukemia_power_link_against_the_log():
    data = ji.datasets.load("leukemia").assign(x=lambda frame: np.log10(frame.wbc))

    def logpdf(theta, case):
        mean = ji.special.inv_boxcox(
            theta["beta"][0] + theta["beta"][1] * case["x"], theta.get("lambda", 0.0)
        )
        return -jnp.log(mean) - case["weeks"] / mean

    full, reduced = (
        ji.fit_cases(logpdf, {"beta": [4, 0]} | extra, data) for extra in ({"lambda": 0}, {})
    )
    assert (round(full.params["lambda"], 5), round(full.loglik, 6)) == (0.16459, -83.856935)
    without = ji.deletion(full, sets=[17, 14, [14, 15], [14, 15, 17]]).params["lambda"]
    assert_allclose(without, [0.62129, 0.00737, -0.32257, 1.14665], atol=5e-6)
    partial = ji.partial_influence(full, reduced)
    assert (round(partial.c_max, 6), partial.top(1).round(4).to_dict()) == (1.049312, {17: 0.8263})
    assert ji.partial_influence(full, reduced, ji.schemes.shift("x")).c_max == pytest.approx(
        40.14551, abs=5e-6
    )


def test_each_signed_curvature_is_that_of_real_refits():
    partial = ji.partial_influence(fit_logistic(X, Y), fit_logistic(X[:, :2], Y))
    assert set(partial.signs) == {-1, 1}
    for direction, curvature in zip(
        partial.directions.T, partial.signs * partial.curvatures, strict=True
    ):

        def evidence_lost(a, direction=direction):
            full, reduced = (
                logistic_loglik(x, Y, irls(x, Y, 1 + a * direction)[0]) for x in (X, X[:, :2])
            )
            return 2 * (reduced - full)

        assert curvature == pytest.approx(second_difference(evidence_lost, 0.05), rel=1e-5)


def test_a_column_that_only_the_full_model_reads():
    data = {"z": X[:, 1], "y": X[:, 2]}
    full = ji.fit_cases(lambda t, c: -((c["y"] - t[0] - t[1] * c["z"]) ** 2), [0, 0], data)
    reduced = ji.fit_cases(lambda t, c: -((c["y"] - t[0]) ** 2), [0], data)
    shift = ji.schemes.shift("z")
    assert_allclose(
        ji.partial_influence(full, reduced, shift).curvatures,
        ji.local_influence(full, shift).curvatures,
    )


def test_different_cases_or_schemes_are_refused():
    full = fit_logistic(X, Y)
    with pytest.raises(ji.InputError, match="different cases"):
        ji.partial_influence(full, fit_logistic(X[:, :2], Y, labels=np.arange(1, 121)))
    with pytest.raises(ji.InputError, match=r"different data.*y"):
        ji.partial_influence(full, fit_logistic(X[:, :2], Y[::-1]))
    shifted = ji.fit(lambda t, w: -jnp.sum((Y + w - t[0]) ** 2), [0], np.zeros(120))
    with pytest.raises(ji.InputError, match="different schemes"):
        ji.partial_influence(full, shifted)


@pytest.mark.parametrize(
    "call", [ji.partial_influence, lambda full, other: ji.deletion(full, sets=[1], against=other)]
)
def test_the_smaller_model_given_first(call):
    hills = ji.datasets.load("hills")
    both, climb, distance = (
        ji.models.linear(f"seconds ~ {terms}", hills)
        for terms in ("distance + climb", "climb", "distance")
    )
    held = ji.models.linear("seconds ~ distance + climb", hills, fixed={"climb": 0})
    for smaller in (climb, held):
        with pytest.warns(ji.InfluenceWarning, match="3 param.* fit 4.*wrong way round") as caught:
            call(smaller, both)
        assert len(caught) == 1
        call(both, smaller)
    call(climb, distance)  # rivals of one size have no right order
