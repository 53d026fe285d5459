"""One filter: an estimate, a gain, and the set in which its error lies."""

from __future__ import annotations

import math

import numpy as np

from pnp_estimator.estimation import paper
from pnp_estimator.estimation.allowance import FilterAllowance
from pnp_estimator.estimation.error_set import ErrorSet, Reduction
from pnp_estimator.estimation.forcing import Forcing
from pnp_estimator.estimation.live_bound import Directions
from pnp_estimator.estimation.measurement import Measurement
from pnp_estimator.estimation.outliers import OutlierEffects
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array, peak


class Filter:
    """The paper's estimator under the gain `L`, which is left out for an output that is missing.

    Its error obeys ``e+ = (A + L C) e + sum((g + L h) d)`` over the step's sources. That holds for
    any L, so a subclass may choose one anew at each step.

    Attributes
    ----------
    x, widths
        The estimate, and how far its error reaches along each of the `Directions`.
    reach, reach_if_outlier
        The same along the outputs. The second holds if the next sample is one of the outliers.
    size
        A bound on every entry of the estimate and of the state.
    """

    def __init__(
        self, model: ScaledModel, directions: Directions, L: Array, reduction: Reduction
    ) -> None:
        self._model, self._directions, self._reduction = model, directions, reduction
        self._L, self._allowance = L, FilterAllowance(model)
        self._AC = np.hstack([model.A.T, model.C.T])
        self._usual = self._closed_loop(L)

    def restart(self, x: Array, generators: Array) -> None:
        """Start from the estimate `x`, with an error in the zonotope of these rows."""
        model, outliers = self._model, self._model.subsystem.outliers
        self.x, self.errors = x, ErrorSet(generators, self._reduction)
        self._outliers = (
            OutlierEffects(outliers, model.p, model.n) if outliers and model.p else None
        )
        self._measure()

    def take_over(self, other: Filter) -> None:
        """Go on from another filter's estimate and error set."""
        self.x, self.errors = other.x, other.errors.copy(self._reduction)
        self._outliers = other._outliers and other._outliers.copy()
        self._measure()

    def residual(self, measurement: Measurement) -> Array:
        r = measurement.y - self._model.C.dot(self.x)
        return r if measurement.measured is None else r * measurement.measured

    def tolerance(self, measurement: Measurement) -> float:
        """Return how far rounding may have moved the residual."""
        return self._allowance.of_residual(self.size, measurement.rounding)

    def advance(
        self, measurement: Measurement, r: Array, forcing: Forcing, outlier: Array | None
    ) -> None:
        """Take a step with the residual `r`. `outlier` is how wrong each output may be."""
        L, Ft, to_error, gain = self._gain(measurement, forcing, outlier)
        radius = self._allowance.of_step(
            self.size, gain, self.tolerance(measurement), forcing.rounding
        )
        self.x = paper.update(self._model, L, self.x, forcing.u, r, forcing.x_j, forcing.r_j)
        if forcing.shift is not None:
            self.x += forcing.shift
        self._add(Ft, forcing.sources.dot(to_error), radius)
        if self._outliers is not None and outlier is not None:
            self._outliers.advance(Ft, L.T * outlier[:, None], self.errors)
        self._measure()

    def predict(self, x: Array, measurement: Measurement, forcing: Forcing) -> Array:
        """Return the estimate that would follow `x`, and leave the filter as it is."""
        r = measurement.y - self._model.C.dot(x)
        L = self._L if measurement.measured is None else self._L * measurement.measured
        return paper.update(self._model, L, x, forcing.u, r, forcing.x_j, forcing.r_j)

    def _gain(
        self, measurement: Measurement, forcing: Forcing, outlier: Array | None
    ) -> tuple[Array, Array, Array, float]:
        measured = measurement.measured
        return self._usual if measured is None else self._closed_loop(self._L * measured)

    def _closed_loop(self, L: Array) -> tuple[Array, Array, Array, float]:
        """Return L, ``(A + L C)'``, the map from sources to the error, and the norm of L."""
        to_error, flat = np.concatenate([self._directions.identity, L.T]), L.ravel("K")
        return L, self._AC.dot(to_error), to_error, math.sqrt(flat.dot(flat))

    def _add(self, Ft: Array, fresh: Array, radius: float) -> None:
        self.errors.advance(Ft, fresh, radius)

    def _measure(self) -> None:
        directions = self._directions
        self.widths = self.errors.widths(directions.matrix)
        if self._outliers is not None:
            worst, others = self._outliers.widths(directions.matrix)
            self.reach_if_outlier = directions.outputs.dot(self.widths + others)
            self.widths += worst
        self.reach = directions.outputs.dot(self.widths)
        self.widest = peak(self.widths)
        self.size = peak(np.abs(self.x)) + self.widest
