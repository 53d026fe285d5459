"""One estimator's node: `configure` designs, `activate` estimates."""

from __future__ import annotations

import random
from concurrent.futures import Future

from rclpy.lifecycle import LifecycleState, TransitionCallbackReturn

from pnp_estimator import msg
from pnp_estimator.coordination.protocol import Assignment, Description
from pnp_estimator.coordination.switch import Switch
from pnp_estimator.design.pool import DesignPool
from pnp_estimator.design.result import Design, Job
from pnp_estimator.errors import InputError
from pnp_estimator.model.arrays import vector
from pnp_estimator.model.codec import decode, encode
from pnp_estimator.model.names import ros_token, wiring
from pnp_estimator.model.zonotope import bound
from pnp_estimator.nodes.lse.changes import Changes
from pnp_estimator.nodes.lse.lifecycle import PatientLifecycleNode
from pnp_estimator.nodes.lse.streams import Streams
from pnp_estimator.nodes.ros.messages import verdict_message
from pnp_estimator.nodes.ros.parameters import declare
from pnp_estimator.nodes.ros.runtime import Notes, Runtime
from pnp_estimator.nodes.ros.topics import HEARTBEAT_PERIOD, LATCHED, under
from pnp_estimator.srv import Command, Reset

SUCCESS, FAILURE = TransitionCallbackReturn.SUCCESS, TransitionCallbackReturn.FAILURE


class LseNode(PatientLifecycleNode):
    def __init__(self, name: str, namespace: str, runtime: Runtime, pool: DesignPool) -> None:
        token = ros_token(name)
        super().__init__(
            "lse", namespace=f"{namespace.rstrip('/')}/{token}", context=runtime.context
        )
        self._name, self._runtime, self._pool = name, runtime, pool
        self._network = self.get_namespace().removesuffix(f"/{token}").rstrip("/")
        self._scenario = declare(
            self, "scenario", "", "Where `configure` finds the model if no manager has sent one."
        )
        self._patience = declare(
            self,
            "patience",
            2.0,
            "Seconds to wait for a parent before going on without.",
            least=0.4,
        )
        self._note, self._instance = Notes(self), random.SystemRandom().getrandbits(63)
        self._assignment: Assignment | None = None
        self._design: Design | None = None
        self._failure = ""
        self._running: tuple[Job, Future[Design]] | None = None
        self._designs = 0
        self._streams: Streams | None = None
        self._changes: Changes | None = None
        self._said: object = None
        self._since_beat, self._counted, self._rate = 0.0, -1, 0.0

        def topic(leaf: str) -> str:
            return f"{self._network}/{under(name, leaf)}"

        self.create_service(
            Command, topic("command"), self._on_command, callback_group=self.reentrant
        )
        self.create_service(Reset, topic("reset"), self._on_reset)
        self._heartbeats = self.create_publisher(msg.Heartbeat, topic("heartbeat"), LATCHED)
        self._beat()

    async def before_configure(self) -> None:
        self._design, self._failure = None, ""
        try:
            assignment = self._assignment or self._from_scenario()
            design = await self._run(assignment.job)
            if self._assignment not in (None, assignment):
                raise InputError("it was given another model meanwhile")
        except InputError as error:
            self._failure = str(error)
            return
        if self.state == "unconfigured":
            self._design, self._configured_for = design, assignment
            self._failure = "" if assignment.even_uncertified else design.reason or ""

    def on_configure(self, state: LifecycleState) -> TransitionCallbackReturn:
        if self._failure or self._design is None:
            self.get_logger().error(f"configure failed: {self._failure}")
            self._running = None
            return FAILURE
        given, joining = self._configured_for, None
        if given.change:
            step = given.decided_step
            joining = Switch(
                given.change, self._design, step, step is not None, False, given.vouched
            )
        self._streams = Streams(
            self,
            self._runtime.topic_executor,
            self._network,
            self._design,
            joining,
            self._patience,
            self._note,
        )
        self._changes = Changes(self._streams, given, self._run)
        return SUCCESS

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        assert self._streams is not None
        self._streams.runner.set_active(True)
        return SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        assert self._streams is not None
        self._streams.runner.set_active(False)
        return SUCCESS

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        if self._streams is not None and self._changes is not None:
            if self._streams.runner.active:
                self._streams.runner.set_active(False)
            if self._assignment is not None:
                self._assignment = self._changes.assignment
            self._streams.close()
        self._streams = self._changes = self._design = self._running = None
        return SUCCESS

    on_shutdown = on_error = on_cleanup

    def after_transition(self) -> None:
        self._beat()

    def leave(self) -> None:
        """The process ends: let the last word not be `certified`."""
        if self.state != "finalized":
            self.trigger_shutdown()
            self._beat()

    def tick(self, seconds: float) -> None:
        if self._streams is not None:
            self._streams.runner.tick(seconds)
            self._streams.follow()
        self._since_beat += seconds
        if self._since_beat >= HEARTBEAT_PERIOD:
            step = self._streams.runner.step if self._streams else -1
            self._rate = (
                (step - self._counted) / self._since_beat if 0 <= self._counted < step else 0.0
            )
            self._since_beat, self._counted = 0.0, step
            if self._streams is not None:
                self._streams.explain_silence()
            self._beat()
        elif self._news() != self._said:
            self._beat()

    def _from_scenario(self) -> Assignment:
        if not self._scenario:
            raise InputError("it has no model: start a manager, or set the parameter `scenario`")
        from pnp_estimator.scenario.load import load_scenario

        scenario = load_scenario(self._scenario)
        return Assignment(Job(scenario.network.local(self._name), scenario.design))

    async def _run(self, job: Job) -> Design:
        """Design in another process. Asking again for the same job waits for the same result."""
        if self._running is None or self._running[0] is not job:
            self._running = job, self._pool.submit(job)
            self._designs += 1
        future = self._running[1]
        await self._runtime.awaitable(future)
        try:
            return future.result()
        except OSError as error:
            raise InputError(str(error)) from None

    async def _on_command(
        self, request: Command.Request, response: Command.Response
    ) -> Command.Response:
        try:
            if request.verb == request.DESCRIBE:
                response.payload = encode(self._describe())
            elif request.verb == request.ASSIGN:
                self._assign(request.payload)
            elif self._changes is not None:
                response.payload = await self._changes.answer(request)
            elif request.verb != request.ABORT:
                raise InputError(f"it is {self.state}")
            response.ok = True
        except InputError as error:
            response.reason = str(error)
        response.step = self._streams.runner.step if self._streams else -1
        if self._news() != self._said:
            self._beat()
        return response

    def _assign(self, payload: str) -> None:
        assignment = decode(Assignment, payload)
        if self.state != "unconfigured":
            raise InputError(f"it is {self.state}, and takes a model only while unconfigured")
        if (name := assignment.job.problem.subsystem.name) != self._name:
            raise InputError(f"it estimates {self._name}, not {name}")
        if self._assignment is None or encode(self._assignment) != payload:  # Not a repeat.
            self._assignment, self._design, self._failure = assignment, None, ""

    def _on_reset(self, request: Reset.Request, response: Reset.Response) -> Reset.Response:
        try:
            runner = self._streams and self._streams.runner
            if not runner or not runner.active or runner.step < 0:
                raise InputError("it is not estimating")
            size, step = len(runner.design.model.A), request.step or runner.step
            if step < runner.step:
                raise InputError(f"it has passed step {step}")
            estimate = vector(request.estimate, "estimate", size) if request.estimate else None
            widths = bound(request.bound, "bound", size).half_widths if request.bound else None
        except InputError as error:
            response.message = f"{self._name} is not reset: {error}"
            return response
        runner.reset(step, estimate, widths)
        response.accepted, response.step = True, step
        response.message = f"{self._name} starts afresh at step {step}"
        return response

    def _describe(self) -> Description:
        design = self._streams.runner.design if self._streams else self._design
        change = self._changes.pending if self._changes else 0
        return Description(
            self._instance, self.state, change, self._wiring(), design, self._failure
        )

    def _wiring(self) -> int:
        if self._streams is not None:
            return wiring(self._streams.runner.design.model.parents)
        return wiring(self._assignment.job.problem.adverts) if self._assignment else 0

    def _news(self) -> object:
        """Return what is worth a heartbeat of its own when it changes."""
        if self._streams is None or self._changes is None:
            return None
        runner = self._streams.runner
        status = runner.latest and runner.latest.status
        settled = runner.estimator and runner.estimator.known_settled
        return status, settled, self._changes.pending, runner.design, self._streams.silent_topics()

    def _beat(self) -> None:
        beat = msg.Heartbeat(
            name=self._name,
            node=self.get_fully_qualified_name(),
            instance=self._instance,
            state=self.state,
            step=-1,
            wiring=self._wiring(),
            reason=self._failure,
            share=float("inf"),
            designs=self._designs,
        )
        if self._streams is not None and self._changes is not None:
            streams, runner = self._streams, self._streams.runner
            beat.step, beat.rate, beat.change = runner.step, self._rate, self._changes.pending
            beat.linked = not streams.silent_topics()
            beat.dropped = runner.inbox.dropped + runner.late + streams.malformed
            beat.missed, beat.design = runner.missed, verdict_message(runner.design.verdict)
            if runner.active and runner.latest and runner.estimator:
                latest = runner.latest
                beat.status, beat.reason, beat.share = latest.status, latest.reason, latest.share
                beat.lag = max(runner.inbox.newest - runner.step + 1, 0)
                beat.settled = latest.status == "certified" and runner.estimator.stays_inside()
        elif self._design is not None:
            beat.design = verdict_message(self._design.verdict)
        self._said = self._news()
        self._heartbeats.publish(beat)
