"""A design in the coordinates in which its estimator computes, so that units do not matter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pnp_estimator.design.result import Design
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.local import Advert


@dataclass(frozen=True, eq=False)
class ScaledParent:
    """One parent's matrices. `x`, `y` and `extent` are its places in the stacks of all parents.

    `y0`, `C_j`, `L_ij` and `V` are for those of the parent's outputs that the design has `used`.
    """

    name: str
    advert: Advert
    used: NDArray[np.intp] | None  # None: all.
    y0: Array
    A_ij: Array
    C_ij: Array
    C_j: Array
    L_ij: Array
    E: Array  # Generators of the parent's error bound.
    V: Array  # Generators of its noise.
    hold_error: Array
    state_scale: Array
    output_scale: Array
    x: slice
    y: slice
    extent: slice


class ScaledModel:
    """The discrete model and gains for deviations from the operating point.

    Each state is divided by its half-width in E, and each output by its range over E. Inputs keep
    their units. `A_ij` and `L_ij` hold the blocks of all parents side by side.
    """

    def __init__(self, design: Design) -> None:
        model, s = design.model, design.model.subsystem
        self.subsystem, self.x0 = s, s.x0
        self.state_scale = s.error_bound.half_widths
        self.output_scale = _ranges(
            np.abs(s.C) @ self.state_scale
            + sum(np.abs(j.C) @ j.advert.error_bound.half_widths for j in model.parents.values())
        )
        per_state, per_output = self.state_scale[:, None], self.output_scale[:, None]
        self.n, self.m, self.p = len(s.A), model.B.shape[1], len(s.C)
        self.A = model.A * self.state_scale / per_state
        self.B = model.B / per_state
        self.blind = model.blind
        self.C = model.C * self.state_scale / per_output
        self.L = design.gains.L * self.output_scale / per_state
        self.feedthrough = s.feedthrough / per_output * ~self.blind[:, None]
        self.y0 = model.y0
        self.W = model.D @ s.disturbance_bound.generators / per_state
        self.V = s.noise_bound.generators / per_output * ~self.blind[:, None]

        self.parents: list[ScaledParent] = []
        x = y = extent = slice(0, 0)
        for name, link in model.parents.items():
            advert, scale = link.advert, link.advert.error_bound.half_widths
            used = np.flatnonzero(advert.usable & (name in design.gains.parents))
            L_ij = design.gains.parents.get(name, np.zeros((self.n, 0)))[:, used]
            C_j, V = advert.C[used], advert.noise_bound.generators[used]
            ranges, E = _ranges(np.abs(C_j) @ scale), advert.error_bound.generators
            x, y, extent = _next(x, len(scale)), _next(y, len(C_j)), _next(extent, E.shape[1])
            self.parents.append(
                ScaledParent(
                    name,
                    advert,
                    used=None if len(used) == len(advert.C) else used,
                    y0=advert.y0[used],
                    A_ij=link.A * scale / per_state,
                    C_ij=link.C * scale / per_output,
                    C_j=C_j * scale / ranges[:, None],
                    L_ij=L_ij * ranges / per_state,
                    E=E / scale[:, None],
                    V=V / ranges[:, None],
                    hold_error=link.hold_error / per_state,
                    state_scale=scale,
                    output_scale=ranges,
                    x=x,
                    y=y,
                    extent=extent,
                )
            )
        self.A_ij = np.hstack([np.zeros((self.n, 0)), *(j.A_ij for j in self.parents)])
        self.L_ij = np.hstack([np.zeros((self.n, 0)), *(j.L_ij for j in self.parents)])
        scales = [self.state_scale, np.ones(self.m), *(j.state_scale for j in self.parents)]
        self.matrix_error = model.rounding * np.concatenate(scales) / per_state

    def deviation(self, x: Array) -> Array:
        """Return an absolute state in these coordinates."""
        return np.asarray((x - self.x0) / self.state_scale)

    def absolute(self, x: Array) -> Array:
        """Return a state of these coordinates in absolute values."""
        return self.x0 + self.state_scale * x


def _ranges(ranges: Array) -> Array:
    return np.where(ranges > 0, ranges, 1.0)


def _next(before: slice, size: int) -> slice:
    return slice(before.stop, before.stop + size)
