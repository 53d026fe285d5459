"""The inputs that a controller has sent for one subsystem, and which of them acts at a step."""

from __future__ import annotations

import numpy as np

from pnp_estimator.errors import InputError
from pnp_estimator.model.arrays import Array

MOST_AHEAD = 1024  # Steps.


class InputSchedule:
    """An input acts from its step until a later one does. A late one acts from the next step."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._waiting: dict[int, Array] = {}
        self._held: Array | None = None
        self._held_since = -1  # The step that the held input was meant for.

    def add(self, step: int, u: Array, next_step: int) -> None:
        """Take an input for `step`, where 0 stands for `next_step`, the plant's next."""
        if len(u) != self._size:
            raise InputError(f"its u must have {self._size} values")
        if not np.isfinite(u).all():
            raise InputError("its u is not finite")
        if not 0 <= step <= next_step + MOST_AHEAD:
            raise InputError(f"its step is negative, or more than {MOST_AHEAD} ahead of the plant")
        if (step := step or next_step) >= self._held_since:
            self._waiting[step] = u

    def has(self, step: int) -> bool:
        """Say whether the controller has answered for `step`, or has already gone past it."""
        return any(meant >= step for meant in self._waiting)

    def take(self, step: int) -> Array | None:
        """Return the input that acts at `step`, or None if the controller has sent none yet."""
        for meant in sorted(meant for meant in self._waiting if meant <= step):
            self._held, self._held_since = self._waiting.pop(meant), meant
        return self._held
