"""Drives an estimator from messages that come in any order, late, twice or never."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from pnp_estimator.coordination.inbox import Inbox, Sample
from pnp_estimator.coordination.parent import Parent
from pnp_estimator.coordination.switch import Switch, Turn
from pnp_estimator.design.result import Design
from pnp_estimator.estimation.estimate import STALE, Estimate
from pnp_estimator.estimation.estimator import Estimator
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.names import wiring

_STALE_EVERY = 1.0


class Runner:
    """Takes a step as soon as its data are there, or have been waited for `patience` seconds.

    Time is what `tick` adds up, so a process that was suspended does not take that for silence.
    `publish` gets each estimate with its run and stamp; `note` gets each cause, perhaps often.
    With `joining`, the runner waits for that switch before it starts.
    """

    def __init__(
        self,
        design: Design,
        *,
        patience: float,
        publish: Callable[[Estimate, int, int], None],
        note: Callable[[str], None],
        joining: Switch | None = None,
    ) -> None:
        self.design, self.switch = design, joining
        self.estimator: Estimator | None = None
        self.latest: Estimate | None = None  # As published, so perhaps stale.
        self.parents: dict[str, Parent] = {}
        self.active = self.left = False
        self.now, self.missed, self.late = 0.0, 0, 0
        self._patience, self._publish, self._note = patience, publish, note
        self._silence = patience + design.model.sample_time
        self._period = round(design.model.sample_time * 1e9)
        self.inbox = Inbox(patience, self._silence, note)
        self._joining = joining is not None
        self._wiring = wiring(design.model.parents)
        self._run = self._stamp = 0
        self._due: float | None = None  # Since when this step could have been taken.
        self._awaited, self._stale_at = "", -math.inf
        self._intervals = (0.0, 0.0)
        self._reset: tuple[int, Array | None, Array | None] | None = None
        self.listen()

    @property
    def step(self) -> int:
        """The step whose data are needed next; -1 before the first sample."""
        return -1 if self.estimator is None else self.estimator.estimate.step

    def listen(self) -> None:
        """Hold the data of the present parents, and of those that the switch will bring."""
        coming = self.switch and self.switch.design
        designs = [self.design, *([coming] if coming else [])]
        names = {j for design in designs for j in design.model.parents}
        self.parents = {j: self.parents.get(j) or Parent() for j in sorted(names)}
        for j, parent in self.parents.items():
            if not any(j in design.gains.parents for design in designs):
                parent.listen(None)
            elif parent.samples is None:
                parent.listen(Inbox(self._patience, self._silence, lambda _: None))

    def hear_sample(self, sample: Sample) -> None:
        inbox = self.inbox
        if self.now > inbox.heard:
            self._intervals = self._intervals[1], self.now - inbox.heard
        if sample.step < self.step and inbox.get(sample.step) is None:
            self.late += inbox.first is not None and sample.step > inbox.first.step
        inbox.put(sample, self.now)
        self.advance()

    def hear_estimate(self, name: str, run: int, estimate: Estimate) -> None:
        if (parent := self.parents.get(name)) is None:
            return
        if estimate.status == STALE:
            if self._joining:  # It holds for its step, whose first message came too early.
                parent.estimates.put(run, estimate)
            parent.excuse(self.step, self.now)
            return
        parent.estimates.put(run, estimate)
        parent.topics[0].heard(self.step, self.now)
        if self._due is not None:
            self.advance()

    def hear_output(self, name: str, sample: Sample) -> None:
        if (parent := self.parents.get(name)) is not None and parent.samples is not None:
            parent.samples.put(sample, self.now)
            parent.topics[1].heard(self.step, self.now)
            if self._due is not None:
                self.advance()

    def tick(self, seconds: float) -> None:
        self.now += seconds
        for inbox in (self.inbox, *(parent.samples for parent in self.parents.values())):
            if inbox is not None:
                inbox.poll(self.now)
        self.advance()
        if not self.active or self.left or self.now < self._stale_at + _STALE_EVERY:
            return
        # A plant may run slower than real time, but one pause says nothing of its pace.
        interval = max(self.design.model.sample_time, 1.5 * min(self._intervals))
        if self._due is not None and self.now - self._due >= self._patience / 2:
            self.announce_stale(f"waiting for {self._awaited}")
        elif self.now - self.inbox.heard >= interval + self._patience / 2:
            self.announce_stale("its samples have stopped")

    def set_active(self, active: bool) -> None:
        """While it is inactive, data are held, so that a short pause loses nothing."""
        self.active, self._due = active, None
        if active:
            self.advance()
        elif not self.left:
            self.announce_stale("the estimator is not active")

    def announce_stale(self, reason: str) -> None:
        if self.estimator is not None:
            self._send(dataclasses.replace(self.estimator.estimate, status=STALE, reason=reason))
            self._stale_at = self.now

    def reset(self, step: int, estimate: Array | None, bound: Array | None) -> None:
        """Start afresh at `step`, which must not have passed."""
        self._reset = step, estimate, bound
        if step == self.step:
            self._send_next()

    def commit(self) -> None:
        assert self.switch is not None
        self.switch.committed = True
        if self.estimator is None and self.switch.step == 0:
            self._make_switch()
        self.advance()

    def advance(self) -> None:
        while self.active and not self.left:
            if self.inbox.restarted:
                self._restart()
            if self._joining:
                self._join()
            if not self._try_step():
                return

    def _try_step(self) -> bool:
        if (estimator := self.estimator) is None:
            return False
        inbox, switch, step = self.inbox, self.switch, estimator.estimate.step
        if switch and switch.design is None and switch.turn(step, 0) is Turn.NEW:
            self._make_switch()
            return False
        if inbox.newest < step:
            return False
        if step <= inbox.evicted:
            self._start_at(inbox.newest, "it fell too far behind its samples")
            return True
        if self._due is None:
            self._due = self.now
        if (sample := inbox.get(step)) is None:
            if inbox.may_come(step, self.now):
                self._awaited = "a sample that was overtaken"
                return False
            model = self.design.model
            blank = np.full(model.B.shape[1], np.nan), np.full(len(model.subsystem.C), np.nan)
            sample = Sample(step, *blank, stamp=self._stamp)

        doubt = ""
        turn = Turn.OLD if switch is None else switch.turn(step, sample.wiring)
        if turn is Turn.NEW:
            self._make_switch(wiring_stated=bool(sample.wiring))
        elif turn is Turn.UNKNOWN:
            doubt = self._awaited = "the decision on a plug change"
            if switch and switch.step == step and self.now - self._due < self._patience:
                return False
            doubt = f"{doubt} is overdue"
        if sample.wiring and sample.wiring != self._wiring:
            doubt = "the plant is wired otherwise than its model"
        if self._awaits_parents(step, self._due):
            return False
        self._take_step(estimator, sample, doubt)
        return True

    def _awaits_parents(self, step: int, due: float) -> bool:
        waiting = False
        for name in self.design.model.parents:
            parent = self.parents[name]
            for topic in parent.topics:
                if topic.awaited(self._run, step, self.inbox.newest, self.now):
                    if self.now - max(parent.waited_since(step, due), topic.moved) < self._patience:
                        self._awaited, waiting = name, True
                    else:
                        topic.lost = True
        return waiting

    def _take_step(self, estimator: Estimator, sample: Sample, doubt: str) -> None:
        estimates, outputs, step = {}, {}, sample.step
        for name in self.design.model.parents:
            estimate, y = self.parents[name].take(self._run, step, self.now)
            if estimate is None:
                self._note(f"{name} is not heard; going on without its estimate")
            else:
                estimates[name] = estimate
            if y is not None:
                outputs[name] = y
        estimator.step(sample.u, sample.y, estimates, outputs)
        if not estimator.had_all_data:
            self.missed += 1
            if not np.isfinite(np.append(sample.u, sample.y)).all():
                self._note("a sample is missing, or has values that are not finite")
        if self.now < self.inbox.contested_until:
            estimator.lose_track("two publishers claim its samples", withdraw=True)
        elif doubt:
            estimator.lose_track(doubt)
        self.inbox.release(step)
        self._due, self._stamp = None, sample.stamp and sample.stamp + self._period
        self._send_next()

    def _restart(self) -> None:
        inbox, first = self.inbox, self.inbox.first
        assert first is not None
        if inbox.went_back:
            self._reset = None
            if self.switch is not None and self.switch.committed and not first.wiring:
                self._make_switch()
            if inbox.run == self._run:
                for parent in self.parents.values():
                    for topic in parent.topics:
                        topic.rewind()
        inbox.restarted = inbox.went_back = False
        self._run = inbox.run
        if not (self._joining or self.left):
            started = self.estimator is not None
            reason = "its samples began anew" if started else "it started at an unknown state"
            self._start_at(first.step, "" if first.initial else reason)

    def _join(self) -> None:
        switch, first = self.switch, self.inbox.first
        if switch is None or switch.step is None or first is None:
            return
        if first.initial and first.wiring and switch.turn(first.step, first.wiring) is Turn.NEW:
            step, vouched = first.step, True
        elif switch.committed and self.inbox.newest >= switch.step:
            step = max(switch.step, first.step)
            vouched = (first.initial and step == first.step) or (
                switch.vouched and step == switch.step
            )
        else:
            return
        self._make_switch()
        self._start_at(step, "" if vouched else "it joined without an initial error bound")

    def _start_at(self, step: int, unknown: str) -> None:
        """Start from the initial estimate, unless there is a reason why the state is `unknown`."""
        self.estimator = self.estimator or Estimator(self.design, step=step)
        if unknown:
            self.estimator.lose_track(unknown, step=step)
        else:
            self.estimator.reset(estimate=self.design.model.subsystem.initial_estimate, step=step)
        for parent in self.parents.values():
            for topic in parent.topics:
                topic.lost = False
        sample = self.inbox.get(step)
        self._due, self._stamp = None, sample.stamp if sample else 0
        self._send_next()

    def _make_switch(self, *, wiring_stated: bool = False) -> None:
        switch, self.switch, self._joining = self.switch, None, False
        assert switch is not None
        if switch.design is None:
            self.left = True
            self.announce_stale("the subsystem is unplugged")
            return
        self.design, self._wiring = switch.design, wiring(switch.design.model.parents)
        if self.estimator is not None:
            self.estimator.switch(switch.design)
            if switch.withdraw and not wiring_stated:
                self.estimator.lose_track(
                    "a parent was gone before it was unplugged", withdraw=True
                )
        self.listen()

    def _send_next(self) -> None:
        assert self.estimator is not None
        if self._reset is not None and self._reset[0] <= self.step:
            (step, estimate, bound), self._reset = self._reset, None
            if step == self.step:
                self.estimator.reset(estimate=estimate, bound=bound)
        self._stale_at = -math.inf
        self._send(self.estimator.estimate)

    def _send(self, estimate: Estimate) -> None:
        self.latest = estimate
        if estimate.reason and self.active and not self.left:
            self._note(estimate.reason)
        self._publish(estimate, self._run, self._stamp)
