"""Time as a state machine is told it."""

from __future__ import annotations

_LONGEST_TICK = 0.4


class Clock:
    """Two counts of seconds, both set by whoever carries the machine.

    `wall` is the carrier's monotonic time, by which the plant moves on. `now` leaves out the time
    in which the process could not run, so that a suspended process does not take that for silence.
    """

    def __init__(self, wall: float = 0.0) -> None:
        self.wall, self.now = wall, 0.0

    def set(self, wall: float) -> None:
        passed, self.wall = wall - self.wall, wall
        self.now += passed if passed < _LONGEST_TICK else _LONGEST_TICK
