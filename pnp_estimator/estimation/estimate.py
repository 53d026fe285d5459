"""What an estimator publishes at each step."""

from __future__ import annotations

from dataclasses import dataclass

from pnp_estimator.model.arrays import Array

CERTIFIED = "certified"
CONVERGING = "converging"
STALE = "stale"
INCONSISTENT = "inconsistent"


@dataclass(slots=True, eq=False)
class Estimate:
    """The estimate `x` of the state at `step`, from the data of earlier steps.

    ``|state - x| <= bound`` holds state by state, and the error lies in ``share * E``. Where the
    estimator can claim nothing, both are infinite and `reason` says why. The other fields are for
    the children's estimators; msg/Estimate.msg describes them.
    """

    step: int
    x: Array
    bound: Array
    status: str
    share: float
    reason: str
    extent: Array
    doubt_until: int = -1
    doubt_span: int = 0
