"""Upper bounds as text."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, Context


def at_most(value: float, digits: int = 3) -> str:
    """Return `value` rounded up, so that what is printed of an upper bound is one too."""
    if not math.isfinite(value):
        return "inf"
    rounded = Context(digits, ROUND_CEILING).create_decimal(repr(float(value)))
    return f"{float(rounded):.{max(digits, 5)}g}"
