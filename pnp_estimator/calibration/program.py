"""A stretch of a log as linear equations in the states and the bounded unknowns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pnp_estimator.model.arrays import Array, Mask

Indices = NDArray[np.int_]

# The kinds of unknown. All but the last two are keys of a scenario file.
DISTURBANCE = "disturbance_bound"
NOISE = "noise_bound"
START = "initial_error_bound"
STATE = "state_bound"
RATE = "rate_bound"
INPUT = "input_bound"
REFERENCE = "reference noise_bound"
HOLD = "hold error"
ROUNDING = "rounding"


class Source(NamedTuple):
    """One generator, or one row, of the bound `key` of the subsystem `name`."""

    name: str
    key: str
    column: int


class Track(NamedTuple):
    """Where a subsystem's states are in x, from step `first` on: one row of `places` a step."""

    name: str
    first: int
    places: Indices
    scale: Array

    def deviations(self, x: Array) -> Array:
        """Return the states less the operating point, in the user's units."""
        return x[self.places] * self.scale


@dataclass(frozen=True, eq=False)
class Program:
    """``A x + G z = d``, with x free and each z bounded by the width of its source.

    The stated bounds are the widths 1. `z_source` and `row_source` point into `sources`. The rows
    and x are scaled to a size of about 1; a row times `row_scale` is in the user's units. Sorted by
    `order`, which lists the rows and then x, the equations form a narrow band.
    """

    A: sparse.csr_matrix
    G: sparse.csr_matrix
    d: Array
    sources: tuple[Source, ...]
    z_source: Indices
    z_step: Indices
    row_source: Indices
    row_step: Indices
    row_scale: Array
    order: Indices
    tracks: tuple[Track, ...]

    def select(self, wanted: Callable[[Source], bool]) -> Mask:
        """Mark the sources that are wanted."""
        return np.array([wanted(source) for source in self.sources], dtype=bool)

    def by_source(self, values: Array) -> Array:
        """Add up a value for each z, source by source."""
        return np.bincount(self.z_source, values, len(self.sources)).astype(float)

    def without(self, rows: Mask) -> Program:
        """Return the program in which `rows` say nothing. All numbering stays."""
        kept = sparse.diags(1.0 - rows)
        rounding = sparse.diags(1.0 * self.select(lambda s: s.key == ROUNDING)[self.z_source])
        G = kept @ self.G + sparse.diags(1.0 * rows) @ self.G @ rounding
        return replace(self, A=(kept @ self.A).tocsr(), G=G.tocsr(), d=np.where(rows, 0, self.d))
