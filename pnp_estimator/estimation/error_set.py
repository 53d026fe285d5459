"""A set that contains the error, carried from step to step at a bounded cost."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from pnp_estimator.model.arrays import Array

_FOLD_EVERY = 32
_MAX_KEPT = 8192
_MAX_POWERS = 4096
_MAX_TABLE = 1 << 22
_TINY = 1e-100


class Reduction(NamedTuple):
    """Which generators a fold keeps: at most `kept`, the longest ones after the map `metric`.

    Without a metric, each state counts relative to the set's width in it. The lightest generators
    go even if there is room, up to the share `negligible` of the total length.
    """

    kept: int
    metric: Array | None = None
    negligible: float = 1e-9

    @classmethod
    def for_varying_gain(cls, n: int) -> Reduction:
        return cls(max(256, 4096 // n), None, 2e-3)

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


class ErrorSet:
    """The sum of an ellipsoid and a zonotope, kept as rows: first n axes, then the generators.

    Each step maps the set exactly and adds that step's generators. From time to time the generators
    that matter least are folded into the ellipsoid, which can only enlarge the set. For any weights
    w > 0, a sum of ellipsoids with shapes Q_i lies in the one with the shape
    ``sum(w) * sum(Q_i / w_i)``, by the Cauchy-Schwarz inequality. A generator is a flat ellipsoid.
    """

    def __init__(self, generators: Array, reduction: Reduction) -> None:
        self._reduction, self._n = reduction, generators.shape[1]
        self._rows = np.vstack([np.zeros((self._n, self._n)), generators])
        self._age, self._ones, self._cube = 0, np.ones(0), np.eye(self._n)

    def copy(self, reduction: Reduction) -> ErrorSet:
        other = copy.copy(self)  # No method writes into the rows.
        other._reduction = reduction
        return other

    def advance(self, Ft: Array, fresh: Array, rounding: float) -> None:
        """Map by the transpose of `Ft`, then add the rows `fresh` and a cube of this half-width."""
        if self._age >= _FOLD_EVERY or len(self._rows) > self._reduction.kept + _MAX_KEPT:
            self._fold()
        self._age += 1
        old, n = len(self._rows), self._n
        rows = np.empty((old + len(fresh) + n, n))
        self._rows.dot(Ft, rows[:old])
        rows[old:-n] = fresh
        np.multiply(self._cube, rounding, rows[-n:])
        self._rows = rows

    def widths(self, directions: Array | None = None) -> Array:
        """Return how far the set reaches along each column of `directions`, or each state."""
        rows = np.abs(self._rows if directions is None else self._rows.dot(directions))
        if len(self._ones) < len(rows):
            self._ones = np.ones(2 * len(rows))
        n, ones = self._n, self._ones
        axes = rows[:n]
        widths: Array = ones[n : len(rows)].dot(rows[n:]) + np.sqrt(ones[:n].dot(axes * axes))
        return widths

    def generators(self) -> Array:
        """Return the rows of a zonotope around the set."""
        return self._rows

    def add_ellipsoid(self, Q: Array) -> None:
        metric = self._metric()
        weight = math.sqrt(abs((Q.dot(metric) * metric).sum())) + _TINY
        self._rows = np.vstack([self._axes(Q / weight, weight, metric), self._rows[self._n :]])

    def _fold(self) -> None:
        self._age, (kept, _, negligible) = 0, self._reduction
        rows, metric = self._rows[self._n :], self._metric()
        mapped = rows.dot(metric)
        weights = np.sqrt((mapped * mapped).dot(np.ones(self._n))) + _TINY
        lightest = np.sort(weights).cumsum()
        surplus = max(len(rows) - kept, int(lightest.searchsorted(negligible * weights.sum())))
        if surplus > 0:
            order = np.argpartition(weights, surplus)
            light, weights = rows.take(order[:surplus], axis=0), weights[order[:surplus]]
            axes = self._axes((light.T / weights) @ light, float(weights.sum()), metric)
            self._rows = np.concatenate([axes, rows.take(order[surplus:], axis=0)])

    def _metric(self) -> Array:
        if self._reduction.metric is not None:
            return self._reduction.metric
        widths = self.widths()
        return np.diag(widths.max() / (widths + 1e-6 * widths.max() + _TINY))

    def _axes(self, weighted: Array, weight: float, metric: Array) -> Array:
        """Return the axes after adding ellipsoids, given ``sum(Q_i / w_i)`` and ``sum(w_i)``."""
        axes = self._rows[: self._n]
        own = float(np.linalg.norm(axes @ metric)) + _TINY
        Q = (own + weight) * (axes.T @ axes / own + weighted)
        Q.flat[:: self._n + 1] *= 1 + 1e-12 * self._n  # Outweighs the rounding above.
        Q.flat[:: self._n + 1] += 1e-200
        return np.linalg.cholesky(Q).T


def _powers(F: Array, limit: int) -> Array:
    """Return F^0, F^1, ... until they have died out, or as far as is safe if they grow."""
    powers, leap = np.eye(len(F))[None], F
    while 2 * len(powers) <= limit and (size := np.abs(leap).max()) < 1e6:
        if len(powers) >= _FOLD_EVERY and size < 1e-3:
            break
        powers, leap = np.concatenate([powers, leap @ powers]), leap @ leap
    return powers
