"""A subsystem's current estimates as sensor_msgs/JointState.

That message has neither a bound nor a status, so its readers trust whatever comes. It therefore
carries only estimates that are certified and whose sample is fresh, and each of those once.
"""

from __future__ import annotations

import time
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import JointState

from pnp_estimator import msg
from pnp_estimator.estimation.estimate import CERTIFIED
from pnp_estimator.nodes.ros.clock import RosClock
from pnp_estimator.nodes.ros.messages import nanoseconds, set_stamp
from pnp_estimator.nodes.ros.topic_executor import NotForExecutors, TopicExecutor
from pnp_estimator.nodes.ros.topics import STREAM

_SAMPLES = QoSProfile(depth=STREAM.depth, reliability=ReliabilityPolicy.BEST_EFFORT)


def joint_states(member: msg.Member, estimate: msg.Estimate) -> list[JointState]:
    """Return one message for the joints with both values, and one for each kind with only one.

    The arrays of a JointState must be either empty or as long as its names.
    """
    groups: dict[tuple[bool, bool], JointState] = defaultdict(JointState)
    joints = zip(member.joint_names, member.joint_positions, member.joint_velocities, strict=True)
    for name, position, velocity in joints:
        state = groups[position >= 0, velocity >= 0]
        state.name.append(name)
        for values, index in ((state.position, position), (state.velocity, velocity)):
            if index >= 0:
                values.append(estimate.estimate[index])
    return list(groups.values())


class JointPublisher:
    """Passes on an estimate whose sample was sent at most `max_age` seconds ago."""

    def __init__(
        self,
        node: Node,
        topic_executor: TopicExecutor,
        clock: RosClock,
        publisher: Publisher,
        member: msg.Member,
        max_age: float,
        note: Callable[[str], None],
    ) -> None:
        self._node, self._topic_executor, self._clock = node, topic_executor, clock
        self._publisher, self._member, self._max_age, self._note = publisher, member, max_age, note
        self._sent: OrderedDict[tuple[int, int], int] = OrderedDict()
        # Nobody waits on the samples. They are read when an estimate has come.
        self._samples = node.create_subscription(
            msg.Sample,
            f"{member.token}/sample",
            lambda _: None,
            _SAMPLES,
            callback_group=NotForExecutors(),
        )
        self._estimates = topic_executor.subscribe(
            node, msg.Estimate, f"{member.token}/current", self._hear, STREAM
        )

    def close(self) -> None:
        self._node.destroy_subscription(self._samples)
        self._topic_executor.unsubscribe(self._node, self._estimates)

    def _hear(self, estimate: msg.Estimate, _: Any) -> None:
        sent = self._sending_time(estimate)
        fits = len(estimate.estimate) == len(self._member.error_bound)
        if sent is None or estimate.status != CERTIFIED or not fits:
            return
        if abs(time.time_ns() - sent) > self._max_age * 1e9:
            self._note(
                f"joint states of {self._member.name} are left out: their samples are older than "
                f"joint_max_age ({self._max_age:g} s), or the computers' clocks differ by that much"
            )
            return
        stamp = nanoseconds(estimate.header.stamp)
        stamp = stamp or (self._clock.now() if self._clock.simulated else sent)
        for state in joint_states(self._member, estimate):
            set_stamp(state.header.stamp, stamp)
            self._publisher.publish(state)

    def _sending_time(self, estimate: msg.Estimate) -> int | None:
        """Return when the estimate's sample was published; None if unknown, or asked before."""
        while taken := self._samples.handle.take_message(msg.Sample, False):
            sample, info = taken
            self._sent.setdefault((sample.run, sample.step), info["source_timestamp"])
            if len(self._sent) > _SAMPLES.depth:
                self._sent.popitem(last=False)
        return self._sent.pop((estimate.run, estimate.step), None)
