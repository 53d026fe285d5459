"""A plug change as one estimator holds it, and what that knows of the wiring at each step."""

from __future__ import annotations

import enum
import math

from pnp_estimator.coordination.protocol import Timing
from pnp_estimator.design.result import Design
from pnp_estimator.model.names import wiring

_BOUNCE = 0.5  # Seconds for which a plant must report the new wiring to end a window.


class Turn(enum.Enum):
    """Which links act during a step."""

    OLD = enum.auto()
    NEW = enum.auto()
    UNKNOWN = enum.auto()


class Stage(enum.Enum):
    PREPARED = enum.auto()  # It has its design, and no step.
    ARMED = enum.auto()  # It has a step, and may or may not be decided.
    COMMITTED = enum.auto()  # It is decided, and the plant may not have heard so yet.
    HEARD = enum.auto()  # The plant has had time to hear of it, by the step `heard_by`.


class Switch:
    """The change `change` of the subsystem `subject`, for an estimator with these two designs.

    `before` is None for a newcomer, and for an estimator that was started during the change.
    `after` is None for the subsystem that leaves. `forced`: the plant changed at some earlier time.
    `vouched`: the newcomer is in its start set at the agreed step. `undoes`: it takes back a change
    that was still under way.
    """

    def __init__(
        self,
        change: int,
        subject: str,
        before: Design | None,
        after: Design | None,
        *,
        forced: bool = False,
        vouched: bool = False,
        undoes: bool = False,
    ) -> None:
        self.change, self.subject, self.before, self.after = change, subject, before, after
        self.forced, self.vouched, self.undoes = forced, vouched, undoes
        self.stage, self.timing, self.heard_by = Stage.PREPARED, Timing(0), math.inf
        self._arrivals = (-math.inf, -math.inf)  # Of the last two samples.
        self._next_sample_by = -math.inf
        self._in_touch_since = math.inf
        self._reported_since = math.inf  # The step from which it has stated the new wiring.

        design = after or before
        assert design is not None
        self.is_own = design.model.subsystem.name == subject
        self._sample_time = design.model.sample_time
        # The design that has every link which may act, and those of its links that are in doubt.
        self.linked = before if before and subject in before.model.parents else design
        parents = self.linked.model.parents
        self.links = tuple(j for j in parents if self.is_own or j == subject)
        self.covers_both = self.is_own or before is not None or bool(self.links)
        self.new_wiring = wiring(after.model.parents if after else ())
        self.old_wiring = wiring(j for j in parents if j != subject and not self.is_own)
        if before is not None:
            self.old_wiring = wiring(before.model.parents)
        elif not self.covers_both:
            self.old_wiring = wiring([*parents, subject])

    @property
    def decided(self) -> bool:
        return self.stage in (Stage.COMMITTED, Stage.HEARD)

    def arm(self, timing: Timing, wall: float) -> None:
        """Take the step. A newcomer may have had no sample, and expects that of this step next."""
        self.stage, self.timing = Stage.ARMED, timing
        if self.before is None and self._arrivals[1] == -math.inf and timing.latest >= 0:
            self._next_sample_by = wall + (timing.step - timing.latest) * self._sample_time

    def commit(self, timing: Timing) -> None:
        """Take the decision, which the manager has published before it tells any estimator."""
        self.stage, self.timing = Stage.COMMITTED, timing
        if not timing.notice:
            self.stage, self.heard_by = Stage.HEARD, 0

    def hear(self, step: int, wall: float, period: float) -> None:
        """Note the arrival of the newest sample, to find the step by which the plant has heard.

        A sample that arrives after the decision shows that the plant is in touch, and the plant has
        heard `notice` seconds later. The next sample is due after `period`. After a gap the wait
        begins again: what comes next may be old, and the plant may have been cut off. So it does if
        just two samples spanned the wait and a third comes on their heels, for they were then a
        straggler and the head of a backlog.
        """
        notice, (before_last, last) = self.timing.notice, self._arrivals
        if self.stage is Stage.HEARD:
            if notice and before_last == self._in_touch_since and wall < last + notice / 2:
                self.stage, self.heard_by, self._in_touch_since = Stage.COMMITTED, math.inf, wall
        elif self.stage is Stage.COMMITTED:
            if wall > self._next_sample_by + notice / 2 or wall < self._in_touch_since:
                self._in_touch_since = wall
            elif wall >= self._in_touch_since + notice:
                self.stage, self.heard_by = Stage.HEARD, step
        self._arrivals, self._next_sample_by = (last, wall), wall + period

    def turn(self, step: int, stated: int | None) -> Turn:
        """Say which links act during `step`.

        `stated` is the wiring in its sample: 0 if the plant states none, and None if it does but
        this sample is not there.
        """
        timing = self.timing
        if self.stage is Stage.PREPARED:
            return Turn.OLD
        begin = max(timing.step, self.heard_by)
        window = timing.window if self.links or not (self.after and self.covers_both) else 0
        end = begin + window + bool(window)  # The last instant belongs to a window.
        if self.undoes and step < begin:
            return Turn.UNKNOWN
        if stated and self.old_wiring != self.new_wiring:
            return self._by_report(step, stated, end)
        if step < timing.step:
            return Turn.OLD
        # Such a plant may be late. A leaver whose own wiring does not tell must then stay on.
        reports = stated != 0 and not timing.exact
        if reports and (self.old_wiring != self.new_wiring or self.after is None):
            return Turn.UNKNOWN
        return Turn.NEW if step >= end else Turn.UNKNOWN

    def in_service(self, step: int) -> bool:
        """Say whether the subsystem is known to follow its model while its links are in doubt.

        A newcomer may be held at its start until the plant has heard of the change, and a leaver
        may be taken out of service once it is due to be gone.
        """
        timing = self.timing
        if not self.is_own or timing.exact:
            return True
        if self.after is not None:
            return step >= max(timing.step, self.heard_by)
        return not self.undoes and step < timing.step + timing.window

    def is_due_to_leave(self, step: int) -> bool:
        """Say whether this is a physical leaver's first step out of service, if all goes to plan.

        Nothing is promised of its state then, so it claims none until its sample says that it is
        still there. One without a state bound must, for its children would have nothing else.
        """
        timing, bounded = self.timing, self.linked.model.subsystem.state_bound is not None
        planned = self.stage is not Stage.PREPARED and not (timing.exact or timing.window)
        return self.after is None and planned and bounded and step == timing.step

    def doubt(self, step: int) -> str:
        """Say why it is not known which links act during `step`."""
        timing, subject = self.timing, self.subject
        if not self.decided:
            return f"the decision on the plug change of {subject} is overdue"
        if step < self.heard_by:
            return f"the plant may not have heard of the plug change of {subject} yet"
        if timing.window and step <= max(timing.step, self.heard_by) + timing.window:
            return f"the window for the links of {subject} is open"
        return f"the plant has not reported the plug change of {subject}"

    def _by_report(self, step: int, stated: int, end: float) -> Turn:
        """The plant has the last word. In a window, its contact may close later in this step."""
        timing = self.timing
        if stated != self.new_wiring:
            self._reported_since = math.inf
            sure = step < timing.step or (stated == self.old_wiring and not timing.window)
            return Turn.OLD if sure else Turn.UNKNOWN
        if not self.undoes:  # Else the plant may only be reporting that it has yet to be touched.
            self._reported_since = min(self._reported_since, step)
        # A leaver waits longer, for its children need its estimates until they are sure themselves.
        steps = math.ceil(_BOUNCE / self._sample_time) * (1 if self.after else 2)
        settled = step >= min(self._reported_since + steps, end)
        return Turn.NEW if settled or not timing.window else Turn.UNKNOWN
