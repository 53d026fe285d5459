"""The residual check: whether the model and its bounds can explain a sample."""

from __future__ import annotations

from collections import deque

import numpy as np

from pnp_estimator.estimation.filters import Filters
from pnp_estimator.estimation.live_bound import Directions
from pnp_estimator.estimation.measurement import Measurement, Screening
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array, peak

_LATELY = 100  # Steps.


class ResidualCheck:
    """Holds ``|y - C x| <= reach of the error along C + noise`` against every filter.

    That is true whenever the assumptions are, so the check gives no false alarm.
    """

    def __init__(self, model: ScaledModel, directions: Directions) -> None:
        self._model, self._outliers = model, model.subsystem.outliers
        self._Ct, self._to_outputs = model.C.T.copy(), directions.outputs.T.copy()
        self._rejected: deque[int] = deque(maxlen=self._outliers.at_most if self._outliers else 0)
        self._uses: deque[Array] = deque([np.zeros((1, model.p))], _LATELY)

    @property
    def use(self) -> Array:
        return np.asarray(np.concatenate(self._uses).max(axis=0))

    def take_over(self, other: ResidualCheck) -> None:
        self._rejected, self._uses = other._rejected, other._uses

    def screen(self, step: int, sample: Measurement, filters: Filters | None) -> Screening:
        if filters is None or not self._model.p:
            nothing = np.zeros((1, self._model.p))
            return Screening(sample, sample, nothing, nothing)
        residuals = sample.y - filters.x.dot(self._Ct)
        if sample.measured is not None:
            residuals *= sample.measured
        tolerance = filters.allowance.of_residual(filters.size, sample.rounding)
        sizes, noise = np.abs(residuals), sample.noise + tolerance
        use = sizes / (filters.widths.dot(self._to_outputs) + noise)
        screening = Screening(sample, sample, residuals, use, tolerance)
        if peak(use) > 1:
            self._fail(step, screening, filters.allowance.of_residual(filters.size, 0.0))
        elif self._outliers is not None:
            # The outlier is y - C x - v, and the true C x is within the reach of the predicted one.
            reach = filters.widths_if_outlier.dot(self._to_outputs)
            screening.outlier = (sizes[:, None] + reach).min(axis=0) + noise
        return screening

    def record(self, step: int, screening: Screening) -> None:
        if screening.rejected:
            self._rejected.append(step)
        else:
            self._uses.append(screening.use)

    def record_use(self, use: Array) -> None:
        self._uses.append(use)

    def _fail(self, step: int, screening: Screening, tolerance: float) -> None:
        model, outliers, too_many = self._model, self._outliers, ""
        worst = np.unravel_index(screening.use.argmax(), screening.use.shape)
        output, size = int(worst[1]), abs(screening.residuals[worst])
        screening.measurement = screening.sample.ignored()
        screening.residuals, screening.tolerance = np.zeros_like(screening.use), tolerance
        if outliers is not None:
            screening.outlier = np.zeros((1, model.p))
            earlier = sum(step - outliers.within < other < step for other in self._rejected)
            screening.rejected = earlier < outliers.at_most
            if screening.rejected:
                return
            too_many = f"; outliers allows only {outliers.at_most} in {outliers.within} samples"
        s, off = model.subsystem, size * model.output_scale[output]
        unit = f" {s.output_units[output]}".rstrip()
        allowed = off / screening.use[worst]
        screening.contradiction = (
            f"the model and its bounds cannot explain the output {s.output_names[output]} at step "
            f"{step}: it is {off:.3g}{unit} from its prediction, {off - allowed:.3g}{unit} more "
            f"than they allow{too_many}"
        )
