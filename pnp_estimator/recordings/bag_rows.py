"""Whole rows from the samples of single subsystems, which a bag holds in their order of arrival."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from pnp_estimator.errors import InputError
from pnp_estimator.estimation.frame import Row
from pnp_estimator.model.arrays import Array
from pnp_estimator.recordings.replay import MAX_GAP
from pnp_estimator.recordings.sample_grid import MAX_OPEN, Tick


def merge(ticks: Iterable[tuple[str, Tick]], window: int) -> Iterator[Row]:
    """Yield rows with rising steps, from samples that are at most `window` steps out of order."""
    rows: dict[int, dict[str, tuple[Array, Array]]] = {}
    steps: list[int] = []
    done: int | None = None

    def pop() -> Row:
        nonlocal done
        step = heapq.heappop(steps)
        if done is not None and step > done + MAX_GAP:
            raise InputError(f"the steps jump from {done} to {step}; are all stamps of one clock?")
        done = step
        return Row(step, rows.pop(step))

    for name, (step, u, y) in ticks:
        if step not in rows:
            rows[step] = {}
            heapq.heappush(steps, step)
        before = np.concatenate(rows[step].setdefault(name, (u, y)))
        repeated = np.array_equal(before, np.concatenate((u, y)), equal_nan=True)
        if not repeated or (done is not None and step <= done):
            raise InputError(f"{name} goes back to step {step}; cut the bag down to one run")
        if len(steps) > window:
            yield pop()
    while steps:
        yield pop()


def from_first_whole(rows: Iterator[Row], names: Collection[str], count: int) -> Iterator[Row]:
    """Skip up to `count` rows if that leads to one with all inputs and outputs of `names`.

    A recorder finds its topics one after another, and an estimator that starts on a part of its
    data may never have a bound.
    """
    first = list(itertools.islice(rows, min(count, MAX_OPEN) + 1))
    whole = (
        index
        for index, row in enumerate(first)
        if all(name in row.samples and Tick(0, *row.samples[name]).complete for name in names)
    )
    del first[: next(whole, 0)]
    yield from first
    yield from rows
