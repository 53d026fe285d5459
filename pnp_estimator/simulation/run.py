"""A simulated run in one process, as a stream of frames."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

from pnp_estimator.estimation.frame import Frame
from pnp_estimator.estimation.network import EstimatorNetwork, Progress
from pnp_estimator.model.scenario import Scenario
from pnp_estimator.simulation.plant import SimulatedPlant


def simulate(
    scenario: Scenario, *, progress: Progress = None, current: bool = False
) -> Iterator[Frame]:
    """Yield one frame per step of the simulated plant, making the changes of the schedule.

    Parameters
    ----------
    scenario : Scenario
    progress : callable, optional
        Is called with each `Design` of the start.
    current : bool
        Also fill `Frame.current`, the estimates that use each step's own sample.

    Yields
    ------
    Frame

    Raises
    ------
    InfeasibleError
        If the network cannot start.

    Examples
    --------
    >>> from pnp_estimator import load_scenario, simulate
    >>> frame = next(simulate(load_scenario("quadruple_tank"), current=True))
    >>> estimate = frame.current["pump1"]
    >>> bool((abs(frame.truth["pump1"] - estimate.x) <= estimate.bound).all())
    True
    """
    estimators = EstimatorNetwork(scenario.network, scenario.design, progress=progress)
    plant = SimulatedPlant(scenario.network, scenario.simulation)
    events, designs = deque(scenario.schedule), estimators.designs
    for step in range(scenario.simulation.steps):
        outcomes = []
        for outcome in estimators.apply_due(events):
            outcomes.append(outcome)
            if outcome.changed:
                plant.switch(estimators.network)
                designs = estimators.designs
        samples = plant.samples()
        now = estimators.current(samples) if current else {}
        yield Frame(
            step, estimators.estimates, designs, plant.states, tuple(outcomes), samples, now
        )
        estimators.step(samples)
        plant.advance()
