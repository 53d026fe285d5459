"""What one estimator knows: its own subsystem and what its parents advertise."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pnp_estimator.model.arrays import Array
from pnp_estimator.model.subsystem import Subsystem
from pnp_estimator.model.zonotope import Zonotope


@dataclass(frozen=True, eq=False)
class Advert:
    """All that a child learns of a parent."""

    C: Array
    error_bound: Zonotope
    noise_bound: Zonotope
    state_bound: Zonotope | None
    rate_bound: Zonotope | None

    @classmethod
    def of(cls, s: Subsystem) -> Advert:
        return cls(s.C, s.error_bound, s.noise_bound, s.state_bound, s.rate_bound)

    @cached_property
    def digest(self) -> int:
        """Lets a child notice a parent that runs on other figures than it was told."""
        sets = (self.error_bound, self.noise_bound, self.state_bound, self.rate_bound)
        arrays = [self.C, *(np.empty(0) if z is None else z.generators for z in sets)]
        return zlib.crc32(b"|".join((a + 0.0).astype("<f8").tobytes() for a in arrays))


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """A subsystem with the links to its plugged parents only, and those parents' adverts."""

    subsystem: Subsystem
    adverts: Mapping[str, Advert]
    sample_time: float
    continuous: bool


@dataclass(frozen=True, eq=False)
class Coupling:
    """One parent in discrete time.

    `hold_error` generates a set around what holding the parent's state over a sample leaves out.
    It has no columns where the model is discrete or the parent has no rate bound.
    """

    A: Array
    use_output: bool
    advert: Advert
    hold_error: Array


@dataclass(frozen=True, eq=False)
class LocalModel:
    """A local problem in discrete time. Bounds and C are those of `subsystem`."""

    subsystem: Subsystem
    A: Array
    B: Array
    D: Array
    parents: Mapping[str, Coupling]
    sample_time: float
    continuous: bool
