#!/usr/bin/env python3
"""Three pendulums joined by springs, in MuJoCo: a stand-in for a testbed.

The plant is nonlinear, has dry friction, and knows nothing of pnp_estimator. Its encoders have 4096
counts a turn. A motion capture system, which a real rig may have only for commissioning, measures
the rates too.
"""

import argparse
import csv
import math
import select
import sys
import time
from pathlib import Path

import numpy as np

try:
    import mujoco
except ModuleNotFoundError:
    sys.exit("This example needs MuJoCo: ./run exec python -m pip install mujoco")

JOINTS = ["left", "middle", "right"]
PERIOD_NS = 20_000_000
PERIOD = PERIOD_NS / 1e9
COUNT = 2 * math.pi / 4096
FREQUENCIES = np.array([1.3, 4.3, 5.0, 5.9, 9.1])  # Of the motors' torques, in rad/s.


class Rig:
    def __init__(self, seed: int, torque: float) -> None:
        self.model = mujoco.MjModel.from_xml_path(str(Path(__file__).with_name("pendulums.xml")))
        self.data = mujoco.MjData(self.model)
        self.random = np.random.default_rng(seed)
        self.phases = self.random.uniform(0, 2 * math.pi, (len(JOINTS), len(FREQUENCIES)))
        self.torque = torque
        self.spring = self.model.tendon("hooked").id
        self.stiffness = float(self.model.tendon_stiffness[self.spring])
        self.hand_due = math.inf
        self._command()

    def _command(self) -> None:
        waves = np.sin(FREQUENCIES * self.data.time + self.phases).mean(axis=1)
        self.data.ctrl[:] = np.clip(self.torque * waves, -1, 1)

    @property
    def encoders(self) -> np.ndarray:
        return np.round(self.data.qpos / COUNT) * COUNT

    def reach_for_spring(self) -> None:
        """Have the spring hooked on or taken off, at a random instant within the next second."""
        self.hand_due = self.data.time + self.random.uniform(0, 1)

    def advance(self) -> None:
        """Move on by one period, during which the motors hold their torques."""
        for _ in range(round(PERIOD / self.model.opt.timestep)):
            if self.data.time >= self.hand_due:
                self.hand_due = math.inf
                was_on = self.model.tendon_stiffness[self.spring] > 0
                self.model.tendon_stiffness[self.spring] = 0 if was_on else self.stiffness
                print(f"The spring is {'off' if was_on else 'on'}.", flush=True)
            mujoco.mj_step(self.model, self.data)
        self._command()


def record(rig: Rig, path: str, seconds: float) -> None:
    """Write a run as a table, without ROS and as fast as it can be computed."""
    kinds = ("torque", "angle", "rate")
    with open(path, "w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["time", *(f"{joint}_{kind}" for kind in kinds for joint in JOINTS)])
        for step in range(round(seconds / PERIOD)):
            values = np.concatenate([rig.data.ctrl, rig.encoders, rig.data.qvel])
            table.writerow([f"{step * PERIOD:.2f}", *values.tolist()])
            rig.advance()


def publish(rig: Rig) -> None:
    """Run in real time, and stamp each message with the instant that it describes."""
    import rclpy
    from sensor_msgs.msg import JointState

    rclpy.init(signal_handler_options=rclpy.SignalHandlerOptions.NO)
    node = rclpy.create_node("pendulums")
    joints = node.create_publisher(JointState, "joint_states", 100)
    mocap = node.create_publisher(JointState, "mocap", 100)
    print("Running. Press Enter to take the right spring off, or to hook it on.", flush=True)
    keyboard, stamp = [sys.stdin], (time.time_ns() // PERIOD_NS + 1) * PERIOD_NS
    while True:
        while select.select(keyboard, [], [], max(0, stamp - time.time_ns()) / 1e9)[0]:
            if sys.stdin.readline():
                rig.reach_for_spring()
            else:
                keyboard = []
        data = rig.data
        measured = JointState(position=rig.encoders.tolist(), effort=data.ctrl.tolist())
        exact = JointState(position=data.qpos.tolist(), velocity=data.qvel.tolist())
        for publisher, message in ((joints, measured), (mocap, exact)):
            message.name = JOINTS
            message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp, 10**9)
            publisher.publish(message)
        rig.advance()
        stamp += PERIOD_NS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--record", metavar="FILE.csv", help="write a run in place of publishing")
    parser.add_argument("--seconds", type=float, default=40, help="the length of that run")
    parser.add_argument("--seed", type=int, default=0, help="picks the motors' phases")
    parser.add_argument("--torque", type=float, default=0.8, help="the motors' peak, up to 1 N m")
    args = parser.parse_args()
    rig = Rig(args.seed, args.torque)
    try:
        if args.record:
            record(rig, args.record, args.seconds)
        else:
            publish(rig)
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
