"""Tells a real change in what an example shows from another machine's rounding and fonts."""

import math
import re
from decimal import Decimal

import numpy as np
from PIL import Image

_NUMBER = re.compile(r"([-−]?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
_ROUNDING = 1e-9  # a smaller number is an error of arithmetic, whose digits mean nothing
_CELL = 16  # pixels
_VISIBLE = 24  # of 255, in a cell's mean


def _same_number(shown, fresh):
    if not re.search("[.e]", shown + fresh):
        return shown == fresh
    shown, fresh = (Decimal(text.replace("−", "-")) for text in (shown, fresh))
    last_digit = 10.0 ** min(shown.as_tuple().exponent, fresh.as_tuple().exponent)
    return math.isclose(shown, fresh, rel_tol=1e-5, abs_tol=max(1.01 * last_digit, _ROUNDING))


def same_text(shown, fresh):
    """Equal but for spacing, and for one unit in a decimal's last digit."""
    shown, fresh = _NUMBER.split(shown), _NUMBER.split(fresh)
    return (
        len(shown) == len(fresh)
        and all(a.split() == b.split() for a, b in zip(shown[::2], fresh[::2], strict=True))
        and all(map(_same_number, shown[1::2], fresh[1::2]))
    )


def same_picture(file, fresh):
    """Alike when seen from afar."""
    if not file.exists():
        return False
    with Image.open(file) as shown:
        if shown.size != fresh.size:
            return False
        a, b = (np.asarray(one.convert("RGB").reduce(_CELL), float) for one in (shown, fresh))
    return np.max(np.abs(a - b)) < _VISIBLE
