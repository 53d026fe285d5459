"""What a manager must not forget when it is killed. A clean stop removes it."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import os
import threading
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pnp_estimator.atomic import write_whole
from pnp_estimator.coordination.protocol import AnyChange
from pnp_estimator.design.gains import Gains
from pnp_estimator.errors import InputError
from pnp_estimator.model.codec import decode, encode
from pnp_estimator.model.network import Network
from pnp_estimator.model.scenario import DesignOptions, Scenario, SimulationOptions


@dataclass(frozen=True, eq=False)
class Base:
    """The scenario as it was at the start; its file may have been edited since."""

    network: Network
    title: str
    design: DesignOptions
    simulation: SimulationOptions

    def scenario(self, network: Network) -> Scenario:
        """Return the scenario for `network`, without a schedule."""
        options = self.simulation
        options = dataclasses.replace(
            options,
            inputs={k: v for k, v in options.inputs.items() if k in network},
            initial_states={k: v for k, v in options.initial_states.items() if k in network},
        )
        return Scenario(network, title=self.title, design=self.design, simulation=options)


@dataclass(frozen=True, eq=False)
class Entry:
    """A change. `gains` are those that a new design might not find again, by subsystem."""

    number: int
    what: AnyChange
    step: int
    gains: Mapping[str, Gains]
    uncertified: tuple[str, ...]


@dataclass(frozen=True)
class Started:
    pid: int
    birth: str


@dataclass(frozen=True, eq=False)
class Ledger:
    """`undecided` has been put to the simulator. `passed`: the latest switch has been made."""

    decided: tuple[Entry, ...] = ()
    undecided: Entry | None = None
    passed: bool = True
    processes: Mapping[str, Started] = field(default_factory=dict)


class Journal:
    def __init__(self, *key: object) -> None:
        home = os.environ.get("ROS_HOME") or os.path.expanduser("~/.ros")
        stem = hashlib.sha256(encode(key).encode()).hexdigest()[:24]
        self._base, self._ledger = (
            Path(home, "pnp_estimator", f"{stem}.{part}.json") for part in ("base", "ledger")
        )
        self._lock = threading.RLock()
        self.ledger = Ledger()

    def recover(self) -> Base | None:
        """Return the scenario of a manager that was killed, and take over its ledger."""
        if not (self._base.exists() and self._ledger.exists()):
            return None
        try:
            self.ledger = decode(Ledger, self._ledger.read_text(encoding="utf-8"))
            return decode(Base, self._base.read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            cause = f"cannot read the manager's journal ({error}); delete it to start afresh"
            raise InputError(cause, file=str(self._ledger)) from None

    def begin(self, base: Base) -> None:
        with contextlib.suppress(OSError):  # Writing will name the cause.
            self._base.parent.mkdir(parents=True, exist_ok=True)
        with write_whole(self._base) as file:
            file.write(encode(base))
        self.update()

    def update(self, *, must_last: bool = True, **fields: Any) -> None:
        """Without `must_last`, the new ledger counts even if it cannot be written."""
        with self._lock:
            ledger = dataclasses.replace(self.ledger, **fields)
            try:
                with write_whole(self._ledger) as file:
                    file.write(encode(ledger))
            except InputError:
                if must_last:
                    raise
            self.ledger = ledger

    def note_process(self, name: str, started: Started | None) -> None:
        with self._lock:
            others = {key: value for key, value in self.ledger.processes.items() if key != name}
            self.update(must_last=False, processes=others | ({name: started} if started else {}))

    def remove(self) -> None:
        for path in (self._ledger, self._base):
            with contextlib.suppress(OSError):
                path.unlink()
