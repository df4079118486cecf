"""Every public diagnostic, each checked by an identity that needs no reference.

A check takes a `Kind`. It makes its own call first, so that any refusal is that call's.
"""

import functools
import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxinfluence as ji

STEP = 1e-3
# Central differences err by STEP² times a higher derivative, and by rounding over STEP².
DIFFERENCED = 2e-3
# Two searches for one maximum, in standard errors. A fresh fit may choose other quadrature.
REFITTED = 1e-5

CALLS = {}


def call(name, **arguments):
    def register(check):
        CALLS[name] = functools.partial(check, **arguments)
        return check

    return register


def shown(result):
    """Every result prints, tabulates and draws."""
    assert repr(result) and len(result.to_frame().columns)
    ji.plot(result).figure.savefig(io.BytesIO(), format="raw", dpi=20)
    pyplot.close("all")
    return result


def assert_same_estimates(kind, found, fresh):
    errors = kind.fit.se.fillna(1.0)[found.index]
    assert_allclose((found - fresh.params[found.index]) / errors, 0, atol=REFITTED)


def assert_ignores_order(kind, measure, found):
    if not kind.is_series:
        found, other = pd.DataFrame(found), pd.DataFrame(measure(kind.shuffled))
        found = found.select_dtypes("number")
        assert not found.empty
        scale = found.abs().max().replace([0, np.nan], 1.0)
        assert_allclose(other.loc[found.index, found.columns] / scale, found / scale, atol=1e-5)


def interest(kind, of):
    return kind.watched if of else None


def refits_along(kind, direction, scheme, step=STEP, **options):
    graph = ji.influence_graph(kind.fit, direction, scheme, steps=[-step, 0, step], **options)
    assert graph.converged.all()
    return graph


def bent(column):
    def perturb(data, omega):
        return {column: data[column] * (1 + omega[0]) + omega[1] * jnp.sin(data[column])}

    return ji.schemes.custom(perturb, np.zeros(2))


@call("local_influence")
@call("local_influence(of=)", of=True)
@call("schemes.case_weights(groups)", scheme=ji.schemes.case_weights("pair"))
@call("schemes.case_weights(level='row')", scheme=ji.schemes.case_weights(level="row"))
@call("schemes.shift", on_column=ji.schemes.shift, of=True)
@call("schemes.proportional", on_column=ji.schemes.proportional)
@call("schemes.response", scheme=ji.schemes.response())
@call("schemes.variance", scheme=ji.schemes.variance())
@call("schemes.custom", on_column=bent)
@call("schemes.additive_outliers", scheme=ji.schemes.additive_outliers())
@call("schemes.innovational_outliers", scheme=ji.schemes.innovational_outliers())
@call("schemes.level_shifts", scheme=ji.schemes.level_shifts())
def curvature_is_the_second_difference_of_refits(kind, scheme=None, on_column=None, of=False):
    scheme = on_column(kind.column) if on_column else scheme

    def measure(fit):
        return ji.local_influence(fit, scheme, of=interest(kind, of))

    local = measure(kind.fit)
    if kind.option == "matrix-free":  # it has no refits, but its dense twin has
        twin = type(kind)(kind.model)
        assert_allclose(local.c_max, measure(twin.fit).c_max, rtol=1e-6)
        return
    step = STEP / max(1.0, local.c_max) ** 0.5  # no more than STEP standard errors
    graph = refits_along(kind, shown(local).l_max, scheme, step, of=interest(kind, of))
    below, _, above = graph.displacement / step**2
    if kind.is_series and kind.option == "bound":
        # L has no slope at an MA unit root, so a step to one side may free it.
        below = above = min(below, above, key=lambda side: abs(2 * side - local.c_max))
    assert_allclose(below + above, local.c_max, DIFFERENCED, 1e-12)
    # By Cᵢ, since l_max is not unique where curvatures tie.
    assert_ignores_order(
        kind, lambda fit: measure(fit).to_frame().individual, local.to_frame().individual
    )


def moved(kind, column=None):
    """A scheme that shifts a column, a direction, and the fresh fit at each step along it."""
    column = column or kind.column
    scheme = ji.schemes.additive_outliers() if column == "y" else ji.schemes.shift(column)
    direction = np.cos(np.arange(len(kind.data)))
    return (
        scheme,
        direction,
        lambda a: kind.fit_to(kind.data.assign(**{column: kind.data[column] + a * direction})),
    )


@call("delta")
def delta_gives_the_slope_of_fresh_fits(kind):
    scheme, direction, fit_at = moved(kind)
    slope = pd.Series(ji.delta(kind.fit, scheme) @ direction @ kind.fit.cov, kind.fit.params.index)
    differences = (fit_at(STEP).params - fit_at(-STEP).params) / (2 * STEP)
    assert_allclose(((slope - differences) / kind.fit.se).dropna(), 0, atol=DIFFERENCED)


@call("influence_graph")
def a_graph_is_made_of_fresh_fits(kind):
    scheme, direction, fit_at = moved(kind)
    graph = ji.influence_graph(kind.fit, direction, scheme, steps=[0, 0.1], statistic=kind.watched)
    assert_same_estimates(kind, pd.Series({kind.watched: shown(graph).statistic[1]}), fit_at(0.1))


@call("estimator")
def the_estimator_gives_fresh_fits(kind):
    scheme, direction, fit_at = moved(kind)
    with jax.enable_x64(True):
        theta, fresh = ji.estimator(kind.fit, scheme)(0.01 * direction), fit_at(0.01).theta
    for key, value in fresh.items():
        assert_allclose(theta[key], value, atol=1e-6)


@call("second_order")
def slope_and_curvature_are_differences_of_refits(kind):
    surface = shown(ji.second_order(kind.fit, kind.watched))
    direction, slope = surface.l_max, surface.slope
    low, middle, high = refits_along(kind, direction, None, statistic=kind.watched).statistic
    along = slope @ direction
    assert_allclose((high - low) / (2 * STEP), along, atol=DIFFERENCED * surface.max_slope)
    second = surface.c_max * np.sqrt(1 + slope @ slope) * (1 + along**2)
    assert_allclose((high - 2 * middle + low) / STEP**2, second, rtol=5 * DIFFERENCED)


@call("partial_influence")
def partial_curvature_is_a_difference_of_curvatures(kind):
    partial = shown(ji.partial_influence(kind.fit, kind.reduced))
    full, less = (
        ji.local_influence(fit).curvature(partial.l_max) if fit.se.notna().any() else 0.0
        for fit in (kind.fit, kind.reduced)
    )
    assert_allclose(partial.c_max, abs(full - less), rtol=1e-6)


@call("deletion")
@call("deletion(of=)", of=True)
@call("deletion(level='row')", level="row")
def a_deletion_is_a_fresh_fit(kind, of=False, level="case"):
    def measure(fit):
        return ji.deletion(fit, of=interest(kind, of), level=level)

    result = shown(measure(kind.fit))
    assert result.converged.all()
    for label in (result.top(1).index[0], result.labels[5]):
        fresh = kind.fit_to(kind.without([label], level))
        assert_same_estimates(kind, result.params.loc[label], fresh)
    assert_ignores_order(kind, lambda fit: measure(fit).to_frame(), result.to_frame())


@call("deletion(groups=)")
def deleting_a_group_is_a_fresh_fit(kind):
    result = shown(ji.deletion(kind.fit, groups=pairs(kind), of=kind.watched))
    rows = kind.data.index[kind.data.pair == 2]
    assert_same_estimates(kind, result.params.loc[2], kind.fit_to(kind.without(rows, "row")))
    if kind.option == "factor" and not kind.model.startswith("fit"):
        reference = kind.data.index[kind.data.f == 0]
        found = shown(ji.deletion(kind.fit, sets=[reference], of=kind.watched)).params.iloc[0]
        assert found.filter(regex="Intercept|C\\(f\\)").isna().all()
        assert_same_estimates(kind, found.dropna(), kind.fit_to(kind.without(reference)))


@call("deletion(against=)")
def partial_deletion_compares_fresh_fits(kind):
    cases = list(kind.fit.labels[[4, 9]])
    result, rest = ji.deletion(kind.fit, sets=[cases], against=kind.reduced), kind.without(cases)
    after = kind.fit_to(rest).loglik - kind.fit_to(rest, reduced=True).loglik
    before = kind.fit.loglik - kind.reduced.loglik
    assert_allclose(shown(result).partial, 2 * (before - after), atol=1e-5)


@call("deletion(method='one-step')")
def one_step_goes_most_of_the_way(kind):
    result = shown(ji.deletion(kind.fit, method="one-step"))
    rough, exact = (one.change[kind.watched] for one in (result, ji.deletion(kind.fit)))
    assert (rough - exact).abs().median() < 0.3 * exact.abs().median()
    measure = functools.partial(ji.deletion, method="one-step")
    assert_ignores_order(kind, lambda fit: measure(fit).to_frame(), result.to_frame())


@call("influential_sets")
@call("influential_sets(of=, level='row')", of=True, level="row")
def a_set_has_its_exact_displacement(kind, of=False, level="case"):
    options = {"of": interest(kind, of), "level": level}
    found = ji.influential_sets(kind.fit, max_size=2, pool=6, threshold=1e-3, **options)
    exact = ji.deletion(kind.fit, sets=shown(found).sets[:3], **options)
    assert_allclose(found.displacement[:3], exact.displacement, rtol=1e-6)


def assert_same_test(kind, found, fresh, **options):
    expected = fresh.summary(kind.watched, **options).iloc[0]
    assert_same_estimates(kind, pd.Series({kind.watched: found["estimate"]}), fresh)
    assert_allclose([found["se"], found["p_value"]], expected[["se", "p_value"]], rtol=1e-3)


def pairs(kind):
    return kind.data.pair.to_numpy() if kind.is_series else "pair"


@call("Fit.summary")
def a_summary_is_near_the_information(kind):
    table = kind.fit.summary()
    assert table.estimate.equals(kind.fit.params) and table.se.isna().equals(kind.fit.se.isna())
    assert 0.7 < table.se[kind.watched] / kind.fit.se[kind.watched] < 1.4


@call("Fit.summary(cov='jackknife')")
def the_jackknife_is_made_of_deletions(kind):
    found = kind.fit.summary(kind.watched, cov="jackknife", cluster="pair")
    moves = ji.deletion(kind.fit, groups="pair", of=kind.watched).change[kind.watched]
    assert_allclose(found.se, np.sqrt((1 - 1 / len(moves)) * np.sum(moves**2)), rtol=1e-6)


@call("changes")
@call("changes(cluster=)", cov="HC1", cluster="pair")
def each_change_is_a_fresh_fits_test(kind, **options):
    result = shown(ji.changes(kind.fit, of=kind.watched, **options))
    label = result.labels[5]
    found = result.to_frame().loc[label].iloc[0]
    assert_same_test(kind, found, kind.fit_to(kind.without([label])), **options)


@call("drop_to_flip")
@call("drop_to_flip(cluster=)", change="significance", cluster="pair")
@call("drop_to_flip(level='row')", level="row")
@call("drop_to_flip(groups=)", groups="pair")
def a_flip_is_a_fresh_fit(kind, level="case", **options):
    options |= {"groups": pairs(kind)} if "groups" in options else {}
    flip = shown(ji.drop_to_flip(kind.fit, kind.watched, max_share=0.3, level=level, **options))
    if not flip.achieved:
        assert not len(flip.cases)
        return
    if "groups" in options:
        fresh = kind.fit_to(kind.data[~kind.data.pair.isin(flip.cases)])
    else:
        fresh = kind.fit_to(kind.without(flip.cases, level))
    found = {"estimate": flip.refit, "se": flip.refit_se, "p_value": flip.refit_p_value}
    assert_same_test(kind, found, fresh, cluster=options.get("cluster"))


@call("influential_sets(groups=)")
def a_set_of_groups_has_its_exact_displacement(kind):
    options = {"groups": pairs(kind), "of": kind.watched}
    found = shown(ji.influential_sets(kind.fit, max_size=2, pool=4, threshold=1e-3, **options))
    exact = ji.deletion(kind.fit, **options)
    singles = found.candidates.query("size == 1").displacement
    assert_allclose(singles, exact.displacement[[pair for (pair,) in singles.index]], rtol=1e-6)


@call("Fit.robust_cov")
def the_sandwich_is_made_of_the_slopes_in_the_weights(kind):
    robust = kind.fit.robust_cov()
    slopes = kind.fit.cov @ ji.delta(kind.fit, ji.schemes.case_weights())
    assert_allclose(robust, slopes @ slopes.T, atol=1e-7 * np.abs(robust).max())


@call("envelope")
def an_envelope_holds_the_observed_curvatures(kind):
    envelope = shown(ji.envelope(kind.fit, of=kind.watched, draws=20, level=0.8))
    assert_allclose(envelope.c_max, ji.local_influence(kind.fit, of=kind.watched).c_max)
    assert len(envelope.c_max_draws) >= 15 and np.all(envelope.lower <= envelope.upper)


@call("unmask")
def clean_data_have_few_outliers(kind):
    found = shown(ji.unmask(kind.fit))
    assert set(found.outliers) <= set(found.suspects) <= set(kind.fit.labels)
    assert len(found.outliers) <= 2


@call("report")
@call("report(of=, level='row')", of=True, level="row")
@call("report(of=, groups=)", of=True, grouped=True)
def a_report_gives_exact_displacements(kind, of=False, level="case", grouped=False):
    options = {"of": interest(kind, of), "level": level}
    report = ji.report(kind.fit, groups=pairs(kind) if grouped else None, **options)
    assert not re.search(r"\bnan\b", report.summary, re.I) and str(report)
    assert report._repr_html_()
    if kind.option == "matrix-free":  # it has curvatures, but no refits
        assert report.leading.empty
        return
    leading = report.leading.iloc[0]
    which = {"groups": pairs(kind)} if grouped else {"sets": [list(leading["cases"])]}
    exact = ji.deletion(kind.fit, **which, **options)
    assert_allclose(leading["displacement"], exact.top(1), rtol=1e-6)


@call("verify")
def verify_accepts_the_fits_own_quantities(kind):
    local = ji.local_influence(kind.fit)
    own = {"individual": local.individual, "c_max": local.c_max, "l_max": local.l_max}
    result = ji.verify(kind.fit, hessian=kind.fit.hessian, delta=ji.delta(kind.fit), **own)
    assert result.ok, result


@call("Fit.fitted")
def fitted_means_ignore_order(kind):
    assert_ignores_order(kind, ji.Fit.fitted, fitted := kind.fit.fitted())
    assert np.isfinite(fitted[10:]).all()


@call("Fit.simulate")
def a_draw_can_be_fitted(kind):
    drawn = kind.fit.simulate(seed=1)
    assert drawn.equals(kind.fit.simulate(seed=1)) and not drawn.equals(kind.fit.simulate(seed=2))
    assert np.isfinite(drawn[kind.data.y.notna()]).all()


@call("Fit.quantile_residuals")
def quantile_residuals_are_about_standard(kind):
    assert 0.6 < kind.fit.quantile_residuals().std() < 1.5


@call("models.build")
def a_built_model_keeps_its_fit(kind):
    def simulate(key, theta, data):
        return data["y"] + jax.random.normal(key, data["y"].shape)

    built = ji.models.build(
        kind.fit, "built", response="y", mean=lambda theta, data: data["x"], simulate=simulate
    )
    assert built.params.equals(kind.fit.params) and (built.simulate() != kind.data.y).all()
    assert_allclose(built.fitted(), kind.data.x)
    assert_allclose(ji.local_influence(built).c_max, ji.local_influence(kind.fit).c_max)


def _table(result):
    return result if isinstance(result, pd.DataFrame | pd.Series) else shown(result).to_frame()


@call("regression.classical", function=ji.regression.classical)
@call("regression.generalized_leverage", function=ji.regression.generalized_leverage)
@call("regression.added_variable", function=ji.regression.added_variable, term="z")
@call("regression.variance_score", function=ji.regression.variance_score, columns="x")
@call("regression.transformation_score", function=ji.regression.transformation_score)
@call("regression.one_step_lambda", function=ji.regression.one_step_lambda)
@call("regression.confirm_outliers", function=ji.regression.confirm_outliers, candidates=["r3"])
def a_regression_measure_ignores_order(kind, function, **arguments):
    def measure(fit):
        return _table(function(fit, **arguments))

    assert_ignores_order(kind, measure, measure(kind.fit))


@call("regression.half_normal")
def a_half_normal_plot_has_the_studentised_residuals(kind):
    frame = _table(ji.regression.half_normal(kind.fit, draws=20, level=0.8))
    expected = ji.regression.classical(kind.fit)["rstudent"].abs()
    assert_allclose(frame["value"], expected[frame.index], rtol=1e-6)


@call("regression.least_median_squares")
def least_median_squares_passes_through_half_the_data(kind):
    frame = _table(ji.regression.least_median_squares(kind.fit, subsets=200))
    assert frame.index.equals(kind.fit.labels) and np.isfinite(frame.select_dtypes("number")).all(
        axis=None
    )


@call("timeseries.portmanteau")
def the_portmanteau_slope_is_that_of_fresh_fits(kind):
    surface = shown(ji.timeseries.portmanteau(kind.fit, lags=8))
    _, direction, fit_at = moved(kind, "y")
    low, high = (ji.timeseries.portmanteau(fit_at(a), lags=8).value for a in (-STEP, STEP))
    tolerance = DIFFERENCED * surface.max_slope
    assert_allclose((high - low) / (2 * STEP), surface.slope @ direction, atol=tolerance)


@call("timeseries.leave_out")
def leaving_out_a_point_is_a_fresh_fit(kind):
    label = kind.fit.labels[9]
    result = shown(ji.timeseries.leave_out(kind.fit, sets=[label], lags=8))
    fresh = kind.fit_to(kind.without([label]))
    assert_same_estimates(kind, result.params.loc[label], fresh)
    assert_allclose(result.statistic, ji.timeseries.portmanteau(fresh, lags=8).value, rtol=1e-5)
