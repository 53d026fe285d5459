"""The manager's handle on one other node. Every wait has a deadline, and an error that names it."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from lifecycle_msgs.srv import ChangeState
from rclpy.node import Node

from pnp_estimator import msg
from pnp_estimator.coordination.protocol import Description, Listeners
from pnp_estimator.errors import NetworkError
from pnp_estimator.model.codec import decode, encode
from pnp_estimator.nodes.ros.runtime import Runtime
from pnp_estimator.nodes.ros.topics import HEARTBEAT_PERIOD, LATCHED, SILENT_AFTER
from pnp_estimator.srv import Command

Verb = Command.Request
_GOALS = {
    "configure": "inactive",
    "activate": "active",
    "deactivate": "inactive",
    "cleanup": "unconfigured",
}


@dataclass
class Deadlines:
    """In seconds. Once `cutoff` on the monotonic clock has passed, every wait fails."""

    answer: float
    startup: float
    design: float
    cutoff: float = math.inf
    news: threading.Event = field(default_factory=threading.Event)  # A heartbeat differs.


class Peer:
    """Its methods block, and so must not be called from a callback."""

    def __init__(
        self, node: Node, runtime: Runtime, label: str, prefix: str, deadlines: Deadlines
    ) -> None:
        self._node, self._runtime = node, runtime
        self.label, self._prefix, self._deadlines = label, prefix, deadlines
        self.beat: msg.Heartbeat | None = None
        self._heard = self._earlier_heard = self._doubled = -math.inf
        self._earlier = 0  # The instance before the present one.
        self._news = threading.Event()
        self._clients: dict[str, Any] = {}
        with runtime.lock:
            self._beats = runtime.topic_executor.subscribe(
                node, msg.Heartbeat, f"{prefix}heartbeat", self._on_beat, LATCHED
            )
        self._client(Command, f"{prefix}command")

    @property
    def alive(self) -> msg.Heartbeat | None:
        """Its latest heartbeat, unless that is old or was its last."""
        beat = self.beat
        recent = time.monotonic() - self._heard < SILENT_AFTER
        return beat if beat and recent and beat.state != "finalized" else None

    @property
    def doubled(self) -> bool:
        """Two nodes send heartbeats under this name."""
        return time.monotonic() - self._doubled < SILENT_AFTER

    @property
    def unrivalled(self) -> bool:
        """The node that was heard before this one has stayed silent, so this is its successor."""
        return not self.doubled and time.monotonic() - self._earlier_heard > 2.5 * HEARTBEAT_PERIOD

    def close(self) -> None:
        with self._runtime.lock:
            self._runtime.topic_executor.unsubscribe(self._node, self._beats)
        for client in self._clients.values():
            self._node.destroy_client(client)

    def announces_itself(self) -> bool:
        """Say whether a heartbeat is on its way. The graph may still list a killed node."""
        listed = self._node.count_publishers(self._beats.topic_name) > 0
        return listed and self._wait(lambda: self.alive, SILENT_AFTER / 2)

    def appear(self, gone: Callable[[], bool] = lambda: False) -> None:
        timeout = self._deadlines.startup
        self._wait(lambda: self.alive or gone(), timeout)
        if not self.alive:
            raise NetworkError(
                f"{self.label} ended as it started"
                if gone()
                else f"{self.label} did not appear on {self._beats.topic_name} within {timeout:g} s"
            )

    def ask(
        self, verb: str, change: int = 0, step: int = 0, payload: object = None
    ) -> Command.Response:
        """Return its reply, which may be a refusal."""
        text = "" if payload is None else encode(payload)
        request = Verb(verb=verb, change=change, step=step, payload=text)
        timeout = self._deadlines.design if verb == Verb.PREPARE else self._deadlines.answer
        return self.call(Command, f"{self._prefix}command", request, verb, timeout)

    def tell(
        self, verb: str, change: int = 0, step: int = 0, payload: object = None
    ) -> Command.Response:
        reply = self.ask(verb, change, step, payload)
        if not reply.ok:
            raise NetworkError(f"{self.label} cannot {verb}: {reply.reason}")
        return reply

    def describe(self) -> Description:
        return decode(Description, self.tell(Verb.DESCRIBE).payload)

    def step(self) -> int:
        return int(self.tell(Verb.DESCRIBE).step)

    def link(self, change: int, listeners: Listeners, timeout: float) -> None:
        """Wait until DDS has matched its topics."""
        if reason := self.unlinked(change, listeners, timeout):
            raise NetworkError(f"{self.label} is not linked after {timeout:g} s: {reason}")

    def unlinked(self, change: int, listeners: Listeners, timeout: float) -> str:
        """The same, but return what is still not matched after `timeout`."""
        deadline = time.monotonic() + timeout
        while not (reply := self.ask(Verb.LINK, change, payload=listeners)).ok:
            if time.monotonic() > deadline:
                return str(reply.reason)
            self._wait(lambda: False, 0.05)
        return ""

    def attempt(self, transition: str) -> Description:
        """Ask for a lifecycle transition, and read the state back."""
        request = ChangeState.Request()
        request.transition.label = transition
        timeout = self._deadlines.design if transition == "configure" else self._deadlines.answer
        if self.beat is None:
            raise NetworkError(f"{self.label} has never been heard")
        self.call(ChangeState, f"{self.beat.node}/change_state", request, transition, timeout)
        return self.describe()

    def transition(self, transition: str) -> Description:
        now = self.attempt(transition)
        if now.state != _GOALS[transition]:
            raise NetworkError(f"{self.label} cannot {transition}: {now.failure or now.state}")
        return now

    def unconfigure(self) -> None:
        state = self.describe().state
        if state == "active":
            state = self.transition("deactivate").state
        if state == "inactive":
            self.transition("cleanup")

    def call(self, kind: Any, service: str, request: Any, what: str, timeout: float) -> Any:
        """Return the reply. All requests are safe to repeat, and DDS may lose a first reply."""
        client, instance = self._client(kind, service), self.beat and self.beat.instance
        began, futures, again = time.monotonic(), list[Any](), 0.0

        def over() -> bool:
            nonlocal again
            if any(future.done() for future in futures):
                return True
            if self.doubled:
                raise NetworkError(f"two nodes claim to be {self.label}")
            if instance and self.beat and self.beat.instance != instance:
                raise NetworkError(f"{self.label} was restarted during {what}")
            waited = time.monotonic() - began
            if time.monotonic() - max(self._heard, began) > max(
                self._deadlines.answer, SILENT_AFTER
            ):
                raise NetworkError(f"{self.label} fell silent during {what}")
            if waited >= again and client.service_is_ready():
                futures.append(client.call_async(request))
                futures[-1].add_done_callback(lambda _: self._news.set())
                again = 2 * waited + 3
            return False

        try:
            if not self._wait(over, timeout):
                raise NetworkError(f"{self.label} did not answer {what} within {timeout:g} s")
            return next(future.result() for future in futures if future.done())
        finally:
            for future in futures:
                client.remove_pending_request(future)

    def _client(self, kind: Any, service: str) -> Any:
        if service not in self._clients:
            self._clients[service] = self._node.create_client(kind, service)
        return self._clients[service]

    def _wait(self, condition: Callable[[], object], timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        while True:
            self._news.clear()
            if time.monotonic() > self._deadlines.cutoff:
                raise NetworkError("the manager is stopping")
            if condition():
                return True
            if time.monotonic() >= deadline:
                return False
            self._news.wait(0.05)

    def _on_beat(self, beat: msg.Heartbeat, _: object) -> None:
        old, now = self.beat, time.monotonic()
        if old is not None and old.instance != beat.instance:
            if beat.instance == self._earlier:
                self._doubled = now
            self._earlier, self._earlier_heard = old.instance, self._heard
        self.beat, self._heard = beat, now
        self._news.set()
        if old is None or (old.instance, old.state, old.change) != (
            beat.instance,
            beat.state,
            beat.change,
        ):
            self._deadlines.news.set()
