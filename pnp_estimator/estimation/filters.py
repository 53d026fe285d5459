"""The arithmetic of a step, for several filters at once: their estimates and their error sets."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pnp_estimator.estimation import paper
from pnp_estimator.estimation.allowance import FilterAllowance
from pnp_estimator.estimation.error_set import ErrorSets, Reduction
from pnp_estimator.estimation.forcing import Forcing
from pnp_estimator.estimation.live_bound import Directions
from pnp_estimator.estimation.measurement import Screening
from pnp_estimator.estimation.outliers import OutlierEffects
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array, peak


class Filters:
    """Copies of the paper's estimator that differ only in the gain L, one to a row of the arrays.

    The error obeys ``e+ = (A + L C) e + sum((g + L h) d)`` over the step's sources. That holds for
    any L, so L may be chosen anew at each step.

    Attributes
    ----------
    x, widths
        The estimates, and how far their errors reach along each of the `Directions`.
    widths_if_outlier
        The same for each level of `OutlierEffects`, if the next sample is itself an outlier.
    widest, size
        The largest width, and a bound on every entry of the estimates and of the state.
    """

    x: Array
    errors: ErrorSets
    outliers: list[OutlierEffects]

    def __init__(self, model: ScaledModel, directions: Directions) -> None:
        self._model, self._directions, self.allowance = model, directions, FilterAllowance(model)
        self._AC = np.hstack([model.A.T, model.C.T])

    def restart(
        self, x: Sequence[Array], generators: Sequence[Array], reductions: Sequence[Reduction]
    ) -> None:
        """Start from these estimates, with errors in the zonotopes of these rows."""
        self.x, self.errors = np.array(x), ErrorSets(generators, reductions)
        self.outliers = [effects for _ in x if (effects := self._no_outliers_yet())]
        self._measure()

    def restart_one(self, index: int, x: Array, generators: Array) -> None:
        self.x = self.x.copy()
        self.x[index] = x
        self.errors.replace(index, generators)
        if effects := self._no_outliers_yet():
            self.outliers[index] = effects
        self._measure()

    def take_over(self, other: Filters, picks: list[int], reductions: Sequence[Reduction]) -> None:
        """Go on from the filters of `other` that have the indices `picks`."""
        self.x, self.errors = other.x[picks], other.errors.pick(picks, reductions)
        self.outliers = [other.outliers[index].copy() for index in picks if other.outliers]
        self._measure()

    def advance(self, IL: Array, screening: Screening, forcing: Forcing) -> tuple[Array, Array]:
        """Take a step. `IL` holds ``[I L]'`` for each filter, which maps ``[g | h]`` to the error.

        Returns each filter's ``(A + L C)'``, and the rows that were added to its error set.
        """
        model, Lt, gains = self._model, IL[:, self._model.n :], IL.ravel()
        self.x = paper.update(
            model, Lt, self.x, forcing.u, screening.residuals, forcing.x_j, forcing.r_j
        )
        if forcing.shift is not None:
            self.x += forcing.shift

        Ft, fresh, gain = self._AC @ IL, forcing.sources @ IL, math.sqrt(gains.dot(gains))
        rounding = self.allowance.of_step(self.size, gain, screening.tolerance, forcing.rounding)
        self.errors.advance(Ft, fresh, rounding, self.allowance.growth(gain))
        if screening.outlier is not None:
            for index, effects in enumerate(self.outliers):
                old = effects.advance(Ft[index], Lt[index], screening.outlier)
                if old is not None:
                    self.errors.add_ellipsoid(index, old)
        self._measure()
        return Ft, fresh

    def assign(self, x: Array, widths: Array) -> None:
        self.x, self.widths, self.widest = x, widths, peak(widths)
        self.size = peak(np.abs(x)) + self.widest

    def _no_outliers_yet(self) -> OutlierEffects | None:
        model, stated = self._model, self._model.subsystem.outliers
        return OutlierEffects(stated, model.p, model.n) if stated and model.p else None

    def _measure(self) -> None:
        matrix = self._directions.matrix
        widths = self.errors.widths(matrix)
        if self.outliers:
            worst, others = zip(*(each.widths(matrix) for each in self.outliers), strict=True)
            widths, self.widths_if_outlier = widths + worst, widths[:, None] + others
        self.assign(self.x, widths)
