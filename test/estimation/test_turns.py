"""A wheel whose angle is stated, and measured, within one turn."""

import math

import numpy as np
import pytest

from pnp_estimator.estimation.network import EstimatorNetwork
from pnp_estimator.scenario.load import parse_scenario

WHEEL = """\
format: 1
sample_time: 0.05
design: {filter: %s}
subsystems:
  wheel:
    A: [[1, 0.05], [0, 0.95]]
    B: [0, 0.05]
    C: [-2, 0]
    error_bound: [0.1, 0.5]
    disturbance_bound: [0.0001, 0.005]
    noise_bound: 0.004
    input_bound: 9
    rate_bound: [10, 20]
    state_bound: {min: [%r, -10], max: [%r, 10]}
    sensors: {u: {column: u}, y: {column: y, wrap: 12.566370614359172}}
"""


@pytest.mark.parametrize("kind", ["adaptive", "fixed"])
@pytest.mark.parametrize("low", [-math.pi, 0.0])
def test_no_bound_is_false_through_turns_both_ways_and_an_outage(kind, low):
    scenario = parse_scenario(WHEEL % (kind, low - 0.01, low + math.tau + 0.01))
    estimators, rng = EstimatorNetwork(scenario.network, scenario.design), np.random.default_rng(1)
    x, statuses, jumps = np.array([low + 6.2, 5.0]), [], 0
    for k in range(900):
        u = np.array([8.0 if k < 350 else -0.4 if k < 700 else -8.0])
        reading = x[0] + 0.002 * rng.choice([-1, 1])
        y = np.array([-2 * ((reading - low) % math.tau + low)])
        sample = {"wheel": (u + np.nan, y + np.nan) if 200 <= k < 240 else (u, y)}
        for estimate in (estimators.estimates["wheel"], estimators.current(sample)["wheel"]):
            assert (np.abs(x - estimate.x) <= estimate.bound).all(), k
            assert low <= estimate.x[0] <= low + math.tau
            statuses.append(estimate.status)
        estimators.step(sample)
        x = np.array([[1, 0.05], [0, 0.95]]) @ x + [0, 0.05 * u[0]]
        x += np.array([0.0001, 0.005]) * rng.choice([-1, 1], 2)
        jumps += not low <= x[0] < low + math.tau
        x[0] = (x[0] - low) % math.tau + low
    assert jumps > 30 and "inconsistent" not in statuses
    assert statuses[700:].count("certified") > 0.97 * len(statuses[700:])
