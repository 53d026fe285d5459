"""The subscription to one of a rig's topics, and the time at which its messages came."""

from __future__ import annotations

import importlib
import time
from collections.abc import Callable
from typing import Any

from ament_index_python import has_resource
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from pnp_estimator.errors import InputError
from pnp_estimator.nodes.ros.clock import RosClock

# Best effort matches every publisher, and never waits for a value that would come too late.
_SENSORS = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
_MEMORY = 5 * 10**9
_SIMULATED_AGE = 5 * 10**7  # A simulated clock cannot be turned back by more wall time than this.


class Delay:
    """How much longer a message took than the quickest of late, whatever the sender's clock says.

    Messages that queued up while the bridge was held up must not count as new.
    """

    def __init__(self) -> None:
        self._quickest: list[int] = []
        self._since = 0

    def __call__(self, sent: int, now: int) -> int:
        if not self._quickest or abs(now - self._since) > _MEMORY:
            self._quickest, self._since = [*self._quickest[-1:], now - sent], now
        self._quickest[-1] = min(self._quickest[-1], now - sent)
        return now - sent - min(self._quickest)


class SensorTopic:
    """Calls `hear` with each message and its time of receipt, which is 0 if that is not known.

    Raises InputError for a type that is not installed, or a topic that ROS refuses.
    """

    def __init__(
        self, node: Node, clock: RosClock, topic: str, kind: str, hear: Callable[[Any, int], None]
    ) -> None:
        self._clock = clock
        self._node, self._kind, self._hear, self._delay = node, kind, hear, Delay()
        message_type = _installed(kind)
        try:
            self._subscription = node.create_subscription(message_type, topic, self._on, _SENSORS)
        except Exception as error:  # rclpy's errors share no narrower base.
            raise InputError(f"cannot subscribe to {topic} as {kind}: {error}") from None

    def other_types(self) -> set[str]:
        """Return the types under which the topic is published, other than the one expected."""
        publishers = self._node.get_publishers_info_by_topic(self._subscription.topic_name)
        return {publisher.topic_type for publisher in publishers} - {self._kind}

    def close(self) -> None:
        self._node.destroy_subscription(self._subscription)

    def _on(self, message: Any, info: dict[str, int]) -> None:
        now, sent = self._clock.now(), info["source_timestamp"]
        delay = self._delay(sent, time.time_ns()) if sent else 0
        if self._clock.simulated:
            self._hear(message, now if delay <= _SIMULATED_AGE else 0)
        else:
            self._hear(message, now - delay)


def _installed(kind: str) -> Any:
    """Return a message class. A request may name it, so only ROS packages are imported."""
    package, _, name = kind.partition("/msg/")
    try:
        if package.isidentifier() and has_resource("rosidl_interfaces", package):
            return getattr(importlib.import_module(f"{package}.msg"), name)
    except (ImportError, AttributeError):
        pass
    raise InputError(f"the message type {kind} is not installed; source the workspace that has it")
