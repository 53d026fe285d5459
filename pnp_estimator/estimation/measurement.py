"""The output equation: what a sample says about the subsystem's own state."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from pnp_estimator.estimation import allowance
from pnp_estimator.estimation.estimate import Estimate
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import LARGEST, Array, peak


@dataclass(slots=True, eq=False)
class Measurement:
    """``y = C x + H' d`` with every ``|d| <= 1``, in scaled outputs.

    The feed-through and the parents' estimated share have been taken out of `y`, so the rows of `H`
    generate the sensor noise and those parents' errors. `noise` holds their half-widths.
    """

    y: Array
    measured: Array | None  # 1 for an output that can be used, else 0. None: all can.
    H: Array
    noise: Array
    rounding: float

    @property
    def is_empty(self) -> bool:
        return self.measured is not None and not peak(self.measured)

    def has(self, output: int) -> bool:
        return self.measured is None or bool(self.measured[output])

    def ignored(self) -> Measurement:
        """Return what is left if no output is used."""
        return Measurement(0 * self.y, np.zeros(len(self.y)), self.H, self.noise, 0.0)


@dataclass(slots=True, eq=False)
class Screening:
    """A sample, and what the filters may use of it. One that fails the check counts as missing."""

    sample: Measurement
    measurement: Measurement
    residuals: Array  # One row for each filter.
    use: Array  # Each residual as a share of the most that is allowed.
    tolerance: float = 0.0  # How far rounding may have moved a residual.
    outlier: Array | None = None  # By level and output: how wrong it may be, if it is an outlier.
    rejected: bool = False  # It is certainly one of the stated outliers.
    contradiction: str = ""


class OutputEquation:
    """Reads ``y - y0 = C x + feedthrough u + sum(C_ij x_j) + v`` for the term ``C x``.

    An output is missing if it is no number, or if it depends on an input or a parent that is.
    A blind output, which sees an unplugged parent, reads ``0 = 0``.
    """

    def __init__(self, model: ScaledModel) -> None:
        self._model = model
        self._seen = [parent for parent in model.parents if parent.C_ij.any()]
        self.parents = tuple(parent.name for parent in self._seen)
        self._has_feedthrough = bool(model.feedthrough.any())
        self._has_blind = bool(model.blind.any())
        self._H = model.V.T[model.V.any(axis=0)].copy()
        self._noise = np.abs(self._H).sum(axis=0)
        self._unit = allowance.unit(model)
        self._weights = self._unit / model.output_scale
        self._least = float(self._weights @ np.abs(model.y0) + self._unit * self._noise.sum())

    def read(
        self, u: Array, y: Array, parents: Mapping[str, Estimate], uncertain: Collection[str]
    ) -> Measurement:
        """Outputs that see a parent named in `uncertain` count as missing."""
        model, H, noise, rounding = self._model, self._H, self._noise, self._least
        if self._has_blind:
            y = np.where(model.blind, model.y0, y)
        size = np.abs(y)
        if not (self._has_feedthrough or self._seen) and (not y.size or peak(size) <= LARGEST):
            rounding += float(self._weights.dot(size))
            return Measurement((y - model.y0) / model.output_scale, None, H, noise, rounding)

        measured = size <= LARGEST
        y = np.where(measured, y, model.y0)
        rounding += self._weights.dot(np.abs(y))
        y = (y - model.y0) / model.output_scale
        if self._has_feedthrough:
            known, u0 = np.abs(u) <= LARGEST, model.subsystem.u0
            u = np.where(known, u, u0)
            y -= model.feedthrough @ (u - u0)
            measured &= ~model.feedthrough[:, ~known].any(axis=1)
            rounding += self._unit * (np.abs(model.feedthrough) @ (np.abs(u) + np.abs(u0))).sum()
        for link in self._seen:
            parent = parents.get(link.name)
            if parent is None or link.name in uncertain or not parent.is_bounded:
                measured &= ~link.C_ij.any(axis=1)
                continue
            x0, errors = link.advert.x0, link.C_ij @ link.E * parent.extent
            y -= link.C_ij @ ((parent.x - x0) / link.state_scale)
            H, noise = np.vstack([H, errors.T]), noise + np.abs(errors).sum(axis=1)
            terms = np.abs(link.C_ij) @ ((np.abs(parent.x) + np.abs(x0)) / link.state_scale)
            rounding += self._unit * (terms + noise).sum()
        if measured.all():
            return Measurement(y, None, H, noise, rounding)
        return Measurement(y * measured, measured.astype(float), H, noise, rounding)
