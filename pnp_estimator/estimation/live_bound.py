"""The live bound: the narrowest claim that several true ones allow, read out against E."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pnp_estimator.estimation.allowance import EPS
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array, peak

Enclosure = tuple[Array, Array]
"""A scaled estimate, and how far the state may lie from it along each of the `Directions`."""

_INFLATE = 1 + 1e-11  # For the rounding of the widths themselves.


class Directions:
    """Where errors are measured: along the states, E's facets and the outputs.

    Most facets and outputs are multiples of one state, and need no direction of their own. `matrix`
    has the directions as columns, or is None if they are just the states. `facets` and `outputs`
    turn widths along the directions into shares of E and widths along C.
    """

    def __init__(self, model: ScaledModel) -> None:
        self._model, n, E = model, model.n, model.subsystem.error_bound
        rows = np.vstack([E.facets * model.state_scale, model.C])
        oblique = np.count_nonzero(rows, axis=1) > 1
        self.identity = np.eye(n)
        self._all = np.vstack([self.identity, rows[oblique]])
        self.matrix = self._all.T.copy() if oblique.any() else None
        self.longest = float(np.abs(self._all).sum(axis=1).max())
        own_direction = np.zeros((len(rows), oblique.sum()))
        own_direction[oblique, np.arange(oblique.sum())] = 1
        readout = _INFLATE * np.hstack([np.abs(rows) * ~oblique[:, None], own_direction])
        self.facets, self.outputs = readout[: len(E.facets)], readout[len(E.facets) :]
        self.is_box = not oblique[: len(E.facets)].any()
        self._bound_scale = _INFLATE * model.state_scale
        self._generators = E.generators.shape[1]

    def of_zonotope(self, rows: Array) -> Array:
        """Return the widths of the zonotope with these generators."""
        return np.asarray(np.abs(rows @ self._all.T).sum(axis=0))

    def around(self, x: Array, enclosures: Sequence[Enclosure]) -> Enclosure:
        """Return the narrowest widths that the enclosures give around the estimate `x`."""
        moved = [widths + np.abs(self._all.dot(centre - x)) for centre, widths in enclosures]
        return x, np.min(moved, axis=0)

    def narrowest(self, enclosures: Sequence[Enclosure]) -> Enclosure:
        """Take each state from the enclosure that is narrowest in it.

        The result is nowhere wider than the first enclosure. Where E is no box, mixing the states
        can cost along a facet, and then the first enclosure's estimate stays.
        """
        n, (x, widths) = len(self.identity), enclosures[0]
        for centre, others in enclosures[1:]:
            narrower = others < widths
            x = np.where(narrower if self.matrix is None else narrower[:n], centre, x)
            widths = np.minimum(others, widths)
        if self.matrix is None or len(enclosures) == 1:
            return x, widths
        widths = np.minimum(self.around(x, enclosures)[1], np.abs(self._all).dot(widths[:n]))
        if self.is_box or (self.facets.dot(widths) <= self.facets.dot(enclosures[0][1])).all():
            return x, widths
        return self.around(enclosures[0][0], enclosures)

    def of_box(self, half_widths: Array) -> Array:
        return half_widths if self.matrix is None else np.abs(self._all).dot(half_widths)

    def excess(self, one: Enclosure, other: Enclosure) -> Array:
        """Return the gap between two enclosures in each state; negative where they overlap."""
        n = len(self.identity)
        return np.asarray(np.abs(one[0] - other[0]) - _INFLATE * (one[1] + other[1])[:n])

    def rounding(self, x: Array) -> float:
        """Return what turning the estimate `x` into absolute values, or back, can move it by."""
        model = self._model
        return 4 * EPS * peak(np.abs(x) + np.abs(model.x0) / model.state_scale)

    def read(self, enclosure: Enclosure) -> tuple[Array, Array, float, Array]:
        """Return the estimate and the bound in the user's units, the share of E, and the extent."""
        (x, widths), model = enclosure, self._model
        shares = self.facets.dot(widths)
        share = peak(shares)
        # With n generators, facet i measures generator i. With more, all take the largest share.
        extent = shares if self._generators == model.n else np.full(self._generators, share)
        bound = self._bound_scale * widths[: model.n]
        return model.absolute(x), bound, share, extent
