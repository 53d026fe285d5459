"""What a subsystem's model says about the signals of its sensors."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from pnp_estimator.model.arrays import Array
from pnp_estimator.model.local import Advert, outputs_seeing
from pnp_estimator.model.sensors import Sensors, SignalBounds
from pnp_estimator.model.subsystem import Subsystem
from pnp_estimator.model.zonotope import Zonotope

_ONE_TURN = 1.5  # Periods. A range up to this wide is one turn, with a margin.


def bounded_sensors(s: Subsystem, sample_time: float, continuous: bool) -> Sensors:
    """Return the subsystem's `sensors`, with `bounds` for its inputs, outputs and references."""
    sensors, model = s.sensors or Sensors(), _Model(s, sample_time, continuous)
    bounds = []
    for index in range(s.B.shape[1]):
        period = sensors.u[index].period if sensors.u else None
        reach = math.inf if s.input_bound is None else s.input_bound.half_widths[index]
        always = s.input_centre[index], reach
        bounds.append(_judged(0.0, math.inf, always, always, period))
    stated = s.operating_point.y if s.operating_point else None
    y0 = s.C @ s.x0 if stated is None else stated
    for index, own in enumerate(_sees_own_state_only(s)):
        noise = float(s.noise_bound.half_widths[index])
        period = sensors.y[index].period if sensors.y else None
        bounds.append(
            model.along(s.C[index], y0[index], noise, period) if own else SignalBounds(noise)
        )
    for r in sensors.reference:
        bounds.append(
            model.along(np.eye(len(s.A))[r.state], s.x0[r.state], r.noise_bound, r.period)
        )
    return dataclasses.replace(sensors, bounds=tuple(bounds))


def turning_states(s: Subsystem, continuous: bool) -> dict[int, tuple[int, float]]:
    """Return the angles that go round and round, yet are stated within one turn.

    Such a state jumps by its period at the end of its `state_bound`, as its sensor does. Nothing
    else in the subsystem may depend on it. The result maps it to its output and its period.
    """
    if s.sensors is None or s.state_bound is None:
        return {}
    effect = s.A if continuous else s.A - np.eye(len(s.A))
    effects = [effect, *(link.A_self for link in s.parents.values() if link.A_self is not None)]
    turning = {}
    for output, (channel, own) in enumerate(
        zip(s.sensors.y, _sees_own_state_only(s), strict=False)
    ):
        if not (channel.period and own and np.count_nonzero(s.C[output]) == 1):
            continue
        state = int(np.flatnonzero(s.C[output])[0])
        period = channel.period / abs(float(s.C[output, state]))
        alone = np.count_nonzero(s.C[:, state]) == 1 and not any(
            np.reshape(matrix, s.A.shape)[:, state].any() for matrix in effects
        )
        if alone and 0.999 <= 2 * s.state_bound.half_widths[state] / period <= _ONE_TURN:
            turning[state] = output, period
    return turning


def _sees_own_state_only(s: Subsystem) -> list[bool]:
    return list(~(s.feedthrough.any(axis=1) | outputs_seeing(s, s.parents)))


def _judged(
    noise: float,
    speed: float,
    start: tuple[float, float],
    always: tuple[float, float],
    period: float | None,
    turning: bool = False,
) -> SignalBounds:
    """`start` and `always` are a centre, and how far from it the signal may lie."""
    in_one_turn = period is not None and (turning or 2 * (always[1] + noise) <= period)
    low, high = (float(start[0] + side * (start[1] + noise)) for side in (-1, 1))
    return SignalBounds(noise, speed, (low, high), float(always[0]) if in_one_turn else None)


def _reach(row: Array, bound: Zonotope | None) -> float:
    """Return the largest ``|row @ z|`` for z in `bound`, where None stands for any z."""
    if not row.any():
        return 0.0
    return math.inf if bound is None else float(np.abs(row @ bound.generators).sum())


class _Model:
    def __init__(self, s: Subsystem, sample_time: float, continuous: bool) -> None:
        self._s, self._sample_time, self._continuous = s, sample_time, continuous
        self._drift = Advert.of(s, sample_time, continuous).drift
        self._turning = list(turning_states(s, continuous))

    def along(self, row: Array, at_x0: float, noise: float, period: float | None) -> SignalBounds:
        """Return the bounds of the signal ``at_x0 + row @ (x - x0)``."""
        s = self._s
        always = at_x0 + float(row @ (s.state_centre - s.x0)), _reach(row, s.state_bound)
        start = always
        if s.initial_error_bound is not None or s.state_bound is None:
            known = s.initial_error_bound or s.error_bound
            start = at_x0 + float(row @ (s.initial_estimate - s.x0)), _reach(row, known)
        turning = bool(row[self._turning].any())
        return _judged(noise, self._speed(row), start, always, period, turning)

    def _speed(self, row: Array) -> float:
        """Bound the signal's change per second by `rate_bound`, or else by the model."""
        s, sample_time = self._s, self._sample_time
        if self._drift is not None:
            return float(np.abs(row) @ self._drift / sample_time)
        links = [m for link in s.parents.values() for m in (link.A, link.A_self) if m is not None]
        if any((row @ np.reshape(matrix, (len(row), -1))).any() for matrix in links):
            return math.inf
        a, b = row @ s.A - (0 if self._continuous else row), row @ s.B
        change = abs(a @ (s.state_centre - s.x0) + b @ (s.input_centre - s.u0))
        change += _reach(a, s.state_bound) + _reach(b, s.input_bound)
        disturbance = _reach(row @ s.D, s.disturbance_bound)
        if not self._continuous:
            return float(change + disturbance) / sample_time
        return float(change + disturbance / (sample_time if s.disturbance_per_step else 1))
