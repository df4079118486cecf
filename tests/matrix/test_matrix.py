"""Every public diagnostic on every kind of fit gives a checked result, or the expected refusal."""

import inspect
import itertools
import os
import re
import subprocess

import pytest

from docs.manual.reference import exports
from tests.matrix import fits, run
from tests.matrix.calls import CALLS
from tests.matrix.fits import KINDS, OPTIONS
from tests.matrix.table import FAMILIES, REFUSALS, cells, family_of, function_of, refusal_of

CELLS = cells(full=os.environ.get("JAXINFLUENCE_MATRIX") == "full")


def complaint(kind, call, outcome, message):
    expected = "|".join(refusal.message for refusal in REFUSALS if refusal.covers(kind, call))
    if not expected:
        return None if outcome == "works" else f"{outcome}: {message}"
    if outcome != "refused" or not re.search(expected, message):
        return f"should be refused with {expected!r}, but {outcome}: {message}"
    return None


@pytest.mark.slow
@pytest.mark.timeout(2400)
@pytest.mark.parametrize("model", OPTIONS)
def test_each_cell(model):
    own = [(kind, call) for kind, call in CELLS if kind.model == model]
    complaints = [
        f"{call} on {kind}: {text}"
        for (kind, call), result in zip(own, run.outcomes(own), strict=True)
        if (text := complaint(kind, call, *result))
    ]
    assert not complaints, "\n\n".join(complaints)


def test_any_two_of_a_family_an_option_and_a_call_meet():
    def pairs(some):
        triples = [
            (family_of(kind).replace("REML", "mixed"), kind.option, call)
            for kind, call in some
            if not refusal_of(kind, call)
        ]
        return {pair for triple in triples for pair in itertools.combinations(triple, 2)}

    assert pairs(cells()) == pairs(cells(full=True))


def test_every_public_call_on_a_fit_is_in_the_matrix():
    wanted = {
        f"{prefix}.{name}".removeprefix("ji.")
        for prefix, (_, members) in exports().items()
        for name, value in members.items()
        if inspect.isfunction(value) and "closed_forms" not in prefix
        if prefix == "ji.schemes" or {"fit", "full"} & {*inspect.signature(value).parameters}
    }
    assert wanted - set(map(function_of, CALLS)) == set()


def test_every_model_is_in_the_matrix():
    source = inspect.getsource(fits)
    # `design` makes no fit. `build` is among the calls, and the bridge gives the models here.
    functions = {k for k, v in exports()["ji.models"][1].items() if inspect.isfunction(v)}
    models = functions - {"design", "build", "from_statsmodels"}
    assert [name for name in models if f"ji.models.{name}(" not in source] == []
    assert sorted(itertools.chain(*FAMILIES.values())) == sorted(OPTIONS)


def test_every_refusal_decides_some_cell():
    used = [refusal_of(kind, call) for kind in KINDS for call in CALLS]
    assert [refusal.reason for refusal in REFUSALS if refusal not in used] == []


def test_an_abort_fails_its_own_cell_alone(monkeypatch):
    works = '["works", ""]\n'
    children = iter([(-6, works, "Fatal Python error: Aborted"), (0, works, "")])
    monkeypatch.setattr(
        subprocess,
        "run",
        lambda command, **_: subprocess.CompletedProcess(command, *next(children)),
    )
    first, second, third = run.outcomes(CELLS[:3])
    assert first[0] == third[0] == "works"
    assert second[0] == "failed" and "Aborted" in second[1]
