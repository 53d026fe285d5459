"""The manager's machine as its carrier sees it."""

from __future__ import annotations

import dataclasses
import enum
import math
import random
from collections import deque
from collections.abc import Iterable

from pnp_estimator.coordination.clock import Clock
from pnp_estimator.coordination.manager.actions import (
    SIMULATOR,
    Action,
    Answer,
    ChangeRequest,
    Exit,
    Request,
    Settings,
    Topology,
)
from pnp_estimator.coordination.manager.books import Books, Process
from pnp_estimator.coordination.manager.ledger import Base, Ledger
from pnp_estimator.coordination.manager.peers import Call
from pnp_estimator.coordination.manager.reconciler import Reconciler
from pnp_estimator.coordination.manager.starting import BringUp, ResetAll
from pnp_estimator.coordination.manager.transaction import Phase, Transaction
from pnp_estimator.coordination.protocol import (
    HEARTBEAT_PERIOD,
    Heartbeat,
    Reply,
    Verb,
)
from pnp_estimator.errors import InputError

_MOST_WAITING = 32
_TIME_TO_STOP = 3.0


class State(enum.Enum):
    STARTING = enum.auto()  # It brings a network up.
    RESUMING = enum.auto()  # It has the journal of a manager that was killed, and listens.
    READY = enum.auto()
    SERVING = enum.auto()  # A request.
    RETIRING = enum.auto()  # It takes the estimators down,
    STOPPING = enum.auto()  # and then ends its processes.
    ENDED = enum.auto()


class ManagerMachine:
    """Takes messages and the time, and says what to do. It has no thread, clock, file or topic.

    The carrier sets `clock` before each input. It then calls `advance` and carries out the actions
    in their order, setting the clock and advancing again until there are none. So whatever the
    machine does next comes after all that it has asked for, and it knows how long that took.

    `ledger` is that of a manager that was killed, and `running` names those of its processes that
    still run. `serial` must exceed that of any earlier manager; the time in nanoseconds will do.
    """

    def __init__(
        self,
        base: Base,
        settings: Settings,
        clock: Clock,
        serial: int,
        ledger: Ledger | None = None,
        running: Iterable[str] = (),
    ) -> None:
        self.clock, self._numbers = clock, random.Random(serial)
        self.books = books = Books(base, ledger, settings, clock, serial)
        books.processes = dict.fromkeys(running, Process.RUNNING)
        self._reconciler, self._bring_up = Reconciler(books), BringUp(books)
        self._requests: deque[Request] = deque()
        self._serving: Transaction | ResetAll | None = None
        self._retirements: list[Call] = []
        self._failure = ""
        self._said: object = None
        self._said_at = -math.inf
        self._enter(State.STARTING if ledger is None else State.RESUMING)

    @property
    def is_waiting(self) -> bool:
        """It has something to finish, and should be advanced about twenty times a second."""
        return self.state is not State.READY or self.books.peers.calling

    def hear_beat(self, name: str, beat: Heartbeat) -> None:
        if (peer := self.books.peers.by_name.get(name)) is not None:
            peer.hear(beat)

    def hear_reply(self, number: int, reply: Reply) -> None:
        self.books.peers.hear_reply(number, reply)

    def hear_of(self, name: str) -> None:
        """The graph lists a node for `name`, so its heartbeat may be on its way."""
        if (peer := self.books.peers.by_name.get(name)) is not None:
            peer.listed = self.clock.now

    def process_ended(self, name: str) -> None:
        self.books.processes.pop(name, None)
        if (peer := self.books.peers.by_name.get(name)) is not None:
            peer.end()

    def write_failed(self, cause: str) -> None:
        self.books.write_failure = cause

    def request(self, request: Request) -> None:
        """Requests are served one at a time, and each gets one Answer."""
        if self.state in (State.RETIRING, State.STOPPING, State.ENDED):
            self.books.actions.append(Answer.plain(request, "the manager is stopping"))
        elif len(self._requests) >= _MOST_WAITING:
            self.books.actions.append(Answer.plain(request, "too many requests"))
        else:
            self._requests.append(request)

    def stop(self, retire: bool = True) -> None:
        """End its own processes, after it has left each estimator unconfigured if `retire`."""
        if not retire:
            self._retirements.clear()
        if self.state in (State.RETIRING, State.STOPPING, State.ENDED):
            return
        books, serving = self.books, self._serving
        self._enter(State.RETIRING)
        if serving is not None and serving.phase not in (None, Phase.COMMITTING):
            self.request(serving.request)
        while self._requests:
            self.request(self._requests.popleft())
        books.peers.drop_calls()
        self._serving = None
        self._retirements = [
            books.peers.call(name, Verb.RETIRE) for name in reversed(books.beats()) if retire
        ]

    def advance(self) -> list[Action]:
        """Return what is to be done now."""
        books = self.books
        self._announce()
        books.peers.review()
        while True:
            moved = self._step()
            self._announce()
            if books.actions or not moved:
                break
        actions, books.actions[:] = list(books.actions), []
        return actions

    def _enter(self, state: State) -> None:
        self.state, self._entered = state, self.clock.now

    def _step(self) -> bool:
        """Make one transition if any is due, and say whether another may follow."""
        books, state, waited = self.books, self.state, self.clock.now - self._entered
        if state is State.STARTING:
            return self._start()
        if state is State.RESUMING:
            expected = [*books.network.plugged, *([SIMULATOR] if books.settings.simulator else [])]
            self._reconciler.advance(())
            if waited > books.settings.timeout or all(books.peers[n].alive for n in expected):
                self._become_ready()
        elif state is State.READY:
            self._reconciler.advance(())
            if self._requests:
                self._serve(self._requests.popleft())
                return True
        elif state is State.SERVING:
            return self._go_on_serving()
        elif state is State.RETIRING:
            if waited > _TIME_TO_STOP or all(call.over for call in self._retirements):
                for name in books.processes:
                    books.stop(name)
                self._enter(State.STOPPING)
        elif state is State.STOPPING and not books.processes:
            books.actions.append(Exit(int(bool(self._failure))))
            self._enter(State.ENDED)
        return self.state is not state

    def _start(self) -> bool:
        moved = self._bring_up.advance()
        if failure := self._bring_up.failure:
            self._failure = failure
            self.books.log("error", f"the network cannot start: {failure}")
            self.stop()
        elif self._bring_up.phase is None:
            self._become_ready()
        return moved

    def _become_ready(self) -> None:
        self.books.log("info", f"estimating: {', '.join(self.books.network.plugged) or 'nothing'}")
        self._enter(State.READY)

    def _serve(self, request: Request) -> None:
        try:
            if isinstance(request, ChangeRequest):
                number = self._numbers.randrange(1, 2**63)
                self._serving = Transaction(self.books, self._reconciler, request, number)
            else:
                self._serving = ResetAll(self.books, request)
            self._enter(State.SERVING)
        except InputError as error:
            refusal = Answer.plain(request, str(error))
            self.books.actions.append(dataclasses.replace(refusal, bad_request=True))

    def _go_on_serving(self) -> bool:
        serving = self._serving
        assert serving is not None
        if serving.phase not in (Phase.RECORDING, Phase.ANNOUNCING, Phase.COMMITTING):
            self._reconciler.advance(serving.busy if isinstance(serving, Transaction) else ())
        moved = serving.advance()
        if serving.phase is None:
            self._serving = None
            self._enter(State.READY)
        return moved

    def _announce(self) -> None:
        """Publish the topology when it changes, and once a second."""
        books, serving = self.books, self._serving
        if self.state is State.ENDED or (serving and serving.phase is Phase.RECORDING):
            return  # Until the write is known to have succeeded, the ledger is only a draft.
        state, reason = self._describe()
        started = any(peer.beat and peer.beat.step >= 0 for peer in books.peers.by_name.values())
        revision, pending = len(books.ledger.decided), not books.ledger.passed
        news = state, reason, revision, pending
        if news != self._said or self.clock.now >= self._said_at + HEARTBEAT_PERIOD:
            self._said, self._said_at = news, self.clock.now
            designs = dict(books.verdicts), dict(books.outputs_from)
            books.actions.append(
                Topology(
                    state, reason, books.network, *designs, started, revision, books.last, pending
                )
            )

    def _describe(self) -> tuple[str, str]:
        serving = self._serving
        if self.state in (State.STARTING, State.RESUMING):
            resuming = self.state is State.RESUMING
            return "starting", "resuming" if resuming else "waiting for the estimators"
        if self.state in (State.RETIRING, State.STOPPING):
            return "failed" if self._failure else "stopped", self._failure
        if isinstance(serving, Transaction) and serving.phase is not None:
            return "changing", f"{serving.change.name}: {serving.phase.value}"
        return "ready", ""
