"""What outliers that were too small to be rejected may have done to an estimate.

An accepted sample is wrong by at most its residual, plus the reach of the error along C, plus the
noise. Through the gain, that adds one generator for each output to the error, if the sample was
indeed an outlier. Only a in any N samples are, so only a of those effects count in each N.

The reach of the error itself contains the effects of earlier outliers. Counting all a of them for
each would let the bound feed on itself, so a sample's size is kept for each level l < a: it holds
if at most l other outliers lie in the last (l + 1) h steps, with h = (N - 1) // a. Every outlier
has the level a - 1. One that lies up to h steps before an outlier of level l has the level l - 1.
"""

from __future__ import annotations

import copy

import numpy as np

from pnp_estimator.model.arrays import Array
from pnp_estimator.model.subsystem import Outliers

_DEPTH = 64
_MAX_LEVELS = 8


class OutlierEffects:
    """The recent samples' effects, youngest first, in blocks of N steps or fewer.

    The first place is kept free for the sample that comes next. An old block joins the error set.
    """

    def __init__(self, outliers: Outliers, p: int, n: int) -> None:
        self._block = block = min(outliers.within, max(_DEPTH, 8 * outliers.at_most))
        self._at_most = a = min(outliers.at_most, block)
        levels, self._near = (a, (block - 1) // a) if a <= _MAX_LEVELS else (1, 0)
        ages = block * (1 + -(-_DEPTH // block))
        self._effects = np.zeros((ages, p, n))  # Of an error of 1 in each output.
        self._sizes = np.zeros((ages, levels, p))
        self._age = 0

    def copy(self) -> OutlierEffects:
        return copy.copy(self)  # A step makes new arrays.

    def advance(self, Ft: Array, Lt: Array, sizes: Array) -> Array | None:
        """Map all effects by the transpose of `Ft`, and add a sample of these sizes by level.

        Returns the shape of an ellipsoid, if the error set has to take over the oldest block now.
        """
        _, p, n = self._effects.shape
        effects, all_sizes = np.zeros_like(self._effects), np.zeros_like(self._sizes)
        effects[1], effects[2:] = Lt, self._effects[1:-1].reshape(-1, n).dot(Ft).reshape(-1, p, n)
        all_sizes[1], all_sizes[2:] = sizes, self._sizes[1:-1]
        self._effects, self._sizes, self._age = effects, all_sizes, self._age + 1
        if self._age % self._block:
            return None
        oldest = slice(-self._block, None)
        shape = self._around(effects[oldest] * all_sizes[oldest, -1, :, None])
        effects[oldest] = 0
        return shape

    def widths(self, directions: Array | None, present: Array | None = None) -> tuple[Array, Array]:
        """Return the worst reach, and that for each level if the next sample is itself an outlier.

        `present` fills the free place with the next sample's own reach along the directions.
        """
        effects, (ages, p, n), a = self._effects, self._effects.shape, self._at_most
        if directions is not None:
            effects = effects.reshape(-1, n).dot(directions).reshape(ages, p, -1)
        reach = self._sizes @ np.abs(effects)
        if present is not None:
            reach[0] = present
        blocks = reach[:, -1].reshape(-1, self._block, reach.shape[2])
        first, older = blocks[0], _largest(blocks[1:], a).sum(axis=(0, 1))
        near, far = reach[1 : self._near + 1], first[self._near + 1 :]
        others = [
            _largest(np.concatenate([_largest(near[:, level - 1], level), far]), a - 1).sum(axis=0)
            for level in range(reach.shape[1])
        ]
        return older + _largest(first, a).sum(axis=0), older + others

    def _around(self, block: Array) -> Array:
        """Return the shape of an ellipsoid around any `at_most` of a block's effects together."""
        rows = block.reshape(-1, block.shape[2])
        Q = rows.T @ rows
        Q.flat[:: len(Q) + 1] += 1e-12 * Q.trace() + 1e-200
        whitened = np.linalg.solve(np.linalg.cholesky(Q), rows.T)
        lengths = np.linalg.norm(whitened, axis=0).reshape(len(block), -1).sum(axis=1)
        return np.asarray(Q * (1.01 * np.sort(lengths)[-self._at_most :].sum()) ** 2)


def _largest(values: Array, count: int) -> Array:
    """Return the `count` largest entries of each column."""
    if count == 0 or not values.size:
        return values[..., :0, :]
    if count == 1:
        return np.asarray(values.max(axis=-2, keepdims=True))
    return np.sort(values, axis=-2)[..., -count:, :]
