"""The adaptive filter: the paper's estimator with a gain that suits its present error.

This is the zonotopic Kalman filter of C. Combastel, Automatica 55 (2015). With the error's
generators G, the Kalman gain for ``P = G G'`` minimises the sum of their squared lengths. Any gain
gives a true bound, so P only has to be about right, and follows a Riccati recursion of its own.
"""

from __future__ import annotations

import math

import numpy as np

from pnp_estimator.estimation.allowance import EPS
from pnp_estimator.estimation.error_set import Reduction
from pnp_estimator.estimation.filter import Filter
from pnp_estimator.estimation.forcing import Forcing
from pnp_estimator.estimation.live_bound import Directions, Enclosure
from pnp_estimator.estimation.measurement import Measurement
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array

_LEAST_MARGIN = 1e-9
_MISSING = 1e200  # The variance of an output that is not there.
_CONDITION = 1e-14  # Keeps P and S positive definite, as a share of their diagonals.
_OUTLIER_WEIGHT = 1.0


class AdaptiveFilter(Filter):
    """Chooses its gain as if each output had a noise of at least `margin` times its range.

    Without that floor it would trust a noiseless model to the last digit.
    """

    def __init__(self, model: ScaledModel, directions: Directions, margin: float) -> None:
        super().__init__(model, directions, model.L, Reduction.for_varying_gain(model.n))
        self._floor = max(margin, _LEAST_MARGIN) ** 2
        self._Ct = model.C.T.copy()
        outliers = model.subsystem.outliers
        self._outlier_share = (
            _OUTLIER_WEIGHT * outliers.at_most / outliers.within if outliers else 0
        )

    def restart(self, x: Array, generators: Array) -> None:
        self._P = generators.T @ generators
        super().restart(x, generators)

    def take_over(self, other: Filter) -> None:
        super().take_over(other)
        rows = self.errors.generators()
        self._P = other._P if isinstance(other, AdaptiveFilter) else rows.T @ rows

    def corrected(self, measurement: Measurement, r: Array, outlier: Array | None) -> Enclosure:
        """Return the estimate of the present state that also uses the present output::

        K = P C' (C P C' + H' H)^-1,    x <- x + K r,    e <- (I - K C) e - K H' d
        """
        directions, H, CP = self._directions, measurement.H, self._model.C.dot(self._P)
        Kt = self._solve(CP.dot(self._Ct) + H.T.dot(H), CP, measurement, outlier)
        mapped, gained = directions.identity - self._Ct.dot(Kt), Kt
        if directions.matrix is not None:
            mapped, gained = mapped.dot(directions.matrix), Kt.dot(directions.matrix)
        widths = self.errors.widths(mapped)
        if H.size:
            widths += np.abs(H.dot(gained)).sum(axis=0)
        if self._outliers is not None and outlier is not None:
            widths += self._outliers.widths(mapped, outlier.dot(np.abs(gained)))[0]
        gain = math.sqrt(Kt.ravel("K").dot(Kt.ravel("K")))
        rounding = self._allowance.of_step(
            self.size, gain, self.tolerance(measurement), 4 * EPS * self.size
        )
        return self.x + r.dot(Kt), widths + directions.longest * rounding

    def _gain(
        self, measurement: Measurement, forcing: Forcing, outlier: Array | None
    ) -> tuple[Array, Array, Array, float]:
        """``L = -(A P C' + G' H) (C P C' + H' H)^-1``, for the sources ``[G | H]``."""
        n, sources = self._model.n, forcing.sources
        joint = self._model.C.dot(self._P).dot(self._AC) + sources[:, n:].T.dot(sources)
        return self._closed_loop(self._solve(joint[:, n:], -joint[:, :n], measurement, outlier).T)

    def _solve(
        self, S: Array, right: Array, measurement: Measurement, outlier: Array | None
    ) -> Array:
        """Return ``S^-1 right``, with the least noise added to S. Missing outputs get zeros."""
        further = _CONDITION * np.abs(S.diagonal()) + self._floor
        if outlier is not None:
            further += self._outlier_share * outlier * outlier
        if (measured := measurement.measured) is not None:
            further += _MISSING * (1 - measured)
        S.flat[:: len(S) + 1] += further
        try:
            gain = np.linalg.solve(S, right)
        except np.linalg.LinAlgError:
            gain = np.zeros_like(right)
        return gain if measured is None else gain * measured[:, None]

    def _add(self, Ft: Array, fresh: Array, radius: float) -> None:
        self.errors.advance(Ft, fresh, radius)
        self._P = Ft.T.dot(self._P.dot(Ft)) + fresh.T.dot(fresh)
