"""Detects one label that is spelt in two ways, and so would be taken for two."""

import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from jaxinfluence.engine.inputs.labels import show
from jaxinfluence.errors import warn

_BETWEEN_LABELS, _BETWEEN_PARTS = "\0", "\1"
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff]")
_SPACES = re.compile(r"\s+")
_IDLE_SPACE = re.compile(r" (?:(?!\d)|(?<!\d ))")  # "1 11" and "11 1" stay apart
_ZERO_FRACTION = re.compile(r"\.(?<=\d\.)0*(?=[\0\1])")  # "1.1" and "1.10" may be two codes
_GENOTYPE = re.compile(r"(?:([a-z])/?\1)+")
_ALPHABET = 26


def _text(label: Any, among_numbers: bool) -> str:
    """Beside real numbers, text such as "007" is compared as the number that it reads as."""
    if isinstance(label, str) and not among_numbers:
        return label.replace(_BETWEEN_LABELS, "")
    if isinstance(label, tuple):
        return _BETWEEN_PARTS.join(_text(part, among_numbers) for part in label)
    text = label.decode(errors="backslashreplace") if isinstance(label, bytes) else show(label)
    for kind in (int, float) if among_numbers else ():
        try:
            return str(kind(text))
        except ValueError:
            continue
    return text.replace(_BETWEEN_LABELS, "")


def _case_has_meaning(texts: list[str]) -> bool:
    """It has in genotypes such as AA, Aa and aa, and in many codes drawn from both alphabets."""
    if all(_GENOTYPE.fullmatch(text.lower()) for text in texts):
        return True
    if len(texts) <= _ALPHABET or len(set(map(len, texts))) > 1:
        return False
    if len(texts[0]) == 1:
        return True
    # Words and their slips have a few patterns of capitals. Random codes have all of them.
    patterns = {tuple(map(str.isupper, text)) for text in texts[:1000]}
    irregular = any(re.search("[a-z][A-Z]", text) for text in texts[:1000])
    return irregular and len(patterns) >= min(2 ** len(texts[0]), _ALPHABET)


def _plain_forms(labels: list[Any]) -> list[str]:
    """Each label without what a reader would overlook. One long string makes this quick."""
    mixed = any(issubclass(kind, numbers.Real) for kind in set(map(type, labels)))
    joined = _BETWEEN_LABELS.join([_text(label, mixed) for label in labels]) + _BETWEEN_LABELS
    joined = _INVISIBLE.sub("", unicodedata.normalize("NFKC", joined))
    joined = _ZERO_FRACTION.sub("", _IDLE_SPACE.sub("", _SPACES.sub(" ", joined)))
    texts = joined.split(_BETWEEN_LABELS)[:-1]
    return texts if _case_has_meaning(texts) else joined.casefold().split(_BETWEEN_LABELS)[:-1]


def warn_of_twins(levels: Any, role: str) -> None:
    """Warn if any of these distinct labels differ only in spelling. Nothing is merged."""
    if np.asarray(levels).dtype.kind not in "OUS":
        return
    labels = pd.Index(levels, tupleize_cols=False).dropna().tolist()
    forms = _plain_forms(labels)
    if not (extra := len(forms) - len(set(forms))):
        return
    second = int(np.argmax(pd.Index(forms, dtype=object).duplicated()))
    first = forms.index(forms[second])
    others = f" So do {extra - 1:,} more." if extra > 1 else ""
    warn(
        f"{role} has the labels {labels[first]!a} and {labels[second]!a}, which differ only in "
        f"spaces, letter case, encoding or type.{others} They are kept apart. If they are one, "
        "give them one spelling, as with .replace, or .astype(str).str.strip().str.lower()."
    )
