"""The distribution functions and Bessel K, against mpmath and under JAX's transforms."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special as scipy_special

from jaxinfluence import special
from tests.special.make_reference import TABLE, monomials, partials, units

REFERENCE = json.loads(TABLE.read_text("utf-8"))
INF, NAN = np.inf, np.nan
GAMMA_INVALID = [(1, 0), (1, -1), (1, INF), (NAN, 1), (1, NAN), (0, -1)]
EDGES = {
    "gamma_logcdf": {(0, 0.5): -INF, (-1, 2): -INF, (-INF, 2): -INF, (INF, 2): 0},
    "gamma_logsf": {(0, 0.5): 0, (0, 3): 0, (-1, 2): 0, (INF, 2): -INF},
    "beta_logcdf": {(0, 0.5, 2): -INF, (1, 2, 0.5): 0, (-1, 2, 2): -INF, (INF, 2, 2): 0},
    "t_logcdf": {(-INF, 3): -INF, (INF, 0.5): 0, (INF, INF): 0},
    "log_bessel_k": {(0, 0): INF, (-1.5, 0): INF, (2, INF): -INF, (INF, 1): INF},
}
INVALID = {
    "gamma_logcdf": GAMMA_INVALID,
    "gamma_logsf": GAMMA_INVALID,
    "beta_logcdf": [(0.5, 0, 1), (0.5, 1, -1), (NAN, 1, 1), (1, NAN, 1), (0.5, INF, 1)],
    "t_logcdf": [(1, 0), (0, -2), (NAN, 3), (INF, NAN)],
    "log_bessel_k": [(1, -1), (NAN, 1), (1, NAN), (INF, INF)],
}


def table(name):
    return (np.array(column, dtype=float) for column in zip(*REFERENCE[name], strict=True))


def through_third_order(function, modes):
    """Maps a point to the value and three derivative arrays, all from one evaluation."""

    def raised(inner, mode):
        def outer(*arguments):
            derivative, lower = mode(inner, has_aux=True)(*arguments)
            return derivative, (*lower, derivative)

        return outer

    def current(*arguments):
        value = function(*arguments)
        return value, (value,)

    for mode in modes:
        current = raised(current, mode)
    return lambda *arguments: current(*arguments)[1]


def quickly(function, *arguments):
    options = {"xla_backend_optimization_level": 0}
    return jax.jit(function, compiler_options=options)(*arguments)


def assert_values(name, found, expected):
    through_zero = 1e-14 if name == "log_bessel_k" else 1e-300
    assert_allclose(found, expected, rtol=1e-12, atol=through_zero)


@pytest.mark.parametrize("name", REFERENCE)
def test_the_table_is_what_its_script_makes(name):
    point, expected = REFERENCE[name][3]
    assert_allclose(partials(name, point), expected, rtol=1e-14, atol=1e-30)


@pytest.mark.parametrize("name", REFERENCE)
def test_numpy_values_are_float64_with_x64_off(name):
    function, (points, expected) = getattr(special, name), table(name)
    with jax.enable_x64(False):
        found = function(*points.T)
        assert type(function(*points[0].tolist())) is np.float64
    assert type(found) is np.ndarray
    assert_values(name, found, expected[:, 0])
    assert_array_equal(function(*np.array(list(EDGES[name])).T), list(EDGES[name].values()))
    assert np.isnan(function(*np.array(INVALID[name]).T)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "modes"),
    [
        ("gamma_logcdf", [jax.jacfwd] * 3),
        ("gamma_logsf", [jax.jacrev] * 3),
        ("beta_logcdf", [jax.jacrev, jax.jacfwd, jax.jacfwd]),
        ("t_logcdf", [jax.jacfwd, jax.jacrev, jax.jacfwd]),
        ("log_bessel_k", [jax.jacrev, jax.jacfwd, jax.jacrev]),
    ],
)
def test_derivatives_against_mpmath_and_at_the_edges(x64, name, modes):
    points, expected = table(name)
    count, inside = points.shape[1], len(points)
    outside = np.array([*EDGES[name], *INVALID[name]], dtype=float)
    sizes = np.vstack([[units(name, point) for point in points], np.ones_like(outside)])

    def moved(step, point, size):
        return getattr(special, name)(*(point + step * size))

    everywhere = np.vstack([points, outside])
    derivatives = jax.vmap(through_third_order(moved, modes))
    arrays = jax.device_get(quickly(derivatives, np.zeros_like(sizes), everywhere, sizes))
    found = np.stack([arrays[len(key)][:, *key] for key in monomials(count)], axis=1)
    regular, edges, invalid = np.split(found, [inside, inside + len(EDGES[name])])

    assert_values(name, regular[:, 0], expected[:, 0])
    error, size = np.abs(regular - expected)[:, 1:], np.abs(expected[:, 1:])
    # A derivative that vanishes, or nearly, is held to the largest one at its point.
    allowed = 1e-8 * size + 1e-11 * size.max(axis=1, keepdims=True) + 1e-290
    assert points[~(error <= allowed).all(axis=1)].tolist() == []
    assert_array_equal(edges[:, 0], list(EDGES[name].values()))
    assert_array_equal(edges[:, 1:], 0)
    assert np.isnan(invalid).all()


def test_a_masked_term_leaves_no_nan_though_its_derivatives_overflow(x64):
    def masked(x):
        terms = special.log_bessel_k(1.5, x * np.array([0.0, 1e-250, 1.0]))
        return jnp.where(np.array([False, False, True]), terms, 0.0).sum()

    # K₃⁄₂(x) is proportional to exp(−x)·(1 + x)/x^1.5.
    assert_allclose(quickly(jax.grad(jax.grad(masked)), 2.0), 1.5 / 4 - 1 / 9, rtol=1e-12)


def test_each_order_may_move_another_argument(x64):
    point, expected = next(row for row in REFERENCE["t_logcdf"] if row[0] == [-0.6, 7.5])
    for order in itertools.permutations([0, 1]):
        mixed = jax.grad(jax.grad(special.t_logcdf, order[0]), order[1])
        assert_allclose(quickly(mixed, *point) * 7.5, expected[4], rtol=1e-10)


def test_infinite_degrees_of_freedom_give_the_normal():
    z = np.array([-1e4, -30, -1, 0, 2, 20])
    assert_allclose(special.t_logcdf(z, INF), scipy_special.log_ndtr(z), rtol=1e-12)


@pytest.mark.parametrize("name", REFERENCE)
def test_arguments_broadcast_and_float32_stays_float32(name):
    function = getattr(special, name)
    first, rest = np.array([[0.25], [0.75]]), [[1, 2, 15]] + [2] * (name == "beta_logcdf")
    expected = [[function(x, a, *rest[1:]) for a in rest[0]] for x in first[:, 0]]
    assert_allclose(function(first, *rest), expected, rtol=1e-14)
    assert function(first[:0], *rest).shape == (0, 3)
    with jax.enable_x64(False):
        single = quickly(lambda x: function(x, *rest), first)
    assert single.dtype == np.float32
    assert_allclose(single, expected, rtol=5e-5)
