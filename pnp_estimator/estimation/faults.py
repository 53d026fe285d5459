"""What an estimator does about data that break its assumptions."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

from pnp_estimator.estimation.assumptions import Assumptions, Standing, Trust
from pnp_estimator.estimation.estimate import Estimate
from pnp_estimator.estimation.live_bound import Enclosure
from pnp_estimator.estimation.measurement import Measurement, Screening
from pnp_estimator.estimation.withdrawal import Withdrawal
from pnp_estimator.model.arrays import Array


class Finding(NamedTuple):
    """What one sample breaks. Each text is empty where it breaks nothing."""

    contradiction: str  # The bounds that were published so far may be false.
    outside: str  # An output lies outside the state bound...
    output: int  # ...and this is the one.
    too_fast: str
    too_large: str

    @property
    def text(self) -> str:
        return self.contradiction or self.outside or self.too_fast or self.too_large


class FaultMonitor:
    """Raises the alarm, withdraws bounds, and stops trusting a stated bound that the data break.

    Attributes
    ----------
    alarm
        Why the status is `inconsistent`, or empty. It keeps its first words for as long as it
        lasts, so that a fault is reported once.
    held_until, held_for
        Up to this step, and for this reason, nothing but the state bound may be relied on.
    """

    def __init__(self, assumptions: Assumptions) -> None:
        self.trust, self.withdrawal = Trust(), Withdrawal()
        self.assumptions = assumptions
        self.alarm = self.held_for = self._earlier_alarm = ""
        self.held_until = -1
        self.previous: Measurement | None = None

    @property
    def X(self) -> Enclosure | None:
        """The state bound, unless the data speak against it."""
        return self.assumptions.X if self.trust.state_bound is Standing.KEPT else None

    def examine(self, step: int, u: Array, screening: Screening, tracking: bool) -> Finding:
        """Say what the sample of `step` breaks, and change nothing.

        An output outside the state bound is a contradiction too, unless the filters are `tracking`
        and explain it: then the state has left that bound, and their own bound is still good.
        """
        assumptions, contradiction = self.assumptions, screening.contradiction
        outside, output = "", 0
        doubted = self.trust.state_bound is Standing.DOUBTED
        if contradiction or doubted or not assumptions.allows_outliers:
            outside, output = assumptions.check_output(step, screening.sample)
        if outside and (contradiction or not tracking):
            contradiction = f"{contradiction}; {outside}" if contradiction else outside
        too_fast = assumptions.check_rate(step, self.previous, screening.measurement)
        return Finding(contradiction, outside, output, too_fast, assumptions.check_input(step, u))

    def act(self, step: int, finding: Finding, screening: Screening, lost: bool) -> None:
        """Draw the consequences of the sample of `step`. While `lost`, an alarm goes on."""
        trust, found = self.trust, finding.text
        if finding.outside:
            lone = finding.contradiction and trust.state_bound is Standing.KEPT
            trust.state_bound = Standing.DOUBTED if lone else Standing.BROKEN
            trust.doubted_output = finding.output
        elif trust.state_bound is Standing.DOUBTED and screening.sample.has(trust.doubted_output):
            trust.state_bound = Standing.KEPT
        if finding.too_fast:
            trust.rate_bound = False
            self.withdrawal.begin(step + 1)  # The children's bounds rest on it; its own does not.
        if finding.too_large:
            trust.input_bound = False
        self.previous = None if finding.contradiction else screening.measurement

        self._earlier_alarm = self.alarm
        if lost or step < self.held_until:
            self.alarm = self.alarm or found
        else:
            self.alarm = finding.contradiction or (found and (self.alarm or found))
        if finding.contradiction:
            self.withdraw(step + 1, finding.contradiction)

    def check_estimate(self, step: int, estimate: Enclosure, size: float) -> None:
        """Notice a state that has left the state bound without any output showing it."""
        if outside := self.assumptions.check_estimate(step, estimate, size):
            self.trust.state_bound = Standing.BROKEN
            self.alarm = self.alarm or self._earlier_alarm or outside

    def hear(self, step: int, parents: Mapping[str, Estimate]) -> None:
        """Take note of what the parents say of their own bounds, on the way to `step`."""
        for name, parent in parents.items():
            if parent.state_bound_broken:
                self.trust.broken_parents.add(name)
            else:
                self.trust.broken_parents.discard(name)
        if source := self.withdrawal.hear(step, parents):
            self._hold(f"{source} has withdrawn its bounds")

    def withdraw(self, step: int, reason: str) -> None:
        """Withdraw all bounds before `step`, here and in every descendant."""
        self.withdrawal.begin(step)
        self._hold(reason)

    def clear(self) -> None:
        """Forget the fault, because someone vouches for the state. The trust stays as it is."""
        self.withdrawal.forget_parents()
        self.held_until, self.alarm = -1, ""

    def jump(self, *, back: bool) -> None:
        """The next sample does not follow the last. Going `back` begins another run."""
        self.previous = None
        if back:
            self.withdrawal, self.held_until = Withdrawal(), -1

    def translate(self, change: Array) -> None:
        """The state has jumped, and the scaled outputs with it, by no motion of the plant."""
        if self.previous is not None:
            self.previous = dataclasses.replace(self.previous, y=self.previous.y + change)

    def switch(self, assumptions: Assumptions, former_parents: set[str]) -> None:
        self.assumptions, self.previous = assumptions, None
        self.trust.broken_parents -= former_parents
        for name in former_parents:
            self.withdrawal.forget(name)

    def _hold(self, reason: str) -> None:
        self.held_until, self.held_for = self.withdrawal.until, reason
