"""A log in memory, with the models that were in force at each of its steps."""

from __future__ import annotations

import os
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pnp_estimator.calibration.program import Indices
from pnp_estimator.errors import InputError
from pnp_estimator.estimation.frame import Row
from pnp_estimator.model.arrays import LARGEST, Array
from pnp_estimator.model.discretise import discretise
from pnp_estimator.model.local import LocalModel
from pnp_estimator.model.network import Network, PlugIn
from pnp_estimator.model.scenario import Scenario
from pnp_estimator.model.subsystem import Subsystem
from pnp_estimator.recordings.log_in import read_log

# A file; or by subsystem (u, y) or (u, y, references), one row a step; or rows, such as frames.
Data = str | os.PathLike[str] | Mapping[str, Sequence[ArrayLike]] | Iterable[Any]
Progress = Callable[[], None]


class Signals(NamedTuple):
    """One row a step, in absolute values. NaN is missing."""

    u: Array
    y: Array
    references: Array


@dataclass(frozen=True, eq=False)
class Stage:
    """The steps from `first` up to `end`, between two plug changes. `newcomers` start here."""

    first: int
    end: int
    network: Network
    models: Mapping[str, LocalModel]
    newcomers: frozenset[str]


@dataclass(frozen=True, eq=False)
class Log:
    """`signals` has a row for each of `steps`, which rise but may have gaps."""

    label: str
    steps: Indices
    signals: Mapping[str, Signals]
    subsystems: Mapping[str, Subsystem]
    stages: tuple[Stage, ...]
    seconds: Callable[[int], float]
    notes: tuple[str, ...] = ()

    def between(self, name: str, first: int, end: int) -> Signals:
        """Return a row for every step from `first` up to `end`."""
        rows = slice(*np.searchsorted(self.steps, [first, end]))
        filled = [np.full((end - first, v.shape[1]), np.nan) for v in self.signals[name]]
        for target, values in zip(filled, self.signals[name], strict=True):
            target[self.steps[rows] - first] = values[rows]
        return Signals(*filled)

    def rows(self) -> Iterator[Row]:
        for index, step in enumerate(self.steps.tolist()):
            yield Row(step, {name: (s.u[index], s.y[index]) for name, s in self.signals.items()})


def read_logs(data: Sequence[Data], scenario: Scenario, progress: Progress) -> list[Log]:
    """Read each of `data`, taking every change of the schedule as made."""
    if not data:
        raise InputError("needs at least one log")
    return [_read(one, f"log {i + 1}", scenario, progress) for i, one in enumerate(data)]


def every_subsystem(scenario: Scenario) -> dict[str, Subsystem]:
    """Return the subsystems by name, with those that the schedule defines."""
    found = {s.name: s for s in scenario.network.subsystems}
    for index, change in enumerate(event.change for event in scenario.schedule):
        if isinstance(change, PlugIn) and (new := change.subsystem) is not None:
            old = found.setdefault(new.name, new)
            if (len(old.A), _widths(old)) != (len(new.A), _widths(new)):
                cause = f"redefines the states or signals of {new.name}; give it another name"
                raise InputError(cause, "schedule", index)
    return found


def _widths(s: Subsystem) -> tuple[int, int, int]:
    return s.B.shape[1], len(s.C), len(s.sensors.reference) if s.sensors else 0


def _read(data: Data, label: str, scenario: Scenario, progress: Progress) -> Log:
    subsystems, T = every_subsystem(scenario), scenario.network.sample_time
    seconds: Callable[[int], float] = lambda step: step * T  # noqa: E731
    notes: tuple[str, ...] = ()
    if isinstance(data, str | os.PathLike):
        label, reader = os.fspath(data), read_log(data, scenario)
        steps, given = _columns(reader, subsystems, label, progress)
        seconds, notes = reader.seconds, tuple(reader.notes)
    elif isinstance(data, Mapping):
        given = dict(data)
        steps = np.arange(
            max((len(np.atleast_1d(v)) for vs in data.values() for v in vs), default=0)
        )
    else:
        steps, given = _columns(data, subsystems, label, progress)
    if unknown := sorted(given.keys() - subsystems.keys()):
        raise InputError(f"the scenario has no subsystem {unknown[0]!r}", file=label)
    signals = {
        name: _signals(given.get(name, ()), len(steps), s, label) for name, s in subsystems.items()
    }
    if all(np.isnan(s.y).all() and np.isnan(s.references).all() for s in signals.values()):
        raise InputError("holds no value of any output or reference", file=label)
    stages = _stages(scenario, int(steps[0]), int(steps[-1]) + 1)
    return Log(label, steps, signals, subsystems, stages, seconds, notes)


def _columns(
    rows: Iterable[Any], subsystems: Mapping[str, Subsystem], label: str, progress: Progress
) -> tuple[Indices, dict[str, Sequence[ArrayLike]]]:
    steps = array("q")
    blanks = {name: [np.full(n, np.nan) for n in _widths(s)] for name, s in subsystems.items()}
    columns = {name: [array("d") for _ in range(3)] for name in subsystems}
    for row in rows:
        if not hasattr(row, "samples"):
            raise InputError("is no path, mapping or frames; give each log on its own", file=label)
        if steps and row.step <= steps[-1]:
            raise InputError(f"step {row.step} follows {steps[-1]}; steps must rise", file=label)
        steps.append(row.step)
        references = getattr(row, "references", {})
        for name, blank in blanks.items():
            values = (*row.samples.get(name, blank[:2]), references.get(name, blank[2]))
            for column, value in zip(columns[name], values, strict=True):
                column.extend(value)
        if len(steps) % 1000 == 0:
            progress()
    return np.array(steps), dict(columns)


def _signals(given: Sequence[ArrayLike], count: int, s: Subsystem, label: str) -> Signals:
    if len(given) not in (0, 2, 3):
        raise InputError("must be (u, y) or (u, y, references)", s.name, file=label)
    parts = []
    for index, (key, width) in enumerate(zip(Signals._fields, _widths(s), strict=True)):
        try:
            values = np.array(given[index] if index < len(given) else (), dtype=float)
        except (TypeError, ValueError):
            raise InputError("must be an array of numbers", s.name, key, file=label) from None
        if index >= len(given):
            values = np.full((count, width), np.nan)
        if values.size != count * width or (values.size and values.shape[1:] not in ((), (width,))):
            cause = f"must have {count} rows of {width}, but has the shape {values.shape}"
            raise InputError(cause, s.name, key, file=label)
        parts.append(np.where(np.abs(values) < LARGEST, values, np.nan).reshape(count, width))
    return Signals(*parts)


def _stages(scenario: Scenario, first: int, end: int) -> tuple[Stage, ...]:
    network, stages = scenario.network, []
    events = [event for event in scenario.schedule if event.step < end]
    starts = sorted({first, *(event.step for event in events if event.step > first)})
    for begin, until in zip(starts, [*starts[1:], end], strict=True):
        newcomers = set(network.plugged if begin == first else ())
        while events and events[0].step <= begin:
            before, network = network, network.after(events.pop(0).change)
            newcomers |= set(network.plugged) - set(before.plugged)
        models = {name: discretise(network.local(name)) for name in network.plugged}
        stages.append(Stage(begin, until, network, models, frozenset(newcomers)))
    return tuple(stages)
