"""Where a rig publishes a subsystem's inputs and outputs."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Channel:
    """One value: ``scale * field + offset``, from the messages of `type` on `topic`."""

    topic: str
    type: str
    field: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Sensors:
    """One channel per input and per output. `tolerance` is in seconds off the sample grid."""

    u: tuple[Channel, ...]
    y: tuple[Channel, ...]
    tolerance: float | None = None


@dataclass(frozen=True)
class LogOptions:
    """The `log` section of a scenario file: the column of a table that holds the time."""

    time: str | None = None
    unit: str | None = None
