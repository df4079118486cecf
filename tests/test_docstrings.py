"""Every public function's docstring has an example, and it prints what it says."""

import doctest
import inspect

import jax.numpy as jnp
import numpy as np
import pytest

import jaxinfluence as ji
from docs.manual.examples import newcomers_session
from docs.manual.reference import exports

EXPORTS = {
    f"{prefix}.{name}": value
    for prefix, (_, members) in exports().items()
    for name, value in members.items()
}


def test_every_export_has_a_docstring():
    assert [name for name, value in EXPORTS.items() if not value.__doc__] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in EXPORTS if not inspect.isclass(EXPORTS[name])])
def test_example(name):
    scope = {"ji": ji, "jnp": jnp, "np": np}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(EXPORTS[name]), scope, name, None, 0)
    runner, report = (
        doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE),
        [],
    )
    with newcomers_session():
        outcome = runner.run(test, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report) or "There is no example."
