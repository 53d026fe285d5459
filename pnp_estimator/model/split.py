"""A monolithic plant, cut into subsystems along a partition of its states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pnp_estimator.errors import InputError
from pnp_estimator.model.arrays import Array, matrix, numbers
from pnp_estimator.model.subsystem import MAX_STATES, Link


def split_plant(
    *,
    A: ArrayLike,
    C: ArrayLike,
    partition: Mapping[str, Sequence[int]],
    B: ArrayLike | None = None,
) -> dict[str, dict[str, Any]]:
    """Return the arguments of each Subsystem but for its bounds, by name.

    `partition` lists each subsystem's states, counted from 0. An input or output goes to the
    subsystem whose states it touches, in the plant's order. One that touches several is refused.
    """
    A = numbers(A, "A")
    n = len(A) if A.ndim else 1
    A, C = matrix(A, "A", n, n), matrix(C, "C", columns=n)
    B = matrix(np.zeros((n, 0)) if B is None else B, "B", rows=n)
    names, owner = list(partition), _owners(partition, n)
    inputs = _signal_owners(B.T, owner, names, "B", "input")
    outputs = _signal_owners(C, owner, names, "C", "output")
    parts = {}
    for index, name in enumerate(names):
        states = list(partition[name])
        rows, measured = A[states], np.flatnonzero(outputs == index)
        parents = [names[j] for j in np.unique(owner[rows.any(axis=0)]) if j != index]
        parts[name] = {
            "A": rows[:, states],
            "B": B[states][:, inputs == index],
            "C": C[measured][:, states],
            "parents": {j: Link(rows[:, list(partition[j])]) for j in parents},
            "state_names": [f"plant.x{i}" for i in states],
            "output_names": [f"plant.y{i}" for i in measured],
        }
    return parts


def _owners(partition: Mapping[str, Sequence[int]], n: int) -> NDArray[np.int_]:
    owner = np.full(n, -1)
    for index, (name, states) in enumerate(partition.items()):
        if not 0 < len(states) <= MAX_STATES:
            raise InputError(f"must list 1 to {MAX_STATES} states", "partition", name)
        for state in states:
            if not 0 <= state < n:
                cause = f"there is no state {state}; they count from 0 to {n - 1}"
                raise InputError(cause, "partition", name)
            if owner[state] >= 0:
                cause = f"state {state} belongs to {list(partition)[owner[state]]} already"
                raise InputError(cause, "partition", name)
            owner[state] = index
    if (owner < 0).any():
        raise InputError(f"state {owner.argmin()} belongs to no subsystem", "partition")
    return owner


def _signal_owners(
    rows: Array, owner: NDArray[np.int_], names: list[str], key: str, kind: str
) -> NDArray[np.int_]:
    result = np.empty(len(rows), dtype=int)
    for index, row in enumerate(rows):
        touched = np.unique(owner[row != 0])
        if not len(touched):
            raise InputError(f"{kind} {index} touches no state; leave it out", key)
        if len(touched) > 1:
            shared = " and ".join(names[j] for j in touched[:2])
            raise InputError(
                f"{kind} {index} is shared by {shared}; put the states that it touches into one "
                "subsystem" + (", or give each its own copy of the column" if key == "B" else ""),
                key,
            )
        result[index] = touched[0]
    return result
