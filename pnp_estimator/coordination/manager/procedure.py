"""A job of the manager that goes through phases, each of which waits for calls or a condition."""

from __future__ import annotations

import enum
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from pnp_estimator.coordination.manager.actions import SIMULATOR
from pnp_estimator.coordination.manager.books import Books
from pnp_estimator.coordination.manager.peers import Call
from pnp_estimator.coordination.protocol import Listeners, Verb
from pnp_estimator.design.result import Design
from pnp_estimator.errors import NetworkError

_SUBSCRIBER_WAIT = 5.0  # Seconds. The graph may still list a node that is dead.


class Procedure:
    """A subclass has an enum of phases, and for each a method that leaves it: `_after_PHASE`.

    That method is called once the phase's `calls` are over, and again until it enters another
    phase. If it raises NetworkError, `_failed` takes over. A procedure is done in no phase.
    """

    def __init__(self, books: Books, phase: enum.Enum) -> None:
        self._books, self._peers = books, books.peers
        self._enter(phase)

    def advance(self) -> bool:
        """Leave the phase if it is time, and say whether it was."""
        if (phase := self.phase) is None or not all(call.over for call in self.calls):
            return False
        calls = self.calls
        try:
            getattr(self, f"_after_{phase.name.lower()}")()
        except NetworkError as error:
            self._failed(str(error))
        return self.calls is not calls

    def _enter(self, phase: enum.Enum | None, calls: Iterable[Call] = ()) -> None:
        self.phase, self.calls, self._entered = phase, list(calls), self._books.clock.now

    def _failed(self, cause: str) -> None:
        raise NotImplementedError

    @property
    def _waited(self) -> float:
        return self._books.clock.now - self._entered

    def _payloads(self) -> dict[str, Any]:
        """Return the estimators' replies, or raise NetworkError with every call that failed."""
        if failures := [call.failure for call in self.calls if call.failure]:
            raise NetworkError("; ".join(dict.fromkeys(failures)))
        return {c.peer.name: c.payload for c in self.calls if c.peer.name != SIMULATOR}

    def _absence(self, name: str) -> str:
        peer, seconds = self._peers[name], self._books.settings.startup_timeout
        return f"{peer.label} did not appear on {peer.topic} within {seconds:g} s"

    def _link(self, designs: Mapping[str, Design], seconds: float) -> list[Call]:
        """Ask whether every estimate that these designs need will arrive."""
        readers: dict[str, list[str]] = {name: [] for name in designs}
        for name, design in designs.items():
            for parent in design.model.parents:
                readers.setdefault(parent, []).append(self._node(name))
        return [
            self._peers.call(
                name, Verb.LINK, 0, Listeners({name: tuple(nodes)}, name in designs), insist=seconds
            )
            for name, nodes in readers.items()
        ]

    def _link_samples(self, designs: Mapping[str, Design], seconds: float) -> list[Call]:
        """The same for the simulator's samples, from both ends."""
        if not self._books.settings.simulator:
            return []
        readers = defaultdict(list)
        for name, design in designs.items():
            for source in (name, *design.gains.parents):
                readers[source].append(self._node(name))
        asked = {SIMULATOR: Listeners({name: tuple(nodes) for name, nodes in readers.items()})}
        asked |= dict.fromkeys(designs, Listeners({}, samples_too=True))
        return [
            self._peers.call(n, Verb.LINK, 0, what, insist=seconds) for n, what in asked.items()
        ]

    def _await_subscribers(self, names: Iterable[str]) -> list[Call]:
        """Give the subscribers to their estimates time to be matched, so they hear the first."""
        nobody = Listeners({})
        return [
            self._peers.call(name, Verb.LINK, 0, nobody, insist=_SUBSCRIBER_WAIT, onlookers=True)
            for name in names
        ]

    def _node(self, name: str) -> str:
        if (beat := self._peers[name].beat) is None:
            raise NetworkError(f"{self._peers[name].label} has not been heard")
        return beat.node
