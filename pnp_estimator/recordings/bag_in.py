"""The rows of a rosbag2 recording: from the scenario's sensors, or else from NAME/sample."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Generator, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from pnp_estimator.errors import InputError
from pnp_estimator.estimation.frame import Row
from pnp_estimator.model.names import ros_token
from pnp_estimator.model.sensors import Sensors
from pnp_estimator.recordings.bag_rows import from_first_whole, merge
from pnp_estimator.recordings.csv_in import CALENDAR
from pnp_estimator.recordings.fields import stamp_of
from pnp_estimator.recordings.roster import Entry
from pnp_estimator.recordings.sample_grid import MAX_OPEN, Grid, Sampler, Tick, tolerance_of
from pnp_estimator.text import likely

SAMPLE_TYPE = "pnp_estimator/msg/Sample"
# For bags from before ROS 2 Iron, which hold no definitions. A test ties it to msg/Sample.msg.
SAMPLE_DEFINITION = """std_msgs/Header header
int64 step
float64[] u
float64[] y
uint64 run
bool initial
uint32 wiring"""

_DISORDER = 5.0  # Seconds by which one subsystem's samples may lag behind another's.
_LEAD_IN = 1.0  # Seconds that a recorder may take to find all its topics.
_PROBE = 200  # Messages that decide where the grid lies.


def read_bag(path: Path, entries: Mapping[str, Entry], sample_time: float) -> Iterator[Row]:
    with _opened(path) as reader:
        bag = _Bag(reader, entries, sample_time)
        window = min(max(64, math.ceil(_DISORDER / sample_time)), 2 * MAX_OPEN)
        rows = from_first_whole(
            merge(bag.ticks(), window),
            [name for name, entry in entries.items() if entry.from_start and name in bag.names],
            max(2, math.ceil(_LEAD_IN / sample_time)),
        )
        if (first := next(rows, None)) is None:
            raise InputError("holds no samples")
        dated = not bag.own and not 0 <= first.step * sample_time < CALENDAR
        origin = first.step if dated else 0
        for row in itertools.chain([first], rows):
            yield Row(row.step - origin, row.samples)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[AnyReader]:
    try:
        if not path.exists():
            raise InputError("cannot read: No such file or directory")
        if path.is_dir() and not (path / "metadata.yaml").exists():
            raise InputError("is a folder without metadata.yaml; name the .mcap or .db3 file in it")
        types = get_typestore(Stores.ROS2_JAZZY)
        types.register(get_types_from_msg(SAMPLE_DEFINITION, SAMPLE_TYPE))
        with AnyReader([path], default_typestore=types) as reader:
            yield reader
    except InputError as error:
        error.file = str(path)
        raise
    except Exception as error:  # rosbags, sqlite3 and the decompressors each have their own kinds.
        raise InputError(f"not a readable rosbag2 recording: {error}", file=str(path)) from error


class _Bag:
    """Knows which topic feeds which subsystem. `own` maps the topics of type Sample to names."""

    def __init__(self, reader: AnyReader, entries: Mapping[str, Entry], sample_time: float) -> None:
        self._reader, self._entries = reader, entries
        self._types = {c.topic: c.msgtype for c in reader.connections if c.msgcount}
        self.own: dict[str, str] = {}
        self._sensors: dict[str, Sensors] = {}
        self._uses: dict[str, set[tuple[str, str]]] = {}  # By topic: subsystem, and its spelling.
        for name, entry in entries.items():
            self._assign(name, entry)
        self.names = {*self.own.values(), *self._sensors}
        if not self.names:
            raise InputError("has no topic of any subsystem")
        self._grid = Grid(sample_time)
        if self._sensors and not self.own:
            self._grid = Grid(sample_time, self._phase(sample_time))

    def ticks(self) -> Iterator[tuple[str, Tick]]:
        samplers = {name: Sampler(sensors, self._grid) for name, sensors in self._sensors.items()}
        runs, polled = set(), 0
        for topic, message, now in self._messages(*self.own, *self._uses):
            if topic in self.own:
                runs |= {message.run} - {0}
                if len(runs) > 1:
                    raise InputError(f"a second run starts on {topic}; cut the bag down to one run")
                yield self.own[topic], self._sample(topic, message)
            for name, spelling in self._uses.get(topic, ()):
                samplers[name].add(spelling, message, now)
            if abs(now - polled) >= self._grid.period or not now:
                polled = now
                due = list(samplers)
            else:
                due = [name for name, _ in self._uses.get(topic, ())]
            yield from ((name, tick) for name in due for tick in samplers[name].take(now))
        for name, sampler in samplers.items():
            yield from ((name, tick) for tick in sampler.take(None))
            for fault in sampler.faults(overall=True).values():
                raise InputError(f"{name} never gets its {fault}")

    def _messages(self, *topics: str) -> Generator[tuple[str, Any, int], None, None]:
        connections = [c for c in self._reader.connections if c.topic in topics]
        for connection, now, data in self._reader.messages(connections):
            yield connection.topic, self._reader.deserialize(data, connection.msgtype), now

    def _assign(self, name: str, entry: Entry) -> None:
        channels = (*entry.sensors.u, *entry.sensors.y) if entry.sensors else ()
        found = {c.topic: topic for c in channels if (topic := self._find(c.topic))}
        absent = [c.topic for c in channels if c.topic not in found]
        if entry.sensors and channels and not absent:
            self._sensors[name] = entry.sensors
            for channel in channels:
                self._expect(found[channel.topic], channel.type)
                self._uses.setdefault(found[channel.topic], set()).add((name, channel.topic))
        elif own := self._find(f"{ros_token(name)}/sample"):
            self._expect(own, SAMPLE_TYPE)
            self.own[own] = name
        elif found or (entry.from_start and entry.inputs + entry.outputs):
            wanted = absent[0] if absent else f"{ros_token(name)}/sample, and no `sensors`"
            raise InputError(f"for {name} there is no topic {wanted}{likely(wanted, self._types)}")

    def _find(self, topic: str) -> str | None:
        """Return the bag's name for a topic. A relative one may lie in any one namespace."""
        if topic.startswith("/"):
            return topic if topic in self._types else None
        matches = [name for name in self._types if f"/{name}".endswith(f"/{topic}")]
        if len(matches) > 1:
            raise InputError(f"{topic} could be {' or '.join(matches)}; keep one in the bag")
        return matches[0] if matches else None

    def _expect(self, topic: str, kind: str) -> None:
        if self._types[topic] != kind:
            raise InputError(f"{topic} is of type {self._types[topic]}, not {kind}")

    def _sample(self, topic: str, message: Any) -> Tick:
        entry = self._entries[self.own[topic]]
        if (len(message.u), len(message.y)) != (entry.inputs, entry.outputs) or message.step < 0:
            raise InputError(
                f"{topic} has {len(message.u)} inputs and {len(message.y)} outputs at step "
                f"{message.step}; the scenario has {entry.inputs} and {entry.outputs}, from step 0"
            )
        u, y = (np.where(np.isfinite(values), values, np.nan) for values in (message.u, message.y))
        return Tick(int(message.step), u, y)

    def _phase(self, sample_time: float) -> int:
        """Return 0, as for the bridge, unless the stamps keep missing that grid by one offset."""
        name, sensors = next(iter(self._sensors.items()))
        use = name, (*sensors.y, *sensors.u)[0].topic
        topic = next(topic for topic, uses in self._uses.items() if use in uses)
        with contextlib.closing(self._messages(topic)) as messages:
            stamps = [stamp_of(m) or now for _, m, now in itertools.islice(messages, _PROBE)]
        tolerance = tolerance_of(sensors, sample_time)

        def hits(phase: int) -> int:
            grid = Grid(sample_time, phase)
            steps = {stamp: grid.step(stamp) for stamp in stamps}
            return len({k for at, k in steps.items() if abs(at - grid.instant(k)) <= tolerance})

        own = stamps[0] - self._grid.instant(self._grid.step(stamps[0]))
        return own if hits(own) > 1.1 * hits(0) + 1 else 0
