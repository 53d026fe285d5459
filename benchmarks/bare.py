"""The baselines on ROS: `bare.py` is an idle lifecycle node, `bare.py NAME:PARENT,...` relays."""

import sys

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.lifecycle import LifecycleNode


def relay(name: str, parents: list[str]) -> LifecycleNode:
    """Hear all that an estimator hears, and answer each sample with an estimate of full size."""
    from pnp_estimator.msg import Estimate, Sample

    node, depth = LifecycleNode("lse", namespace=f"/pnp/{name}"), 1024
    publisher = node.create_publisher(Estimate, "estimate", depth)
    numbers = [0.0] * 16
    estimate = Estimate(status="certified", estimate=numbers, bound=numbers, extent=numbers)

    def answer(sample: Sample) -> None:
        estimate.step = sample.step + 1
        publisher.publish(estimate)

    node.create_subscription(Sample, "sample", answer, depth)
    for parent in parents:
        node.create_subscription(Sample, f"/pnp/{parent}/sample", lambda _: None, depth)
        node.create_subscription(Estimate, f"/pnp/{parent}/estimate", lambda _: None, depth)
    return node


if __name__ == "__main__":
    rclpy.init()
    executor = SingleThreadedExecutor()
    specifications = [word.split(":") for word in sys.argv[1:]]
    nodes = [relay(name, parents.split(",")) for name, parents in specifications]
    for node in nodes or [LifecycleNode("bare")]:
        executor.add_node(node)
    try:
        executor.spin()
    except Exception:
        if rclpy.ok():  # A signal ends the spinning with one error or another.
            raise
