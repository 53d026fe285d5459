"""Compares every heartbeat with the network as decided, and puts right what differs.

It acts on what is so now, and not on what has happened. So the same rules finish a change, mend a
node that was restarted, and pick up after a manager that was killed.
"""

from __future__ import annotations

import math
from collections.abc import Container

from pnp_estimator.coordination.manager.actions import SIMULATOR
from pnp_estimator.coordination.manager.books import Books
from pnp_estimator.coordination.manager.ledger import Entry
from pnp_estimator.coordination.manager.peers import Call, Peer
from pnp_estimator.coordination.manager.starting import NewRun, configured
from pnp_estimator.coordination.protocol import ACTIVE, UNCONFIGURED, Heartbeat, Timing, Verb
from pnp_estimator.design import changes
from pnp_estimator.errors import NetworkError
from pnp_estimator.model.names import wiring

_RETRY = 3.0
_RESTART_DELAY = 0.5


class Reconciler:
    """It has at most one call to each node at a time."""

    def __init__(self, books: Books) -> None:
        self._books, self._peers = books, books.peers
        self._calls: dict[str, Call] = {}
        self._new_run: NewRun | None = None
        self._not_before: dict[str, float] = {}
        self._restart_at: dict[str, float] = {}
        self._told: dict[str, tuple[int, int]] = {}  # An instance, and the change it knows decided.
        self._described: dict[str, tuple[int, int]] = {}  # An instance and its wiring.
        self._announced = books.clock.now + books.unfound  # The latest change, or later.

    def advance(self, busy: Container[str]) -> None:
        """Look at all nodes but those that a change is `busy` with."""
        books = self._books
        for name, call in list(self._calls.items()):
            if call.over:
                del self._calls[name]
                self._finish(call)
        if books.settings.simulator and SIMULATOR not in busy:
            self._mend_simulator()
        if books.ledger.undecided is not None:
            return  # The simulator has the last word, and nobody knows the network before that.
        if (entry := books.under_way) and self._has_passed(entry):
            books.write(passed=True)
        for name in books.ledger.processes:
            if name not in busy:
                self._mend_process(name)
        for name, peer in list(self._peers.by_name.items()):
            if name != SIMULATOR and name not in busy and self._is_free(name):
                self._mend(peer)

    def is_idle(self, name: str) -> bool:
        """Say whether nothing is being done about this node, and nothing is about to be."""
        if name == SIMULATOR:
            return not (self._new_run or name in self._calls or self._books.ledger.undecided)
        peer, plugged = self._peers[name], name in self._books.network.plugged
        succeeds = peer.alive and not (peer.current or peer.doubled)
        return name not in self._calls and not (plugged and succeeds)

    def commit(self, entry: Entry, names: list[str], timing: Timing) -> None:
        """Tell the estimators of a decision that has just been published."""
        self._announced = self._books.clock.now
        for name in names:
            self._calls[name] = self._peers.call(name, Verb.COMMIT, entry.number, timing)

    def yet_to_switch(self, entry: Entry) -> list[str]:
        """Return who is estimating and has yet to make this change."""
        beats = self._books.beats(changes.touched(self._books.network, entry.what.change))
        return [
            name
            for name, beat in beats.items()
            if beat.state == ACTIVE
            and beat.made != entry.number
            and (beat.change or not self._peers[name].current or not self._is_wired(name, beat))
        ]

    def _has_passed(self, entry: Entry) -> bool:
        books, end = self._books, entry.step + entry.window
        if self.yet_to_switch(entry):
            return False
        touched, beats = changes.touched(books.network, entry.what.change), books.beats()
        reached = max((beat.step for beat in beats.values()), default=-1)
        made = {name for name, beat in beats.items() if beat.made == entry.number}
        if entry.name not in touched and entry.name not in made and not entry.forced:
            # A leaver serves to the last. Its children know when that is, if it has any.
            leaver = beats.get(entry.name)
            needed = leaver and (leaver.lag and leaver.step < end if touched else reached < end)
            if leaver and needed and leaver.state == ACTIVE and leaver.change == entry.number:
                return False
        if not touched and books.settings.simulator:
            return not ((beat := self._peers[SIMULATOR].alive) and beat.change == entry.number)
        if made >= set(touched):
            return True
        # Who is not heard would be set up without the change, so the plant must surely be past it.
        window = entry.window * books.network.sample_time
        since = books.clock.now - self._announced
        return reached >= end and since > books.settings.switch_lead + window

    def _is_free(self, name: str) -> bool:
        due = self._not_before.get(name, -math.inf)
        return name not in self._calls and self._books.clock.now >= due

    def _is_wired(self, name: str, beat: Heartbeat) -> bool:
        return beat.wiring == wiring(self._books.network.parents(name))

    def _is_wanted(self, name: str) -> bool:
        books = self._books
        entry = books.under_way
        return name in books.network.plugged or (entry is not None and entry.name == name)

    def _mend_process(self, name: str) -> None:
        """Its own process makes way for another node of that name, for as long as that lives."""
        books, now = self._books, self._books.clock.now
        if name in books.processes:
            if not self._is_wanted(name) or self._peers[name].doubled:
                books.stop(name)
        elif name not in books.network.plugged:
            others = {key: value for key, value in books.ledger.processes.items() if key != name}
            books.write(processes=others)
        elif now >= self._restart_at.get(name, -math.inf) and not self._peers[name].alive:
            self._restart_at[name] = now + _RESTART_DELAY
            books.start(name)

    def _mend(self, peer: Peer) -> None:
        books, name = self._books, peer.name
        plugged = name in books.network.plugged
        if (beat := peer.current) is None:
            if plugged and peer.doubled:
                books.log("warning", f"two nodes claim to be {peer.label}; stop one of them")
            elif plugged and peer.beat is not None and not peer.alive:
                books.log("warning", f"{peer.label} is silent")
        elif not self._is_wanted(name):
            if (beat.state != UNCONFIGURED or beat.wiring) and name not in books.processes:
                self._calls[name] = self._peers.call(name, Verb.RETIRE)
        elif beat.change and (entry := books.decided(beat.change)) is None:
            self._calls[name] = self._peers.call(name, Verb.ABORT, beat.change)
        elif beat.change and entry and self._told.get(name) != (beat.instance, beat.change):
            timing = books.timing(entry.step, entry.window)
            self._calls[name] = self._peers.call(name, Verb.COMMIT, beat.change, timing)
        elif plugged and self._must_start_over(name, beat):
            given = books.assignment(name, activate=True)
            self._calls[name] = self._peers.call(name, Verb.ASSIGN, 0, given)
        elif plugged and not self._knows_design(name, beat):
            self._calls[name] = self._peers.call(name, Verb.DESCRIBE)

    def _knows_design(self, name: str, beat: Heartbeat) -> bool:
        """During a change, the design that the manager holds is ahead of the one in force."""
        ahead = bool(beat.change) and name in self._books.verdicts
        return ahead or self._described.get(name) == (beat.instance, beat.wiring)

    def _must_start_over(self, name: str, beat: Heartbeat) -> bool:
        """It has no model, or has missed a change. One that a user has stopped is left so."""
        if not beat.change:
            return not self._is_wired(name, beat)
        decided = self._books.ledger.decided
        later = decided[[entry.number for entry in decided].index(beat.change) + 1 :]
        return any(entry.forced and name in entry.uncertified for entry in later)

    def _finish(self, call: Call) -> None:
        books, name, command = self._books, call.peer.name, call.send.command
        try:
            if name == SIMULATOR:
                self._resolved(call)
            elif command.verb is Verb.ASSIGN:
                configured(books, call)
                books.log("info", f"{call.peer.label} is estimating again")
            elif call.failure:
                raise NetworkError(call.failure)
            elif command.verb is Verb.COMMIT:
                self._told[name] = command.instance, command.change
            elif command.verb is Verb.DESCRIBE:
                self._described[name] = command.instance, call.payload.wiring
                if call.payload.design and not (call.payload.change and name in books.verdicts):
                    books.note_design(name, call.payload.design)
        except NetworkError as error:
            books.log("warning", str(error))
            if call.reply is not None:  # It lives, and would only fail again.
                self._not_before[name] = books.clock.now + _RETRY

    def _mend_simulator(self) -> None:
        books = self._books
        if self._new_run is not None:
            while self._new_run.advance():
                pass
            if self._new_run.phase is None:
                self._new_run, self._not_before[SIMULATOR] = None, books.clock.now + 1
        elif (beat := self._peers[SIMULATOR].alive) and self._is_free(SIMULATOR):
            number = books.ledger.undecided.number if books.ledger.undecided else beat.change
            if number and not books.decided(number):
                self._calls[SIMULATOR] = self._peers.call(SIMULATOR, Verb.ABORT, number)
            elif beat.state != ACTIVE:
                self._new_run = NewRun(books)

    def _resolved(self, abort: Call) -> None:
        """A simulator that refuses to call off the change that was put to it has made it."""
        books, entry = self._books, self._books.ledger.undecided
        if abort.reply is None:
            raise NetworkError(abort.error)
        if entry is None or entry.number != abort.send.command.change:
            self._not_before[SIMULATOR] = books.clock.now + 0.1  # Until its next heartbeat.
        elif abort.reply.ok:
            books.write(undecided=None)
        else:
            books.record(entry)
            self._peers.watch(entry.name)
