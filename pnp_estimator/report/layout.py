"""Where subsystems and links go in a picture. y points down, and neighbours are 1 apart."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pnp_estimator.model.arrays import Array

_RING = 9  # Up to so many subsystems stand in a circle.
_SPECTRAL = 512


def place(
    parents: Mapping[str, Collection[str]], cells: Mapping[str, Sequence[tuple[int, int]]]
) -> dict[str, Array]:
    """Return (x, y) for each key of `parents`. `cells` has the masses' (row, column)."""
    names = list(parents)
    count = len(names)
    corners = [min(cells[name]) for name in names if cells.get(name)]
    points: Array
    if count < 2:
        points = np.zeros((count, 2))
    elif len(set(corners)) == count:
        rows, columns = (np.unique(a, return_inverse=True)[1] for a in np.transpose(corners))
        points = np.column_stack([columns, rows]).astype(float)
    elif count <= _RING:
        angles = 2 * np.pi * (np.arange(count) - 0.5) / count
        points = np.column_stack([np.sin(angles), -np.cos(angles)]) / 2 / math.sin(np.pi / count)
    else:
        index = {name: i for i, name in enumerate(names)}
        pairs = [(index[i], index[j]) for i in names for j in parents[i] if j in index]
        points = _on_grid(count, np.array(pairs, dtype=int).reshape(-1, 2))
    return dict(zip(names, points, strict=True))


def arrow(start: Array, end: Array, clearance: float) -> tuple[Array, Array]:
    """Return the shaft and the head of an arrow as polylines, `clearance` short of both points.

    It bends to one side, so that it misses the opposite arrow and the subsystems in between.
    """
    along = end - start
    length = float(np.hypot(*along))
    side = np.array([along[1], -along[0]]) / length
    bend = min(0.12 * length**2, 0.7)
    t = np.linspace(clearance / length, 1 - clearance / length, 4 if length < 1.5 else 12)[:, None]
    shaft = start + t * along + 2 * t * (1 - t) * bend * side
    back = 0.09 * (shaft[-2] - shaft[-1]) / np.hypot(*(shaft[-2] - shaft[-1]))
    barb = 0.4 * np.array([back[1], -back[0]])
    return shaft, shaft[-1] + np.array([back + barb, (0, 0), back - barb])


def _on_grid(count: int, links: np.ndarray) -> Array:
    """Try several ways to fill a square grid, and take the one with the shortest links."""
    width = math.ceil(math.sqrt(count))
    row, column = np.divmod(np.arange(count), width)
    candidates = [
        np.column_stack([column, row]),
        np.column_stack([np.where(row % 2, width - 1 - column, column), row]),
    ]
    if count <= _SPECTRAL:
        linked = np.zeros((count, count))
        linked[tuple(links.T)] = linked[tuple(links.T[::-1])] = 1
        u, v = np.linalg.eigh(np.diag(linked.sum(axis=1)) - linked)[1].T[1:3]
        for angle in np.linspace(0, np.pi, 36, endpoint=False):
            down = np.argsort(np.argsort(u * np.cos(angle) + v * np.sin(angle))) // width
            order = np.lexsort((v * np.cos(angle) - u * np.sin(angle), down))
            candidates.append(candidates[0][np.argsort(order)])
    lengths = [np.hypot(*(c[links[:, 0]] - c[links[:, 1]]).T).sum().round(6) for c in candidates]
    return candidates[int(np.argmin(lengths))].astype(float)
