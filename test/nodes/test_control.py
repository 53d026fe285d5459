"""A controller drives the simulator through NAME/input."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest

from pnp_estimator.errors import InputError
from pnp_estimator.model.network import PlugIn
from pnp_estimator.nodes.simulator.inputs import MOST_AHEAD, InputSchedule
from pnp_estimator.simulation.plant import SimulatedPlant
from support import plants

pytest.importorskip("rclpy", reason="needs ROS 2")

from pnp_estimator import msg
from pnp_estimator.nodes.ros.topics import STREAM

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_an_input_is_held_and_a_late_one_acts_from_the_next_step():
    inputs = InputSchedule(1)
    assert inputs.take(0) is None
    inputs.add(3, np.array([3.0]), 1)
    inputs.add(1, np.array([1.0]), 1)
    assert [inputs.take(step)[0] for step in (1, 2, 3, 4)] == [1, 1, 3, 3]
    inputs.add(2, np.array([2.0]), 5)  # Older than the one in force.
    assert inputs.take(5)[0] == 3
    inputs.add(5, np.array([5.0]), 6)
    assert not inputs.has(6)
    assert inputs.take(6)[0] == 5
    inputs.add(0, np.array([7.0]), 7)
    assert inputs.has(7)
    assert inputs.take(7)[0] == 7


@pytest.mark.parametrize(
    ("step", "u"),
    [(1, []), (1, [1, 2]), (1, [np.nan]), (1, [np.inf]), (-1, [1]), (MOST_AHEAD + 2, [1])],
)
def test_an_impossible_input_changes_nothing(step, u):
    inputs = InputSchedule(1)
    with pytest.raises(InputError):
        inputs.add(step, np.array(u, float), 1)
    assert inputs.take(2 * MOST_AHEAD) is None


def control(network, name):
    """Return the subsystem's samples by step, and a function that sends it an input."""
    samples, client = {}, network.client
    heard = client.subscribe(
        msg.Sample, f"{name}/sample", lambda m: samples.update({m.step: m}), STREAM
    )
    inputs = client.node.create_publisher(msg.Input, f"{name}/input", STREAM)
    network.wait(lambda: heard.get_publisher_count() and inputs.get_subscription_count())
    return samples, lambda step, *u, run=0: inputs.publish(msg.Input(step=step, u=u, run=run))


def test_in_real_time_the_plant_goes_on_and_reports_the_input_that_acted(rig):
    network = rig.up(steps=0, speed=1.0, per_process=3)
    samples, send = control(network, "a")
    send(5, 0.5)
    send(8, 0.25, run=1)
    send(9, 0.1, 0.2)
    network.wait(lambda: "another run" in rig.log and "must have 1 values" in rig.log)
    network.simulator(steps=20)
    network.await_step(20)
    send(12, -0.5)
    network.wait(lambda: "came late" in rig.log)
    network.simulator(steps=30)
    network.await_step(30)
    network.wait(lambda: 29 in samples)
    expected = [*np.sin(0.3 * np.arange(3, 5)), *[0.5] * 15, *[-0.5] * 10]
    np.testing.assert_allclose([samples[step].u[0] for step in range(3, 30)], expected)
    network.assert_bounds_held()


def test_in_lockstep_the_plant_waits_for_the_controlled_subsystems(rig):
    scenario = plants.ring()
    network = rig.up(scenario, steps=0, speed=0.0, lockstep=True, controlled=("a",), per_process=3)
    samples, send = control(network, "a")
    network.simulator(steps=-1)
    for step in range(1, 6):
        network.await_step(step)
        send(step, step / 10)
    network.await_status("stale")
    assert network.step("b") == 6
    assert [samples[step].u[0] for step in range(1, 6)] == [0.1, 0.2, 0.3, 0.4, 0.5]


def test_the_example_backs_off_when_a_bound_is_wide():
    spec = importlib.util.spec_from_file_location("example", EXAMPLES / "damping_controller.py")
    spec.loader.exec_module(example := importlib.util.module_from_spec(spec))

    def force(bound, status="converging"):
        current = msg.Estimate(estimate=[0.0, 1.0], bound=[0.0, bound], status=status)
        return example.damping(current)[0]

    assert force(0.0) < force(0.5) < force(1.0) == force(np.inf) == 0
    assert force(0.0, "stale") == force(0.0, "inconsistent") == 0


def energy(network, states):
    """Of masses and springs. The force per input is 100 N, which gives the masses from B."""
    total = 0.0
    for name, x in states.items():
        s = network[name]
        masses = 100 / np.diag(s.B[1::2])
        pull = s.A[1::2, ::2] @ x[::2]
        pull += sum(k.A[1::2, ::2] @ states[j][::2] for j, k in network.parents(name).items())
        total += masses @ (x[1::2] ** 2 - x[::2] * pull) / 2
    return total


def test_the_example_damps_the_array_through_a_plug_in(rig):
    rig.spawn_python(EXAMPLES / "damping_controller.py")
    path, joined, last = str(EXAMPLES / "swinging_masses.yaml"), 60, 120
    network = rig.up(path, steps=joined, speed=0.0, lockstep=True, per_process=2)
    network.await_step(joined)
    assert network.plug("s3", step=joined).changed
    network.simulator(steps=last + 1)
    network.wait(lambda: all(any(k == last for _, k in list(t)) for t in network.truths.values()))
    network.assert_bounds_held()

    run, scenario = network.estimates["s1"][-1].run, network.scenario
    plant, free, damped = SimulatedPlant(scenario.network, scenario.simulation), {}, {}
    for step in range(last + 1):
        if step == joined:
            plant.switch(plant.network.after(PlugIn("s3")))
        free[step] = energy(plant.network, plant.states)
        if step in (joined - 1, joined + 5, last):
            states = {name: network.truths[name][run, step] for name in plant.states}
            damped[step] = energy(plant.network, states)
        plant.advance()
    assert all(damped[step] < 0.1 * free[step] for step in (joined - 1, last))
    # The newcomer brings energy. That falls faster too, down to what the disturbance keeps adding.
    assert damped[last] / damped[joined + 5] < 0.25 * free[last] / free[joined + 5]
