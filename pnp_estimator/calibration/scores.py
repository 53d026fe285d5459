"""The published estimates and bounds against the references, beside a Kalman filter."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pnp_estimator.calibration.log import Log, Progress, Stage
from pnp_estimator.calibration.turning import nearest_turn, periods
from pnp_estimator.calibration.validation import TOLERANCE, Score
from pnp_estimator.model.arrays import Array, Mask
from pnp_estimator.model.scenario import Scenario
from pnp_estimator.model.subsystem import Subsystem
from pnp_estimator.model.zonotope import Zonotope
from pnp_estimator.recordings.replay import replay

KALMAN_STATES = 200


@dataclass(frozen=True, eq=False)
class Comparison:
    """One reference with what was published for its state, at each of the log's steps."""

    log: Log
    name: str
    state: int
    noise: float
    reference: Array
    estimate: Array
    bound: Array
    kalman: Array

    @property
    def overshoot(self) -> Array:
        """The error as a multiple of what the bound and the reference's noise allow."""
        allowed = self.bound + self.noise + 1e-12 * np.abs(self.reference) + 1e-300
        return np.abs(self.reference - self.estimate) / allowed

    @property
    def outside(self) -> Mask:
        return self.overshoot > 1 + TOLERANCE

    def score(self) -> Score:
        both = ~np.isnan(self.reference - self.estimate)
        error, kalman = ((self.reference - x)[both] for x in (self.estimate, self.kalman))
        return Score(
            log=self.log.label,
            state=self.state,
            steps=int(both.sum()),
            outside=int(self.outside.sum()),
            largest_error=float(np.abs(error).max()),
            median_bound=float(np.median(self.bound[both])),
            rms=float(np.sqrt(np.mean(error**2))),
            kalman_rms=None if np.isnan(kalman).any() else float(np.sqrt(np.mean(kalman**2))),
        )


def compare(scenario: Scenario, log: Log, progress: Progress) -> list[Comparison]:
    """Replay the log, if it has references. Raises InfeasibleError if the network cannot start."""
    names = [name for name, s in log.signals.items() if not np.isnan(s.references).all()]
    if not names:
        return []
    rows = {step: row for row, step in enumerate(log.steps.tolist())}
    series = {n: np.full((3, len(rows), len(log.subsystems[n].A)), np.nan) for n in names}
    for frame in replay(scenario, log.rows()):
        for name in series.keys() & frame.estimates.keys() if frame.step in rows else ():
            estimate = frame.estimates[name]
            series[name][:2, rows[frame.step]] = estimate.x, estimate.bound
        if frame.step % 1000 == 0:
            progress()
    turns = {name: periods(model) for stage in log.stages for name, model in stage.models.items()}
    if sum(map(len, turns.values())) <= KALMAN_STATES and not any(map(np.any, turns.values())):
        for step, states in _kalman(log):
            for name in series.keys() & states.keys() if step in rows else ():
                series[name][2, rows[step]] = states[name]
    found = []
    for name in names:
        sensors = log.subsystems[name].sensors
        assert sensors is not None
        for r, values in zip(sensors.reference, log.signals[name].references.T, strict=True):
            estimate, bound, kalman = series[name][:, :, r.state]
            if not np.isnan(values - estimate).all():
                near = nearest_turn(values, estimate, turns[name][r.state])
                found.append(
                    Comparison(log, name, r.state, r.noise_bound, near, estimate, bound, kalman)
                )
    return found


def _covariance(bound: Zonotope) -> Array:
    """Return that of a point whose coefficients are uniform."""
    return bound.generators @ bound.generators.T / 3


def _kalman(log: Log) -> Iterator[tuple[int, dict[str, Array]]]:
    """Yield a central Kalman filter's estimates of each step, from the data of earlier steps."""
    x: Array = np.zeros(0)
    P: Array = np.zeros((0, 0))
    places: dict[str, np.ndarray] = {}
    for stage in log.stages:
        if not stage.models:
            continue
        whole = _Whole(stage)
        kept = [name for name in stage.models if name not in stage.newcomers]
        old, new = (np.array([i for n in kept for i in p[n]], int) for p in (places, whole.places))
        centres, sets = zip(*map(_start, whole.subsystems), strict=True)
        start, spread = np.concatenate(centres), block_diag(*map(_covariance, sets))
        start[new], spread[np.ix_(new, new)] = x[old], P[np.ix_(old, old)]
        x, P, places = start, spread, whole.places
        signals = [log.between(name, stage.first, stage.end) for name in stage.models]
        inputs, outputs = (np.hstack([s[i] for s in signals]) for i in (0, 1))
        for step, (u, y) in enumerate(zip(inputs, outputs, strict=True), stage.first):
            yield step, {name: (whole.x0 + x)[at] for name, at in places.items()}
            with np.errstate(all="ignore"):
                x, P = whole.step(x, P, u, y)


def _start(s: Subsystem) -> tuple[Array, Zonotope]:
    if s.initial_error_bound is None and s.state_bound is not None:
        return s.state_centre - s.x0, s.state_bound
    return s.initial_estimate - s.x0, s.initial_error_bound or s.error_bound


class _Whole:
    """The plugged subsystems of a stage as one linear system."""

    def __init__(self, stage: Stage) -> None:
        models = list(stage.models.values())
        self.subsystems = subsystems = [model.subsystem for model in models]
        self.places = _places({s.name: len(s.A) for s in subsystems})
        outputs = _places({s.name: len(s.C) for s in subsystems})
        self.A, self.C = block_diag(*(m.A for m in models)), block_diag(*(m.C for m in models))
        for name, model in stage.models.items():
            for j, link in model.parents.items():
                self.A[np.ix_(self.places[name], self.places[j])] = link.A
                self.C[np.ix_(outputs[name], self.places[j])] = link.C
        self.B = block_diag(*(m.B for m in models))
        self.F = block_diag(*(s.feedthrough for s in subsystems))
        self.Q = block_diag(
            *(m.D @ _covariance(m.subsystem.disturbance_bound) @ m.D.T for m in models)
        )
        ranges = np.abs(self.C) @ np.concatenate([s.error_bound.half_widths for s in subsystems])
        self.R = block_diag(*(_covariance(s.noise_bound) for s in subsystems))
        self.R += np.diag((1e-6 * ranges) ** 2 + 1e-300)
        self.x0, self.u0, self.y0, self.blind, self.centre, self.input_variance = (
            np.concatenate(parts)
            for parts in zip(
                *(
                    (s.x0, s.u0, m.y0, m.blind, s.input_centre, _input_variance(s))
                    for s, m in zip(subsystems, models, strict=True)
                ),
                strict=True,
            )
        )

    def step(self, x: Array, P: Array, u: Array, y: Array) -> tuple[Array, Array]:
        unknown = np.isnan(u)
        u = np.where(unknown, self.centre, u) - self.u0
        seen = ~(np.isnan(y) | self.blind | self.F[:, unknown].any(axis=1))
        C = self.C[seen]
        K = np.linalg.solve(C @ P @ C.T + self.R[seen][:, seen], C @ P).T
        x = x + K @ ((y - self.y0 - self.F @ u)[seen] - C @ x)
        P = self.A @ (P - K @ C @ P) @ self.A.T + self.Q
        P = P + (self.B * (unknown * self.input_variance)) @ self.B.T
        return self.A @ x + self.B @ u, (P + P.T) / 2


def _input_variance(s: Subsystem) -> Array:
    return np.zeros(len(s.u0)) if s.input_bound is None else s.input_bound.half_widths**2 / 3


def _places(sizes: dict[str, int]) -> dict[str, np.ndarray]:
    ends = np.cumsum(list(sizes.values()))
    return {
        name: np.arange(end - n, end) for (name, n), end in zip(sizes.items(), ends, strict=True)
    }
