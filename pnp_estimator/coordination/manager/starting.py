"""Starts: of a whole network, of a simulator that was restarted, and of all estimates at once."""

from __future__ import annotations

import enum

from pnp_estimator.coordination.manager.actions import SIMULATOR, Answer, ResetRequest
from pnp_estimator.coordination.manager.books import Books
from pnp_estimator.coordination.manager.peers import Call
from pnp_estimator.coordination.manager.procedure import Procedure
from pnp_estimator.coordination.protocol import ACTIVE, UNCONFIGURED, Description, Plant, Verb
from pnp_estimator.design.result import Design
from pnp_estimator.errors import NetworkError


def configured(books: Books, call: Call) -> Design:
    """Note and return the design in the reply to an ASSIGN. Raises NetworkError if it failed."""
    if call.failure:
        raise NetworkError(call.failure)
    now: Description = call.payload
    if now.design is not None:
        books.note_design(call.peer.name, now.design)
    if now.state == UNCONFIGURED or now.design is None:
        raise NetworkError(f"{call.peer.label} cannot configure: {now.failure}")
    return now.design


def _load_plant(books: Books) -> Call:
    return books.peers.call(SIMULATOR, Verb.ASSIGN, 0, Plant(books.network, books.base.simulation))


class BringUp(Procedure):
    """Design, link, activate. `failure` then names every node that failed, if any did."""

    class Phase(enum.Enum):
        APPEARING = enum.auto()
        DESIGNING = enum.auto()
        LINKING = enum.auto()
        SUBSCRIBERS = enum.auto()
        ACTIVATING = enum.auto()
        LINKING_SAMPLES = enum.auto()
        RECORDING = enum.auto()
        STARTING = enum.auto()

    def __init__(self, books: Books) -> None:
        super().__init__(books, self.Phase.APPEARING)
        self.failure, self._names = "", books.network.plugged
        self._simulator = [SIMULATOR] if books.settings.simulator else []
        self._designs: dict[str, Design] = {}

    def _after_appearing(self) -> None:
        books = self._books
        if absent := [n for n in (*self._names, *self._simulator) if not self._peers[n].alive]:
            if self._waited > books.settings.startup_timeout:
                raise NetworkError("; ".join(map(self._absence, absent)))
            return
        calls = [
            self._peers.call(name, Verb.ASSIGN, 0, books.assignment(name, activate=False))
            for name in self._names
        ]
        self._enter(self.Phase.DESIGNING, calls)

    def _after_designing(self) -> None:
        failures = []
        for call in self.calls:
            try:
                self._designs[call.peer.name] = configured(self._books, call)
            except NetworkError as error:
                failures.append(str(error))
        if failures:
            raise NetworkError("; ".join(failures))
        seconds = self._books.settings.startup_timeout
        self._enter(self.Phase.LINKING, self._link(self._designs, seconds))

    def _after_linking(self) -> None:
        self._payloads()
        self._enter(self.Phase.SUBSCRIBERS, self._await_subscribers(self._names))

    def _after_subscribers(self) -> None:
        calls = [self._peers.call(name, Verb.ACTIVATE) for name in self._names]
        self._enter(
            self.Phase.ACTIVATING, calls + [_load_plant(self._books) for _ in self._simulator]
        )

    def _after_activating(self) -> None:
        self._payloads()
        seconds = self._books.settings.startup_timeout
        self._enter(self.Phase.LINKING_SAMPLES, self._link_samples(self._designs, seconds))

    def _after_linking_samples(self) -> None:
        self._payloads()
        self._books.write(self._books.base)
        self._enter(self.Phase.RECORDING)

    def _after_recording(self) -> None:
        if self._books.write_failure:
            raise NetworkError(self._books.write_failure)
        self._enter(self.Phase.STARTING, [self._peers.call(n, Verb.START) for n in self._simulator])

    def _after_starting(self) -> None:
        self._payloads()
        self._enter(None)

    def _failed(self, cause: str) -> None:
        self.failure = cause
        self._enter(None)


class NewRun(Procedure):
    """Give a simulator that is not running the network as decided, and start it."""

    class Phase(enum.Enum):
        ASKING = enum.auto()
        LOADING = enum.auto()
        LINKING = enum.auto()
        STARTING = enum.auto()

    def __init__(self, books: Books) -> None:
        super().__init__(books, self.Phase.ASKING)
        # Its heartbeat may be older than the manager's last command.
        self.calls.append(self._peers.call(SIMULATOR, Verb.DESCRIBE))

    def _after_asking(self) -> None:
        self._payloads()
        if self.calls[0].payload.state == ACTIVE:
            self._enter(None)
            return
        heard = self._books.beats(self._books.network.plugged)
        calls = [self._peers.call(name, Verb.DESCRIBE) for name in heard]
        self._enter(self.Phase.LOADING, [_load_plant(self._books), *calls])

    def _after_loading(self) -> None:
        load, *described = self.calls
        if load.failure:
            raise NetworkError(load.failure)
        designs = {
            c.peer.name: c.payload.design for c in described if c.payload and c.payload.design
        }
        self._enter(self.Phase.LINKING, self._link_samples(designs, self._books.settings.timeout))

    def _after_linking(self) -> None:
        for failure in filter(None, (call.failure for call in self.calls)):
            self._books.log("warning", f"the simulator starts although {failure}")
        self._enter(self.Phase.STARTING, [self._peers.call(SIMULATOR, Verb.START)])

    def _after_starting(self) -> None:
        self._payloads()
        self._books.write(passed=True)
        self._books.log("info", "the simulator has begun a new run")
        self._enter(None)

    def _failed(self, cause: str) -> None:
        self._books.log("warning", cause)
        self._enter(None)


class ResetAll(Procedure):
    """Let all estimators start afresh at one step."""

    class Phase(enum.Enum):
        AGREEING = enum.auto()
        RESETTING = enum.auto()

    def __init__(self, books: Books, request: ResetRequest) -> None:
        super().__init__(books, self.Phase.AGREEING)
        self.request, self._step = request, request.step
        self.calls += [self._peers.call(name, Verb.FORECAST) for name in books.network.plugged]

    def _after_agreeing(self) -> None:
        forecasts = self._payloads()
        self._step = self._step or self._books.step_ahead(f.latest for f in forecasts.values())[1]
        calls = [self._peers.call(name, Verb.RESET, step=self._step) for name in forecasts]
        self._enter(self.Phase.RESETTING, calls)

    def _after_resetting(self) -> None:
        self._payloads()
        self._answer(f"all estimators start afresh at step {self._step}", self._step)

    def _failed(self, cause: str) -> None:
        self._answer(cause)

    def _answer(self, message: str, step: int | None = None) -> None:
        self._books.actions.append(Answer.plain(self.request, message, step))
        self._enter(None)
