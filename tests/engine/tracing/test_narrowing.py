import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinfluence.engine.tracing import narrowed, narrowed_footprint, trace

BLOCK, SIZE = (1, 201), 202
IDIOMS = {
    "indexed": lambda a, b, s, g: jnp.sin(a[g] + b) / s,
    "taken": lambda a, b, s, g: jnp.take(jnp.concatenate([jnp.zeros(1), a]) * b, g) / s,
    "mapped": lambda a, b, s, g: jnp.exp(b + s * a)[g],
    "reshaped": lambda a, b, s, g: a.reshape(20, 10)[g // 10, g % 10] * b - s,
    "whole": lambda a, b, s, g: jnp.sin(a * b)[g] * s,
}


@pytest.mark.parametrize("name", IDIOMS)
def test_it_is_the_program_with_all_levels_equal(name):
    def function(x, row):
        return IDIOMS[name](x[1:-1], x[0], x[-1], row["g"])

    def widened(table, row):
        return function(jnp.concatenate([table[:1], jnp.full(200, table[2]), table[1:2]]), row)

    program = trace(function, SIZE, {"g": jax.ShapeDtypeStruct((), np.int64)})
    with jax.enable_x64(True):
        found, expected = (
            jax.jit(jax.value_and_grad(f))(np.array([0.3, 2.0, -0.7]), {"g": np.int64(37)})
            for f in (lambda table, row: narrowed(program, BLOCK, table, row), widened)
        )
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-13)
    assert (narrowed_footprint(program.code, BLOCK) < 10) == (name != "whole")
