"""The generators of all that drives the error in one step.

A source is a row ``[g | h]``: one unknown number d with ``|d| <= 1`` adds ``g d`` to the next state
and ``h d`` to the present output. Under the gain L it adds ``(g + L h) d`` to the error. Keeping
both parts in one row matters where a parent's error enters the state and an output at once.
"""

from __future__ import annotations

import numpy as np

from pnp_estimator.estimation.allowance import EPS
from pnp_estimator.estimation.linear_map import from_entries
from pnp_estimator.estimation.scaled import ScaledModel, ScaledParent
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.zonotope import parallel_groups

_PARALLEL = 16 * EPS


def on_state(model: ScaledModel, generators: Array) -> Array:
    """Return the sources that add these columns to the next state, and nothing to the output."""
    rows = np.zeros((generators.shape[1], model.n + model.p))
    rows[:, : model.n] = generators.T
    return rows


def from_parent(parent: ScaledParent, errors: Array, L_ij: Array) -> Array:
    """Return the sources of a parent's error, which has the generators `errors`."""
    return np.asarray((np.vstack([parent.A_ij + L_ij @ parent.C_j, parent.C_ij]) @ errors).T)


class UsualSources:
    """The sources of a step with no data missing, with parallel ones merged into one.

    Their directions never change. Their sizes are linear in the `factors`: each parent's extent,
    then 1 for each parent whose noise counts, then 1 for all the rest.
    """

    def __init__(self, model: ScaledModel) -> None:
        parents = model.parents
        own = [
            on_state(model, np.hstack([model.W, *(j.hold_error for j in parents)])),
            np.hstack([np.zeros((model.V.shape[1], model.n)), model.V.T]),
        ]
        errors = [from_parent(j, j.E, j.L_ij) for j in parents]
        noises = [on_state(model, j.L_ij @ j.V) for j in parents]
        self.extents = sum(map(len, errors))
        self.factors = self.extents + len(parents) + 1
        counts = [1] * self.extents + [*map(len, noises), sum(map(len, own))]
        rows = np.vstack([*errors, *noises, *own])
        lengths = np.linalg.norm(rows, axis=1)
        acting = lengths > 0
        self._factor = np.repeat(np.arange(self.factors), counts)[acting]
        self._lengths = lengths[acting]
        directions, direction = parallel_groups(rows[acting].T, _PARALLEL)
        self.directions = directions.T.copy()
        shape = len(self.directions), self.factors
        self.sizes = from_entries(shape, direction, self._factor, self._lengths)

    def rows(self, factors: Array) -> Array:
        return self.sizes(factors)[:, None] * self.directions

    def lengths(self) -> Array:
        """Return, for each factor, the summed length of the rows that it scales."""
        return np.asarray(np.bincount(self._factor, self._lengths, self.factors), dtype=float)
