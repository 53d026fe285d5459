"""Sets that contain the errors, carried from step to step at a bounded cost."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pnp_estimator.model.arrays import Array, peak

FOLD_EVERY = 32
_MAX_KEPT = 8192
_MAX_POWERS = 4096
_MAX_TABLE = 1 << 22
_BALL_SHARE = 1e-6  # Of the heaviest generator.
_NEGLIGIBLE = 1e-9  # So much of the weight always goes, before it becomes subnormal.
_TINY = 1e-100


class Reduction(NamedTuple):
    """Which generators a fold keeps: at most `kept`, the longest ones after the map `metric`.

    Without a metric, each state counts relative to the set's width in it. The lightest generators
    go even if there is room, until the ellipsoid weighs `folded_share` of those that there were.
    """

    kept: int
    metric: Array | None = None
    folded_share: float = 0.0

    @classmethod
    def for_varying_gain(cls, n: int, sources: int) -> Reduction:
        """Keep up to the `sources` of 48 steps, and more of them where the states are few."""
        return cls(min(max(48 * sources, 4096 // n), _MAX_KEPT // 4), None, 0.06)

    @classmethod
    def for_fixed_gain(cls, F: Array, fresh: Array, folded_share: float) -> Reduction:
        """Leave `folded_share` of the settled set to the ellipsoid, if each step adds `fresh`.

        A generator's weight is the size of all that it will yet add to the error.
        """
        n = len(F)
        powers = _powers(F, min(_MAX_POWERS, _MAX_TABLE // (n * max(n, len(fresh)))))
        metric = np.asarray(np.linalg.qr(powers.reshape(-1, n), mode="r")).T.copy()
        weights = np.linalg.norm(fresh @ powers.transpose(0, 2, 1) @ metric, axis=-1)
        dropped = np.cumsum(np.sort(weights, axis=None))
        needed = int((dropped > folded_share * dropped.max(initial=0)).sum())
        return cls(min(needed, _MAX_KEPT) + 2 * n, metric)


class ErrorSets:
    """For each filter, the sum of an ellipsoid, a zonotope and a small ball for the rounding.

    A set is kept as rows: the n axes of the ellipsoid, then the generators. Each step maps it
    exactly and adds that step's generators. From time to time those that matter least are folded
    into the ellipsoid, which can only enlarge the set. The ball grows by a norm of the map, and
    turns into generators before that could matter.
    """

    _rows: Array

    def __init__(self, generators: Sequence[Array], reductions: Sequence[Reduction]) -> None:
        self._reductions, self._n = reductions, generators[0].shape[1]
        self._cube = np.eye(self._n)
        self._stack([np.vstack([0 * self._cube, rows]) for rows in generators])
        self._age, self.ball, self._negligible = 0, 0.0, 0.0
        self._ones: Array = np.ones(0)

    def pick(self, indices: list[int], reductions: Sequence[Reduction]) -> ErrorSets:
        other = copy.copy(self)
        other._rows, other._reductions = self._rows[indices], reductions
        other._lengths = [self._lengths[index] for index in indices]
        return other

    def replace(self, index: int, generators: Array) -> None:
        sets = list(self._rows)
        sets[index] = np.vstack([0 * self._cube, generators])
        self._stack(sets)

    @property
    def fold_is_due(self) -> bool:
        return self._age >= FOLD_EVERY or self._rows.shape[1] > 2 * _MAX_KEPT

    def advance(
        self, Ft: Array, fresh: Array, rounding: float, growth: float, steps: int = 1
    ) -> None:
        """Map by the transposes `Ft`, of 2-norms up to `growth`. Then add rows and a ball."""
        if self.fold_is_due:
            self.fold()
        self._age, self.ball = self._age + steps, growth * self.ball + rounding
        sets, old, n = self._rows.shape
        new, settle = old + fresh.shape[1], self.ball * growth > self._negligible
        rows = np.empty((sets, new + n * settle, n))
        np.matmul(self._rows, Ft, rows[:, :old])
        rows[:, old:new] = fresh
        if settle:
            rows[:, new:], self.ball = self.ball * self._cube, 0.0
        self._rows = rows

    def fold(self) -> None:
        """Fold the lightest generators of each set into its ellipsoid, and leave no ball."""
        folded = [self._folded(index) for index in range(len(self._rows))]
        self._stack([rows for rows, _ in folded])
        self._age, self.ball = 0, 0.0
        self._negligible = _BALL_SHARE * min(size for _, size in folded)

    def widths(self, directions: Array | None = None) -> Array:
        """Return how far each set reaches along each column of `directions`, or each state."""
        if directions is None:
            return self._reach(np.abs(self._rows)) + self.ball
        ball = self.ball * np.abs(directions).sum(axis=0)
        return self._reach(np.abs(self._rows @ directions)) + ball

    def widths_of(self, index: int, directions: Array) -> Array:
        """The same for one set, without the ball."""
        rows = self._rows[index, : None if self._age else self._lengths[index]]
        along = rows.dot(directions)
        return self._reach(np.abs(along, along))

    def generators(self, index: int) -> Array:
        """Return the rows of a zonotope around one set."""
        return np.vstack([self._rows[index], self.ball * self._cube])

    def add_ellipsoid(self, index: int, Q: Array) -> None:
        metric = self._metric(index)
        weight = math.sqrt(abs((Q.dot(metric) * metric).sum())) + _TINY
        axes = self._rows[index, : self._n]
        axes[:] = _enclose(axes, Q / weight, weight, metric)

    def _reach(self, rows: Array) -> Array:
        """Add up the magnitudes of the rows' components along the directions."""
        n, count = self._n, rows.shape[-2]
        if len(self._ones) < count:
            self._ones = np.ones(2 * count)
        axes = rows[..., :n, :]
        ellipsoid = np.sqrt(self._ones[:n] @ (axes * axes))
        return self._ones[n:count] @ rows[..., n:, :] + ellipsoid

    def _stack(self, sets: Sequence[Array]) -> None:
        self._lengths = [len(rows) for rows in sets]  # Zeros fill up the shorter ones.
        self._rows = np.zeros((len(sets), max(self._lengths), self._n))
        for place, rows in zip(self._rows, sets, strict=True):
            place[: len(rows)] = rows

    def _metric(self, index: int) -> Array:
        if (metric := self._reductions[index].metric) is not None:
            return metric
        rows = self._rows[index]
        widths = np.ones(len(rows)).dot(np.abs(rows))
        return np.diag(widths.max() / (widths + (1e-6 * widths.max() + _TINY)))

    def _folded(self, index: int) -> tuple[Array, float]:
        """Return the rows after the fold, and the length of the heaviest generator."""
        (kept, _, folded_share), metric = self._reductions[index], self._metric(index)
        axes, rows = self._rows[index, : self._n], self._rows[index, self._n :]
        if self.ball:
            rows = np.concatenate([rows, self.ball * self._cube])
        mapped = rows.dot(metric)
        weights = np.sqrt((mapped * mapped).dot(np.ones(self._n))) + _TINY
        order = weights.argsort()
        weights, rows = weights[order], rows.take(order, axis=0)
        sums = weights.cumsum()
        room = folded_share * sums[-1] - np.linalg.norm(axes.dot(metric))
        spare = int(sums.searchsorted(max(room, _NEGLIGIBLE * sums[-1])))
        if (surplus := max(len(rows) - kept, spare)) > 0:
            light = rows[:surplus]
            axes = _enclose(axes, (light.T / weights[:surplus]) @ light, sums[surplus - 1], metric)
        return np.concatenate([axes, rows[surplus:]]), peak(np.abs(rows[-1]))


def _enclose(axes: Array, weighted: Array, weight: float, metric: Array) -> Array:
    """Add ellipsoids to the one with these axes, given their ``sum(Q_i / w_i)`` and ``sum(w_i)``.

    For any weights w > 0, a sum of ellipsoids with shapes Q_i lies in the one with the shape
    ``sum(w) * sum(Q_i / w_i)``, by the Cauchy-Schwarz inequality. A generator is a flat ellipsoid.
    """
    n, own = len(axes), float(np.linalg.norm(axes @ metric)) + _TINY
    Q = (own + weight) * (axes.T @ axes / own + weighted)
    Q.flat[:: n + 1] = Q.diagonal() * (1 + 1e-12 * n) + 1e-200  # Outweighs the rounding above.
    return np.linalg.cholesky(Q).T


def _powers(F: Array, limit: int) -> Array:
    """Return F^0, F^1, ... until they have died out, or as far as is safe if they grow."""
    powers, leap = np.eye(len(F))[None], F
    while 2 * len(powers) <= limit and (size := np.abs(leap).max()) < 1e6:
        if len(powers) >= FOLD_EVERY and size < 1e-3:
            break
        powers, leap = np.concatenate([powers, leap @ powers]), leap @ leap
    return powers
