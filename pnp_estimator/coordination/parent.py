"""What has arrived from one parent, and how long to wait for the rest."""

from __future__ import annotations

from pnp_estimator.coordination.inbox import CAPACITY, WINDOW, Inbox, Sample
from pnp_estimator.estimation.estimate import Estimate
from pnp_estimator.model.arrays import Array

_CATCHING_UP = CAPACITY * 3 // 4  # A parent that moves on is waited for within this many steps.


class Estimates:
    """A parent's estimates by step. They come from an estimator, and so in order."""

    def __init__(self) -> None:
        self.run, self.newest, self.went_back = 0, -1, False
        self._held: dict[int, Estimate] = {}
        self.get = self._held.get

    def put(self, run: int, estimate: Estimate) -> None:
        if run != self.run or estimate.step < self.newest - WINDOW:
            self.went_back = self.newest >= 0
            self.clear()
        self.run, self.newest = run, estimate.step
        self._held[estimate.step] = estimate
        if len(self._held) > CAPACITY:
            del self._held[next(iter(self._held))]

    def may_come(self, step: int, now: float) -> bool:
        return self.newest < step

    def release(self, step: int) -> None:
        self._held.pop(step, None)

    def clear(self) -> None:
        self._held.clear()
        self.newest = -1


class ParentTopic:
    """One topic of a parent. Once patience has run out, it is lost until it is heard again."""

    def __init__(self, store: Estimates | Inbox) -> None:
        self.store = store
        self.lost, self.moved = False, 0.0
        self._behind, self._reached = False, -1

    def heard(self, wanted: int, now: float) -> None:
        newest = self.store.newest
        if newest != self._reached and abs(wanted - newest) <= _CATCHING_UP:
            self.lost, self.moved, self._reached = False, now, newest

    def rewind(self) -> None:
        """The child's steps have gone back within one run, so equal steps may be other instants."""
        self._behind = not self.store.went_back

    def awaited(self, run: int, step: int, own_newest: int, now: float) -> bool:
        store = self.store
        if self._behind and not store.went_back and store.newest > own_newest + WINDOW:
            store.clear()
        if store.run != run:
            return not self.lost
        return store.get(step) is None and not self.lost and store.may_come(step, now)

    def take(self, run: int, step: int) -> Estimate | Sample | None:
        store = self.store
        if store.run != run:
            return None
        if (item := store.get(step)) is not None:
            self._behind = store.went_back = self.lost = False
        store.release(step)
        return item


class Parent:
    """A parent's estimates, and its samples if its y is used."""

    def __init__(self) -> None:
        self.estimates = Estimates()
        self.samples: Inbox | None = None
        self.topics = [ParentTopic(self.estimates)]
        self._excused = (-1, 0.0)

    def listen(self, samples: Inbox | None) -> None:
        self.samples = samples
        self.topics[1:] = [] if samples is None else [ParentTopic(samples)]

    def excuse(self, step: int, now: float) -> None:
        """The parent lives, and is waiting itself. That counts once a step, so no ring can hang."""
        if self._excused[0] != step:
            self._excused = step, now

    def waited_since(self, step: int, due: float) -> float:
        return max(due, self._excused[1]) if self._excused[0] == step else due

    def take(self, run: int, step: int, now: float) -> tuple[Estimate | None, Array | None]:
        estimate, y = self.topics[0].take(run, step), None
        if self.samples is not None:
            sample = self.topics[1].take(run, step)
            if isinstance(sample, Sample) and now >= self.samples.contested_until:
                y = sample.y
        return estimate if isinstance(estimate, Estimate) else None, y
