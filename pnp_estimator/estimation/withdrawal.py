"""Withdrawing bounds that were built on a false premise, across a whole network."""

from __future__ import annotations

from collections.abc import Mapping

from pnp_estimator.estimation.estimate import Estimate

_FIRST_SPAN = 8


class Withdrawal:
    """Tracks the step up to which an estimator may rely on nothing but its state bound.

    A fault shows in the data some time after it began, so the bounds before it may be false, and so
    may all that descendants built on them. They must all start afresh, and none may build on
    another before that one has done so. The finder therefore names a step ahead, and everyone who
    hears of it waits until then. Whoever hears too late names a new step, twice as far ahead. That
    ends once the wait exceeds the depth of the network, which no estimator needs to know.
    """

    def __init__(self) -> None:
        self.until, self.span = -1, 0
        self._heard: dict[str, int] = {}

    def begin(self, step: int) -> None:
        """Withdraw all bounds before `step`."""
        self.until, self.span = max(self.until, step + _FIRST_SPAN), _FIRST_SPAN

    def hear(self, step: int, parents: Mapping[str, Estimate]) -> str | None:
        """Return a parent that has withdrawn its bounds since it was last heard, if any has."""
        source = None
        for name, parent in parents.items():
            if parent.doubt_until > self._heard.setdefault(name, parent.doubt_until):
                source, self._heard[name] = name, parent.doubt_until
                if parent.doubt_until > self.until:
                    self.until, self.span = parent.doubt_until, parent.doubt_span
        if source is not None and self.until < step:
            self.span = 2 * max(self.span, _FIRST_SPAN)
            self.until = step + self.span
        return source

    def forget_parents(self) -> None:
        """After a fresh start, nothing rests on what the parents said before."""
        self._heard.clear()

    def forget(self, name: str) -> None:
        self._heard.pop(name, None)
