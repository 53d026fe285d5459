"""`validate` and `calibrate`, against the length of the log and the number of subsystems."""

import multiprocessing
import resource
import time
from collections.abc import Iterator

import numpy as np

from pnp_estimator import Link, Network, Scenario, Subsystem, calibrate, validate


def calibration_row() -> Iterator[str]:
    """validate and calibrate on a row of carts, two states each: CPU time and peak memory"""
    for count, steps in ((2, 5_000), (2, 50_000), (64, 500), (256, 500)):
        for command in (validate, calibrate):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, megabytes = pool.apply(measure, (command, count, steps))
            yield (
                f"{command.__name__}, {count} subsystems, {steps} steps: "
                f"{seconds:.1f} s, {megabytes:.0f} MB"
            )


def measure(command, count: int, steps: int) -> tuple[float, float]:
    A, spring = np.array([[1, 0.1], [-0.2, 0.9]]), np.array([[0, 0], [0.02, 0]])
    bounds = {"error_bound": [0.05, 0.5], "disturbance_bound": [0, 0.02], "noise_bound": 0.001}
    carts = [
        Subsystem(
            f"c{i}",
            A=A,
            C=[1, 0],
            parents={f"c{j}": Link(spring) for j in (i - 1, i + 1) if 0 <= j < count},
            **bounds,
        )
        for i in range(count)
    ]
    rng, x, y = np.random.default_rng(0), np.zeros((count, 2)), np.empty((steps, count))
    for k in range(steps):
        y[k] = x[:, 0] + rng.uniform(-0.001, 0.001, count)
        around = np.pad(x, ((1, 1), (0, 0)))
        x = x @ A.T + (around[:-2] + around[2:]) @ spring.T
        x[:, 1] += rng.uniform(-0.02, 0.02, count)
    log = {cart.name: ([], readings) for cart, readings in zip(carts, y.T, strict=True)}
    began = time.process_time()
    command(Scenario(Network(carts, sample_time=0.1)), log)
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
