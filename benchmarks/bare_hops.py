"""Baselines in plain rclpy: `bridge NAME...`, `estimator NAME`, or `clock`, which only listens."""

import sys

import rclpy
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState

from pnp_estimator.msg import Estimate, Sample

DEPTH = 1024
BEST_EFFORT = QoSProfile(depth=DEPTH, reliability=ReliabilityPolicy.BEST_EFFORT)


def bridge(node: Node, *names: str) -> None:
    publishers = [node.create_publisher(Sample, f"{name}/sample", DEPTH) for name in names]

    def relay(joints: JointState) -> None:
        for publisher, u, y in zip(publishers, joints.effort, joints.position, strict=True):
            publisher.publish(Sample(header=joints.header, u=[u], y=[y]))

    node.create_subscription(JointState, "/joint_states", relay, BEST_EFFORT)


def estimator(node: Node, name: str) -> None:
    publisher = node.create_publisher(Estimate, f"{name}/current", DEPTH)
    current = Estimate(status="certified", estimate=[0.0] * 2, bound=[0.0] * 2, extent=[0.0] * 2)

    def relay(sample: Sample) -> None:
        current.header = sample.header
        publisher.publish(current)

    node.create_subscription(Sample, f"{name}/sample", relay, DEPTH)


def clock(node: Node) -> None:
    node.create_subscription(Clock, "/clock", lambda _: None, BEST_EFFORT)


if __name__ == "__main__":
    rclpy.init()
    bare = rclpy.create_node("_".join(["bare", *sys.argv[1:]]), namespace="/pnp")
    {"bridge": bridge, "estimator": estimator, "clock": clock}[sys.argv[1]](bare, *sys.argv[2:])
    try:
        rclpy.spin(bare)
    except Exception:
        if rclpy.ok():  # A signal ends the spinning with one error or another.
            raise
