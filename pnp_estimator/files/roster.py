"""Who takes part in a run, and with how many columns in a log."""

from __future__ import annotations

from typing import NamedTuple

from pnp_estimator.model.network import PlugIn
from pnp_estimator.model.scenario import Scenario
from pnp_estimator.model.sensors import Sensors


class Entry(NamedTuple):
    states: int
    inputs: int
    outputs: int
    sensors: Sensors | None


def roster(scenario: Scenario) -> dict[str, Entry]:
    """Return all that are plugged at some step. One that is redefined has its largest sizes."""
    known = {s.name: s for s in scenario.network.subsystems}
    members = [s for s in known.values() if s.plugged]
    for change in (event.change for event in scenario.schedule):
        if isinstance(change, PlugIn):
            known[change.name] = change.subsystem or known[change.name]
            members.append(known[change.name])
    entries: dict[str, Entry] = {}
    for s in members:
        old = entries.get(s.name, Entry(0, 0, 0, None))
        entries[s.name] = Entry(
            max(old.states, len(s.A)),
            max(old.inputs, s.B.shape[1]),
            max(old.outputs, len(s.C)),
            old.sensors or s.sensors,
        )
    return {name: entries[name] for name in known if name in entries}
