"""Frames that say what a test wants them to, for a small network with real designs."""

import numpy as np
import pytest

from pnp_estimator.design.network import design_network
from pnp_estimator.estimation.estimate import Estimate
from pnp_estimator.estimation.frame import Frame
from pnp_estimator.model.network import Network
from pnp_estimator.model.scenario import Scenario
from pnp_estimator.model.subsystem import Link, Subsystem


@pytest.fixture(scope="session")
def scenario():
    common = {"A": 0.5, "C": 1, "error_bound": 1, "disturbance_bound": 0.01}
    pump = Subsystem("pump", **common, state_names=["flow"], state_units=["l/s"])
    tank = Subsystem("tank", **common, parents={"pump": Link(0.1, use_output=False)})
    return Scenario(Network([pump, tank], sample_time=0.5))


@pytest.fixture(scope="session")
def frame(scenario):
    designs = design_network(scenario.network)

    def make(step, *, names=("pump",), error=0.0, bound=0.5, status="certified", age=0, **rest):
        half = np.array([bound])
        estimate = Estimate(step - age, np.zeros(1), half, status, bound, "", half)
        truth = {} if error is None else dict.fromkeys(names, np.array([error]))
        chosen = {name: designs[name] for name in names}
        return Frame(step, dict.fromkeys(names, estimate), chosen, truth, **rest)

    return make
