"""Colours and figures that the report, the markers and the terminal have in common."""

from __future__ import annotations

import math
from decimal import Decimal

from pnp_estimator.estimation.estimate import CERTIFIED, CONVERGING, INCONSISTENT, STALE
from pnp_estimator.rounding import at_most

BROKEN = "bound broken"

COLOURS = {CERTIFIED: "#2e9e63", CONVERGING: "#e8a317", STALE: "#6b8cae", INCONSISTENT: "#b23aa6"}
GREY, RED = "#8a9099", "#e5383b"


def percent(share: float) -> str:
    """Return an upper bound on a share of E in per cent."""
    if not share < math.inf:
        return "no bound"
    if share >= 100:
        return f"{at_most(share, 2)} x"
    hundredths = float(Decimal(repr(float(share))) * 100)
    return f"{at_most(hundredths, 2) if hundredths < 100 else math.ceil(hundredths)} %"
