"""An estimator's side of a plug change. docs/plugging.md has the protocol."""

from __future__ import annotations

import dataclasses
from collections.abc import Awaitable, Callable

from pnp_estimator.coordination.protocol import Assignment, Listeners, Preparation
from pnp_estimator.coordination.switch import Switch
from pnp_estimator.design.result import Design, Job
from pnp_estimator.errors import InputError
from pnp_estimator.estimation.forecast import newcomer_stays_inside
from pnp_estimator.model.codec import decode, encode
from pnp_estimator.nodes.lse.streams import Streams
from pnp_estimator.srv import Command

Verb = Command.Request


class Changes:
    """Answers the verbs of a change with a payload, or raises InputError. Each may be repeated."""

    def __init__(
        self,
        streams: Streams,
        assignment: Assignment,
        design: Callable[[Job], Awaitable[Design]],
    ) -> None:
        self._streams, self._runner, self._design = streams, streams.runner, design
        self._jobs = {self._runner.design: assignment.job}  # What each design was made for.
        self._preparing, self._preparation = 0, Preparation(None)
        self._prepared: Switch | None = None  # Not yet handed to the runner.

    @property
    def pending(self) -> int:
        """The change that is prepared and not yet made, or 0."""
        switch = self._runner.switch or self._prepared
        return switch.change if switch else self._preparing

    @property
    def assignment(self) -> Assignment:
        """What to go on from after a `cleanup` and a new `configure`."""
        switch, design = self._runner.switch, self._runner.design
        change, step = 0, None
        if switch and switch.design and (switch.committed or switch.design is design):
            design, change = switch.design, switch.change
            step = switch.step if switch.committed else None
        job = dataclasses.replace(self._jobs[design], old=design.gains, keep=True)
        return Assignment(job, change, step, even_uncertified=not design.feasible)

    async def answer(self, request: Command.Request) -> str:
        verb, change = request.verb, request.change
        if verb == Verb.PREPARE:
            return await self._prepare(change, request.payload)
        if verb == Verb.LINK:
            self._link(change, decode(Listeners, request.payload))
        elif verb == Verb.REPEAT:
            self._streams.repeat()
        elif verb == Verb.FORECAST:
            return encode(self._forecast(self._switch(change), request.step))
        elif verb == Verb.ARM:
            return encode(self._arm(self._switch(change), request.step))
        elif verb == Verb.COMMIT:
            if self.pending == change:  # Or else the plant's word came first.
                if self._switch(change).step is None:
                    raise InputError("it was never armed for this change")
                self._runner.commit()
        elif verb == Verb.ABORT:
            if self.pending == change:
                self._forget()
        else:
            raise InputError(f"there is no verb {verb[:40]!r}")
        self._streams.follow()
        return ""

    async def _prepare(self, change: int, payload: str) -> str:
        if self.pending != change:
            if (switch := self._runner.switch) is not None and switch.step is not None:
                raise InputError("it is in the middle of another change")
            self._forget()
            self._jobs = {self._runner.design: self._jobs[self._runner.design]}
            preparation = decode(Preparation, payload)
            if preparation.job is not None:
                own = dataclasses.replace(preparation.job, old=self._runner.design.gains)
                preparation = dataclasses.replace(preparation, job=own)
            self._preparing, self._preparation = change, preparation
        job, forced = self._preparation.job, self._preparation.forced
        design = None if job is None else await self._design(job)
        if self.pending != change:
            raise InputError("the change was called off")
        if self._preparing:
            self._preparing, self._prepared = 0, Switch(change, design, withdraw=forced)
            if design is not None and job is not None:
                self._jobs[design] = job
        return "" if design is None else encode(design)

    def _switch(self, change: int) -> Switch:
        switch = self._runner.switch or self._prepared
        if switch is None or switch.change != change:
            raise InputError("it has not prepared this change; it may have been restarted")
        return switch

    def _hand_over(self, switch: Switch) -> None:
        self._runner.switch, self._prepared = switch, None
        self._runner.listen()
        self._streams.follow()

    def _link(self, change: int, listeners: Listeners) -> None:
        if change:
            self._hand_over(self._switch(change))
        wanted = {"estimates": listeners.parents_too, "samples": listeners.samples_too}
        if topics := self._streams.silent_topics(**wanted):
            raise InputError(f"it has found no publisher of {', '.join(topics)}")
        for nodes in listeners.nodes.values():
            if missing := self._streams.unreached(nodes):
                raise InputError(f"its estimates do not reach {', '.join(missing)}")

    def _forecast(self, switch: Switch, step: int) -> bool:
        if switch.design is None:
            return True
        if (estimator := self._runner.estimator) is None:
            return switch.design is self._runner.design and newcomer_stays_inside(switch.design)
        return estimator.stays_inside(switch.design, step=max(step, self._runner.step))

    def _arm(self, switch: Switch, step: int) -> bool:
        if self._runner.step > step:
            raise InputError(f"it has passed step {step}")
        self._hand_over(switch)
        switch.step = step
        return self._forecast(switch, step)

    def _forget(self) -> None:
        switch = self._runner.switch
        if switch is not None and switch.committed:
            raise InputError("the change is decided")
        self._preparing, self._prepared, self._runner.switch = 0, None, None
        self._runner.listen()
        self._streams.follow()
        self._runner.advance()
