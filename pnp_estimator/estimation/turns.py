"""Angles that go round and round, yet are stated within one turn, as a wheel's is.

Nothing depends on such an angle, so a filter that is right for it is as right a whole turn on. The
filters therefore run in whichever turn the latest reading names, and only what is published is put
into the turn of the state bound.
"""

from __future__ import annotations

import numpy as np

from pnp_estimator.estimation.live_bound import Directions, Enclosure
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import LARGEST, Array


class Turns:
    """`turning` maps each such state to its output and its period. All else is in scaled states."""

    def __init__(
        self, turning: dict[int, tuple[int, float]], model: ScaledModel, directions: Directions
    ) -> None:
        s, self._model, self._directions = model.subsystem, model, directions
        self._states = states = list(turning)
        self._outputs = outputs = [output for output, _ in turning.values()]
        self._period = np.array([p for _, p in turning.values()]) / model.state_scale[states]
        self._gain = s.C[outputs, states] * model.state_scale[states]
        self._noise = s.noise_bound.half_widths[outputs] / np.abs(self._gain)
        self._centre = model.deviation(s.state_centre)[states]

    def read(self, y: Array) -> Array:
        """Return the angles that a sample shows, with NaN for one that is missing."""
        angles = (y[self._outputs] - self._model.y0[self._outputs]) / self._gain
        return np.where(np.abs(angles) <= LARGEST, angles, np.nan)

    def jump(self, best: Enclosure, angles: Array, before: Array | None) -> Array:
        """Return the whole turns that take the estimate into the turn of the readings `angles`.

        An estimate that is too vague to tell goes by the readings of the step `before`. Without
        those it comes straight from a bound on the state, and is in the right turn.
        """
        known = np.where(
            self._is_vague(best), angles if before is None else before, best[0][self._states]
        )
        return self._spread(np.nan_to_num(self._period * np.round((angles - known) / self._period)))

    def is_lost(self, best: Enclosure, angles: Array) -> bool:
        """Say whether neither the estimate nor these readings can tell the turn of the next."""
        return bool((self._is_vague(best) & np.isnan(angles)).any())

    def folded(self, best: Enclosure) -> Enclosure:
        """Put the estimate into the stated turn. Near its end, the angle may be at the other."""
        (x, widths), half = best, self._period / 2
        x = x - self._spread(
            self._period * np.round((x[self._states] - self._centre) / self._period)
        )
        off, own = np.abs(x[self._states] - self._centre), widths[self._states]
        rounding = self._directions.rounding(best[0])
        wider = np.where(off + own + rounding < half, 0.0, np.maximum(off + half - own, 0.0))
        return x, widths + self._directions.of_box(self._spread(wider + rounding))

    def _is_vague(self, best: Enclosure) -> Array:
        return np.asarray(best[1][self._states] + self._noise >= self._period / 2)

    def _spread(self, values: Array) -> Array:
        vector = np.zeros(self._model.n)
        vector[self._states] = values
        return vector
