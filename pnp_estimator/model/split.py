"""A monolithic plant, cut into subsystems along a partition of its states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pnp_estimator.errors import InputError
from pnp_estimator.model.arrays import Array, matrix, matrix_or_zero, numbers
from pnp_estimator.model.subsystem import MAX_STATES, Link
from pnp_estimator.model.subsystem_parts import checked_point

Groups = Mapping[str, Sequence[int]]
Owners = NDArray[np.int_]  # For each state or output, the place of its subsystem in the partition.


def split_plant(
    *,
    A: ArrayLike,
    C: ArrayLike,
    partition: Groups,
    B: ArrayLike | None = None,
    feedthrough: ArrayLike = 0.0,
    operating_point: Mapping[str, ArrayLike] | None = None,
    outputs: Groups | None = None,
) -> dict[str, dict[str, Any]]:
    """Cut one model of a whole plant into the arguments of its subsystems.

    Every subsystem gets the inputs that act on it, so an input may go to several. Every output
    goes to one subsystem, and the others whose states it sees become parents of that one. Inputs
    and outputs keep the plant's order.

    Parameters
    ----------
    A : array_like, shape (n, n)
    C : array_like, shape (p, n)
    partition : mapping of str to list of int
        The states of each subsystem, counted from 0.
    B : array_like, shape (n, m), optional
    feedthrough : array_like, shape (p, m), optional
    operating_point : mapping, optional
        The whole plant's ``x``, ``u`` and ``y``, as for `Subsystem`.
    outputs : mapping of str to list of int, optional
        Gives outputs to subsystems by hand. Otherwise an output that sees several goes to the one
        that cannot observe its part of it by its other outputs. If that leaves a choice, it goes to
        the last of them in `partition`.

    Returns
    -------
    dict
        By name, the keyword arguments of each `Subsystem`, except for its bounds.

    Examples
    --------
    The second output is the gap between two carts. It goes to the cart that has no other sensor.

    >>> from pnp_estimator import Subsystem, split_plant
    >>> parts = split_plant(
    ...     A=[[1, 0], [0, 1]], C=[[1, 0], [1, -1]], partition={"front": [0], "rear": [1]}
    ... )
    >>> rear = Subsystem("rear", **parts["rear"], error_bound=2)
    >>> rear.C.tolist(), rear.parents["front"].C.tolist()
    ([[-1.0]], [[1.0]])
    """
    A = numbers(A, "A")
    n = len(A) if A.ndim else 1
    A, C = matrix(A, "A", n, n), matrix(C, "C", columns=n)
    B = matrix(np.zeros((n, 0)) if B is None else B, "B", rows=n)
    F = matrix_or_zero(feedthrough, "feedthrough", len(C), B.shape[1])
    if (idle := np.flatnonzero(~(B.any(axis=0) | F.any(axis=0)))).size:
        raise InputError(f"input {idle[0]} touches no state; leave it out", "B")
    try:
        point = operating_point and checked_point(operating_point, n, B.shape[1], len(C))
    except InputError as error:
        raise error.under("operating_point") from None
    names, owner = list(partition), _state_owners(partition, n)
    measurer = _output_owners(A, C, owner, _listed(outputs or {}, names, len(C), "output"))
    parts = {}
    for index, name in enumerate(names):
        states, measured = list(partition[name]), np.flatnonzero(measurer == index)
        inputs = B[states].any(axis=0) | F[measured].any(axis=0)
        A_i, C_i, parents = A[states], C[measured], {}
        for j in np.unique(owner[A_i.any(axis=0) | C_i.any(axis=0)]):
            if j != index:
                A_ij, C_ij = (M[:, list(partition[names[j]])] for M in (A_i, C_i))
                parents[names[j]] = Link(A_ij, C=C_ij if C_ij.any() else None)
        part = parts[name] = {
            "A": A_i[:, states],
            "B": B[states][:, inputs],
            "C": C_i[:, states],
            "parents": parents,
            "state_names": [f"x{i}" for i in range(len(states))],
            "output_names": [f"y{i}" for i in range(len(measured))],
        }
        if F[measured].any():
            part["feedthrough"] = F[measured][:, inputs]
        if point:
            y = None if point.y is None else point.y[measured]
            part["operating_point"] = {"x": point.x[states], "u": point.u[inputs], "y": y}
    return parts


def _state_owners(partition: Groups, n: int) -> Owners:
    for name, states in partition.items():
        if not 0 < len(states) <= MAX_STATES:
            raise InputError(f"must list 1 to {MAX_STATES} states", "partition", name)
    owner = _listed(partition, list(partition), n, "state")
    if (owner < 0).any():
        raise InputError(f"state {owner.argmin()} belongs to no subsystem", "partition")
    return owner


def _listed(groups: Groups, names: list[str], count: int, kind: str) -> Owners:
    """Return the owners of the states or outputs in `groups`, and -1 for the others."""
    owner, key = np.full(count, -1), "partition" if kind == "state" else "outputs"
    places = {name: place for place, name in enumerate(names)}
    for name, indices in groups.items():
        if name not in places:
            raise InputError("is not in the partition", key, name)
        for index in indices:
            if not 0 <= index < count:
                cause = f"there is no {kind} {index}; they count from 0 to {count - 1}"
                raise InputError(cause, key, name)
            if owner[index] >= 0:
                cause = f"{kind} {index} belongs to {names[owner[index]]} already"
                raise InputError(cause, key, name)
            owner[index] = places[name]
    return owner


def _output_owners(A: Array, C: Array, owner: Owners, stated: Owners) -> Owners:
    """Complete `stated`. Of the shared outputs, those that only one subsystem needs go first."""
    measurer, shared = stated.copy(), {}
    for row in np.flatnonzero(stated < 0).tolist():
        touched = np.unique(owner[C[row] != 0]).tolist()
        if not touched:
            raise InputError(f"output {row} touches no state; leave it out", "C")
        if len(touched) == 1:
            measurer[row] = touched[0]
        else:
            shared[row] = touched

    def in_need(row: int) -> list[int]:
        return [
            i
            for i in shared[row]
            if not _observed(
                A[owner == i][:, owner == i], C[measurer == i][:, owner == i], C[row, owner == i]
            )
        ]

    needy = {row: in_need(row) for row in shared}
    while needy:
        row = next((row for row in needy if len(needy[row]) == 1), next(iter(needy)))
        measurer[row] = (needy.pop(row) or shared[row])[-1]
        needy |= {other: in_need(other) for other in needy if measurer[row] in needy[other]}
    return measurer


def _observed(A: Array, C: Array, c: Array) -> bool:
    """Say whether the row `c` lies in the span of the rows of C, C A, C A^2 and so on."""
    basis = np.zeros((0, len(A)))

    def novel(row: Array) -> Array | None:
        rest = row - (basis @ row) @ basis
        rest -= (basis @ rest) @ basis  # Once more, for what rounding left.
        length = np.linalg.norm(rest)
        return rest / length if length > 1e-10 * np.linalg.norm(row) else None

    rows = list(C)
    while rows:
        if (direction := novel(rows.pop())) is not None:
            basis = np.vstack([basis, direction])
            rows.append(direction @ A)
    return novel(c) is None
