"""What the parts of the manager share: the network as decided, its nodes, and the actions due."""

from __future__ import annotations

import dataclasses
import enum
from collections.abc import Iterable
from typing import Any

from pnp_estimator.coordination.clock import Clock
from pnp_estimator.coordination.manager.actions import (
    SIMULATOR,
    Action,
    Log,
    Settings,
    Start,
    Stop,
    Write,
)
from pnp_estimator.coordination.manager.ledger import Base, Entry, Ledger, Started
from pnp_estimator.coordination.manager.peers import Peers
from pnp_estimator.coordination.protocol import Assignment, Heartbeat, Timing
from pnp_estimator.design import changes
from pnp_estimator.design.result import Design, Job, Verdict

_DISCOVERY, _WARN_AGAIN = 2.0, 10.0  # Seconds.


class Process(enum.Enum):
    """The state of a process of the manager's own."""

    RUNNING = enum.auto()
    STOPPING = enum.auto()


class Books:
    """`network` is always `base` with the changes of `ledger`. `actions` wait for the carrier."""

    def __init__(
        self, base: Base, ledger: Ledger | None, settings: Settings, clock: Clock, serial: int
    ) -> None:
        self.base, self.settings, self.clock = base, settings, clock
        self.actions: list[Action] = []
        self.peers = Peers(clock, settings, serial, self.actions.append)
        self.processes: dict[str, Process] = {}
        self.verdicts: dict[str, Verdict] = {}
        self.outputs_from: dict[str, tuple[str, ...]] = {}
        self.write_failure = ""  # Of the latest write.
        self._warned: dict[str, float] = {}
        self._found_at = clock.now + (_DISCOVERY if ledger else 0.0)
        self.restore(ledger or Ledger())
        for s in self.network.subsystems:
            self.peers.watch(s.name)
        if settings.simulator:
            self.peers.watch(SIMULATOR)

    @property
    def last(self) -> Entry | None:
        return self.ledger.decided[-1] if self.ledger.decided else None

    @property
    def under_way(self) -> Entry | None:
        """The latest change, until it has taken effect."""
        return None if self.ledger.passed else self.last

    @property
    def unfound(self) -> float:
        """For how many more seconds the plant may not have discovered a manager that resumed."""
        return max(self._found_at - self.clock.now, 0.0)

    def log(self, level: str, text: str) -> None:
        """A warning about a lasting state is passed on only every few seconds."""
        now = self.clock.now
        self._warned = {key: at for key, at in self._warned.items() if now - at < _WARN_AGAIN}
        if text not in self._warned:
            self.actions.append(Log(level, text))
            if level == "warning":
                self._warned[text] = now

    def restore(self, ledger: Ledger) -> None:
        self.ledger, self.network = ledger, self.base.network
        for entry in ledger.decided:
            self.network = self.network.after(entry.what.change)

    def write(self, base: Base | None = None, **fields: Any) -> None:
        """Change the ledger. It counts even if it cannot be written, unless it is restored."""
        self.ledger, self.write_failure = dataclasses.replace(self.ledger, **fields), ""
        self.actions.append(Write(self.ledger, base))

    def record(self, entry: Entry) -> None:
        """Make a change final."""
        self.network = self.network.after(entry.what.change)
        self.write(decided=(*self.ledger.decided, entry), undecided=None, passed=False)

    def decided(self, number: int) -> Entry | None:
        return next((entry for entry in self.ledger.decided if entry.number == number), None)

    def start(self, name: str) -> None:
        """Write first: a process that no journal knows of would be nobody's after a crash."""
        if name not in self.ledger.processes:
            self.write(processes={**self.ledger.processes, name: Started()})
        self.processes[name] = Process.RUNNING
        self.actions.append(Start(name))

    def stop(self, name: str) -> None:
        if self.processes.get(name) is Process.RUNNING:
            self.processes[name] = Process.STOPPING
            self.actions.append(Stop(name))

    def note_design(self, name: str, design: Design) -> None:
        self.verdicts[name], self.outputs_from[name] = design.verdict, tuple(design.gains.parents)

    def timing(self, step: int, window: int = 0, latest: int = -1) -> Timing:
        """A physical plant has half of the lead to hear of a decision, and the manager the rest."""
        if self.settings.simulator:
            return Timing(step, exact=True)
        return Timing(step, window, self.settings.switch_lead / 2 + self.unfound, latest=latest)

    def assignment(self, name: str, *, activate: bool) -> Assignment:
        """Return all that an estimator needs to start over, with whatever is decided."""
        entry = next((e for e in reversed(self.ledger.decided) if name in e.gains), None)
        gains = entry.gains[name] if entry else None
        job = Job(self.network.local(name), self.base.design, gains, True)
        judged = [e for e in self.ledger.decided if name in e.gains or name in e.uncertified]
        uncertified = bool(judged) and name in judged[-1].uncertified
        given = Assignment(job, even_uncertified=uncertified, activate=activate)
        if (last := self.under_way) and name in changes.touched(self.network, last.what.change):
            return dataclasses.replace(
                given,
                change=last.number,
                subject=last.name,
                timing=self.timing(last.step, last.window),
                vouched=not (last.forced or last.undoes),
                undoes=last.undoes,
            )
        return given

    def beats(self, names: Iterable[str] | None = None) -> dict[str, Heartbeat]:
        """Return the heartbeats of the estimators that live, by default of all."""
        peers = self.peers.by_name
        chosen = peers.values() if names is None else (peers[n] for n in names if n in peers)
        return {p.name: beat for p in chosen if p.name != SIMULATOR and (beat := p.alive)}

    def step_ahead(self, reported: Iterable[int]) -> tuple[int, int]:
        """Return the plant's latest step, and one that lies the lead ahead; -1 and 0 before any.

        `reported` are latest steps that estimators have just given. A heartbeat is older.
        """
        beats, now = self.beats(), self.clock.now
        heard = [
            beat.step - 1 + beat.lag + int(beat.rate * (now - self.peers[name].heard))
            for name, beat in beats.items()
            if beat.step >= 0
        ]
        if (latest := max([*reported, *heard], default=-1)) < 0 and not heard:
            return -1, 0
        rate = max([1 / self.network.sample_time, *(beat.rate for beat in beats.values())])
        return latest, latest + 2 + int(self.settings.switch_lead * rate)
