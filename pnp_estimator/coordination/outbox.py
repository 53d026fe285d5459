"""What a runner publishes: its estimates, their stale repeats, and the causes of trouble."""

from __future__ import annotations

import dataclasses
import math
from typing import Protocol

import numpy as np

from pnp_estimator.estimation.estimate import INCONSISTENT, STALE, Estimate

UNPLUGGED = "the subsystem is unplugged"


class Output(Protocol):
    """Where a runner's results go. An estimate comes with its run and its stamp."""

    def publish(self, estimate: Estimate, run: int, stamp: int) -> None: ...

    def publish_current(self, estimate: Estimate, run: int, stamp: int) -> None: ...

    def wants_current(self) -> bool: ...

    def note(self, cause: str) -> None:
        """Take the cause of some trouble, which may come at every step."""


class Outbox:
    """`run` and `stamp` go with the next estimate. `latest` is the last, and so perhaps stale."""

    def __init__(self, out: Output) -> None:
        self._out, self.run, self.stamp = out, 0, 0
        self.latest: Estimate | None = None
        self._current: tuple[Estimate, int] | None = None
        self._current_was_sent = False

    def send(self, estimate: Estimate) -> None:
        last, self.latest = self.latest, estimate
        self._out.publish(estimate, self.run, self.stamp)
        # A contradiction is one event for as long as it lasts, whatever its figures do.
        lasting = last is not None and last.status == estimate.status == INCONSISTENT
        if estimate.reason and not lasting:
            self._out.note(estimate.reason)

    def send_current(self, current: Estimate, stamp: int) -> None:
        self._current, self._current_was_sent = (current, stamp), True
        self._out.publish_current(current, self.run, stamp)

    def skip_current(self, estimate: Estimate, stamp: int) -> None:
        """Nobody subscribes. One who does so later is at least told the step, by a stale repeat."""
        self._current, self._current_was_sent = (estimate, stamp), False

    def repeat_stale(self, estimate: Estimate, reason: str) -> None:
        if reason == UNPLUGGED:  # It may be taken out of service at any moment.
            self.skip_current(estimate, self.stamp)
            estimate = _void(estimate)
        else:
            self._out.note(reason)
        self.latest = dataclasses.replace(estimate, status=STALE, reason=reason)
        self._out.publish(self.latest, self.run, self.stamp)
        if self._current is not None and self._out.wants_current():
            current, stamp = self._current
            current = current if self._current_was_sent else _void(current)
            stale = dataclasses.replace(current, status=STALE, reason=reason)
            self._out.publish_current(stale, self.run, stamp)


def _void(estimate: Estimate) -> Estimate:
    bound, extent = np.full_like(estimate.bound, np.inf), np.full_like(estimate.extent, np.inf)
    return dataclasses.replace(estimate, bound=bound, share=math.inf, extent=extent)
