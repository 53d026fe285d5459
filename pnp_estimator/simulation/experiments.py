"""The paper's four experiments: with and without parents' outputs, and disturbance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pnp_estimator.design.invariant import invariant_set
from pnp_estimator.design.result import Design
from pnp_estimator.errors import InputError
from pnp_estimator.estimation.network import EstimatorNetwork
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.scenario import DesignOptions, SimulationOptions
from pnp_estimator.simulation.mass_array import PAPER_INPUT, mass_array
from pnp_estimator.simulation.plant import SimulatedPlant

MAX_STEPS = 100_000


@dataclass(frozen=True, eq=False)
class Experiment:
    """One run. `truth`, `estimates` and `bounds` have one row per step, by subsystem."""

    parent_outputs: bool
    disturbed: bool
    designs: Mapping[str, Design]
    truth: Mapping[str, Array]
    estimates: Mapping[str, Array]
    bounds: Mapping[str, Array]

    @property
    def title(self) -> str:
        outputs = "parents' outputs" if self.parent_outputs else "no parents' outputs"
        return f"{'disturbance' if self.disturbed else 'no disturbance'}, {outputs}"

    @cached_property
    def shares(self) -> Array:
        """The largest true error of each step, as a share of its subsystem's E."""
        by_facet = [
            (self.truth[name] - self.estimates[name]) @ design.model.subsystem.error_bound.facets.T
            for name, design in self.designs.items()
        ]
        return np.abs(np.hstack(by_facet)).max(axis=1)

    @property
    def held(self) -> bool:
        """Whether every error stayed inside E and inside its live bound."""
        return bool(self.shares.max() <= 1) and all(
            (np.abs(self.truth[name] - self.estimates[name]) <= bounds).all()
            for name, bounds in self.bounds.items()
        )


def paper_experiments(
    *, steps: int = 500, seed: int = 0, progress: Callable[[Design], None] | None = None
) -> list[Experiment]:
    """Run the 16 masses from rest under LQ gains, with each e(0) at a random vertex of its S.

    `progress` is called with each of the eight designs.
    """
    if not 2 <= steps <= MAX_STEPS:
        raise InputError(f"must lie between 2 and {MAX_STEPS}", "steps")
    network = mass_array()
    rest = {s.name: (0.0,) * len(s.A) for s in network.subsystems}
    simulations = [
        SimulationOptions(
            steps=steps, seed=seed, disturbance=kind, input=PAPER_INPUT, initial_states=rest
        )
        for kind in ("none", "uniform")
    ]
    experiments = []
    for outputs in (False, True):
        options = DesignOptions(method="lq", parent_outputs=outputs, filter="fixed")
        estimators = EstimatorNetwork(network, options, progress=progress)
        experiments += [_run(estimators, simulation, outputs) for simulation in simulations]
    return sorted(experiments, key=lambda experiment: experiment.disturbed)


def _run(estimators: EstimatorNetwork, options: SimulationOptions, outputs: bool) -> Experiment:
    plant, rng = SimulatedPlant(estimators.network, options), np.random.default_rng(options.seed)
    designs, rows = {}, {}
    for name, estimator in estimators.estimators.items():
        designs[name], x = estimator.design, plant.states[name]
        S = invariant_set(estimator.design)
        estimator.reset(estimate=x - S.vertex(rng.normal(size=len(x))), bound=S, step=0)
        rows[name] = np.empty((3, options.steps, len(x)))
    for step in range(options.steps):
        states = plant.states
        for name, estimate in estimators.estimates.items():
            rows[name][:, step] = states[name], estimate.x, estimate.bound
        estimators.step(plant.samples())
        plant.advance()
    truth, estimates, bounds = ({name: r[i] for name, r in rows.items()} for i in range(3))
    return Experiment(outputs, options.disturbance != "none", designs, truth, estimates, bounds)
