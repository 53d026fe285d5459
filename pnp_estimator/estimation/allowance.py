"""The allowance for rounding: a small ball that each step adds to the error set.

A sum of k products is off by at most ``k eps`` times the sum of their magnitudes. The allowance
takes norms of those magnitudes, so it is generous by a small factor, at about 1e-13 of the state.
"""

from __future__ import annotations

import numpy as np

from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array

EPS = float(np.finfo(float).eps)
LEAST = 1e-60  # Keeps a decaying bound clear of subnormal numbers.
_FURTHER_TERMS = 32  # For the scaling, the merging of generators, and the plant's own arithmetic.


def unit(model: ScaledModel) -> float:
    """Return the relative error of the longest sum in a step."""
    terms = model.n + model.m + model.p + model.A_ij.shape[1] + model.L_ij.shape[1]
    return (terms + _FURTHER_TERMS) * EPS


def columns(M: Array) -> Array:
    """Return w such that the 2-norm of ``|M| z`` is at most ``w @ |z|``."""
    return np.asarray(np.linalg.norm(M, axis=0))


class FilterAllowance:
    """What one filter's own arithmetic adds. `size` bounds every entry of estimate and error."""

    def __init__(self, model: ScaledModel) -> None:
        origin = np.abs(model.subsystem.x0) / model.state_scale
        per_state = unit(model) * np.abs(model.A) + model.matrix_error[:, : model.n]
        self._state = float(np.linalg.norm(per_state.sum(axis=1)))
        self._output = unit(model) * float(np.linalg.norm(np.abs(model.C).sum(axis=1)))
        self._origin = float(origin.max())
        self._published = unit(model) * float(np.linalg.norm(origin)) + LEAST
        self._AC = float(np.linalg.norm(np.vstack([model.A, model.C]), 2))
        self._C = float(np.linalg.norm(model.C))

    def of_residual(self, size: float, of_measurement: float) -> float:
        """Return the radius for ``y - C x``."""
        return of_measurement + self._output * (size + self._origin) + LEAST

    def of_step(self, size: float, gain: float, of_residual: float, of_forcing: float) -> float:
        """Return the radius for the next estimate. `gain` is the Frobenius norm of ``[I L]``."""
        return (
            self._state * (size + self._origin) + gain * of_residual + of_forcing + self._published
        )

    def of_correction(self, size: float, gain: float, of_residual: float, ball: float) -> float:
        """Return the radius for ``x + K r``, if that of x is `ball` and K has the norm `gain`."""
        return (1 + gain * self._C) * ball + gain * of_residual + 4 * EPS * size + self._published

    def growth(self, gain: float) -> float:
        """Return a bound on the 2-norm of ``A + L C``."""
        return self._AC * gain
