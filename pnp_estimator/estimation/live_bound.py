"""The live bound of one estimator: an error set, read out against E and the outputs."""

from __future__ import annotations

import numpy as np

from pnp_estimator.design.result import Design
from pnp_estimator.estimation.error_set import ErrorSet
from pnp_estimator.estimation.update import Update
from pnp_estimator.model.arrays import Array, peak

_INFLATE = 1 + 1e-11  # For the rounding of the read-out itself.
_FOLDED_SHARE = 0.08


class LiveBound:
    """Turns an ErrorSet into half-widths, the extent that children use, and widths along C."""

    def __init__(self, design: Design, update: Update) -> None:
        s = design.model.subsystem
        E = s.error_bound
        self.scale = scale = E.half_widths
        n = len(scale)
        # Most facets and outputs are multiples of one state, and need no direction of their own.
        rows = np.vstack([np.eye(n), E.facets, s.C]) * scale
        oblique = np.count_nonzero(rows, axis=1) > 1
        self._directions = np.vstack([np.eye(n), rows[oblique]])
        self._readout = _INFLATE * np.hstack(
            [np.abs(rows) * ~oblique[:, None], np.eye(len(rows))[:, oblique]]
        )
        self._cuts = n, n + len(E.facets)
        # With n generators, facet i measures generator i. With more, all take the largest share.
        self._generators = E.generators.shape[1]
        # Whatever the ellipsoid loses comes back through the parents, 1 / (1 - usage) times over.
        room = np.clip(1 - design.certificate.usage, 0.01, 1)
        folded = _FOLDED_SHARE * room**2
        self.set = ErrorSet(update.A, update.usual, update.sizes, rows[oblique], folded)
        self._state_widths = None
        if s.state_bound is not None:
            X = s.state_bound.generators / scale[:, None]
            self._state_widths = np.abs(self._directions @ X).sum(axis=1)

    def read(self, x: Array) -> tuple[Array, float, Array, Array]:
        """Return the bound, the share of E, the extent, and the widths along the rows of C."""
        n, end = self._cuts
        widths = self.set.widths()
        values = self._readout.dot(widths)
        share = peak(values[n:end])
        if share > 1 and self._state_widths is not None:
            wide = self._state_widths + np.abs(self._directions.dot(x / self.scale))
            values = self._readout.dot(np.minimum(widths, wide))
            share = peak(values[n:end])
        extent = values[n:end] if self._generators == n else np.full(self._generators, share)
        return values[:n], share, extent, values[end:]
