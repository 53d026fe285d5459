"""A plug change as one estimator holds it, from its design to its step."""

from __future__ import annotations

import enum
from dataclasses import dataclass

from pnp_estimator.design.result import Design
from pnp_estimator.model.names import wiring


class Turn(enum.Enum):
    OLD = enum.auto()
    NEW = enum.auto()
    UNKNOWN = enum.auto()


@dataclass(eq=False)
class Switch:
    """`design` is None for the subsystem that leaves, and `step` is None until it is armed.

    `withdraw`: the plant changed at some earlier time. `vouched`: at `step`, a newcomer's state is
    within its initial error bound.
    """

    change: int
    design: Design | None
    step: int | None = None
    committed: bool = False
    withdraw: bool = False
    vouched: bool = False

    def turn(self, step: int, stated: int) -> Turn:
        """Say which plant acts during `step`. A plant that states its wiring has the last word."""
        if self.step is None:
            return Turn.OLD
        if stated and self.design is not None:
            return Turn.NEW if stated == wiring(self.design.model.parents) else Turn.OLD
        if step < self.step:
            return Turn.OLD
        if self.committed:
            return Turn.NEW
        return Turn.OLD if stated else Turn.UNKNOWN
