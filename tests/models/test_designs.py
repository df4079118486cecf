import pickle

import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxinfluence as ji


@pytest.fixture
def frame():
    rng = np.random.default_rng(4)
    columns = {name: rng.uniform(1, 3, 30) for name in "xzy"}
    levels = {"g": list("abc") * 10, "id": np.repeat(list("pqrstu"), 5), "k": [1, 2] * 15}
    return pd.DataFrame(columns | levels, index=range(100, 130))


def least_squares(design):
    def logpdf(theta, case):
        return -0.5 * (design.response(case) - design.matrix(case) @ theta["beta"]) ** 2

    return ji.fit_cases(logpdf, {"beta": design.coefficients()}, design.data)


@pytest.mark.parametrize("right", ["1", "x + z", "g*x + poly(z, 2)", "C(k) + I(x*k) + I(z > 2)"])
def test_the_matrix_is_formulaics_by_case_and_whole(frame, right):
    design = pickle.loads(pickle.dumps(ji.models.design(f"y ~ {right}", frame)))
    expected = formulaic.model_matrix(right, frame)
    assert list(design.names) == list(expected.columns)
    numbers = {name: design.data[name] for name in design.data if name not in ("g", "id")}
    with jax.enable_x64(True):
        for function in (design.matrix, jax.jit(design.matrix), jax.jit(jax.vmap(design.matrix))):
            np.testing.assert_allclose(function(numbers), expected.astype(float), atol=1e-13)


def test_plain_columns_are_stored_once(frame):
    assert set(ji.models.design("y ~ x*z", frame).data) == set(frame)


def test_diagnostics_match_the_ready_made_model(frame):
    formula = "np.log(y) ~ g*x + I(x**2)"
    ours = least_squares(ji.models.design(formula, frame))
    theirs = ji.models.linear(formula, frame, sigma2=1.0)
    for scheme in (ji.schemes.shift(["x", "y"]), ji.schemes.case_weights("id")):
        one, other = (ji.local_influence(fit, scheme, of="g") for fit in (ours, theirs))
        pd.testing.assert_frame_equal(one.to_frame(), other.to_frame(), atol=1e-9)


def test_a_variable_is_never_half_moved(frame):
    fit = least_squares(ji.models.design("y ~ x + z", frame, parts={"other": "I(x > 2)"}))
    both = ji.schemes.custom(lambda d, w: {"x": d["x"] + w, "z": d["z"] + w}, np.zeros(30))
    for scheme in (ji.schemes.shift("x"), both):
        with pytest.raises(ji.InputError, match="step function"):
            ji.local_influence(fit, scheme)


def test_all_parts_and_columns_share_their_rows(frame):
    frame.loc[101, "z"], frame.loc[104, "id"] = np.nan, None
    with pytest.warns(UserWarning, match="z, the groups: 101, 104"):
        design = ji.models.design(
            "y ~ 0 + g", frame, columns={"<groups>": "id"}, parts={"u": "z"}, intercept=False
        )
    kept = frame.dropna()
    assert design.names == ("g[T.b]", "g[T.c]")
    assert list(design.data["<groups>"]) == list(kept["id"])
    np.testing.assert_array_equal(design.parts["u"].matrix(design.data)[:, 1], kept["z"])

    def loglik(beta, omega, data):
        return -jnp.sum(omega * (data["own"] - design.matrix(data) @ beta) ** 2)

    data = design.data | {"own": kept["y"][::-1]}
    fit = ji.fit(loglik, design.coefficients(), np.ones(28), data=data)
    assert fit.labels.equals(kept.index)
    np.testing.assert_allclose(fit.params, kept.groupby("g")["y"].mean()[1:])


def test_names_come_from_the_models_caller(frame):
    def model(formula):
        return ji.models.design(formula, frame, depth=1)

    power = 3
    design = model("y ~ 0 + I(x**power)")
    np.testing.assert_allclose(design.matrix(design.data)[:, 0], frame["x"] ** power)


def test_bad_formulas_are_named(frame):
    with pytest.raises(ji.IdentifiabilityError, match=r"x, I\(2 \* x\) are aliased"):
        ji.models.design("y ~ z + x + I(2*x)", frame)
    with pytest.raises(ji.InputError, match="boxcox"):
        ji.models.design("y ~ boxcox(x)", frame)
    with pytest.raises(ji.InputError, match="already have a column named 'x'"):
        ji.models.design("y ~ x", frame, columns={"x": "z"})


@pytest.mark.parametrize("levels", [["long", "short"], ["a", "b", "c"], ["12", "30"]])
@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_a_response_that_must_be_numbers(frame, levels, kind):
    frame["time"] = pd.Series(np.resize(levels, 30), frame.index, kind)
    with pytest.raises(ji.InputError, match="not numbers"):
        ji.models.design("time ~ x", frame, numeric_response=True)
    with pytest.raises(ji.InputError, match="not numbers"):
        ji.models.cox("time ~ x", frame, event=1)


def test_labels_in_an_expression_and_numbers_as_categories(frame):
    with pytest.raises(ji.InputError, match="not numbers"):
        ji.models.design("np.where(y > 2, 'long', 'short') ~ x", frame, numeric_response=True)
    read = ji.models.design("k ~ x", frame.astype({"k": "category"}), numeric_response=True)
    assert read.response(read.data).tolist() == frame.k.tolist()
