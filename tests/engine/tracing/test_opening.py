"""A step that hides its inside is opened, or else it is neither shared nor trusted."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine.tracing import freezing, trace

CODES = np.arange(30) % 3
Y = CODES + np.sin(np.arange(30.0))
MEANS = np.bincount(CODES, Y) / 10


def as_root(f, *args):
    return lax.custom_root(lambda v: v - f(*args), 0.0, lambda g, v: v - g(v), lambda g, r: r)


def with_forward_rule(f, t, *rest):
    function = jax.custom_jvp(f)
    function.defjvp(lambda at, by: jax.jvp(lambda t: f(t, *at[1:]), at[:1], by[:1]))
    return function(t, *rest)


def with_reverse_rule(f, t, *rest):
    def backward(at, by):
        return *jax.vjp(lambda t: f(t, *at[1:]), at[0])[1](by), *[None] * len(rest)

    function = jax.custom_vjp(f)
    function.defvjp(lambda *at: (f(*at), at), backward)
    return function(t, *rest)


# Each is a single step with no visible program on some version of JAX, or under some flag.
WRAPPERS = {
    "root": as_root,
    "checkpoint": lambda f, *args: jax.checkpoint(f)(*args),
    "scan": lambda f, *args: lax.scan(lambda c, _: (c + f(*args), None), 0.0, length=1)[0],
    "custom_jvp": with_forward_rule,
    "custom_vjp": with_reverse_rule,
}
wrappers = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


def fit_means(mean, codes=CODES):
    return ji.fit_cases(
        lambda t, c: -((c["y"] - mean(t, c["g"])) ** 2) / 2, np.zeros(3), {"y": Y, "g": codes}
    )


@wrappers
def test_a_captured_array_is_copied(wrap):
    scale = np.array([1.0, 1.0])
    helper = jax.jit(lambda t, g: jnp.sum(scale) * t[g])
    fit = fit_means(lambda t, g: wrap(helper, t, g))
    scale[1] = 4
    assert_allclose(fit.theta, MEANS / 2)
    assert_allclose(ji.local_influence(fit).individual, 2 * (Y - MEANS[CODES]) ** 2 / 10)
    assert_allclose(fit_means(lambda t, g: wrap(helper, t, g)).theta, MEANS / 5)


@wrappers
@pytest.mark.parametrize(("code", "message"), [(-1, "missing level"), (3, "out of range")])
def test_a_bad_index_is_refused(wrap, code, message):
    with pytest.raises(ji.InputError, match=message):
        fit_means(lambda t, g: wrap(lambda t, g: t[g], t, g), np.r_[CODES[:-1], code])


@wrappers
def test_a_factorisation_is_seen(wrap):
    def function(x, _):
        return wrap(lambda t: jnp.linalg.cholesky(jnp.diag(t))[0, 0], x)

    assert trace(function, 2, {}).code.factorises


@pytest.mark.parametrize("name", ["checkpoint", "scan"])
def test_data_with_an_infinite_slope_do_no_harm(name):
    def logpdf(t, case):
        return WRAPPERS[name](lambda t, y: t * jnp.sqrt(y), t, case["y"]) - t**2 / 2

    assert_allclose(ji.fit_cases(logpdf, 0.0, {"y": [0.0, 4.0, 16.0]}).theta, 2)


GRID = np.linspace(-2, 4, 7)
SHARED = {name: lambda t, y, wrap=wrap: wrap(jnp.sin, t) for name, wrap in WRAPPERS.items()} | {
    "interp": lambda t, y: t * jnp.interp(y, GRID, GRID**2),
    "searchsorted": lambda t, y: t * jnp.searchsorted(GRID, y),
    "digitize": lambda t, y: t * jnp.digitize(y, GRID),
    "einsum": lambda t, y: jnp.einsum("i,i", t * GRID, GRID),
    "softplus": lambda t, y: jax.nn.softplus(t),
    "random": lambda t, y: t * jax.random.normal(jax.random.key(1)),
    "linalg": lambda t, y: jnp.linalg.slogdet(jnp.linalg.qr(t * jnp.eye(2))[1])[1],
}


@pytest.mark.parametrize("function", SHARED.values(), ids=SHARED)
def test_a_second_trace_shares_the_kernels_of_the_first(function):
    first, second = (trace(lambda x, _: function(x[0], x[1]), 2, {}).code for _ in range(2))
    assert first == second
    assert not first.opaque


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    values: np.ndarray = dataclasses.field(repr=False)


# As another library might write them: JAX has no program for either.
scale_p, take_p = Primitive("scale"), Primitive("take")
scale_p.def_abstract_eval(lambda t, *, by: t)
mlir.register_lowering(scale_p, mlir.lower_fun(lambda t, *, by: t * by.values.sum(), False))
ad.deflinear2(scale_p, lambda cotangent, t, *, by: [scale_p.bind(cotangent, by=by)])
batching.defvectorized(scale_p)
take_p.def_abstract_eval(lambda g: g.update(dtype=np.dtype(float)))
mlir.register_lowering(take_p, mlir.lower_fun(lambda g: jnp.arange(1.0, 4.0)[g], False))
batching.defvectorized(take_p)


def test_foreign_steps_that_print_alike_share_no_kernel():
    for factor in (1.0, 2.0):
        table = Table(np.array([factor]))
        fit = fit_means(lambda t, g, table=table: scale_p.bind(t, by=table)[g])
        assert_allclose(fit.theta, MEANS / factor)


def test_a_change_inside_a_foreign_step_is_noticed():
    table = Table(np.array([2.0]))
    fit = fit_means(lambda t, g: scale_p.bind(t, by=table)[g])
    assert_allclose(ji.local_influence(fit).individual, 2 * (Y - MEANS[CODES]) ** 2 / 10)
    table.values[0] = 2.001
    with pytest.raises(ji.InputError, match=r"inside scale.*has changed"):
        ji.deletion(fit)


def test_a_change_inside_a_callback_is_noticed(x64):
    offset = np.zeros(1)

    def logpdf(t, case):
        y = case["y"]
        return -(
            (jax.pure_callback(lambda y: y + offset[0], y, y, vmap_method="expand_dims") - t) ** 2
        )

    fit = ji.fit_cases(logpdf, 0.0, {"y": Y})
    assert_allclose(ji.deletion(fit, sets=[0]).params.iloc[0], Y[1:].mean())
    offset[0] = 1
    with pytest.raises(ji.InputError, match="inside pure_callback"):
        ji.deletion(fit, sets=[0])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["bare", "helper"])
def test_codes_that_enter_a_foreign_step_get_a_warning(wrap):
    look_up = wrap(lambda g: take_p.bind(g.astype(int)))
    with pytest.warns(ji.InfluenceWarning, match="whole numbers to take"):
        ji.fit_cases(lambda t, c: -((t - look_up(c["g"])) ** 2), 0.0, {"g": CODES + 1})


def test_a_print_is_not_an_opaque_step():
    def logpdf(t, case):
        jax.debug.callback(lambda g: None, case["g"])
        return -((case["y"] - t[case["g"]]) ** 2)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(ji.fit_cases(logpdf, np.zeros(3), {"y": Y, "g": CODES}).theta, MEANS)


def test_a_fault_of_ours_is_not_blamed_on_the_user(monkeypatch):
    def broken(*_):
        raise AttributeError("JAX has changed")

    with pytest.raises(ji.InputError, match="logpdf failed with AttributeError"):
        fit_means(broken)
    monkeypatch.setattr(freezing.Freezer, "freeze", broken)
    with pytest.raises(AttributeError):
        fit_means(lambda t, g: t[g])


def test_whole_numbers_under_a_batching_rule_are_doubted_only_as_indices():
    counts = np.array([0, 2, 1, 1])
    scaled = jax.custom_batching.sequential_vmap(lambda x, k: x * k.sum())
    picked = jax.custom_batching.sequential_vmap(lambda x, k: x[k])
    found = ji.surface(
        lambda omega: jnp.sum(scaled(jax.lax.stop_gradient(omega), counts) * omega**2), np.ones(3)
    )
    assert found.value == 12
    with pytest.warns(ji.InfluenceWarning, match="whole numbers to custom_vmap_call"):
        ji.surface(
            lambda omega: jnp.sum(picked(jax.lax.stop_gradient(omega), counts)) * omega @ omega,
            np.ones(3),
        )


def test_an_error_in_the_users_callback_is_theirs():
    def refuse(_):
        raise ValueError("not here")

    def logpdf(theta, case):
        checked = jax.pure_callback(
            refuse, jax.ShapeDtypeStruct((), float), case["y"], vmap_method="expand_dims"
        )
        return -((checked - theta) ** 2)

    with pytest.raises(ji.InputError, match="callback in your function raised"):
        ji.fit_cases(logpdf, 0.0, {"y": np.linspace(0.1, 1, 5)})
