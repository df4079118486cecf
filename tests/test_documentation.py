"""Runs every example of the README and the manual, and compares it with what is shown."""

import os
import re
import runpy

import pytest

from docs.manual import DOCS, ROOT, examples, matrix, reference
from docs.manual.staleness import same_picture, same_text

CURE = "Run `python -m docs.manual`."
TEXTS = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *DOCS.glob("*.md")]}


@pytest.mark.slow
@pytest.mark.parametrize("path", examples.pages(), ids=lambda path: path.name)
def test_examples_show_what_they_print_and_draw(path):
    fresh = examples.run(path)
    if not same_text(TEXTS[path], fresh.text):
        assert TEXTS[path] == fresh.text, CURE
    assert not [f.name for f, new in fresh.pictures.items() if not same_picture(f, new)], CURE


def test_every_script_is_run_by_a_page():
    run = re.findall(r"^```sh\npython examples/(\w+\.py)\n```", "\n".join(TEXTS.values()), re.M)
    assert {path.name for path in ROOT.glob("examples/*.py")} <= set(run)


@pytest.mark.slow
def test_cooks_analyses_of_data_that_are_not_bundled(reference_folder, capsys):
    with examples.newcomers_session():
        os.environ["JAXINFLUENCE_REFERENCE_DATA"] = str(reference_folder)
        runpy.run_path(str(ROOT / "examples/cook_1986.py"), run_name="__main__")
    printed = capsys.readouterr().out
    assert "10.7" in printed and "Longley" in printed and "Skipped" not in printed


def test_every_picture_is_shown_described_and_small():
    text = "\n".join(TEXTS.values())
    files = {path.name: path.stat().st_size for path in examples.PICTURES.iterdir()}
    assert set(files) == set(re.findall(r"img/([\w-]+\.png)", text))
    assert "![]" not in text and max(files.values()) < 80_000


def test_the_reference_is_that_of_the_docstrings():
    for path, text in reference.pages().items():
        assert path.read_text("utf-8") == text, CURE


def test_the_table_of_what_works_is_that_of_the_matrix():
    assert TEXTS[matrix.PAGE] == matrix.page() and "| `deletion` | yes |" in matrix.page(), CURE


@pytest.mark.parametrize(
    ("fresh", "same"),
    [
        ("case 29:  0.54, error 3e-15", True),
        ("case 29: 0.55, error 2e-16", True),
        ("case 29: 0.56, error 3e-15", False),
        ("case 29: -0.54, error 3e-15", False),
        ("case 28: 0.54, error 3e-15", False),
        ("case 29: 0.54, error 3e-05", False),
        ("row 29: 0.54, error 3e-15", False),
    ],
)
def test_only_rounding_passes_for_the_same_output(fresh, same):
    assert same_text("case 29: 0.54, error 3e-15", fresh) == same
