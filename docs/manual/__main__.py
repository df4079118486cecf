"""Rewrites the API reference, and what the examples print and draw, wherever it has changed."""

import argparse
from pathlib import Path

import matplotlib

from docs.manual import examples, matrix, reference
from docs.manual.staleness import same_picture, same_text

parser = argparse.ArgumentParser("python -m docs.manual", description=__doc__)
parser.add_argument("pages", nargs="*", type=Path, help="only these pages; by default all")
chosen = [path.resolve() for path in parser.parse_args().pages]
matplotlib.use("Agg")

if not chosen or reference.DOCS / "api.md" in chosen:
    for path, text in reference.pages().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, "utf-8")
matrix.PAGE.write_text(matrix.page(), "utf-8")
examples.PICTURES.mkdir(exist_ok=True)
for path in examples.pages():
    if path in chosen or not chosen:
        page = examples.run(path)
        if path in chosen or not same_text(path.read_text("utf-8"), page.text):
            path.write_text(page.text, "utf-8")
        for file, picture in page.pictures.items():
            if path in chosen or not same_picture(file, picture):
                picture.save(file, optimize=True)
        print(path.name, flush=True)
