"""A set that contains the error, carried from step to step at a fixed cost."""

from __future__ import annotations

import numpy as np

from pnp_estimator.model.arrays import Array

_FOLD_EVERY = 32
_MAX_KEPT = 8192
_TABLE_TERMS = 4096


class ErrorSet:
    """The sum of a zonotope, an ellipsoid and an allowance for rounding, in scaled states.

    Each step maps the set exactly and adds that step's generators. From time to time the
    generators that matter least are folded into the ellipsoid, which can only enlarge the set.
    Usual steps all add the same generators at other sizes. Until the next fold only those sizes
    are kept, and a table says what each generator has become at its age.

    Parameters
    ----------
    A
        The error matrix of a step with no data missing.
    usual, sizes
        The generators, as rows, that such a step adds, and the most that it scales each by.
    directions
        The rows along which `widths` measures, after the states themselves.
    folded_share
        The share of the settled set that may be left to the ellipsoid.
    """

    _rows: Array

    def __init__(
        self, A: Array, usual: Array, sizes: Array, directions: Array, folded_share: float
    ) -> None:
        self._n = n = len(A)
        self._At = np.ascontiguousarray(A.T)
        self._directions = np.vstack([np.eye(n), directions]).T.copy() if len(directions) else None
        powers = _powers(A)
        # A generator's weight is the size of all that it will yet add to the error.
        self._metric = _root(powers).T.copy()
        weights = sizes * self._weigh(usual @ powers.transpose(0, 2, 1))
        dropped = np.cumsum(np.sort(weights, axis=None))
        needed = int((dropped > folded_share * dropped.max(initial=0)).sum())
        self._kept = min(needed, _MAX_KEPT) + 2 * n
        # Balls of radius r, one a step since the last fold, add up to at most r times this set.
        recent = powers[:_FOLD_EVERY].transpose(0, 2, 1)
        self._period = len(recent)
        self._spread = np.sqrt(self._period) * _root(recent)
        self._spread_widths = np.linalg.norm(self._along(self._spread), axis=0)
        aged = [usual]
        while len(aged) < self._period:
            aged.append(aged[-1] @ self._At)
        self._aged = np.vstack(aged)
        self._aged_widths = np.abs(self._along(self._aged))
        self._aged_weights = self._weigh(self._aged)
        self._sizes = np.zeros(len(self._aged))  # Filled from the end, so the youngest come first.
        self._allocate(n + self._kept + len(usual))
        self.restart(np.zeros((0, n)))

    def restart(self, generators: Array) -> None:
        """Become the zonotope with these rows."""
        self._rows[: self._n] = 0  # The ellipsoid: all d @ rows with |d|_2 <= 1.
        self._count, self._recent, self._age, self._rounding = self._n, 0, 0, 0.0
        self._append(generators)

    def take_over(self, other: ErrorSet) -> None:
        """Become the set that `other` is."""
        other._fold()
        self.restart(other._rows[self._n : other._count])
        self._rows[: self._n] = other._rows[: self._n]

    def generators(self) -> Array:
        """Return the rows of a zonotope around the set."""
        return np.vstack(
            [self._rows[: self._count], self._recent_rows(), self._rounding * self._spread]
        )

    def advance(self, sizes: Array, rounding: float) -> None:
        """Take a usual step, with these sizes, and add a ball of radius `rounding`."""
        if self._age >= self._period:
            self._fold()
        self._map(self._At, rounding)
        end = len(self._sizes) - self._recent
        np.abs(sizes, self._sizes[end - len(sizes) : end])
        self._recent += len(sizes)

    def advance_by(self, A: Array, fresh: Array, rounding: float) -> None:
        """Map by `A`, then add the rows `fresh` and a ball of radius `rounding`."""
        self._fold()
        self._map(A.T, rounding)
        self._append(fresh)

    def widths(self) -> Array:
        """Return how far the set reaches along each state, then along each direction."""
        n, count = self._n, self._count
        reach = np.abs(self._along(self._rows[:count]))
        ellipsoid = reach[:n]
        widths = self._ones[n:count].dot(reach[n:])
        widths += self._recent_sizes().dot(self._aged_widths[: self._recent])
        widths += np.sqrt(self._ones[:n].dot(ellipsoid * ellipsoid))
        widths += self._rounding * self._spread_widths
        return widths

    def _along(self, rows: Array) -> Array:
        return rows if self._directions is None else rows @ self._directions

    def _weigh(self, rows: Array) -> Array:
        return np.asarray(np.linalg.norm(rows @ self._metric, axis=-1))

    def _recent_rows(self) -> Array:
        return self._recent_sizes()[:, None] * self._aged[: self._recent]

    def _recent_sizes(self) -> Array:
        return self._sizes[len(self._sizes) - self._recent :]

    def _map(self, At: Array, rounding: float) -> None:
        rows = self._rows[: self._count]
        rows[:] = rows.dot(At)
        self._age += 1
        if rounding > self._rounding:
            self._rounding = rounding

    def _allocate(self, size: int) -> None:
        self._rows, self._ones = np.zeros((size, self._n)), np.ones(size)

    def _append(self, rows: Array) -> None:
        start, self._count = self._count, self._count + len(rows)
        if self._count > len(self._rows):
            old = self._rows[:start]
            self._allocate(self._count)
            self._rows[:start] = old
        self._rows[start : self._count] = rows

    def _fold(self) -> None:
        """Put the allowance and the lightest generators into the ellipsoid.

        For any weights w > 0, a sum of ellipsoids with shapes Q_i lies in the one with shape
        ``sum(w) * sum(Q_i / w_i)``, by the Cauchy-Schwarz inequality. A generator is a flat one.
        """
        n = self._n
        rows = np.concatenate([self._rows[n : self._count], self._recent_rows()])
        shape, total = np.zeros((n, n)), 0.0
        for part in (self._rows[:n], self._rounding * self._spread):
            weight = float(np.linalg.norm(part @ self._metric)) + 1e-100
            shape += part.T @ part / weight
            total += weight
        if (surplus := len(rows) - self._kept) > 0:
            recent = self._recent_sizes() * self._aged_weights[: self._recent]
            weights = np.append(self._weigh(rows[: self._count - n]), recent) + 1e-100
            order = np.argpartition(weights, surplus)
            light, weights = rows.take(order[:surplus], axis=0), weights[order[:surplus]]
            shape += (light.T / weights) @ light
            total += float(weights.sum())
            rows = rows.take(order[surplus:], axis=0)
        shape *= total
        shape.flat[:: n + 1] += 1e-13 * shape.trace() + 1e-200  # Outweighs the rounding above.
        self.restart(rows)
        self._rows[:n] = np.linalg.cholesky(shape).T


def _root(matrices: Array) -> Array:
    """Return a square R such that R' R is the sum of M' M over the matrices."""
    return np.asarray(np.linalg.qr(matrices.reshape(-1, matrices.shape[-1]), mode="r"))


def _powers(A: Array) -> Array:
    """Return A^0, A^1, ... until they have died out, or as far as is safe if they grow."""
    powers, leap = np.eye(len(A))[None], A
    while len(powers) < _TABLE_TERMS and (size := np.abs(leap).max()) < 1e6:
        if len(powers) >= _FOLD_EVERY and size < 1e-3:
            break
        powers, leap = np.concatenate([powers, leap @ powers]), leap @ leap
    return powers
