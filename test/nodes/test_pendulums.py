"""The tutorial's MuJoCo rig: recorded, calibrated, and run live while its spring is rehooked."""

import subprocess
from pathlib import Path

import numpy as np
import pytest

from pnp_estimator import calibrate, dump_scenario

pytest.importorskip("mujoco", reason="needs MuJoCo")
pytest.importorskip("rclpy", reason="needs ROS 2")

from sensor_msgs.msg import JointState

from pnp_estimator.nodes.ros.topics import STREAM

EXAMPLE = Path(__file__).parents[2] / "examples/pendulums"
PERIOD_NS = 20_000_000


def test_no_bound_is_false_on_the_live_rig_while_a_spring_is_moved_by_hand(rig, tmp_path):
    hard_run = ("--record", "run.csv", "--seconds", 16, "--seed", 2)
    recorder = rig.spawn_python(EXAMPLE / "rig.py", *hard_run)
    assert recorder.wait(timeout=90) == 0
    scenario = calibrate(EXAMPLE / "model.yaml", tmp_path / "run.csv").scenario
    (tmp_path / "rig.yaml").write_text(dump_scenario(scenario))

    network, truth = rig.up(str(tmp_path / "rig.yaml"), simulator=False), {}

    def on_mocap(message):
        step = (message.header.stamp.sec * 10**9 + message.header.stamp.nanosec) // PERIOD_NS
        for name, *state in zip(message.name, message.position, message.velocity, strict=True):
            truth[name, step] = np.array(state)

    def latest():
        return next(reversed(truth))[1]

    network.client.node.create_subscription(JointState, "/mocap", on_mocap, STREAM)
    plant = rig.spawn_python(EXAMPLE / "rig.py", "--seed", 1, stdin=subprocess.PIPE)
    network.await_status("certified", count=25)
    windows = []
    for request, word in ((network.unplug, "off"), (network.plug, "on")):
        # The window is on the rig's clock, so it holds however far the estimators lag.
        network.wait(lambda: truth)
        reply = request("right", window=6.0)
        assert reply.accepted, reply.message
        network.wait(lambda reply=reply: latest() > reply.step)
        plant.stdin.write(b"\n")
        plant.stdin.flush()
        network.wait(lambda word=word: f"The spring is {word}." in rig.log)
        if latest() >= reply.window_end:
            pytest.skip("the machine was too busy to move the spring within the window")
        network.await_step(reply.window_end, ["middle"])
        network.await_status("certified", ["left", "middle"], count=10)
        windows.append(range(reply.step + 1, reply.window_end))
    network.await_status("certified", ["right"], count=10)
    plant.stdin.close()

    compared = [
        (name, m, truth[name, m.step])
        for name, estimates in network.estimates.items()
        for m in list(estimates)
        if (name, m.step) in truth
    ]
    assert len(compared) > 1000 and max(abs(state[0]) for *_, state in compared) > 0.3
    for name, m, state in compared:
        assert m.status != "inconsistent", (name, m.reason)
        assert (np.abs(state - m.estimate) <= m.bound).all(), (name, m, state)
    widths = {m.step: m.bound[1] for name, m, _ in compared if name == "middle"}
    during = [width for step, width in widths.items() if step in windows[1]]
    assert widths[max(widths)] < max(during) < 2
