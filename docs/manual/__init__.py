"""Writes the parts of the manual that come from running the code: `python -m docs.manual`."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
