"""The residual check: whether the model and its bounds can explain a sample."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pnp_estimator.estimation.filter import Filter
from pnp_estimator.estimation.measurement import Measurement
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import Array, peak

_LATELY = 50  # Steps. `use` looks back between one and two such stretches.


@dataclass(slots=True, eq=False)
class Screening:
    """A sample, and what the filters may use of it. One that fails the check counts as missing."""

    sample: Measurement
    measurement: Measurement
    residuals: list[Array]  # One for each filter.
    use: Array  # By output: the residual as a share of the most that is allowed.
    outlier: Array | None = None  # By output: how wrong the sample may be, if it is an outlier.
    rejected: bool = False  # It is certainly one of the stated outliers.
    contradiction: str = ""


class ResidualCheck:
    """Holds ``|y - C x| <= reach of the error along C + noise`` against every filter.

    That is true whenever the assumptions are, so the check gives no false alarm.
    """

    def __init__(self, model: ScaledModel) -> None:
        self._model, self._outliers = model, model.subsystem.outliers
        self._rejected: deque[int] = deque()
        self._recent: Array = np.zeros(model.p)
        self._earlier: Array = self._recent
        self._count = 0

    @property
    def use(self) -> Array:
        return np.maximum(self._recent, self._earlier)

    def take_over(self, other: ResidualCheck) -> None:
        self._rejected, self._recent, self._earlier = other._rejected, other._recent, other._earlier

    def screen(self, step: int, measurement: Measurement, filters: Sequence[Filter]) -> Screening:
        residuals = [each.residual(measurement) for each in filters]
        if not (filters and self._model.p):
            return Screening(measurement, measurement, residuals, np.zeros(self._model.p))
        sizes, uses = [np.abs(r) for r in residuals], []
        for each, size in zip(filters, sizes, strict=True):
            uses.append(size / (each.reach + (measurement.noise + each.tolerance(measurement))))
        use = uses[0]
        for other in uses[1:]:
            use = np.maximum(use, other)
        screening = Screening(measurement, measurement, residuals, use)
        if peak(use) > 1:
            output = int(use.argmax())
            size = sizes[int(np.argmax([each[output] for each in uses]))][output]
            self._fail(step, screening, output, size)
        elif self._outliers is not None:
            # The outlier is y - C x - v, and the true C x is within the reach of the predicted one.
            reaches = [
                size + each.reach_if_outlier + each.tolerance(measurement)
                for each, size in zip(filters, sizes, strict=True)
            ]
            screening.outlier = np.min(reaches, axis=0) + measurement.noise
        return screening

    def record(self, step: int, screening: Screening) -> None:
        if screening.rejected:
            self._rejected.append(step)
            if self._outliers and len(self._rejected) > self._outliers.at_most:
                self._rejected.popleft()
            return
        self._count += 1
        if self._count % _LATELY == 0:
            self._earlier, self._recent = self._recent, screening.use
        else:
            self._recent = np.maximum(self._recent, screening.use)

    def _fail(self, step: int, screening: Screening, output: int, size: float) -> None:
        model, outliers, too_many = self._model, self._outliers, ""
        screening.measurement = screening.measurement.ignored()
        screening.residuals = [screening.measurement.y] * len(screening.residuals)
        if outliers is not None:
            screening.outlier = screening.measurement.y
            earlier = sum(step - outliers.within < other < step for other in self._rejected)
            screening.rejected = earlier < outliers.at_most
            if screening.rejected:
                return
            too_many = f"; outliers allows only {outliers.at_most} in {outliers.within} samples"
        s, off = model.subsystem, size * model.output_scale[output]
        unit = f" {s.output_units[output]}".rstrip()
        screening.contradiction = (
            f"the model and its bounds cannot explain the output {s.output_names[output]} at step "
            f"{step}: it is {off:.3g}{unit} from its prediction, and they allow "
            f"{off / screening.use[output]:.3g}{unit}{too_many}"
        )
