"""One step of an estimator, against a Kalman filter of the same size."""

import statistics
from collections.abc import Callable, Iterator

import numpy as np
from filterpy.kalman import KalmanFilter
from offline import seconds

from pnp_estimator import DesignOptions, EstimatorNetwork, mass_array

ZEROS, MISSING = np.zeros(8), np.full(8, np.nan)
USUAL = "adaptive, with the current estimate"


def step_row() -> Iterator[str]:
    """one step of an estimator with 16 states and two parents"""
    works = {
        "filterpy's predict and update": kalman_step(),
        "fixed, with its bound": estimator_step("fixed"),
        "adaptive, with its bound": estimator_step("adaptive"),
        USUAL: estimator_step("adaptive", current=True),
    }
    gaps = {
        "one output": {"y": np.append(np.nan, ZEROS[1:])},
        "the whole sample": {"u": MISSING, "y": MISSING},
        "a parent's outputs": {"outputs": ("s2",)},
        "a parent": {"outputs": ("s2",), "parents": ("s2",)},
    }
    for label, gap in gaps.items():
        works[f"{label} missing"] = estimator_step("adaptive", current=True, **gap)
    turns = [[seconds(work, 160) for work in works.values()] for _ in range(15)]
    medians = dict(zip(works, map(statistics.median, zip(*turns, strict=True)), strict=True))
    baseline = next(iter(medians.values()))
    for label, median in medians.items():
        ratio = f"{median / baseline:.2f} times filterpy"
        if label.endswith("missing"):
            ratio = f"{median / medians[USUAL]:.2f} times a usual step"
        yield f"{label}: {1e6 * median:.1f} us, {ratio}"


def kalman_step() -> Callable[[], None]:
    model = EstimatorNetwork(mass_array()).designs["s1"].model
    kalman, column = KalmanFilter(16, 8, 8), np.zeros((8, 1))
    kalman.F, kalman.B, kalman.H = model.A, model.B, model.subsystem.C

    def step() -> None:
        kalman.predict(column)
        kalman.update(column)

    return step


def estimator_step(
    filter: str,
    *,
    current: bool = False,
    u: np.ndarray = ZEROS,
    y: np.ndarray = ZEROS,
    parents: tuple[str, ...] = ("s2", "s3"),
    outputs: tuple[str, ...] = ("s2", "s3"),
) -> Callable[[], None]:
    """Return a step of a settled estimator that hears only these parents and outputs."""
    plant = mass_array(state_bound=[30, 10], input_bound=0.1)
    network = EstimatorNetwork(plant, DesignOptions(filter=filter))
    for _ in range(500):
        estimates = network.step(dict.fromkeys(network.estimators, (ZEROS, ZEROS)))
    estimator = network.estimators["s1"]
    heard, readings = {j: estimates[j] for j in parents}, dict.fromkeys(outputs, ZEROS)

    def step() -> None:
        if current:
            estimator.current(u, y)
        reached = estimator.step(u, y, heard, readings).step
        for parent in heard.values():
            parent.step = reached

    return step
