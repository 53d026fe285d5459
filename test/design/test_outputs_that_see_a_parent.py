"""Gap sensors, feed-through and outliers in the design, checked on the whole plant's matrices."""

import dataclasses

import numpy as np
import pytest
from scipy.linalg import block_diag

from pnp_estimator import (
    DesignOptions,
    EstimatorNetwork,
    InputError,
    Link,
    Network,
    PlugIn,
    Subsystem,
    Unplug,
    design_network,
)
from support.engineered import engineered_network, whole_error_system

GAP = Link(C=[[1, 0], [0, 0]])


def car(name, width, ahead=None, **keys):
    """Measures its position, or else its gap, and its speed."""
    defaults = {
        "A": [[1, 0.1], [0, 0.9]],
        "C": [[-1 if ahead else 1, 0], [0, 1]],
        "error_bound": [width, 0.3],
        "initial_error_bound": [width, 0.3],
        "disturbance_bound": [0, 0.02],
        "noise_bound": [0.1, 0.05],
        "parents": {ahead: GAP} if ahead else {},
    }
    return Subsystem(name, **defaults | keys)


def platoon(*widths):
    cars = [car(f"c{i}", w, f"c{i - 1}" if i else None) for i, w in enumerate(widths)]
    return Network(cars, sample_time=0.1)


def worst_share(network, designs):
    """The largest share of a box E that any disturbance and noise can reach."""
    A, Psi = whole_error_system(network, designs)
    reach = 0
    for _ in range(400):
        reach, Psi = reach + np.abs(Psi).sum(axis=1), A @ Psi
    E = block_diag(*(network[name].error_bound.generators for name in network.plugged))
    return (reach / np.diag(E)).max()


@pytest.mark.parametrize("method", ["direct", "lq"])
@pytest.mark.parametrize("seed", range(4))
def test_the_whole_error_stays_within_the_largest_usage(seed, method):
    without = engineered_network(seed)
    for network in (without, without.after(PlugIn("n3"))):
        designs = design_network(network, DesignOptions(method=method))
        usage = max(design.certificate.usage for design in designs.values())
        assert 0.3 * usage < worst_share(network, designs) <= usage < 1
        assert designs["n0"].gains.L[:, 2].any() == ("n3" in network.plugged)
        assert not any(L[:, 1:].any() for d in designs.values() for L in d.gains.parents.values())


@pytest.mark.parametrize("options", [{}, {"method": "lq"}, {"coupling_norm": "l1"}])
def test_a_follower_knows_its_position_no_better_than_the_car_ahead(options):
    if "coupling_norm" in options:
        pytest.importorskip("cvxpy")
    network = platoon(0.5, 1, 2)
    designs = design_network(network, DesignOptions(**options))
    # c1 hears the position sensor of c0, but c2 has only the estimate of c1.
    assert designs["c1"].certificate.usage < 0.3 and "c0" in designs["c1"].gains.parents
    assert 0.5 < designs["c2"].certificate.usage < 0.6 and worst_share(network, designs) < 0.6


def test_a_follower_that_wants_to_know_more_than_the_car_ahead_is_told_why_not():
    reason = design_network(platoon(0.5, 1, 0.8))["c2"].reason
    assert "parent c1, which an output sees, takes" in reason and "weaken" not in reason


def test_the_cache_tells_sensors_apart_that_see_a_parent_differently():
    def gain(strength):
        follower = car("c1", 1, "c0", parents={"c0": Link(C=strength * GAP.C)})
        network = Network([car("c0", 0.5), follower], sample_time=0.1)
        return design_network(network)["c1"].gains.parents["c0"][0, 0]

    assert gain(-1) == pytest.approx(-gain(1), rel=0.01)


@pytest.mark.parametrize(
    "keys", [{"outliers": {"at_most": 1, "within": 9}}, {"B": [0, 1], "feedthrough": [1, 1]}]
)
def test_a_child_does_not_use_an_output_that_it_cannot_predict(keys):
    network = Network([car("c0", 0.5, **keys), car("c1", 1, "c0")], sample_time=0.1)
    design = design_network(network)["c1"]
    assert design.feasible and not design.gains.parents


def test_the_car_ahead_cannot_leave_a_follower_that_has_only_its_gap():
    estimators = EstimatorNetwork(platoon(0.5, 1, 2))
    refusal = estimators.apply(Unplug("c1"))
    assert not refusal.accepted and "see an unplugged parent are ignored: y0" in refusal.message
    assert max(map(len, refusal.message.splitlines())) <= 100
    assert not estimators.apply(Unplug("c1", force=True)).e_guaranteed
    assert not estimators.designs["c2"].gains.L[:, 0].any()


def test_an_output_that_comes_to_see_a_newcomer_is_given_up_by_the_grandchildren():
    estimators = EstimatorNetwork(platoon(1, 2))
    assert estimators.designs["c1"].gains.parents["c0"][:, 0].any()
    outcome = estimators.apply(PlugIn("front", car("front", 0.3), {"c0": Link(C=-GAP.C)}))
    assert outcome.accepted and [v.name for v in outcome.verdicts] == ["front", "c0", "c1"]
    designs = estimators.designs
    assert not any(L[:, 0].any() for L in designs["c1"].gains.parents.values())
    assert designs["c1"].model.parents["c0"].advert.digest == designs["c0"].model.advert.digest


def test_another_definition_of_a_parent_cannot_turn_a_gap_into_a_position():
    network = platoon(0.5, 1).after(Unplug("c0"))
    other = dataclasses.replace(network["c0"], noise_bound=0.01)
    assert network.after(PlugIn("c0", other, {"c1": GAP})).plugged == ("c0", "c1")
    for children in ({}, {"c1": Link(0.1 * np.eye(2))}):
        with pytest.raises(InputError, match=r"children\.c1: its output y0 sees c0"):
            network.after(PlugIn("c0", other, children))
