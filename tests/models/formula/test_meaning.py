"""A frame means the same in a formula as it does to its owner."""

import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.closed_forms import cook
from jaxinfluence.models import glm, linear
from jaxinfluence.models.formula import MAX_COLUMNS, build


def design(formula, data, **keywords):
    return build(formula, data, {}, {}, MAX_COLUMNS, **keywords)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("exp10(x)", lambda d: 10**d.x),
        ("I(m**-1)", lambda d: 1 / d.m),
        ("np.power(m, 30)", lambda d: (1.0 * d.m) ** 30),
        ("I((m & 1) * m**30)", lambda d: d.m % 2 * (1.0 * d.m) ** 30),
        ("np.log((m + 2**60) % 7 + 1)", lambda d: np.log((d.m + 2**60) % 7 + 1)),
        ("np.exp(b)", lambda d: np.exp(1.0 * d.binary)),
        ("I(b - (x > 2))", lambda d: d.binary - (d.x > 2)),
        ("x.where(b, 0)", lambda d: d.x * d.binary),
        ("I([v + 1 for v in x])", lambda d: d.x + 1),
    ],
)
def test_arithmetic_is_exact(term, expected, data):
    built = design(f"y ~ {term}", data.assign(b=data.binary > 0))
    assert_allclose(built.matrix[:, 1], np.asarray(expected(data), float), 1e-13)


def test_a_sum_of_booleans_and_a_caret_are_not_silent(data):
    with pytest.warns(ji.InfluenceWarning, match="follow logic"):
        design("y ~ I(a + b)", data.assign(a=data.x > 2, b=data.binary > 0))
    with pytest.raises(ji.InputError, match=r"\*\*"):
        design("y ~ I(m^2)", data)


def test_boolean_dummies_need_no_intercept(data):
    dummies = pd.get_dummies(data.g).assign(y=data.y)
    assert design("y ~ 0 + a + b + c", dummies).names == list("abc")


@pytest.mark.parametrize("term", ["center(x)", "I(x - np.median(x))", "I(x > np.median(x))"])
def test_a_gap_does_not_spread_through_a_summary(term, data):
    with pytest.warns(ji.InfluenceWarning, match="Dropped 1 of"):
        built = design(f"y ~ {term}", data.assign(x=data.x.mask(data.index == 103)))
    assert_allclose(built.matrix, design(f"y ~ {term}", data.drop(103)).matrix)


def test_a_centred_column_moves_though_rows_are_dropped(data):
    with pytest.warns(ji.InfluenceWarning, match="Dropped"):
        fit = linear("y ~ center(x) + lag(z)", data)
    matrix = np.c_[np.ones(60), data.x - data.x.mean(), data.z.shift()][1:]
    expected = cook.shift_delta(matrix, data.y.iloc[1:], [1])
    assert_allclose(ji.delta(fit, ji.schemes.shift("x")), expected, 1e-8, 1e-10)


def test_columns_named_like_functions(data):
    frame = data.rename(columns={"g": "C", "x": "I", "z": "np"})
    built = design("y ~ C(C) + I(I**2) + np.log(np) + I + np", frame)
    expected = np.c_[data.g == "b", data.g == "c", data.x**2, np.log(data.z), data.x, data.z]
    assert_allclose(built.matrix[:, 1:], expected)


@pytest.mark.parametrize(
    "code",
    [
        lambda won: won,
        lambda won: np.where(won, "Yes", "no"),
        lambda won: pd.Categorical(np.where(won, "a", "z"), ["z", "unused", "a"]),
        lambda won: pd.Categorical(np.where(won, 2, 1)),
    ],
)
def test_the_second_level_of_a_response_is_one(code, data):
    frame = data.assign(r=code(data.binary > 0))
    fit = glm("r ~ x", frame, "binomial")
    assert_allclose(fit.params, smf.logit("binary ~ x", data).fit(disp=0).params, 1e-7)
    assert f"r coded 1 for {frame.r[data.binary > 0].tolist()[0]!r}" in repr(fit)


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: pd.read_parquet(io.BytesIO(f.to_parquet()), dtype_backend="pyarrow"),
        lambda f: pl.from_pandas(f).cast({"g": pl.Enum(list("cab"))}),
        lambda f: pl.from_pandas(f).cast({"g": pl.Enum(list("cab"))}).to_dict(),
        pa.table,
        lambda f: {"y": f.y.to_numpy(), "g": pa.array(f.g)},
    ],
)
def test_levels_keep_their_order(convert, data):
    frame = data[["y"]].assign(g=pd.Categorical(data.g, list("cab"), ordered=True))
    assert design("y ~ g", convert(frame)).names[1:] == ["g[T.a]", "g[T.b]"]


@pytest.mark.parametrize("twin", ["\u00e9 ", "e\u0301"])
def test_levels_that_look_alike(twin, data):
    with pytest.warns(ji.InfluenceWarning, match="differ only in spaces"):
        design("y ~ g", data.replace({"a": "\u00e9", "b": twin}))


def test_unused_columns_of_any_type(data):
    odd = pl.from_pandas(data[["y", "x", "g"]]).with_columns(
        wide=pl.Series([2**100] * 60, dtype=pl.Int128),
        thing=pl.Series([object] * 60, dtype=pl.Object),
        record=pl.struct("x", "g", pl.lit(1, pl.Int128)),
        ragged=pl.Series([[1] * (i % 3) for i in range(60)]),
        nothing=None,
    )
    huge = data.assign(wide=pd.Series([10**30] * 60, data.index, object))
    line = np.polyfit(data.x, data.y, 1)
    for table in odd, huge:
        fit = ji.fit_cases(lambda b, c: -((c["y"] - b[0] * c["x"] - b[1]) ** 2), [0, 0], table)
        assert_allclose(fit.theta, line)
    with pytest.warns(ji.InfluenceWarning, match="Dropped"):
        fit = linear("y ~ lag(x)", odd)
    for each in fit, pickle.loads(pickle.dumps(fit)):
        by_name, by_value = (ji.delta(each, ji.schemes.case_weights(g)) for g in ("g", odd["g"]))
        assert_allclose(by_name, by_value)


def test_a_weightless_level_is_an_unused_one(data):
    fit = linear("y ~ g + x", data, weights=data.g != "a")
    assert_allclose(fit.theta["beta"], smf.ols("y ~ g + x", data[data.g != "a"]).fit().params)
    assert len(fit.labels) == 60


@pytest.mark.parametrize(
    ("left", "family", "keywords"),
    [
        ("count", "poisson", {}),
        ("successes", "binomial", {"trials": "m"}),
        ("np.log(positive)", "gaussian", {}),
        ("boxcox(positive)", "gaussian", {}),
    ],
)
def test_a_weightless_response_may_be_impossible(left, family, keywords, data):
    frame = data.assign(w=data.index != 104)
    frame.loc[104, ["count", "successes", "positive"]] = -9
    fit = glm(f"{left} ~ x", frame, family, weights="w", **keywords)
    assert_allclose(fit.params, glm(f"{left} ~ x", data.drop(104), family, **keywords).params, 1e-7)


def test_a_series_with_other_labels_is_paired_with_a_warning(data):
    with pytest.warns(ji.InfluenceWarning, match="weights.*by position"):
        fit = linear("y ~ x", data, weights=data.w.reset_index(drop=True))
    assert_allclose(fit.theta["beta"], smf.wls("y ~ x", data, weights=data.w).fit().params)
    outside = {"z": data.z.set_axis(data.index + 1)}
    with pytest.raises(ji.InputError, match="does not match"):
        build("y ~ I(outside['z'])", data, {}, {"outside": outside}, MAX_COLUMNS)


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda d: "cases.csv", "read_csv"),
        (lambda d: Path("cases"), "read_csv"),
        (lambda d: pl.from_pandas(d).lazy(), "collect"),
        (lambda d: pd.read_csv(io.StringIO(d.to_csv(sep=";"))), "sep=';'"),
        (lambda d: pl.read_csv(io.StringIO(d.to_csv(sep="\t"))), r"sep='\\t'"),
        (lambda d: pd.read_csv(io.StringIO(d[["x", "y"]].to_csv(sep=";", decimal=","))), "sep=';'"),
    ],
)
def test_a_file_that_was_not_read_properly(read, message, data):
    with pytest.raises(ji.InputError, match=message):
        linear("y ~ x", read(data))
    with pytest.raises(ji.InputError, match=message):
        ji.fit_cases(lambda b, c: -((c["y"] - b) ** 2), 0.0, read(data))


@pytest.mark.parametrize(
    "terms",
    [
        "(.)**9",
        ".:.:.:.",
        "*".join(f"x{i}" for i in range(30)),
        "poly(x0, 10**9)",
        "I(2 * poly(x0, degree=10**9, raw=True))",
        "bs(x0, df=10**9)",
        "bs(x0, degree=1500)",
        "cr(x0, 10**9)",
        "poly(x0, 100):cc(x1, df=100)",
        "hashed(x0, levels=10**9)",
    ],
)
def test_oversize_formulas_are_refused_before_the_work(terms):
    columns = dict.fromkeys(["y", *(f"x{i}" for i in range(30))], np.arange(9.0))
    with pytest.raises(ji.InputError, match="limit"):
        linear(f"y ~ {terms}", columns)


def test_unused_levels_and_high_powers_add_no_columns(data):
    built = design("y ~ C(binary, levels=range(10**5, -1, -1)) + (x + z)**1000", data)
    assert_allclose(built.matrix[:, 1:], np.c_[1 - data.binary, data.x, data.z, data.x * data.z])
