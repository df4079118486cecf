"""Each package is entered by its `__init__`. `lint-imports` checks the packages' order."""

import ast
from pathlib import Path

import jaxinfluence as ji

SOURCE = Path(ji.__file__).parent
# These hold leaves beside their packages.
OPEN_FOLDERS = {SOURCE, SOURCE / "engine", SOURCE / "models"}


def test_no_import_reaches_into_another_package():
    intruders = []
    for file in SOURCE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxinfluence."):
                target = SOURCE.parent.joinpath(*node.module.split("."))
                if not target.is_dir() and target.parent not in {file.parent, *OPEN_FOLDERS}:
                    intruders.append(f"{file.relative_to(SOURCE)}: {node.module}")
    assert intruders == []


def test_every_package_states_its_idea():
    files = SOURCE.rglob("__init__.py")
    assert [f for f in files if not ast.get_docstring(ast.parse(f.read_text("utf-8")))] == []
