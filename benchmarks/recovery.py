"""How soon the masses are certified again, after a start and after faults."""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from pnp_estimator import DesignOptions, EstimatorNetwork, Network, load_scenario, mass_array

Samples = dict[str, tuple[np.ndarray, np.ndarray]]
STEPS, LOSS = 600, 0.05


def recovery_row() -> Iterator[str]:
    """steps until all estimates of a plant at rest are certified for good"""
    masses = load_scenario("masses16").network
    noisy = [dataclasses.replace(s, noise_bound=0.002) for s in masses.subsystems]
    plants = {
        "masses16": masses,
        "masses16, noise 0.002": Network(noisy, sample_time=masses.sample_time, continuous=True),
        "6 x 6 masses": mass_array(
            rows=6, columns=6, initial_error_bound=[1, 1.5], state_bound=[40, 10], input_bound=0.1
        ),
    }
    for label, network in plants.items():
        for filter in ("adaptive", "fixed"):
            yield f"{label}, {filter}: " + measure(
                EstimatorNetwork(network, DesignOptions(filter=filter))
            )


def measure(estimators: EstimatorNetwork) -> str:
    def bad_reading(step: int, samples: Samples) -> None:
        samples["s1"][1][0] = 0.5 * (step == 0)

    def lose(_: int, samples: Samples) -> None:
        for name in [name for name in samples if rng.random() < LOSS]:
            del samples[name]

    rng, start = np.random.default_rng(0), until_certified(run(estimators))
    lossy = run(estimators, lose).mean()
    run(estimators)
    outlier = until_certified(run(estimators, bad_reading))
    for estimator in estimators.estimators.values():
        estimator.lose_track("a restart")
    return (
        f"start {start}, one bad reading {outlier}, restart {until_certified(run(estimators))}; "
        f"{lossy:.0%} certified while {LOSS:.0%} of the samples are lost"
    )


def run(
    estimators: EstimatorNetwork, spoil: Callable[[int, Samples], None] = lambda *_: None
) -> np.ndarray:
    """Return whether each estimate is certified, with a row for each step."""
    rows = []
    for step in range(STEPS):
        spoil(step, samples := {name: (np.zeros(8), np.zeros(8)) for name in estimators.estimators})
        rows.append([e.status == "certified" for e in estimators.step(samples).values()])
    return np.array(rows)


def until_certified(certified: np.ndarray) -> str:
    last = np.flatnonzero(~certified.all(axis=1)).max(initial=-2)
    return f"over {STEPS}" if last == STEPS - 1 else str(last + 2)
