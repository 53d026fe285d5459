"""Times of receipt on the clock of a simulation, for a bag that was recorded by the wall clock."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

CLOCK_TOPIC = "/clock"
CLOCK_TYPE = "rosgraph_msgs/msg/Clock"

_MAX_WAITING = 10_000  # Messages between two ticks.

Received = tuple[str, int, Any]  # A topic, the time of receipt and a message.


def time_of(tick: Any) -> int:
    return int(tick.clock.sec) * 10**9 + int(tick.clock.nanosec)


def by_simulated_time(messages: Iterable[Received], period: float) -> Iterator[Received]:
    """Replace each time of receipt by the latest on /clock, as a node with use_sim_time has it.

    Ticks that skip the instants of the grid, whose steps take `period`, are interpolated. Before
    the first tick, time is taken to run as the wall clock does.
    """
    waiting: list[Received] = []
    last: tuple[int, int] | None = None  # When the latest tick was received, and its time.
    for topic, received, message in messages:
        if topic != CLOCK_TOPIC:
            waiting.append((topic, received, message))
            if len(waiting) > _MAX_WAITING:  # The simulation stands, or has not begun.
                yield from _timed(waiting, last, 0.0) if last else ()
                waiting = []
            continue
        now = received, time_of(message)
        if last is None:
            yield from _timed(waiting, now, 1.0)
        else:
            tick, wall = now[1] - last[1], now[0] - last[0]
            skips = tick > 0 and wall > 0 and round(period) % tick != 0
            yield from _timed(waiting, last, tick / wall if skips else 0.0)
        waiting, last = [], now
    if last is not None:
        yield from _timed(waiting, last, 0.0)


def _timed(messages: list[Received], tick: tuple[int, int], rate: float) -> Iterator[Received]:
    for topic, received, message in messages:
        yield topic, tick[1] + round(rate * (received - tick[0])), message
