import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial"])
def test_fits_and_deletions_are_lme4s(visits, lme4, family):
    if family == "binomial":
        fit = ji.models.mixed("wins ~ x", visits, "subject", family=family, trials="tries")
    else:
        offset = np.log(visits.exposure)
        fit = ji.models.mixed("count ~ x", visits, "subject", family=family, offset=offset)
    assert_allclose([*fit.params, fit.loglik], lme4[family, "none"], atol=2e-5)
    assert_allclose(ji.deletion(fit, sets=["s01"]).params, [lme4[family, "s01"][:-1]], atol=2e-5)
    draws = np.array([fit.simulate(seed) for seed in range(300)])
    (intercept, slope), sd = fit.theta["beta"], fit.theta["sd"][0]
    if family == "binomial":
        nodes, weights = np.polynomial.hermite_e.hermegauss(30)
        eta = np.add.outer(intercept + slope * visits.x.to_numpy(), sd * nodes)
        mean = visits.tries * np.average(1 / (1 + np.exp(-eta)), axis=1, weights=weights)
    else:
        mean = (visits.exposure * np.exp(intercept + slope * visits.x + sd**2 / 2)).to_numpy()
        second = mean**2 * np.exp(sd**2) * (1 + fit.theta.get("dispersion", 0))
        assert np.mean(draws * (draws - 1) / second) == pytest.approx(1, abs=0.1)
    assert np.mean(draws / np.asarray(mean)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"groups": "same"}, "one group"),
        ({"groups": "own"}, "one row"),
        ({"groups": "clinic"}, "clinic"),
        ({"groups": None}, "groups must be"),
        ({"random": "time | subject"}, "not written with a bar"),
        ({"formula": "y ~ x + (1 | subject)"}, "not written with a bar"),
        ({"random": "y ~ time"}, "right side"),
        ({"random": "0"}, "one or more terms"),
        ({"family": "gamma"}, "family"),
        ({"family": "poisson", "reml": True}, "REML needs"),
        ({"family": "poisson", "link": "identity"}, "possible mean"),
        ({"family": "binomial"}, "between 0 and 1"),
        ({"trials": "tries"}, "binomial family"),
        ({"formula": "arm ~ x"}, "not numbers"),
        ({"reml": "no"}, "True or False"),
    ],
)
def test_bad_input_is_named(visits, arguments, message):
    data = visits.assign(same=1, arm=np.where(visits.x > 0, "a", "b"), own=range(len(visits)))
    with pytest.raises(ji.InputError, match=message):
        ji.models.mixed(**{"formula": "y ~ x", "data": data, "groups": "subject"} | arguments)


@pytest.mark.parametrize(("family", "message"), [("gaussian", "perfectly"), ("poisson", "extreme")])
def test_a_response_of_zeros_has_no_maximum(visits, family, message):
    with pytest.raises(ji.ConvergenceError, match=message):
        ji.models.mixed("y ~ x", visits.assign(y=0), "subject", family=family)
