"""Networks with every feature of the model, against a plant that shares no code with them."""

import numpy as np
import pytest

from pnp_estimator import DesignOptions, EstimatorNetwork, PlugIn, Unplug
from support.engineered import advance, engineered_network, measure


def worst_ratio(seed, options, strength=1.0):
    """Run through two plug changes, and return the largest error against its bound."""
    rng, network = np.random.default_rng(seed), engineered_network(seed)
    estimators, x, worst = EstimatorNetwork(network, options), {}, 0.0

    def corner(bound):
        return bound.half_widths * rng.choice([-1, 1], len(bound.generators))

    for step in range(90):
        if change := {30: PlugIn("n3"), 60: Unplug("n1")}.get(step):
            assert estimators.apply(change).changed
        network, samples, w = estimators.network, {}, {}
        for name in network.plugged:
            x.setdefault(name, network[name].state_bound.max.copy())
        for name in network.plugged:
            s = network[name]
            u = np.where(rng.random(2) < 0.5, s.input_bound.min, s.input_bound.max)
            samples[name] = u, measure(network, name, x, u, corner(s.noise_bound))
            away = np.sign(x[name] - estimators.estimates[name].x)
            w[name] = strength * s.disturbance_bound.half_widths * away
        for estimates in (estimators.estimates, estimators.current(samples)):
            for name, estimate in estimates.items():
                assert estimate.status != "inconsistent" or strength > 1, estimate.reason
                worst = max(worst, (np.abs(x[name] - estimate.x) / estimate.bound).max())
        estimators.step(samples)
        x |= {i: advance(network, i, x, u, w[i]) for i, (u, _) in samples.items()}
    return worst, {estimate.status for estimate in estimators.estimates.values()}


@pytest.mark.parametrize("seed", range(6))
def test_no_bound_is_false(seed):
    worst, statuses = worst_ratio(seed, DesignOptions(filter="fixed" if seed % 3 else "adaptive"))
    assert worst <= 1 and statuses == {"certified"}


def test_a_disturbance_beyond_its_bound_shows():
    assert worst_ratio(0, DesignOptions(), strength=4)[0] > 1
