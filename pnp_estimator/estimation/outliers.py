"""What outliers that were too small to be rejected may have done to an estimate."""

from __future__ import annotations

import copy

import numpy as np

from pnp_estimator.model.arrays import Array
from pnp_estimator.model.subsystem import Outliers

_DEPTH = 64


class OutlierEffects:
    """For each recent sample, the generators that it adds to the error if it was an outlier.

    Of any `within` samples in a row only `at_most` are outliers. So the samples are cut into blocks
    by age, and only the `at_most` largest effects of each block are added up. The first place of
    the first block is kept free for the sample that comes next. An old block joins the error set.
    """

    def __init__(self, outliers: Outliers, p: int, n: int) -> None:
        self._block = min(outliers.within, max(_DEPTH, 8 * outliers.at_most))
        self._at_most = min(outliers.at_most, self._block)
        blocks = 1 + -(-_DEPTH // self._block)
        self._effects = np.zeros((blocks * self._block, p, n))
        self._age = 0

    def copy(self) -> OutlierEffects:
        return copy.copy(self)

    def advance(self, Ft: Array, newest: Array) -> Array | None:
        """Map all effects by the transpose of `Ft`, and add the rows of the newest sample's.

        Returns the shape of an ellipsoid, if the error set has to take over the oldest block now.
        """
        old, (_, p, n) = self._effects, self._effects.shape
        self._effects = effects = np.zeros_like(old)
        effects[1] = newest
        effects[2:] = old[1:-1].reshape(-1, n).dot(Ft).reshape(-1, p, n)
        self._age += 1
        if self._age % self._block:
            return None
        oldest = self._around(effects[-self._block :])
        effects[-self._block :] = 0
        return oldest

    def widths(self, directions: Array | None, present: Array | None = None) -> tuple[Array, Array]:
        """Return the worst reach, and the worst reach if the next sample is itself an outlier.

        `present` fills the free place with the next sample's own reach along the directions.
        """
        effects, (ages, p, n) = self._effects, self._effects.shape
        if directions is not None:
            effects = effects.reshape(-1, n).dot(directions).reshape(ages, p, -1)
        reach = np.ones(p) @ np.abs(effects)
        if present is not None:
            reach[0] = present
        blocks = reach.reshape(-1, self._block, reach.shape[1])
        if self._at_most == 1:
            worst = blocks.max(axis=1, keepdims=True)
        else:
            worst = np.sort(blocks, axis=1)[:, -self._at_most :]
        others = worst[1:].sum(axis=(0, 1)) + worst[0, 1:].sum(axis=0)
        return others + worst[0, 0], others

    def _around(self, block: Array) -> Array:
        """Return the shape of an ellipsoid around any `at_most` of a block's effects together."""
        rows = block.reshape(-1, block.shape[2])
        Q = rows.T @ rows
        Q.flat[:: len(Q) + 1] += 1e-12 * Q.trace() + 1e-200
        whitened = np.linalg.solve(np.linalg.cholesky(Q), rows.T)
        lengths = np.linalg.norm(whitened, axis=0).reshape(len(block), -1).sum(axis=1)
        return np.asarray(Q * (1.01 * np.sort(lengths)[-self._at_most :].sum()) ** 2)
