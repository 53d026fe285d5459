"""A scenario with other bounds, and the account of what changed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pnp_estimator.model.arrays import Array
from pnp_estimator.model.network import PlugIn
from pnp_estimator.model.scenario import Event, Scenario
from pnp_estimator.model.subsystem import Outliers, Subsystem
from pnp_estimator.model.zonotope import Range, Zonotope
from pnp_estimator.rounding import at_most


@dataclass(frozen=True)
class Revision:
    """One key of one subsystem, before and after, as text. `old` is empty if it was not stated."""

    name: str
    key: str
    old: str
    new: str
    reason: str


def revised(scenario: Scenario, changes: Mapping[str, Mapping[str, Any]]) -> Scenario:
    """Return the scenario with the keys in `changes` replaced, also in the schedule's newcomers."""

    def subsystem(s: Subsystem) -> Subsystem:
        return replace(s, **changes[s.name]) if changes.get(s.name) else s

    def event(old: Event) -> Event:
        if isinstance(old.change, PlugIn) and old.change.subsystem is not None:
            return Event(old.step, replace(old.change, subsystem=subsystem(old.change.subsystem)))
        return old

    subsystems = tuple(map(subsystem, scenario.network.subsystems))
    network = replace(scenario.network, subsystems=subsystems)
    return replace(scenario, network=network, schedule=tuple(map(event, scenario.schedule)))


def rounded_up(values: Array) -> Array:
    """Round up to three digits, which is more than any log can tell."""
    return np.array([float(at_most(value * (1 - 1e-12))) for value in values])


def shown(value: Zonotope | Outliers | Array | None) -> str:
    """Return a bound much as a scenario file has it."""
    if value is None:
        return ""
    if isinstance(value, Outliers):
        return f"{value.at_most} within {value.within}"
    if isinstance(value, Range):
        return f"{shown(value.min)} to {shown(value.max)}"
    if isinstance(value, Zonotope):
        box = (np.count_nonzero(value.generators, axis=0) <= 1).all()
        return f"{'' if box else 'generators within '}{shown(value.half_widths)}"
    return f"[{', '.join(f'{number:.4g}' for number in value)}]"
