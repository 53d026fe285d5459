"""Watches the stated state, rate and input bounds, and remembers which the data have broken."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field

import numpy as np

from pnp_estimator.estimation.live_bound import Directions, Enclosure
from pnp_estimator.estimation.measurement import Measurement
from pnp_estimator.estimation.scaled import ScaledModel
from pnp_estimator.model.arrays import LARGEST, Array, peak

_SLACK = 1e-6  # Of a limit: a value that saturates may have been logged in single precision.


class Standing(enum.Enum):
    """What the data say of the state bound."""

    KEPT = enum.auto()
    DOUBTED = enum.auto()  # One sample lay outside, and nothing explains it: perhaps a glitch.
    BROKEN = enum.auto()


@dataclass(slots=True)
class Trust:
    """Which stated bounds may still stand in for missing knowledge. It outlasts a plug change."""

    state_bound: Standing = Standing.KEPT
    doubted_output: int = 0
    rate_bound: bool = True
    input_bound: bool = True
    broken_parents: set[str] = field(default_factory=set)


class Assumptions:
    """Each check returns what is broken, in words, or nothing. It changes no `Trust` itself."""

    def __init__(
        self, model: ScaledModel, directions: Directions, drift: Array | None, turning: list[int]
    ) -> None:
        self._turning = turning  # Angles whose estimates may run on into another turn.
        self._model, self._directions, s = model, directions, model.subsystem
        self.allows_outliers = s.outliers is not None
        self.X: Enclosure | None = None
        self.y_range: Enclosure | None = None  # Of C x over the state bound.
        if s.state_bound is not None:
            centre = model.deviation(s.state_centre)
            self.X_rows = s.state_bound.generators.T / model.state_scale
            rounding = directions.longest * directions.rounding(centre)
            self.X = centre, directions.of_zonotope(self.X_rows) + rounding
            self.y_range = model.C @ centre, (1 + _SLACK) * directions.outputs @ self.X[1]
            self._inner = -peak(np.abs(centre) - self.X[1][: model.n])
        self._u_reach = None
        if s.input_bound is not None and model.m:
            self._u_centre, half_widths = s.input_centre, s.input_bound.half_widths
            self._u_reach = half_widths + _SLACK * (half_widths + np.abs(self._u_centre))
        self.y_drift: Array | None = None  # How far C x can move in a step.
        if drift is not None and model.p and not self.allows_outliers:
            self.y_drift = (1 + _SLACK) * np.abs(model.C) @ (drift / model.state_scale)

    def check_input(self, step: int, u: Array) -> str:
        if self._u_reach is None:
            return ""
        excess = np.abs(u - self._u_centre) - self._u_reach
        if peak(excess) <= 0:
            return ""
        excess = np.where(np.abs(u) <= LARGEST, excess, 0)
        if peak(excess) <= 0:
            return ""
        index = int(excess.argmax())
        return (
            f"the input u{index} is {u[index]:.6g} at step {step}, "
            f"which is {excess[index]:.3g} outside input_bound"
        )

    def check_output(self, step: int, sample: Measurement) -> tuple[str, int]:
        """Look for an output that no state in the state bound can give. Also return its index."""
        if self.y_range is None or not self._model.p:
            return "", 0
        excess = np.abs(sample.y - self.y_range[0]) - self.y_range[1] - sample.noise
        if (worst := self._worst(excess, sample.rounding, sample.measured)) is None:
            return "", 0
        name, amount = self._model.subsystem.output_names[worst[0]], self._amount(*worst)
        return f"the output {name} is {amount} outside state_bound at step {step}", worst[0]

    def check_estimate(self, step: int, estimate: Enclosure, size: float) -> str:
        """Look for a state that is certainly outside the state bound. None exceeds `size`."""
        if self.X is None or size <= self._inner:
            return ""
        excess = self._directions.excess(estimate, (self.X[0], (1 + _SLACK) * self.X[1]))
        excess[self._turning] = 0
        if not peak(excess) > 0:
            return ""
        s, index = self._model.subsystem, int(excess.argmax())
        amount = f"{excess[index] * self._model.state_scale[index]:.3g} {s.state_units[index]}"
        return (
            f"the state {s.state_names[index]} is at least {amount.rstrip()} outside state_bound "
            f"at step {step}"
        )

    def check_rate(self, step: int, before: Measurement | None, now: Measurement) -> str:
        """Compare the samples of two steps in a row."""
        if self.y_drift is None or before is None:
            return ""
        excess = np.abs(now.y - before.y) - self.y_drift - now.noise - before.noise
        rounding = now.rounding + before.rounding
        if (worst := self._worst(excess, rounding, now.measured, before.measured)) is None:
            return ""
        return (
            f"the output {self._model.subsystem.output_names[worst[0]]} has moved "
            f"{self._amount(*worst)} further than rate_bound allows, at step {step}"
        )

    def _worst(
        self, excess: Array, rounding: float, *masks: Array | None
    ) -> tuple[int, float] | None:
        for measured in masks:
            if measured is not None:
                excess = excess * measured
        output = int(excess.argmax())
        return (output, excess.item(output)) if excess.item(output) > rounding else None

    def _amount(self, output: int, scaled: float) -> str:
        model = self._model
        amount = scaled * model.output_scale[output]
        return f"{amount:.3g} {model.subsystem.output_units[output]}".rstrip()
