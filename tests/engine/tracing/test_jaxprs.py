"""Reading a traced program counts what is there, and rewriting it keeps what it computes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinfluence.engine.tracing import jaxprs
from jaxinfluence.engine.tracing.signature import signature

pytestmark = pytest.mark.usefixtures("x64")
X = np.array([0.5, 1.5, 4.0])


def traced(function, *args):
    return jax.make_jaxpr(function)(*(args or [X]))


def body(function, *args):
    return jaxprs.body_of(traced(function, *args))


def steps(equations):
    return [equation.primitive.name for equation in equations]


def repeated(function, length):
    return lambda x: jax.lax.scan(lambda c, _: (function(c), None), x, length=length)[0]


def test_nested_scans_multiply_their_repeats():
    jaxpr = body(lambda x: jnp.cos(repeated(repeated(jnp.sin, 4), 5)(x)))
    found = [(e.primitive.name, repeats) for e, repeats in jaxprs.equations(jaxpr)]
    assert found == [("scan", 1), ("scan", 5), ("sin", 20), ("cos", 1)]
    assert jaxprs.largest_intermediate(jaxpr) == 20 * 3
    assert jaxprs.work(jaxpr) == 8 * 3 + (1 + 5 + 20 + 1) * 3


def test_only_what_depends_on_the_sources_is_sized():
    jaxpr = body(lambda x, z: jnp.sin(x) * jnp.exp(z).sum(), X, np.ones(50))
    assert [jaxprs.largest_dependent(jaxpr, [var]) for var in jaxpr.invars] == [3, 50]
    assert jaxprs.largest_dependent(jaxpr, []) == 1


def test_a_factorisation_is_found_inside_a_branch():
    def branching(function):
        return body(lambda a: jax.lax.cond(a[0, 0] > 0, function, jnp.sin, a), np.eye(2))

    assert jaxprs.factorises(branching(jnp.linalg.inv))
    assert not jaxprs.factorises(branching(lambda a: a @ a))


def test_jaxs_own_functions_are_not_the_users_helpers():
    jaxpr = body(repeated(lambda x: jnp.sin(jax.nn.softplus(x)), 2))
    assert steps(jaxprs.own_equations(jaxpr)) == ["scan", "sin"]


def test_an_edit_reaches_loops_and_spares_jaxs_own_functions():
    def swap(equation):
        return jaxprs.as_call(equation, jnp.cos) if equation.primitive.name == "exp" else equation

    jaxpr = body(repeated(lambda x: jnp.exp(jax.nn.softplus(x)), 1))
    found = jax.core.eval_jaxpr(jaxprs.edit_own_equations(jaxpr, swap), [], X)
    chex.assert_trees_all_close(found, [np.cos(np.logaddexp(0, X))], rtol=1e-13)


def test_dead_code_goes_and_effects_stay():
    def function(x, unused):
        jnp.exp(unused)
        jax.debug.callback(lambda value: None, jnp.cos(x))
        return jnp.sin(x)

    jaxpr, live = jaxprs.without_dead_code(body(function, X, X))
    assert steps(jaxpr.eqns) == ["cos", "debug_callback", "sin"]
    assert [var in live for var in jaxpr.invars] == [True, False]


def test_lifted_constants_let_one_program_serve_new_values():
    def lifted(array, factor, power=2.0):
        return jaxprs.lift_constants(traced(lambda x: (x * factor + array) ** power))

    (first, _), (second, values) = lifted(X, 1.25), lifted(-X, 7.5)
    assert signature(first) == signature(second)
    assert signature(first) != signature(lifted(X, 1.25, power=3.0)[0])
    found = jax.core.eval_jaxpr(first, [], *values, X)
    chex.assert_trees_all_close(found, [(6.5 * X) ** 2], rtol=1e-14)


def test_programs_that_differ_anywhere_have_different_signatures():
    def with_helper(array):
        return jax.jit(lambda x: x + array)

    def programs():
        functions = [
            lambda x: x - jnp.sin(x),
            lambda x: jnp.sin(x) - x,
            lambda x: x - jnp.cos(x),
            lambda x: x + 0.1,
            lambda x: x + np.nextafter(0.1, 1),
            repeated(jnp.sin, 2),
            repeated(jnp.sin, 3),
            repeated(jnp.cos, 3),
            with_helper(X),
            with_helper(X + 1e-12),
        ]
        return [*map(traced, functions), *(traced(jnp.sin, x) for x in (X, X[:2], np.float32(X)))]

    signatures = list(map(signature, programs()))
    assert len(set(signatures)) == len(signatures)
    assert list(map(signature, programs())) == signatures


def test_batched_factorisations_become_loops_with_the_same_result():
    roots = np.random.default_rng(0).normal(size=(2, 3, 4, 6))
    matrices = roots @ roots.mT
    function = jaxprs.unbatch_factorisations(lambda tree: {"root": jnp.linalg.cholesky(tree["a"])})
    shapes = [
        equation.invars[0].aval.shape
        for equation, _ in jaxprs.equations(body(function, {"a": matrices}))
        if equation.primitive.name == "cholesky"
    ]
    assert shapes == [(4, 4) if jax.default_backend() == "cpu" else (2, 3, 4, 4)]
    expected = {"root": np.linalg.cholesky(matrices)}
    chex.assert_trees_all_close(jax.jit(function)({"a": matrices}), expected, rtol=1e-11)
