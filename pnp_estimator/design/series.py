"""The terms ``A^k X`` of the certificate's sums, by doubling, with their adjoint."""

from __future__ import annotations

import numpy as np

from pnp_estimator.model.arrays import Array

MAX_HORIZON = 4096
_MOST_ENTRIES = 2**23


class Series:
    """`terms[:, k * m + c]` is column c of ``A^k X``, for k below `horizon`, a power of two."""

    def __init__(self, A: Array, X: Array, horizon: int) -> None:
        self._width = width = X.shape[1]
        self.terms = np.empty((len(A), horizon * width), dtype=X.dtype)
        self.terms[:, :width] = X
        self._powers = []
        while width < self.terms.shape[1]:
            # Subnormal numbers are slow, and what is dropped here is far below what counts.
            self._powers.append(np.where(np.abs(A) > 1e-12, A, 0).astype(X.dtype))
            np.matmul(self._powers[-1], self.terms[:, :width], out=self.terms[:, width : 2 * width])
            A, width = A @ A, 2 * width
        self.last_power = A

    def pull_back(self, d_terms: Array, d_last_power: Array) -> tuple[Array, Array]:
        """Return a function's gradients in A and X from those in the results. Uses up `d_terms`."""
        d_power, width = d_last_power, self.terms.shape[1]
        for power in reversed(self._powers):
            width //= 2
            later = d_terms[:, width : 2 * width]
            d_power = d_power @ power.T + power.T @ d_power + later @ self.terms[:, :width].T
            d_terms[:, :width] += power.T @ later
        return d_power, d_terms[:, : self._width].astype(float)


def horizon_for(A: Array, rest: float, entries: int) -> int:
    """Return the first power of two K from 16 on at which ``|A^K|`` has fallen to `rest`.

    It is shorter where K terms with that many `entries` each would take too much memory.
    """
    horizon, power = 2, A @ A
    while horizon < MAX_HORIZON and 2 * horizon * entries <= _MOST_ENTRIES:
        if horizon >= 16 and np.linalg.norm(power) <= rest:
            break
        horizon, power = 2 * horizon, power @ power
    return horizon


def soft_max(values: Array, order: float) -> tuple[Array, Array]:
    """Return the `order`-norm down the first axis of non-negative values, and its gradient."""
    top = np.maximum(values.max(axis=0), 1e-300)
    weights = (values / top) ** (order - 1)
    total = np.maximum((weights * values / top).sum(axis=0), 1.0)
    return top * total ** (1 / order), weights * total ** (1 / order - 1)
