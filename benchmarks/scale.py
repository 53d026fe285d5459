"""Whole arrays in one process, against centralised Kalman filters."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from filterpy.kalman import KalmanFilter
from scipy.linalg import block_diag
from usage import megabytes

from pnp_estimator.estimation.network import EstimatorNetwork
from pnp_estimator.model.discretise import discretise
from pnp_estimator.model.network import Network
from pnp_estimator.model.scenario import SimulationOptions
from pnp_estimator.simulation.mass_array import PAPER_INPUT, mass_array
from pnp_estimator.simulation.plant import SimulatedPlant

SETTLING, TURN, TURNS = 96, 32, 9  # Steps, steps, turns. Each turn holds one fold of the bound.
Step = Callable[[dict], np.ndarray]


def scale_row() -> Iterator[str]:
    """arrays with every displacement measured, to 1 mm; the estimators' time, not the plant's"""
    for side in (4, 16, 64):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            yield from fresh.submit(measure, side).result()


def measure(side: int) -> list[str]:
    # A steady-state filter would spend the whole run on a large initial error.
    known = {"noise_bound": 1e-3, "initial_error_bound": 1e-3}
    network = mass_array(rows=side, columns=side, sensors="displacement", **known)
    before, began = megabytes(), time.perf_counter()
    estimators = EstimatorNetwork(network)
    designing, count = time.perf_counter() - began, len(network.plugged)
    ours = turns(network, lambda d: np.concatenate([e.x for e in estimators.step(d).values()]))
    next(ours)
    memory = megabytes() - before
    filters = kalman_filters(network) if side <= 16 else {}
    theirs = [turns(network, step) for step in filters.values()]
    for run in theirs:
        next(run)
    # They take turns, so that a busy host slows all of them alike.
    results = np.array([[next(run) for run in (ours, *theirs)] for _ in range(TURNS)])
    times, errors = np.median(results[..., 0], axis=0), np.sqrt(results[..., 1].mean(axis=0))
    lines = [
        f"{side**2} masses, ours: {1e3 * times[0]:.3g} ms a step ({1e6 * times[0] / count:.0f} us "
        f"a subsystem), RMS error {errors[0]:.2g}, {memory:.0f} MB more, "
        f"designed in {designing:.1f} s"
    ]
    lines += [
        f"  {label}: {1e3 * t:.3g} ms a step ({t / times[0]:.3g} times ours), RMS error {e:.2g}"
        for label, t, e in zip(filters, times[1:], errors[1:], strict=True)
    ]
    if not filters:
        lines.append(f"  one covariance matrix would take {8e-9 * (4 * side**2) ** 2:.1f} GB")
    return lines


def turns(network: Network, step: Step) -> Iterator[tuple[float, float]]:
    """Yield the mean time and squared error of the settling, and then of each turn."""
    plant = SimulatedPlant(network, SimulationOptions(input=PAPER_INPUT))
    for length in (SETTLING, *[TURN] * TURNS):
        times, squares = [], []
        for _ in range(length):
            samples, began = plant.samples(), time.perf_counter()
            estimate = step(samples)
            times.append(time.perf_counter() - began)
            plant.advance()
            squares.append(np.mean((np.concatenate(list(plant.states.values())) - estimate) ** 2))
        yield float(np.mean(times)), float(np.mean(squares))


def kalman_filters(network: Network) -> dict[str, Step]:
    """Both predict x(k + 1) from the data up to k, with the true variances of uniform noise."""
    models = {name: discretise(network.local(name)) for name in network.plugged}
    zero = np.zeros((16, 16))
    A = np.block(
        [
            [m.A if i == j else m.parents[j].A if j in m.parents else zero for j in models]
            for i, m in models.items()
        ]
    )
    B = block_diag(*(m.B for m in models.values()))
    C = block_diag(*(m.subsystem.C for m in models.values()))
    W = block_diag(*(m.D @ m.subsystem.disturbance_bound.generators for m in models.values()))
    V, E = (
        np.concatenate([getattr(s, key).half_widths for s in network.subsystems])
        for key in ("noise_bound", "error_bound")
    )
    kalman = KalmanFilter(len(A), len(C), B.shape[1])
    kalman.F, kalman.B, kalman.H, kalman.x = A, B, C, np.zeros(len(A))
    kalman.Q, kalman.R, kalman.P = W @ W.T / 3, np.diag(V**2 / 3), np.diag(E**2 / 3)
    state, gain = np.zeros(len(A)), None

    def stacked(samples: dict) -> tuple[np.ndarray, ...]:
        return tuple(np.concatenate(part) for part in zip(*samples.values(), strict=True))

    def varying(samples: dict) -> np.ndarray:
        u, y = stacked(samples)
        kalman.update(y)
        kalman.predict(u)
        return kalman.x

    def steady(samples: dict) -> np.ndarray:
        nonlocal state, gain
        gain = A @ kalman.K if gain is None else gain  # As the first filter has left it.
        u, y = stacked(samples)
        state = A @ state + B @ u + gain @ (y - C @ state)
        return state

    return {"filterpy": varying, "steady-state Kalman filter": steady}
