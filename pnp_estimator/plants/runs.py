"""Whole runs in one process, as streams of frames."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from pnp_estimator.design import changes
from pnp_estimator.design.result import Design, Outcome
from pnp_estimator.errors import InputError
from pnp_estimator.model.scenario import Event, Scenario
from pnp_estimator.plants.frame import Frame, Row
from pnp_estimator.plants.in_process import EstimatorNetwork
from pnp_estimator.plants.simulated import SimulatedPlant

MAX_GAP = 1_000_000

Progress = Callable[[Design], None] | None


def simulate(scenario: Scenario, *, progress: Progress = None) -> Iterator[Frame]:
    """Yield one frame per step of the simulated plant, making the changes of the schedule.

    Raises InfeasibleError if the network cannot start. `progress` is called with each design.
    """
    estimators = EstimatorNetwork(scenario.network, scenario.design, progress=progress)
    plant = SimulatedPlant(scenario.network, scenario.simulation)
    events, designs = deque(scenario.schedule), _designs(estimators)
    for step in range(scenario.simulation.steps):
        outcomes = []
        for outcome in _due(estimators, events, step):
            outcomes.append(outcome)
            if outcome.changed:
                plant.switch(estimators.network)
                designs = _designs(estimators)
        samples = plant.samples()
        yield Frame(step, estimators.estimates, designs, plant.states, tuple(outcomes), samples)
        estimators.step(samples)
        plant.advance()


def replay(
    scenario: Scenario, rows: Iterable[Row], *, progress: Progress = None
) -> Iterator[Frame]:
    """Yield one frame per step from the first row's to the last row's, also across gaps.

    The initial estimates and error bounds are taken to hold at the first row.
    """
    rows = iter(rows)
    if (first := next(rows, None)) is None:
        return
    step = first.step
    estimators = EstimatorNetwork(scenario.network, scenario.design, step=step, progress=progress)
    events, designs = deque(scenario.schedule), _designs(estimators)
    for row in itertools.chain([first], rows):
        if not step <= row.step <= step + MAX_GAP:
            raise InputError(
                f"step {row.step} follows {step - 1}; steps must rise by 1 to {MAX_GAP}"
            )
        while step <= row.step:
            if outcomes := tuple(_due(estimators, events, step)):
                designs = _designs(estimators)
            samples = row.samples if step == row.step else {}
            samples = {name: samples[name] for name in designs if name in samples}
            yield Frame(step, estimators.estimates, designs, {}, outcomes, samples)
            estimators.step(samples)
            step += 1


def _designs(estimators: EstimatorNetwork) -> dict[str, Design]:
    return {name: estimator.design for name, estimator in estimators.estimators.items()}


def _due(estimators: EstimatorNetwork, events: deque[Event], step: int) -> Iterator[Outcome]:
    while events and events[0].step <= step:
        change = events.popleft().change
        try:
            yield estimators.apply(change)
        except InputError as error:  # It names a subsystem whose own plug-in was refused.
            yield changes.refused(change, cause=str(error))
