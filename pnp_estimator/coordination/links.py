"""Which design a step is taken under, and which of its links are in doubt."""

from __future__ import annotations

import functools
from typing import NamedTuple

from pnp_estimator.coordination.inbox import Sample
from pnp_estimator.coordination.switch import Stage, Switch, Turn
from pnp_estimator.design.result import Design
from pnp_estimator.model.names import wiring

_OTHERWISE = "the plant is wired otherwise than its model"


class Plan(NamedTuple):
    """How to take one step.

    The links to the parents in `uncertain` may or may not act, for the given `reason`. Unless the
    step is `modelled`, the design does not cover what the plant may do. A subsystem that is not
    `in_service` may be held at its start instead of following its model.
    """

    design: Design
    uncertain: tuple[str, ...] = ()
    reason: str = ""
    modelled: bool = True
    in_service: bool = True


class Links:
    """An estimator's own links: the `design` in force, and the `switch` that is under way.

    `undo` is a switch that would take `switch` back, until it is decided. `made` is the number of
    the latest change that has taken effect.
    """

    def __init__(self, design: Design, switch: Switch | None = None) -> None:
        self.design, self.switch, self.made = design, switch, 0
        self.undo: Switch | None = None

    @property
    def switches(self) -> list[Switch]:
        return [switch for switch in (self.switch, self.undo) if switch is not None]

    @property
    def designs(self) -> list[Design]:
        """All that a step may be taken under, with the one that is planned last at the end."""
        return [self.design, *(d for s in self.switches for d in (s.before, s.after) if d)]

    def find(self, change: int) -> Switch | None:
        return next((switch for switch in self.switches if switch.change == change), None)

    def drop(self, switch: Switch) -> None:
        """Forget a switch that was called off."""
        if switch is self.undo:
            self.undo = None
        else:
            self.switch = None

    def take_back(self) -> None:
        """The undo is decided: the change before it will never be complete."""
        assert self.undo is not None
        self.switch, self.undo = self.undo, None
        self.switch.undoes = True

    def make(self) -> Switch:
        """Let the switch take effect, and return it."""
        switch = self.switch
        assert switch is not None
        self.design, self.made = switch.after or self.design, switch.change
        self.switch, self.undo = self.undo, None
        return switch

    def turn(self, step: int, stated: int | None) -> Turn:
        if self.switch is None:
            return Turn.OLD
        if self.undo is not None and self.undo.stage is Stage.ARMED:
            return Turn.UNKNOWN
        return self.switch.turn(step, stated)

    def plan(self, turn: Turn, step: int, stated: int) -> Plan:
        """`turn` is not NEW. `stated` is the latest wiring that the plant has stated, or 0."""
        switch = self.switch
        if switch is None or switch.stage is Stage.PREPARED:
            return _as_stated(self.design, stated)
        if turn is Turn.OLD and switch.before is not None:
            if switch.forced and switch.decided and not stated:
                return Plan(switch.before, (), "the plant has changed unannounced", modelled=False)
            return _as_stated(switch.before, stated)
        if stated not in (0, switch.old_wiring, switch.new_wiring) and not switch.is_own:
            return Plan(switch.linked, switch.links, _OTHERWISE, modelled=False)
        reason = switch.doubt(step)
        in_service = switch.in_service(step) and self.undo is None
        return Plan(switch.linked, switch.links, reason, switch.covers_both, in_service)

    def plan_before(self, plan: Plan, step: int, later: Sample) -> Plan:
        """A wiring that a `later` sample reports unasked may have acted in a lost one already."""
        switch = self.switch
        if plan.reason or not later.wiring:
            return plan
        if switch and switch.stage is not Stage.PREPARED and later.wiring == switch.new_wiring:
            early = later.step < switch.timing.step
            return self.plan(Turn.UNKNOWN, step, later.wiring) if early else plan
        return self.plan(Turn.OLD, step, later.wiring)


def _as_stated(design: Design, stated: int) -> Plan:
    """A plant that says that it lacks one link, or all, is still covered by the design."""
    absent = _absent(tuple(design.model.parents), stated) if stated else ()
    if absent is None:
        return Plan(design, (), _OTHERWISE, modelled=False)
    return Plan(design, absent, _OTHERWISE if absent else "")


@functools.lru_cache(maxsize=1024)
def _absent(parents: tuple[str, ...], stated: int) -> tuple[str, ...] | None:
    """Return the parents that the wiring `stated` leaves out, or None if it cannot be told."""
    for absent in ((), parents, *((j,) for j in parents)):
        if wiring(j for j in parents if j not in absent) == stated:
            return absent
    return None
