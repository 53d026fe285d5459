"""Drives an estimator from messages that come in any order, late, twice or never."""

from __future__ import annotations

import dataclasses
import enum
import math

import numpy as np

from pnp_estimator.coordination.clock import Clock
from pnp_estimator.coordination.inbox import Inbox, Sample
from pnp_estimator.coordination.links import Links, Plan
from pnp_estimator.coordination.newcomer import allow_for_start, first_step
from pnp_estimator.coordination.outbox import UNPLUGGED, Outbox, Output
from pnp_estimator.coordination.pace import Pace
from pnp_estimator.coordination.parent import Parents
from pnp_estimator.coordination.switch import Turn
from pnp_estimator.estimation.estimate import INCONSISTENT, STALE, Estimate
from pnp_estimator.estimation.estimator import Estimator
from pnp_estimator.model.arrays import Array

_STALE_EVERY = 1.0


class Membership(enum.Enum):
    JOINING = enum.auto()  # A newcomer, before the step of its switch.
    MEMBER = enum.auto()
    LEFT = enum.auto()


class Runner:
    """Takes a step as soon as its data are there, or have been waited for long enough.

    `patience` and `deadline` are as in Parents. Whoever calls a method has set `clock` before.
    """

    def __init__(
        self, links: Links, clock: Clock, out: Output, *, patience: float, deadline: float = 0.0
    ) -> None:
        self.links, self._clock, self._out = links, clock, out
        self._patience, self._deadline = patience, deadline
        self._sample_time = links.design.model.sample_time
        self._silence = patience + self._sample_time
        joining = links.switch is not None and links.switch.is_own and not links.switch.before
        self.membership = Membership.JOINING if joining else Membership.MEMBER
        self.active = False
        self.missed = self.carried = self.late = 0
        self.clear()

    def clear(self) -> None:
        """Forget all data and the estimate. The links stay."""
        self.estimator: Estimator | None = None
        self.outbox = Outbox(self._out)
        self.inbox = Inbox(self._patience, self._silence, self._out.note)
        self.parents = Parents(self._patience, self._deadline, self._out.note)
        self.pace = Pace(self._sample_time)
        self._stated = 0  # The wiring that the plant has last stated.
        self._due: float | None = None  # Since when this step could have been taken.
        self._awaited, self._stale_at = "", -math.inf
        self._intervals = (0.0, 0.0)
        self._reset: tuple[int, Array | None, Array | None] | None = None
        self._withheld = False  # The estimate of this step waits for the step's sample.
        self._current_from: object = None  # What went into this step's current estimate.
        self.listen()

    @property
    def step(self) -> int:
        """The step whose data are needed next; -1 before the first sample."""
        return -1 if self.estimator is None else self.estimator.estimate.step

    def listen(self) -> None:
        """Hold the data of the present parents, and of those that a switch will bring."""
        self.parents.listen(self.links.designs, self._silence)

    def hear_sample(self, sample: Sample) -> None:
        inbox, now, newest = self.inbox, self._clock.now, self.inbox.newest
        if now > inbox.heard:
            self._intervals = self._intervals[1], now - inbox.heard
        if sample.step < self.step and inbox.get(sample.step) is None:
            self.late += inbox.first is not None and sample.step > inbox.first.step
        inbox.put(sample, now)
        if inbox.newest != newest:
            received = self._clock.wall - sample.queued
            self.pace.hear(inbox.newest, received)
            for switch in self.links.switches:
                switch.hear(inbox.newest, received, self.pace.period)
        self.advance()

    def hear_estimate(self, name: str, run: int, estimate: Estimate) -> None:
        if (parent := self.parents.by_name.get(name)) is None:
            return
        if estimate.status != STALE:
            parent.estimates.put(run, estimate)
            parent.topics[0].heard(self.step, self._clock.now)
        elif estimate.reason == UNPLUGGED:
            for topic in parent.topics:
                topic.lost = True
        else:
            if self.estimator is None:  # It holds for its step, whose first message came too early.
                parent.estimates.put(run, estimate)
            parent.excuse(self.step, self._clock.now)
        self.wake()

    def hear_output(self, name: str, sample: Sample) -> None:
        if (parent := self.parents.by_name.get(name)) is not None and parent.samples is not None:
            parent.samples.put(sample, self._clock.now)
            parent.topics[1].heard(self.step, self._clock.now)
            self.wake()

    def wake(self) -> None:
        """Try again to take a step that is waiting."""
        if self._due is not None:
            self.advance()

    def tick(self) -> None:
        now = self._clock.now
        for inbox in (self.inbox, *(parent.samples for parent in self.parents.by_name.values())):
            if inbox is not None:
                inbox.poll(now)
        self.advance()
        if not self._estimating or now < self._stale_at + _STALE_EVERY:
            return
        # A plant may run slower than real time, but one pause says nothing of its pace.
        interval = max(self._sample_time, 1.5 * min(self._intervals))
        if self._due is not None and now - self._due >= self._patience / 2:
            self._announce_stale(f"waiting for {self._awaited}")
        elif now - self.inbox.heard >= interval + self._patience / 2:
            self._announce_stale("its samples have stopped")

    def set_active(self, active: bool) -> None:
        """While it is inactive, data are held, so that a short pause loses nothing."""
        if self._estimating and not active:
            self._announce_stale("the estimator is not active")
        self.active, self._due = active, None
        self.advance()

    def reset(self, step: int, estimate: Array | None, bound: Array | None) -> None:
        """Start afresh at `step`, which must not have passed."""
        self._reset = step, estimate, bound
        if step == self.step:
            self._send_next()
            self.advance()

    def make_switch(self) -> None:
        """Go on under the links after the change."""
        switch = self.links.make()
        self.membership = Membership.MEMBER
        if switch.after is None:
            self.leave()
        elif self.estimator is not None:
            self._use(self.estimator, Plan(switch.after))
            if switch.forced and not (self._stated or switch.undoes):
                reason = f"the links of {switch.subject} had changed before that was announced"
                self.estimator.lose_track(reason, withdraw=True)
        self.listen()

    def leave(self) -> None:
        """Claim nothing any more, for the subsystem may be taken out of service."""
        self.membership = Membership.LEFT
        self._announce_stale(UNPLUGGED)

    def advance(self) -> None:
        while self._estimating:
            if self.inbox.restarted:
                self._restart()
            if self.membership is Membership.JOINING:
                self._join()
            if self.membership is not Membership.MEMBER or not self._try_step():
                return

    @property
    def _estimating(self) -> bool:
        return self.active and self.membership is not Membership.LEFT

    def _try_step(self) -> bool:
        if (estimator := self.estimator) is None:
            return False
        inbox, links, now = self.inbox, self.links, self._clock.now
        step, unseen = estimator.estimate.step, None if self._stated else 0
        if links.switch and links.switch.after is None and links.turn(step, unseen) is Turn.NEW:
            self.make_switch()  # A leaver has no sample for this step.
            return False
        if inbox.newest < step:
            return False
        if step <= inbox.evicted:
            self._start_at(inbox.newest, "it fell too far behind its samples")
            return True
        if self._due is None:
            self._due, self._awaited = now, ""
        if (sample := inbox.get(step)) is not None:
            # During a change, a sample that does not state the wiring cannot revoke one that did.
            stated: int | None = sample.wiring or (unseen if links.switch else 0)
            self._stated = self._stated if stated is None else stated
        elif (sample := self._in_place_of(step)) is not None:
            stated = None if self._stated or sample.wiring else 0
        else:
            self._awaited = "a sample that was overtaken"
            return False

        if (turn := links.turn(step, stated)) is Turn.NEW:
            self.make_switch()
            return True
        plan = links.plan(turn, step, self._stated)
        if stated is None and turn is Turn.OLD:
            plan = links.plan_before(plan, step, inbox.following(step))
        self._use(estimator, plan)
        if self._withheld:
            self._withheld = False
            if not plan.in_service:
                allow_for_start(estimator, plan.reason)
            self.outbox.send(estimator.estimate)
        if self._out.wants_current():
            self._send_current(estimator, sample, plan)
        else:
            self.outbox.skip_current(estimator.estimate, sample.stamp)
        if turn is Turn.UNKNOWN and stated == 0 and self._awaits_decision(sample):
            return False
        names = plan.design.model.parents
        if parent := self.parents.awaited(
            names, self.outbox.run, sample, inbox.newest, self._due, now
        ):
            self._awaited = parent
            return False
        self._take_step(estimator, sample, plan)
        return True

    def _in_place_of(self, step: int) -> Sample | None:
        """Return a sample without values for one that is lost, or None while it may still come."""
        later, now, model = self.inbox.following(step), self._clock.now, self.links.design.model
        if self.inbox.may_come(step, now) and not 0 < self._deadline <= now - later.arrived:
            return None
        u, y = np.full(model.B.shape[1], np.nan), np.full(len(model.subsystem.C), np.nan)
        return dataclasses.replace(later, step=step, u=u, y=y, stamp=self.outbox.stamp)

    def _awaits_decision(self, sample: Sample) -> bool:
        """A plant that waits for the manager's reply may be here a moment before the decision."""
        switch, now = self.links.switch, self._clock.now
        if switch is None or switch.decided or switch.timing.notice:
            return False
        if sample.step != switch.timing.step:
            return False
        self._awaited = "the decision on a plug change"
        return now - sample.arrived < min(self._patience / 2, self._deadline or math.inf)

    @staticmethod
    def _use(estimator: Estimator, plan: Plan) -> None:
        if estimator.design is not plan.design:
            estimator.switch(plan.design)

    def _take_step(self, estimator: Estimator, sample: Sample, plan: Plan) -> None:
        now, step, first = self._clock.now, sample.step, self.inbox.first
        assert first is not None and self._due is not None
        names = plan.design.model.parents
        parents, outputs, carried = self.parents.take(names, self.outbox.run, first.step, step, now)
        if plan.modelled and plan.in_service:
            estimator.step(sample.u, sample.y, parents, outputs, plan.uncertain)
            if not estimator.had_all_data or carried:
                self.missed += 1
                if not np.isfinite(np.append(sample.u, sample.y[~plan.design.model.blind])).all():
                    self._out.note("a sample is missing, or has values that are not finite")
        else:
            # Its outputs need not fit the model, and must raise no alarm.
            estimator.step(sample.u, np.full_like(sample.y, np.nan), parents, {}, plan.uncertain)
            if plan.modelled:
                allow_for_start(estimator, plan.reason)
            else:
                estimator.lose_track(plan.reason)
        if now < self.inbox.contested_until:
            estimator.lose_track("two publishers claim its samples", withdraw=True)
        self.carried += carried
        parent = self._awaited if self._awaited in names else ""
        self.pace.step(now - sample.arrived + sample.queued, parent, now - self._due)
        self.inbox.release(step)
        self._due = None
        self.outbox.stamp = sample.stamp and sample.stamp + round(self._sample_time * 1e9)
        self._send_next(plan.reason)

    def _restart(self) -> None:
        inbox, first, switch = self.inbox, self.inbox.first, self.links.switch
        assert first is not None
        if inbox.went_back:
            self._reset = None
            if switch is not None and switch.decided and not first.wiring:
                self.make_switch()
            if inbox.run == self.outbox.run:
                for topic in self.parents.topics():
                    topic.rewind()
        inbox.restarted = inbox.went_back = False
        self.outbox.run, self._stated = inbox.run, first.wiring
        if self.membership is Membership.MEMBER:
            started = self.estimator is not None
            reason = "its samples began anew" if started else "it started at an unknown state"
            self._start_at(first.step, "" if first.initial else reason)

    def _join(self) -> None:
        switch = self.links.switch
        if switch is not None and (start := first_step(switch, self.inbox)) is not None:
            sample = self.inbox.following(start[0])
            if sample.wiring or not self._awaits_decision(sample):
                self.membership = Membership.MEMBER
                self._start_at(*start)

    def _start_at(self, step: int, unknown: str) -> None:
        """Start by the library's rule, unless there is a reason why the state is `unknown`."""
        self.estimator = self.estimator or Estimator(self.links.design, step=step)
        if unknown:
            self.estimator.lose_track(unknown, step=step)
        else:
            self.estimator.start(step=step)
        for topic in self.parents.topics():
            topic.lost = False
        sample = self.inbox.get(step)
        self._due, self.outbox.stamp = None, sample.stamp if sample else 0
        # Never claim a state bound that the sample at hand contradicts.
        checked = self.estimator.current(sample.u, sample.y) if unknown and sample else None
        if checked is not None and checked.status == INCONSISTENT:
            self.outbox.send(checked)
        else:
            self._send_next()

    def _send_current(self, estimator: Estimator, sample: Sample, plan: Plan) -> None:
        """Publish x(k) from y(k) at once, and again if a parent that y(k) sees is heard later."""
        step, known = sample.step, self.parents.by_name
        parents = {
            j: e for j in estimator.output_parents if (e := known[j].get(self.outbox.run, step))
        }
        if (sources := (len(parents), plan.design, plan.uncertain)) != self._current_from:
            trusted = plan.modelled and self._clock.now >= self.inbox.contested_until
            y = sample.y if trusted else np.full_like(sample.y, np.nan)
            current = estimator.current(sample.u, y, parents, plan.uncertain)
            self._current_from = sources
            self.outbox.send_current(current, sample.stamp)

    def _send_next(self, reason: str = "") -> None:
        assert self.estimator is not None
        if self._reset is not None and self._reset[0] <= self.step:
            (step, x, bound), self._reset = self._reset, None
            if step == self.step:
                self.estimator.reset(estimate=x, bound=bound)
        self._stale_at, self._current_from = -math.inf, None
        estimate = self.estimator.estimate
        if reason and not estimate.reason:
            estimate = dataclasses.replace(estimate, reason=reason)
        switch = self.links.switch
        self._withheld = switch is not None and switch.is_due_to_leave(estimate.step)
        if not self._withheld:
            self.outbox.send(estimate)

    def _announce_stale(self, reason: str) -> None:
        if self.estimator is not None:
            self._stale_at = self._clock.now
            self.outbox.repeat_stale(self.estimator.estimate, reason)
