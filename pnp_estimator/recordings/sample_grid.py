"""Sensor messages onto the sample grid, for the live bridge and for bags alike."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from pnp_estimator.errors import InputError
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.sensors import Sensors
from pnp_estimator.recordings.fields import read_field, stamp_of

DEFAULT_TOLERANCE = 0.1  # Times the sample time.
DEFAULT_PATIENCE = 0.25  # Seconds that a step waits for a topic that lags behind the others.
MAX_OPEN = 1000  # Steps that can wait at once.
MAX_FILL = 100  # A longer gap is not filled with empty steps.

_LEAD = 4  # Steps by which a stamp may outrun the clock and still be believed at once.
_CONFIRMATION = 2  # Steps that the stamps must go on from a jump before the grid follows.
_PERSISTENT = 3  # Steps in a row without a value that make a fault.


class Grid:
    """The instants ``phase + step * sample_time``, in nanoseconds and without drift."""

    def __init__(self, sample_time: float, phase: int = 0) -> None:
        period = Fraction(repr(float(sample_time))) * 10**9
        self._span, self._steps, self._phase = period.numerator, period.denominator, phase
        self.period = float(period)

    def step(self, stamp: int) -> int:
        """Return the step whose instant is nearest."""
        return (2 * (stamp - self._phase) * self._steps + self._span) // (2 * self._span)

    def instant(self, step: int) -> int:
        return self._phase + step * self._span // self._steps


class Tick(NamedTuple):
    """One subsystem's data at one step. NaN is a missing value."""

    step: int
    u: Array
    y: Array

    @property
    def complete(self) -> bool:
        return not (np.isnan(self.u).any() or np.isnan(self.y).any())


class _Reading(NamedTuple):
    channel: int
    step: int
    stamp: int
    miss: int  # How far the stamp lies from the step's instant.
    value: float


@dataclass
class _Slot:
    opened: int
    readings: list[_Reading | None]


def tolerance_of(sensors: Sensors, sample_time: float) -> int:
    """Return how far a stamp may lie from the grid, in nanoseconds."""
    return round(1e9 * (sensors.tolerance or DEFAULT_TOLERANCE * sample_time))


class Sampler:
    """Gives each step of one subsystem the values stamped nearest to it, within the tolerance.

    A value serves one step and is never held over. The stamps lead: the receiver's clock, passed
    in nanoseconds, only limits waiting, and stands in for a stamp that is zero or absent. Stamps
    that jump are set aside until more of them confirm it, so that one bad stamp moves nothing.
    """

    def __init__(self, sensors: Sensors, grid: Grid, *, patience: float = DEFAULT_PATIENCE) -> None:
        self._channels, self._inputs, self._grid = (*sensors.u, *sensors.y), len(sensors.u), grid
        self._tolerance = tolerance_of(sensors, grid.period / 1e9)
        self._patience = 2 * self._tolerance + round(1e9 * patience)
        self._by_topic: dict[str, list[int]] = {}
        for index, channel in enumerate(self._channels):
            self._by_topic.setdefault(channel.topic, []).append(index)
        count = len(self._channels)
        self._causes = ["nothing arrives"] * count
        self._misses, self._served = [0] * count, [False] * count
        self._unreadable: set[int] = set()
        self._slots: dict[int, _Slot] = {}
        self._strays: dict[tuple[int, int], _Reading] = {}
        self._latest: dict[int, int] = {}  # The highest stamp by channel; empty before the start.
        self._next = self._advanced = 0
        self._ready: list[Tick] = []

    def add(self, topic: str, message: Any, now: int, received: int | None = None) -> None:
        """Take in a message. `received` is its time of receipt if not `now`, or 0 if unknown."""
        if not (stamp := stamp_of(message) or (now if received is None else received)):
            return
        step = self._grid.step(stamp)
        miss = abs(stamp - self._grid.instant(step))
        for index in self._by_topic[topic]:
            channel = self._channels[index]
            try:
                value = read_field(message, channel.field)
            except InputError as error:
                self._causes[index] = str(error)
                self._unreadable.add(index)
                continue
            if value is not None:
                value = channel.scale * value + channel.offset
                self._sort(_Reading(index, step, stamp, miss, value), now)
            elif index not in self._latest:
                self._causes[index] = "its messages have no such entry"

    def take(self, now: int | None) -> list[Tick]:
        """Return the steps that wait for nothing more; with None for the time, all of them."""
        while self._slots and (now is None or self._is_due(self._slots[self._next], now)):
            self._close()
        ready, self._ready = self._ready, []
        return ready

    def faults(self, *, overall: bool = False) -> dict[int, str]:
        """Say, by channel, why it has no values of late; or `overall`, why it never had one."""
        return {
            index: f"{self._label(index)} from {c.topic}, field {c.field}: {self._causes[index]}"
            for index, c in enumerate(self._channels)
            if index in self._unreadable
            or (not self._served[index] if overall else self._misses[index] >= _PERSISTENT)
        }

    def _label(self, index: int) -> str:
        return f"u{index}" if index < self._inputs else f"y{index - self._inputs}"

    def _sort(self, reading: _Reading, now: int) -> None:
        """Place a reading that fits the course of time so far, and set any other aside."""
        index, step = reading.channel, reading.step
        if not self._latest:
            self._next, self._advanced = step + self._is_past(reading), now
        end = self._next + len(self._slots)
        ahead = step >= end + _LEAD + max(0, now - self._advanced) / self._grid.period
        behind = step < self._next and (
            reading.stamp < self._latest.get(index, reading.stamp) or step < self._next - MAX_OPEN
        )
        if not (ahead or behind):
            if step >= self._next:
                self._strays.clear()
            self._place(reading, now)
            return
        self._causes[index] = "it is on another clock than the other topics; see to use_sim_time"
        strays = self._strays = {
            key: other for key, other in self._strays.items() if abs(key[1] - step) <= MAX_FILL
        }
        if (index, step) not in strays or reading.miss < strays[index, step].miss:
            strays[index, step] = reading
        if any(i == index and abs(step - k) >= _CONFIRMATION for i, k in strays):
            self._jump(now)

    def _jump(self, now: int) -> None:
        strays, self._strays = sorted(self._strays.values(), key=lambda r: r.stamp), {}
        if strays[0].step < self._next:
            self._restart(strays[0].step + self._is_past(strays[0]))
        for reading in strays:
            self._place(reading, now)

    def _restart(self, step: int) -> None:
        while self._slots:
            self._close()
        self._next = step
        self._latest.clear()

    def _is_past(self, reading: _Reading) -> bool:
        return reading.stamp > self._grid.instant(reading.step) + self._tolerance

    def _place(self, reading: _Reading, now: int) -> None:
        index, step = reading.channel, reading.step
        if step > self._next + len(self._slots) + MAX_FILL:
            self._restart(step + self._is_past(reading))
        self._latest[index] = max(reading.stamp, self._latest.get(index, reading.stamp))
        early = reading.stamp < self._grid.instant(step) - self._tolerance
        for opening in range(self._next + len(self._slots), step + (not early)):
            self._slots[opening] = _Slot(now, [None] * len(self._channels))
            self._advanced = now
        if reading.miss > self._tolerance:
            if not self._causes[index].startswith("it arrives"):
                self._causes[index] = (
                    f"no stamp lies within {self._tolerance / 1e9:g} s of a multiple of the sample "
                    "time; publish faster, or raise `tolerance` and the bounds with it"
                )
        elif (slot := self._slots.get(step)) is None:
            self._causes[index] = "it arrives too long after the other topics, or its clock is slow"
        elif (rival := slot.readings[index]) is None or reading.miss < rival.miss:
            slot.readings[index] = reading
        while len(self._slots) > MAX_OPEN:
            self._close()

    def _is_due(self, slot: _Slot, now: int) -> bool:
        waited, instant = abs(now - slot.opened), self._grid.instant(self._next)
        return waited >= self._patience or all(
            index in self._unreadable
            or self._latest.get(index, instant - 1) >= instant
            or (reading is not None and waited >= 2 * self._tolerance)
            for index, reading in enumerate(slot.readings)
        )

    def _close(self) -> None:
        values = np.full(len(self._channels), np.nan)
        for index, reading in enumerate(self._slots.pop(self._next).readings):
            self._misses[index] += 1
            if reading is not None and math.isfinite(reading.value):
                values[index], self._misses[index], self._served[index] = reading.value, 0, True
                self._causes[index] = "nothing arrives any more"
            elif reading is not None:
                self._causes[index] = "its values are not finite"
        self._ready.append(Tick(self._next, values[: self._inputs], values[self._inputs :]))
        self._next += 1
