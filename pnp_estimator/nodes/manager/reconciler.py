"""Brings the nodes in line with the network: at the start, after any fault, and at the end."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Callable

from pnp_estimator import msg
from pnp_estimator.coordination.protocol import Assignment, Description, Plant
from pnp_estimator.design import changes
from pnp_estimator.design.result import Design, Job, Verdict
from pnp_estimator.errors import NetworkError
from pnp_estimator.model.names import wiring
from pnp_estimator.model.network import PlugIn
from pnp_estimator.nodes.manager.journal import Base, Entry, Journal
from pnp_estimator.nodes.manager.peer import Peer, Verb
from pnp_estimator.nodes.manager.registry import NodeRegistry, side_by_side

_RETRY = 3.0
_TIME_TO_STOP = 3.0


class Reconciler:
    """Holds the network as decided. One thread calls its methods; any may read its attributes."""

    def __init__(
        self,
        base: Base,
        journal: Journal,
        registry: NodeRegistry,
        inform: Callable[[str], None],
        warn: Callable[[str], None],
    ) -> None:
        self.base, self.journal, self.registry = base, journal, registry
        self._inform, self._warn = inform, warn
        self.network = base.network
        for entry in journal.ledger.decided:
            self.network = self.network.after(entry.what.change)
        self.verdicts: dict[str, Verdict] = {}
        self.outputs_from: dict[str, tuple[str, ...]] = {}
        self._served: dict[str, int] = {}  # The instance of each estimator that has its model.
        self._told: dict[str, tuple[int, int]] = {}  # Its instance and the change it knows decided.
        self._not_before: dict[str, float] = {}
        self._half_set_up: set[str] = set()  # So not inactive by a user's wish.
        for s in self.network.subsystems:
            registry[s.name]

    def bring_up(self) -> None:
        """Design, link, activate. Raises NetworkError, with every node that failed."""
        registry, names = self.registry, self.network.plugged
        side_by_side(names, lambda name: registry[name].appear())
        if registry.simulator is not None:
            registry.simulator.appear()
        designs = side_by_side(names, self._configure)
        registry.link(designs, 0, registry.deadlines.startup)
        registry.await_subscribers(names)
        side_by_side(names, lambda name: registry[name].transition("activate"))
        if registry.simulator is not None:
            self._load_plant(registry.simulator)
            registry.link_samples(designs, 0, registry.deadlines.startup)
        self.journal.begin(self.base)
        if registry.simulator is not None:
            registry.simulator.tell(Verb.START)

    def bring_down(self) -> None:
        """Leave each estimator unconfigured, for another manager, and end those it started."""
        registry = self.registry
        registry.deadlines.cutoff = time.monotonic() + _TIME_TO_STOP
        for transition, state in (("deactivate", "active"), ("cleanup", "inactive")):

            def lower(name: str, transition: str = transition, state: str = state) -> None:
                if (beat := registry[name].alive) and beat.state in (state, "active"):
                    registry[name].attempt(transition)

            with contextlib.suppress(NetworkError):
                side_by_side(reversed(registry.peers), lower)
        side_by_side(self.journal.ledger.processes, registry.stop)
        self.journal.remove()

    def note_design(self, name: str, design: Design) -> None:
        self.verdicts[name], self.outputs_from[name] = design.verdict, tuple(design.gains.parents)

    def adopt(self, name: str, assignment: Assignment) -> Description:
        """Give the estimator a model, whatever it was doing, and let it design."""
        peer = self.registry[name]
        peer.unconfigure()
        peer.tell(Verb.ASSIGN, payload=assignment)
        now = peer.attempt("configure")
        if now.state == "inactive":
            self._served[name] = now.instance
        return now

    def commit(self, name: str, number: int) -> bool:
        """Tell an estimator that a change is decided. False if it was never armed for it."""
        peer = self.registry[name]
        if (armed := peer.ask(Verb.COMMIT, number).ok) and peer.beat is not None:
            self._told[name] = peer.beat.instance, number
        return bool(armed)

    def retire(self, name: str) -> None:
        try:
            if self.registry[name].alive:
                self.registry[name].unconfigure()
        finally:
            self._served.pop(name, None)
            self._half_set_up.discard(name)
            self.registry.stop(name)
            if name not in self.network:
                self.registry.forget(name)

    def decide(self, entry: Entry) -> bool:
        """Make the change final, or find that it cannot be. A simulator has the last word."""
        if self.registry.simulator is None:
            self._record(entry, must_last=True)
            return True
        self.journal.update(undecided=entry)
        try:
            committed = self.registry.simulator.ask(Verb.COMMIT, entry.number).ok
        except NetworkError:
            return self.resolve()
        return self._close(entry, committed)

    def resolve(self) -> bool:
        """Call off the change that was put to the simulator, unless it has been made."""
        entry, simulator = self.journal.ledger.undecided, self.registry.simulator
        if entry is None:
            return False
        return self._close(
            entry, bool(simulator and not simulator.ask(Verb.ABORT, entry.number).ok)
        )

    def await_switch(self) -> None:
        """Wait until the latest change has taken effect."""
        deadline = time.monotonic() + self.registry.deadlines.answer
        self.resolve()
        self.mend()
        while late := self._before_switch():
            if time.monotonic() > min(deadline, self.registry.deadlines.cutoff):
                entry = self.journal.ledger.decided[-1]
                raise NetworkError(
                    f"{', '.join(late)} has not yet reached step {entry.step}, at which the change "
                    f"of {entry.what.change.name} takes effect; is the plant paused?"
                )
            self.registry.deadlines.news.wait(0.05)
            self.registry.deadlines.news.clear()
            self.mend()

    def mend(self) -> None:
        """Look at each heartbeat, and put right what differs from the network."""
        registry, ledger = self.registry, self.journal.ledger
        if ledger.undecided is not None:
            if not (registry.simulator and registry.simulator.alive):
                return
            self._guarded("simulator_", self.resolve)
            return
        beats = {name: beat for name, peer in registry.peers.items() if (beat := peer.alive)}
        if not ledger.passed and any(b.step > ledger.decided[-1].step for b in beats.values()):
            self.journal.update(must_last=False, passed=True)
        for name in ledger.processes:
            if name not in self.network.plugged:
                if name not in beats or beats[name].state == "unconfigured":
                    self._guarded(name, functools.partial(self.retire, name))
                    beats.pop(name, None)
            elif not registry.runs(name) and time.monotonic() > self._not_before.get(name, 0):
                self._not_before[name] = time.monotonic() + 0.5
                registry.start(name)
        for name in self.network.plugged:
            if registry[name].doubled:
                self._warn(f"two nodes claim to be {registry[name].label}; stop one of them")
                beats.pop(name, None)
            elif not registry[name].unrivalled:  # A command might reach two nodes.
                beats.pop(name, None)
            elif name not in beats and registry[name].beat is not None:
                self._warn(f"{registry[name].label} is silent")
        suspects = [name for name, beat in beats.items() if self._suspect(name, beat)]
        if suspects:
            side_by_side(suspects, lambda name: self._guarded(name, lambda: self._mend(name)))
        if (simulator := registry.simulator) is None or not (beat := simulator.alive):
            return
        if beat.state != "active" or (beat.change and not self._is_decided(beat.change)):
            self._guarded("simulator_", lambda: self._mend_simulator(simulator))

    def _guarded(self, key: str, repair: Callable[[], object]) -> None:
        if time.monotonic() >= self._not_before.get(key, 0):
            try:
                repair()
            except NetworkError as error:
                self._not_before[key] = time.monotonic() + _RETRY
                if time.monotonic() < self.registry.deadlines.cutoff:
                    self._warn(str(error))

    def _suspect(self, name: str, beat: msg.Heartbeat) -> bool:
        if beat.change and self._told.get(name) != (beat.instance, beat.change):
            return True
        if name not in self.network.plugged:
            done = not beat.change or beat.state != "active" or self._was_forced_out(name)
            return beat.state != "unconfigured" and done and not self._before_switch()
        if name in self._half_set_up:
            return True
        return self._served.get(name) != beat.instance or (
            not beat.change and beat.wiring != wiring(self.network.parents(name))
        )

    def _mend(self, name: str) -> None:
        peer = self.registry[name]
        now = peer.describe()  # A heartbeat may be older than the manager's last command.
        if name in self._half_set_up and name in self.network.plugged:
            self._set_up_again(name)
            return
        if now.change and self._is_decided(now.change):
            known = self._told.get(name) == (now.instance, now.change)
            if self.commit(name, now.change):
                if name in self.network.plugged:
                    self._served[name] = now.instance
                if name in self.network.plugged or not known:
                    return
        elif now.change:
            peer.tell(Verb.ABORT, now.change)
        if name not in self.network.plugged:
            if not self._before_switch():
                self.retire(name)
        elif now.wiring == wiring(self.network.parents(name)) and (
            now.state != "unconfigured" or self._served.get(name) == now.instance
        ):
            self._served[name] = now.instance
            if now.design is not None:
                self.note_design(name, now.design)
        else:
            self._set_up_again(name)

    def _set_up_again(self, name: str) -> None:
        """Let the estimator start over, with whatever is decided."""
        peer = self.registry[name]
        self._half_set_up.add(name)
        self._configure(name)
        peer.transition("activate")
        self._half_set_up.discard(name)
        self._inform(f"{peer.label} is estimating again")

    def _mend_simulator(self, simulator: Peer) -> None:
        now = simulator.describe()
        if now.state == "active":
            if now.change and not self._is_decided(now.change):
                simulator.ask(Verb.ABORT, now.change)
            return
        self._load_plant(simulator)
        heard = [name for name in self.network.plugged if self.registry[name].alive]
        try:
            described = side_by_side(heard, lambda name: self.registry[name].describe())
            designs = {name: now.design for name, now in described.items() if now.design}
            self.registry.link_samples(designs, 0, self.registry.deadlines.answer)
        except NetworkError as error:
            self._warn(f"the simulator starts although {error}")
        simulator.tell(Verb.START)
        self.journal.update(must_last=False, passed=True)
        self._inform("the simulator has begun a new run")

    def _load_plant(self, simulator: Peer) -> None:
        simulator.tell(Verb.ASSIGN, payload=Plant(self.network, self.base.simulation))

    def _configure(self, name: str) -> Design:
        ledger = self.journal.ledger
        entry = next((e for e in reversed(ledger.decided) if name in e.gains), None)
        job = Job(
            self.network.local(name), self.base.design, entry.gains[name] if entry else None, True
        )
        change, step = 0, None
        if not ledger.passed and name in self._last_touched():
            change, step = ledger.decided[-1].number, ledger.decided[-1].step
        uncertified = bool(entry and name in entry.uncertified)
        now = self.adopt(name, Assignment(job, change, step, even_uncertified=uncertified))
        if now.design is not None:
            self.note_design(name, now.design)
        if now.state != "inactive" or now.design is None:
            raise NetworkError(f"{self.registry[name].label} cannot configure: {now.failure}")
        return now.design

    def _close(self, entry: Entry, committed: bool) -> bool:
        if committed:
            self._record(entry, must_last=False)
        else:
            self.journal.update(must_last=False, undecided=None)
        return committed

    def _record(self, entry: Entry, *, must_last: bool) -> None:
        decided = (*self.journal.ledger.decided, entry)
        passed = entry.step == 0
        self.journal.update(must_last=must_last, decided=decided, undecided=None, passed=passed)
        self.network = self.network.after(entry.what.change)
        self.registry[entry.what.change.name]

    def _is_decided(self, number: int) -> bool:
        return any(entry.number == number for entry in self.journal.ledger.decided)

    def _last_touched(self) -> tuple[str, ...]:
        decided = self.journal.ledger.decided
        return changes.touched(self.network, decided[-1].what.change) if decided else ()

    def _was_forced_out(self, name: str) -> bool:
        own = [e.what.change for e in self.journal.ledger.decided if e.what.change.name == name]
        return bool(own) and not isinstance(own[-1], PlugIn) and changes.is_forced(own[-1])

    def _before_switch(self) -> list[str]:
        """Return who is running and has yet to make the latest change."""
        if not (decided := self.journal.ledger.decided):
            return []
        peers = [self.registry[name] for name in self._last_touched()]
        peers += [self.registry.simulator] if self.registry.simulator else []
        return [
            peer.label
            for peer in peers
            if (beat := peer.alive) and beat.state == "active" and beat.change == decided[-1].number
        ]
