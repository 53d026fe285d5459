"""The gain of the adaptive filter, which suits the error that it has at present.

This is the zonotopic Kalman filter of C. Combastel, Automatica 55 (2015). With the error's
generators G, the Kalman gain for ``P = G G'`` minimises the sum of their squared lengths. Any gain
gives a true bound, so P only has to be about right, and follows a Riccati recursion of its own.
"""

from __future__ import annotations

import numpy as np

from pnp_estimator.estimation.measurement import Screening
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array

_LEAST_MARGIN = 1e-9
_SETTLED = 2e-3
_MISSING = 1e200  # The variance of an output that is not there.
_OUTLIER_WEIGHT = 3.0  # From 1 to 10, the bounds on the shipped plants differ little.


class AdaptiveGain:
    """Chooses the gain as if each output had a noise of at least `margin` times its range.

    Without that floor it would trust a noiseless model to the last digit. A possible outlier counts
    as noise too, in proportion to how often there may be one: a large residual gets a small gain.
    """

    P: Array
    Kt: Array
    _earlier: Array

    def __init__(self, model: ScaledModel, margin: float) -> None:
        self._n, self._C, self._Ct = model.n, model.C, model.C.T.copy()
        self._minus_At = -model.A.T
        self._floor = max(margin, _LEAST_MARGIN) ** 2 * np.eye(model.p)
        self._usual_R = model.V @ model.V.T + self._floor
        self._correlated = any(parent.C_ij.any() for parent in model.parents)
        outliers = model.subsystem.outliers
        self._outlier_share = outliers.at_most / outliers.within if outliers else 0.0
        self._screening: Screening | None = None
        self.Kt = np.zeros((model.p, model.n))

    def restart(self, generators: Array) -> None:
        self.P = self._earlier = generators.T @ generators

    def go_on_from(self, other: AdaptiveGain) -> None:
        self.P, self._earlier = other.P, 0 * other.P

    def has_settled(self) -> bool:
        """Say whether P has stood still since this was last asked."""
        now, before, self._earlier = self.P.diagonal(), self._earlier.diagonal(), self.P
        return bool((np.abs(now - before) <= _SETTLED * now + _LEAST_MARGIN**2).all())

    def correction(self, screening: Screening) -> Array:
        """Return K' for ``K = P C' S^-1``, with ``S = C P C' + H' H``."""
        if screening is self._screening:
            return self.Kt
        measured, H, CP = (
            screening.measurement.measured,
            screening.measurement.H,
            self._C.dot(self.P),
        )
        S = CP.dot(self._Ct) + (H.T.dot(H) + self._floor if self._correlated else self._usual_R)
        if screening.outlier is not None:
            S += np.diag(_OUTLIER_WEIGHT * self._outlier_share * screening.outlier[-1] ** 2)
        if measured is not None:
            S += np.diag(_MISSING * (1 - measured))
        try:
            self._S_inverse = np.linalg.inv(S)
        except np.linalg.LinAlgError:  # Equal outputs, with P beyond the floor's last digit.
            self._S_inverse = np.linalg.inv(S + 1e-9 * np.diag(np.abs(S.diagonal())))
        if measured is not None:
            self._S_inverse *= measured[:, None]
        self._screening = screening
        self.Kt = self._S_inverse.dot(CP)
        return self.Kt

    def prediction(self, screening: Screening, sources: Array) -> Array:
        """Return L' for ``L = -(A P C' + G' H) S^-1``, with the sources ``[G | H]``."""
        Lt: Array = self.correction(screening).dot(self._minus_At)
        if self._correlated:
            Lt -= self._S_inverse.dot(sources[:, self._n :].T.dot(sources[:, : self._n]))
        return Lt

    def advance(self, Ft: Array, fresh: Array) -> None:
        """``P+ = F P F' + sum(g g')`` over the generators g that the step has added."""
        self.P = Ft.T.dot(self.P.dot(Ft)) + fresh.T.dot(fresh)
