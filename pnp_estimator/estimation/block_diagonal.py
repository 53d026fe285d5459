"""Products with a block-diagonal matrix, in memory that grows with its blocks alone."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from pnp_estimator.model.arrays import Array

_BLOCKS_AT_ONCE = 16


def block_diagonal(blocks: Sequence[Array]) -> Callable[[Array], Array]:
    """Return the function that multiplies a vector by the matrix with these blocks."""
    groups = [
        _dense(blocks[start : start + _BLOCKS_AT_ONCE])
        for start in range(0, max(len(blocks), 1), _BLOCKS_AT_ONCE)
    ]
    if len(groups) == 1:
        return groups[0].dot
    ends = [0, *itertools.accumulate(group.shape[1] for group in groups)]
    places = [slice(*pair) for pair in itertools.pairwise(ends)]
    return lambda z: np.concatenate([M.dot(z[at]) for M, at in zip(groups, places, strict=True)])


def _dense(blocks: Sequence[Array]) -> Array:
    matrix = np.zeros((sum(map(len, blocks)), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        matrix[row : row + len(block), column : column + block.shape[1]] = block
        row, column = row + len(block), column + block.shape[1]
    return matrix
