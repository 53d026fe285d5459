"""Real estimators on samples that a rig's own driver publishes, with all its slips."""

import math

import numpy as np
from rclpy.qos import qos_profile_sensor_data
from std_msgs.msg import Float64MultiArray

from pnp_estimator import msg, srv
from pnp_estimator.model.network import PlugIn, Unplug
from pnp_estimator.nodes.ros.topics import STREAM
from support import plants
from support.plant import HandPlant


def start(rig, scenario=None, **options):
    network = rig.up(scenario, simulator=False, per_process=3, patience=10.0, **options)
    plant = HandPlant(network)
    plant.run(30)
    return network, plant


def statuses(estimates):
    return {estimate.status for estimate in estimates}


def test_values_that_are_missing_or_malformed_leave_everyone_certified(rig):
    network, plant = start(rig)
    for fields in ({"y": [math.nan]}, {"y": [math.inf]}, {"u": []}, {"y": [1.0, 2.0, 3.0]}):
        assert statuses(plant.run(3, **fields)) == statuses(plant.run(3)) == {"certified"}
    assert all(np.isfinite(m.estimate).all() for name in "abc" for m in network.estimates[name])
    network.assert_bounds_held(150)
    network.wait(lambda: (network.beats["a"].missed, network.beats["a"].dropped) == (12, 6))
    for cause in ("values that are not finite", "u of the wrong length", "y of the wrong length"):
        assert sum(cause in line and ".a.lse" in line for line in rig.log.splitlines()) == 1


def test_steps_out_of_order_a_far_step_and_no_stamps(rig):
    network, plant = start(rig)
    five, six, seven = plant.measure(3)
    plant.publish([five, seven, six, six])
    plant.publishers["a"].publish(msg.Sample(step=10**15, u=[0.0], y=[9.0]))
    assert statuses(plant.run(10)) == {"certified"}
    for name in "abc":
        fresh = [m for m in network.estimates[name] if m.status != "stale"]
        assert [m.step for m in fresh] == list(range(44))
        assert all(m.header.stamp.sec == m.header.stamp.nanosec == 0 for m in fresh)
    network.wait(lambda: (network.beats["a"].missed, network.beats["a"].dropped) == (0, 2))
    network.assert_bounds_held(120)


def test_a_best_effort_publisher_of_samples_is_told_why_it_is_not_heard(rig):
    network = rig.up(simulator=False, per_process=3)
    network.client.node.create_publisher(msg.Sample, "a/sample", qos_profile_sensor_data)
    network.wait(lambda: "/pnp/a/sample is best-effort, and must be reliable" in rig.log)
    assert not network.estimates["a"]


def test_a_looping_bag(rig):
    network, plant = start(rig, timeout=30.0)
    plant.run(70)
    for _ in range(2):
        plant.restart()
        assert statuses(plant.run(60)) == {"certified"}
        network.wait(lambda: network.beats["a"].step == 60)
        plant.run(40)
    assert "its samples began anew" in rig.log
    network.assert_bounds_held(600)


def test_an_impossible_output_without_a_state_bound_needs_the_reset_service(rig):
    scenario = plants.ring()
    for member in scenario["subsystems"].values():
        del member["state_bound"]
    network, plant = start(rig, scenario)
    plant.run(1, y=[40.0])
    a, *others = plant.run(30)
    assert a.status == "inconsistent" and all(m.bound[0] == math.inf for m in (a, *others))
    wrong = network.call(srv.Reset, "a/reset", estimate=[0.0])
    assert not wrong.accepted and "estimate: must be a number or a list of 2" in wrong.message

    status, out, _ = rig.cli("reset", "--step", 70)
    assert status == 0 and "all estimators start afresh at step 70" in out
    assert statuses(plant.run(30)) == {"certified"}
    assert rig.cli("reset", "a", "--estimate", 0, 0, "--bound", 3, 3)[0] == 0
    network.wait(lambda: list(network.estimates["a"][-1].estimate) == [0, 0])
    assert statuses(plant.run(20)) == {"certified"}
    network.assert_bounds_held()


def test_a_physical_plant_switches_at_the_agreed_step(rig):
    network, plant = start(rig)
    for change in (PlugIn("d"), Unplug("a")):
        reply = (network.plug if isinstance(change, PlugIn) else network.unplug)(change.name)
        assert reply.changed and reply.step >= plant.plant.step + 50, reply.message
        network.wait(lambda change=change: network.client.topology.last_change == change.name)
        plant.await_listeners()
        plant.run(reply.step - plant.plant.step)
        plant.plant.switch(plant.plant.network.after(change))
        assert statuses(plant.run(30)) == {"certified"}
    assert network.step("a") == reply.step
    network.wait(lambda: network.beats["a"].state == "unconfigured")
    assert all(network.beats[name].missed == 0 for name in "bcd")
    network.assert_bounds_held(400)


def test_the_standard_message_has_no_bound_once_it_is_stale(rig):
    network = rig.up(simulator=False, per_process=3)
    plant, states = HandPlant(network), []
    network.client.subscribe(Float64MultiArray, "a/state", states.append, STREAM)
    network.wait(lambda: plant.run(1) and states)

    def latest_matches():
        estimate = plant.run(1)[0]
        return any(list(m.data) == [*estimate.estimate, *estimate.bound] for m in states)

    network.wait(latest_matches)
    network.wait(lambda: list(states[-1].data[2:]) == [math.inf] * 2)
