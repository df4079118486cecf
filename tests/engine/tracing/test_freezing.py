"""A fit runs the function as it was at that moment, wherever JAX keeps its parts."""

import gc
import pickle
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxinfluence as ji
from jaxinfluence.engine.tracing import UserFunction, kernels, trace

pytestmark = pytest.mark.usefixtures("x64")
Y, ONES = np.array([1.0, 2.0, 4.0, 9.0]), np.ones(4)
STATE = {"rate": 1.0}


def scaled(z):
    return STATE["rate"] * z


def growth(level, time, z):
    return scaled(z)


def program_of(function):
    return trace(lambda x, _: UserFunction(function, "f")(x[0]), 1, {})


def derivative(program, order, at=0.0):
    def function(z):
        return program(z[None], {})

    for taken in range(order):
        function = (jax.jacfwd if taken else jax.grad)(function)
    return function(jnp.asarray(at))


def compiled_derivative(program, order):
    return kernels.Compiled(derivative, {"order": order})(program)


inlined, constant = jax.jit(scaled, inline=True), jax.jit(lambda: STATE["rate"], inline=True)
CACHED = {
    "inlined": inlined,
    "inlined constant": lambda z: constant() * z,
    "piecewise": lambda z: jnp.piecewise(z, [z > 0], [scaled]),
    "closure_convert": lambda z: jax.closure_convert(scaled, z)[0](z),
    "odeint": lambda z: odeint(growth, 0.0, jnp.arange(2.0), z)[1],
}


@pytest.mark.parametrize("function", CACHED.values(), ids=CACHED)
def test_each_trace_sees_the_present_globals(function, monkeypatch):
    first = program_of(function)
    monkeypatch.setitem(STATE, "rate", 5.0)
    assert_allclose([derivative(p, 0, 1.0) for p in (first, program_of(function))], [1, 5])


def chain(factors, reverse=False):
    """exp, but that the rule for its k-th derivative multiplies by the k-th factor's value."""
    if not factors:
        return jnp.exp
    slope = chain(factors[1:], reverse)
    function = (jax.custom_vjp if reverse else jax.custom_jvp)(jnp.exp)

    def times(z, change):
        return jnp.sum(factors[0]()) * slope(z) * change

    if reverse:
        function.defvjp(lambda z: (function(z), z), lambda z, change: (times(z, change),))
    else:
        function.defjvps(lambda change, _, z: times(z, change))
    return function


def by_root(f, z):
    return lax.custom_root(lambda v: v - f(z), 0.0, lambda g, v: v - g(v), lambda g, r: r / g(1.0))


PLACES = {
    "bare": lambda f, z: f(z),
    "scan": lambda f, z: lax.scan(lambda c, _: (c + f(z), None), 0.0, length=1)[0],
    "cond": lambda f, z: lax.cond(z < 1, f, jnp.sin, z),
    "root": by_root,
    "checkpoint": lambda f, z: jax.checkpoint(f)(z),
    "solve": lambda f, z: lax.custom_linear_solve(
        lambda v: v / f(z), 1.0, lambda g, r: r / g(1.0), symmetric=True
    ),
}


@pytest.mark.parametrize(
    ("place", "reverse"), [*((place, False) for place in PLACES), ("bare", True), ("scan", True)]
)
def test_a_deep_rule_keeps_its_array_and_names_the_program(place, reverse):
    def build():
        function = chain([lambda: 1.0, lambda: 1.0, lambda: held], reverse)
        return program_of(lambda z: PLACES[place](function, z))

    held = np.array([0.5, 0.5])
    first, same = build(), build()
    held *= 3
    other = build()
    held = np.zeros(2)
    assert first.code == same.code != other.code
    assert_allclose(compiled_derivative(first, 3), 1)


def test_an_array_inside_a_differential_equation_is_copied():
    rates = np.array([0.25, 0.75])
    program = program_of(
        lambda z: odeint(lambda u, _, z: jnp.sum(rates * z * z), 0.0, jnp.arange(2.0), z)[1]
    )
    rates *= 7
    assert_allclose(compiled_derivative(program, 2), 2)


def test_a_rule_with_symbolic_zeros_is_told_what_stands_still():
    product = jax.custom_jvp(lambda a, b: a * b)

    def rule(primals, tangents):
        assert isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
        return product(*primals), tangents[0] * primals[1]

    product.defjvp(rule, symbolic_zeros=True)
    fit = ji.fit_cases(lambda t, c: product(t, c["y"]) - t**2 / 2, 0.0, {"y": Y})
    assert fit.theta == pytest.approx(Y.mean())


def test_a_factorisation_that_only_a_rule_makes_is_seen():
    function = jax.custom_jvp(jnp.sin)
    function.defjvps(lambda change, _, z: jnp.linalg.inv(jnp.eye(2) / jnp.cos(z))[0, 0] * change)
    assert program_of(function).code.factorises
    assert not program_of(jax.nn.softplus).code.factorises


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "helper"])
def test_captured_arrays_may_be_committed_and_then_deleted(wrap):
    y, key = (jax.device_put(a, jax.devices()[0]) for a in (Y, jax.random.key(0)))
    data = np.array(y + jax.random.normal(key, (4,)))
    squares = wrap(lambda mean: (y + jax.random.normal(key, (4,)) - mean) ** 2)
    fit = ji.fit(lambda mean, w: -w @ squares(mean), 0.0, ONES)
    y.delete()
    key.delete()
    assert_allclose(ji.delta(fit)[0], 2 * (data - data.mean()))


def test_a_fit_keeps_no_hold_on_a_captured_array(compilations):
    def loglik(mean, w):
        return (
            -w @ (Y + lax.scan(lambda c, _: (c + jnp.mean(y), None), 0.0, length=1)[0] - mean) ** 2
        )

    arrays = []
    for shift in range(10):
        y = np.full(1000, 1.0 * shift)
        arrays.append(weakref.ref(y))
        assert ji.fit(loglik, 0.0, ONES).theta == pytest.approx(Y.mean() + shift)
        if not shift:
            compilations.clear()
    gc.collect()
    assert [array() for array in arrays[:-1]] == [None] * 9
    assert compilations == []


def helped(mean, w):
    return -w @ (Y - jax.jit(scaled)(mean)) ** 2 - jax.nn.softplus(mean)


def test_a_pickle_notices_a_change_that_it_cannot_undo(monkeypatch):
    fit = ji.fit(helped, 0.0, ONES)
    stored = pickle.dumps(fit)
    assert_allclose(ji.delta(pickle.loads(stored)), ji.delta(fit), rtol=0)
    monkeypatch.setitem(STATE, "rate", 5.0)
    with pytest.raises(ji.InputError, match="has changed"):
        pickle.loads(stored)
