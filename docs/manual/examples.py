"""Runs a page's examples, and puts what each prints and draws beneath it.

An example is a `python` block, or an `sh` block that holds only `python examples/NAME.py`. The
blocks of a page share their variables.
"""

import contextlib
import io
import itertools
import os
import re
import runpy
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import jax
import pandas as pd
from matplotlib import pyplot
from PIL import Image
from sybil import Sybil
from sybil.parsers.markdown import CodeBlockParser, PythonCodeBlockParser

import jaxinfluence as ji
from docs.manual import DOCS, ROOT

PICTURES = DOCS / "img"
_SCRIPT = re.compile(r"python (examples/\w+\.py)\n")
_SHOWN = re.compile(r"(?:\n\n```text\n.*?^```)?(?:\n\n!\[[^\]]*\]\([^)]*\))*", re.S | re.M)
_WIDEST = 1000  # pixels


@dataclass(frozen=True)
class Page:
    text: str
    pictures: dict[Path, Image.Image]


def pages():
    """Those that have examples."""
    candidates = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
    runnable = re.compile(rf"^```(python\n|sh\n{_SCRIPT.pattern}```)", re.M)
    return [path for path in candidates if runnable.search(path.read_text("utf-8"))]


def _run_script(example):
    if script := _SCRIPT.fullmatch(example.parsed):
        with mock.patch("sys.argv", [script[1]]):
            runpy.run_path(str(ROOT / script[1]), run_name="__main__")


@contextlib.contextmanager
def newcomers_session():
    """An empty folder and a wide terminal, with no reference data. Warnings are printed."""

    def show(message, category, *_):
        print(f"{category.__name__}: {message}")

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch.dict(os.environ, JAXINFLUENCE_REFERENCE_DATA=""),
        pd.option_context("display.width", 100, "display.max_columns", 20),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("always", ji.InfluenceWarning)
        warnings.showwarning = show
        x64 = jax.config.jax_enable_x64
        try:
            yield
        finally:
            jax.config.update("jax_enable_x64", x64)
            pyplot.close("all")


def _small(file):
    picture = Image.open(file).convert("RGB")
    picture.thumbnail((_WIDEST, 2 * _WIDEST), Image.Resampling.LANCZOS)
    return picture.quantize(64, Image.Quantize.FASTOCTREE)


def _drawn(names, is_script):
    """A script's pictures are the files that it saved, and a block's are its open figures."""
    pictures = {}
    for file in sorted(Path().glob("*.png"), key=os.path.getmtime):
        pictures |= {PICTURES / file.name: _small(file)} if is_script else {}
        file.unlink()
    for number in [] if is_script else pyplot.get_fignums():
        pyplot.figure(number).savefig(buffer := io.BytesIO(), dpi=100)
        pictures[PICTURES / next(names)] = _small(buffer)
    pyplot.close("all")
    return pictures


def run(path):
    """The page as it should be. Each picture keeps the description that the page gave it."""
    parsers = [PythonCodeBlockParser(), CodeBlockParser("sh", _run_script)]
    document = Sybil(parsers).parse(path)
    document.namespace["__name__"] = "__main__"
    names = (f"{path.stem.lower()}-{number}.png" for number in itertools.count(1))
    text, parts, pictures, done = document.text, [], {}, 0
    with newcomers_session():
        for example in document.examples():
            is_script = example.region.evaluator is _run_script
            if is_script and not _SCRIPT.fullmatch(example.parsed):
                continue
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                example.evaluate()
            end = text.index("\n```", example.start) + len("\n```")
            parts.append(text[done:end])
            done = _SHOWN.match(text, end).end()
            if lines := [line.rstrip() for line in printed.getvalue().rstrip().splitlines()]:
                parts.append("\n".join(["\n\n```text", *lines, "```"]))
            descriptions = iter(re.findall(r"!\[([^\]]*)\]", text[end:done]))
            for file, picture in _drawn(names, is_script).items():
                link = Path(os.path.relpath(file, path.parent)).as_posix()
                parts.append(f"\n\n![{next(descriptions, '')}]({link})")
                pictures[file] = picture
    return Page("".join([*parts, text[done:]]), pictures)
