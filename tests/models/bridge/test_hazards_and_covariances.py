from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import jaxinfluence as ji
from jaxinfluence.models import from_statsmodels

DATA = pd.read_csv(Path(__file__).parents[1] / "hazards/from_r/data.csv", index_col="row")


def judging_errors(fit):
    return fit.summary().se.to_numpy()


def test_phreg_with_entry_at_event_times():
    options = {"entry": "start", "strata": "site", "offset": "w", "ties": "efron"}
    result = smf.phreg("time ~ age + I(age**2) + arm", DATA, status="dead", **options).fit()
    fit = from_statsmodels(result)
    assert_allclose([*fit.params, *fit.se, fit.loglik], [*result.params, *result.bse, result.llf])
    assert fit.labels.equals(DATA.index)
    options["entry"] = DATA["start"] - 0.5
    own = ji.models.cox("time ~ age + I(age**2) + arm", DATA, event="dead", **options)
    ours, theirs = (ji.local_influence(f, ji.schemes.shift("age")).c_max for f in (own, fit))
    assert theirs == pytest.approx(ours)


def test_phreg_from_arrays_keeps_its_groups_and_dropped_rows():
    x = DATA[["age", "w"]].to_numpy(copy=True)
    x[4, 0], time = np.nan, DATA["time"].to_numpy() + np.linspace(0, 0.5, 60)
    model = PHReg(time, x, status=DATA["dead"].to_numpy())
    result = model.fit(groups=np.delete(DATA["family"].to_numpy(), 4))
    fit = from_statsmodels(result)
    assert 4 not in fit.labels
    assert_allclose(judging_errors(fit), result.bse, rtol=1e-6)


def test_a_penalised_phreg_is_refused():
    model = smf.phreg("time ~ age", DATA, status="dead")
    with pytest.raises(ji.InputError, match="regularised"):
        from_statsmodels(model.fit_regularized(alpha=0.1))


def test_a_robust_covariance_is_kept_without_a_warning():
    clusters = {"groups": DATA["family"], "use_correction": False}
    for result in [
        smf.ols("time ~ age", DATA).fit(cov_type="HC0"),
        smf.poisson("time ~ age", DATA).fit(disp=0, cov_type="cluster", cov_kwds=clusters),
    ]:
        assert_allclose(judging_errors(from_statsmodels(result))[:2], result.bse, rtol=1e-6)


def test_one_that_cannot_be_matched_gives_the_nearest():
    with pytest.warns(ji.InfluenceWarning, match="HAC.*by case"):
        from_statsmodels(smf.ols("time ~ age", DATA).fit(cov_type="HAC", cov_kwds={"maxlags": 3}))
