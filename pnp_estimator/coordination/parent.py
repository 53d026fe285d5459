"""What has arrived from the parents, and how long to wait for the rest."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

from pnp_estimator.coordination.inbox import CAPACITY, WINDOW, Inbox, Sample
from pnp_estimator.design.result import Design
from pnp_estimator.estimation.estimate import Estimate
from pnp_estimator.estimation.late import carry_forward
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.local import Advert

_CATCHING_UP = CAPACITY * 3 // 4  # A parent that moves on is waited for within this many steps.


class Estimates:
    """A parent's estimates by step. They come from an estimator, and so in order."""

    def __init__(self) -> None:
        self.run, self.newest, self.went_back = 0, -1, False
        self._held: dict[int, Estimate] = {}
        self._used: Estimate | None = None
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
        self._used = self._held.pop(step, self._used)

    def before(self, step: int) -> Estimate | None:
        """Return the latest estimate of an earlier step."""
        known = [e for e in (self.get(self.newest), self._used) if e and e.step < step]
        return max(known, key=lambda estimate: estimate.step, default=None)

    def clear(self) -> None:
        self._held.clear()
        self.newest, self._used = -1, None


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

    def in_step(self, run: int) -> bool:
        """Say whether what it holds belongs to the sequence of steps that the child follows."""
        if self.store.went_back:
            self._behind = False
        return self.store.run == run and not self._behind

    def take(self, run: int, step: int) -> Estimate | Sample | None:
        store = self.store
        if store.run != run:
            return None
        if (item := store.get(step)) is not None:
            self._behind = store.went_back = self.lost = False
        store.release(step)
        return item


class Parent:
    """A parent's estimates, and its samples if its y is used.

    It may run on any of the adverts whose `digests` are given: a change can alter its advert.
    """

    def __init__(self, advert: Advert) -> None:
        self.advert, self.digests = advert, {advert.digest}
        self.shape = advert.error_bound.generators.shape  # The sizes of an estimate and its extent.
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

    def get(self, run: int, step: int) -> Estimate | None:
        return self.estimates.get(step) if self.estimates.run == run else None

    def carried(self, run: int, first: int, step: int) -> Estimate | None:
        """Return its latest estimate from the step `first` on, widened to hold at `step`."""
        latest = self.estimates.before(step)
        if latest is None or latest.step < first or not self.topics[0].in_step(run):
            return None
        self.estimates.went_back = False
        return carry_forward(latest, self.advert, step)

    def can_be_bounded(self, run: int, step: int) -> bool:
        """Say whether anything is known of its state without its estimate for `step`."""
        if self.advert.state_bound is not None:
            return True
        heard = self.topics[0].in_step(run) and self.estimates.before(step) is not None
        return heard and self.advert.drift is not None

    def take(self, run: int, step: int, now: float) -> tuple[Estimate | None, Array | None]:
        estimate, y = self.topics[0].take(run, step), None
        if self.samples is not None:
            sample = self.topics[1].take(run, step)
            if isinstance(sample, Sample) and now >= self.samples.contested_until:
                y = sample.y
        return estimate if isinstance(estimate, Estimate) else None, y


class Parents:
    """The parents of the designs that an estimator holds, by name, and its wait for them.

    It waits `patience` seconds for a parent that has gone silent, once. With a `deadline`, it waits
    no longer than that after its own sample came, if the parent's state can be bounded otherwise.
    """

    def __init__(self, patience: float, deadline: float, note: Callable[[str], None]) -> None:
        self.by_name: dict[str, Parent] = {}
        self._patience, self._deadline, self._note = patience, deadline, note

    def listen(self, designs: Sequence[Design], silence: float) -> None:
        """Hold the data that these designs need, and no others."""
        known, self.by_name = self.by_name, {}
        for j in sorted({j for design in designs for j in design.model.parents}):
            adverts = [d.model.parents[j].advert for d in designs if j in d.model.parents]
            parent = self.by_name[j] = known.get(j) or Parent(adverts[-1])
            parent.advert = adverts[-1]
            parent.digests |= {advert.digest for advert in adverts}
            if not any(j in design.gains.parents for design in designs):
                parent.listen(None)
            elif parent.samples is None:
                parent.listen(Inbox(self._patience, silence, lambda _: None))

    def topics(self) -> Iterator[ParentTopic]:
        return (topic for parent in self.by_name.values() for topic in parent.topics)

    def awaited(
        self, names: Iterable[str], run: int, sample: Sample, newest: int, due: float, now: float
    ) -> str:
        """Return a parent that the step of `sample`, which is `due` since then, still waits for."""
        awaited, step = "", sample.step
        overdue = 0 < self._deadline <= now - sample.arrived + sample.queued
        for name in names:
            parent = self.by_name[name]
            for topic in parent.topics:
                if not topic.awaited(run, step, newest, now):
                    continue
                if overdue:
                    if topic is not parent.topics[0] or parent.can_be_bounded(run, step):
                        continue
                    self._note(f"{name} is waited for beyond the deadline: nothing else bounds it")
                if now - max(parent.waited_since(step, due), topic.moved) < self._patience:
                    awaited = name
                else:
                    topic.lost = True
        return awaited

    def take(
        self, names: Iterable[str], run: int, first: int, step: int, now: float
    ) -> tuple[dict[str, Estimate], dict[str, Array], bool]:
        """Return their estimates and outputs at `step`, and whether any was carried forward."""
        estimates, outputs, carried = {}, {}, False
        for name in names:
            parent = self.by_name[name]
            estimate, y = parent.take(run, step, now)
            if estimate is None:
                estimate, y = parent.carried(run, first, step), None
                carried = carried or estimate is not None
                if not self._deadline or now - parent.topics[0].moved >= self._patience:
                    self._note(f"{name} is not heard; going on without its estimate")
                elif parent.advert.drift is None:
                    self._note(f"{name} is late and has no rate_bound, so its state_bound is used")
            if estimate is not None:
                estimates[name] = estimate
            if y is not None:
                outputs[name] = y
        return estimates, outputs, carried
