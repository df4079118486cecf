"""Which tier settles each refit. A fallback would hide a broken fast path, so each is asserted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine.refitting import Tier
from tests.likelihoods import fit_logistic, irls, logistic_data


def share(deleted, tier):
    return np.mean(deleted._tiers == tier)


@pytest.mark.parametrize(
    ("n", "sets", "tier"),
    [(200, [3, 4], Tier.SEARCH), (200, None, Tier.STEPS), (5000, None, Tier.POLYNOMIAL)],
)
def test_the_cheapest_tier_that_pays(n, sets, tier):
    x, y = logistic_data(n=n, p=3)
    deleted = ji.deletion(fit_logistic(x, y), sets=sets)
    assert share(deleted, tier) > 0.98
    assert_allclose(deleted.params.loc[3], irls(x, y, np.arange(n) != 3)[0], rtol=1e-9)


@pytest.mark.parametrize(("method", "usual"), [("exact", Tier.STEPS), ("one-step", Tier.ONE_STEP)])
def test_only_the_full_search_says_that_there_is_no_maximum(method, usual):
    x, y = logistic_data(n=200, p=3)
    x[:, 2] = np.arange(200) < 2
    y[:2] = 0, 1
    with pytest.warns(ji.InfluenceWarning, match="1 of 199"):
        deleted = ji.deletion(fit_logistic(x, y), sets=[[0, 1], *range(2, 200)], method=method)
    assert deleted._tiers[0] == Tier.SEARCH and not deleted.converged[0]
    assert share(deleted, usual) > 0.98


def panel(groups, sizes=6, sd=1.0):
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(groups), sizes)
    x, u = rng.normal(size=len(g)), sd * rng.normal(size=groups)[g]
    columns = {"y": x + u + rng.normal(size=len(g)), "b": x + u > rng.logistic(size=len(g))}
    return pd.DataFrame({"g": g, "x": x, **columns}).astype({"b": float})


def assert_fresh(fit, deleted, refit):
    for label in [*deleted.top(40).index[[0, -1]], deleted.labels[7]]:
        errors = (deleted.params.loc[label] - refit(label).params) / fit.se.fillna(1.0)
        assert errors.abs().max() < 1e-8


def test_a_large_factor_goes_to_the_polynomial():
    data = panel(150, 20)
    deleted = ji.deletion(fit := ji.models.linear("y ~ x + C(g)", data), of="x")
    assert share(deleted, Tier.POLYNOMIAL) == 1
    assert_fresh(fit, deleted, lambda row: ji.models.linear("y ~ x + C(g)", data.drop(row)))


def test_a_large_factor_with_no_other_parameter():
    data = panel(120).assign(y=lambda d: np.round(np.exp(1 + d.x / 2)) + 1)
    deleted = ji.deletion(ji.models.glm("y ~ 0 + C(g)", data, "poisson"))
    assert share(deleted, Tier.POLYNOMIAL) == 1
    assert deleted.params.iloc[0, 0] == pytest.approx(np.log(data.y[1:6].mean()), abs=1e-10)


def mixed(data, **options):
    return ji.models.mixed("b ~ x", data, "g", family="binomial", points=7, **options)


def passes(deleted, cases):
    """The work of so many refits by passes over the data, as a share of all."""
    return {"max_work": deleted * cases * cases}


@pytest.mark.slow
def test_groups_of_very_unequal_sizes_need_few_passes():
    data = panel(1500, np.where(np.arange(1500) % 100, 1 + np.arange(1500) % 5, 80))
    deleted = ji.deletion(fit := mixed(data), of="x", **passes(0.2, 1500))
    assert share(deleted, Tier.POLYNOMIAL) > 0.99
    assert_fresh(fit, deleted, lambda group: mixed(data[data.g != group]))
    held = mixed(data, fixed={"beta[x]": deleted.params.loc[7, "beta[x]"]})
    assert deleted.displacement[7] == pytest.approx(2 * (fit.loglik - held.loglik), abs=1e-9)


@pytest.mark.slow
def test_rows_of_a_mixed_model_alone_and_in_sets():
    fit = ji.models.mixed("y ~ x", data := panel(500, np.arange(500) % 7 + 1), "g")
    deleted = ji.deletion(fit, level="row", **passes(0.2, len(data)))
    assert share(deleted, Tier.POLYNOMIAL) > 0.99
    assert_fresh(fit, deleted, lambda row: ji.models.mixed("y ~ x", data.drop(row), "g"))
    runs = data.index // 3  # some within a group, and some across two
    deleted = ji.deletion(fit, groups=runs, level="row")
    assert share(deleted, Tier.POLYNOMIAL) > 0.99
    assert_fresh(fit, deleted, lambda run: ji.models.mixed("y ~ x", data[runs != run], "g"))


@pytest.mark.slow
def test_a_variance_held_at_zero_keeps_its_bound():
    data = panel(1200, 4, sd=0.0)
    residuals = data.y - np.polyval(np.polyfit(data.x, data.y, 1), data.x)
    means = residuals.groupby(data.g).transform("mean")
    # The groups' means are shrunk until their variance is just below what noise would give.
    data["y"] += means * (
        0.97 * np.sqrt(np.mean((residuals - means) ** 2) / 3 / np.mean(means**2)) - 1
    )
    fit = ji.models.mixed("y ~ x", data, "g", boundary="hold")
    deleted = ji.deletion(fit)
    assert fit.held and share(deleted, Tier.POLYNOMIAL) > 0.5
    assert deleted.at_bound[deleted._tiers == Tier.POLYNOMIAL].all()
    assert_fresh(
        fit, deleted, lambda g: ji.models.mixed("y ~ x", data[data.g != g], "g", boundary="hold")
    )


def test_a_weightless_case_of_a_large_factor_displaces_nothing():
    data = panel(140, 5).assign(w=lambda d: 1.0 * (d.index % 37 > 0))
    deleted = ji.deletion(ji.models.linear("y ~ x + C(g)", data, weights="w"))
    assert deleted.displacement.min() >= 0 and deleted.displacement[data.w == 0].max() < 1e-20
