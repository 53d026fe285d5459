"""A local model without units, as the optimisers see it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pnp_estimator.design.gains import Gains, merge_parallel, side_by_side
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.local import Advert, LocalModel


@dataclass(frozen=True, eq=False)
class ScaledParent:
    """A_ij and C_j on the parent's scaled state, and that parent's E (both ways) and noise."""

    A: Array
    C: Array
    E: Array
    H_inverse: Array
    V: Array
    output_scale: Array

    def coupling(self, L: Array | None) -> Array:
        return self.A if L is None else self.A + L @ self.C


@dataclass(frozen=True, eq=False)
class ScaledModel:
    """States are divided by E's half-widths, and outputs by their range over E.

    Entries are rounded to about eight digits. An optimiser amplifies differences in the last bit,
    and so would end elsewhere for the same plant in other units. Certificates never use this model.
    """

    A: Array
    C: Array
    H: Array
    E: Array
    V: Array
    outside: Array  # The sources of error that no gain changes.
    parents: Mapping[str, ScaledParent]
    scale: Array
    output_scale: Array

    @classmethod
    def of(cls, model: LocalModel) -> ScaledModel:
        s = model.subsystem
        scale = s.error_bound.half_widths
        outside = side_by_side(
            len(scale),
            model.D @ s.disturbance_bound.generators,
            *(link.hold_error for link in model.parents.values()),
        )
        own = _scaled_parent(model.A, replace(model.advert, C=model.C), scale)
        return cls(
            A=own.A,
            C=own.C,
            H=_rounded(_signed(s.error_bound.facets * scale)),
            E=own.E,
            V=own.V,
            outside=compact(outside / scale[:, None]),
            parents={j: _scaled_parent(k.A, k.advert, scale) for j, k in model.parents.items()},
            scale=scale,
            output_scale=own.output_scale,
        )

    def gains(self, L: Array, parents: Mapping[str, Array]) -> Gains:
        """Return scaled gains in the user's units."""
        rows = self.scale[:, None]
        return Gains(
            np.ascontiguousarray(rows * L / self.output_scale),
            {
                j: np.ascontiguousarray(rows * M / self.parents[j].output_scale)
                for j, M in parents.items()
            },
        )


def compact(G: Array) -> Array:
    """Return rounded generators of the same set, with parallel ones merged."""
    U, W = merge_parallel(np.where(np.abs(G) > 1e-9 * np.abs(G).max(initial=0), G, 0), 1e-7)
    return _rounded(U * W.sum(axis=1))


def _scaled_parent(A: Array, advert: Advert, scale: Array) -> ScaledParent:
    E = advert.error_bound
    widths = E.half_widths
    ranges = np.abs(advert.C @ E.generators).sum(axis=1)
    ranges = np.where(ranges > 0, ranges, 1.0)
    V = advert.noise_bound.generators / ranges[:, None]
    return ScaledParent(
        A=_rounded(A * widths / scale[:, None]),
        C=_rounded(advert.C * widths / ranges[:, None]),
        E=_rounded(E.generators / widths[:, None]),
        H_inverse=_rounded(np.linalg.pinv(_signed(E.facets * widths))),
        V=_rounded(V[:, V.any(axis=0)]),
        output_scale=ranges,
    )


def _signed(H: Array) -> Array:
    """Fix the arbitrary sign of each facet normal."""
    first = np.argmax(np.abs(H) > 1e-6 * np.abs(H).max(axis=1, keepdims=True), axis=1)
    return H * np.sign(H[np.arange(len(H)), first])[:, None]


def _rounded(M: Array) -> Array:
    largest = np.abs(M).max(initial=0)
    if largest == 0:
        return np.zeros(M.shape)
    # The offset keeps round figures such as 1 away from the point where the grid changes.
    grid = 2.0 ** (np.floor(np.log2(largest) + 0.137) - 27)
    return np.ascontiguousarray(np.round(M / grid) * grid + 0.0)
