"""Follows a network's topology and heartbeats, for the monitor and the `status` command."""

from __future__ import annotations

import threading
import time
from typing import Any

from rclpy.node import Node

from pnp_estimator import msg
from pnp_estimator.nodes.clients.network_status import Liveliness, MemberStatus, NetworkStatus
from pnp_estimator.nodes.ros.topics import LATCHED, SILENT_AFTER


class StatusListener:
    """Listens under the namespace of `node`. Whoever is not heard for `timeout` s is silent.

    Any thread may call `view`.
    """

    def __init__(self, node: Node, timeout: float = SILENT_AFTER) -> None:
        self._node, self._timeout = node, timeout
        self._lock = threading.Lock()
        self._manager = Liveliness(timeout, time.monotonic())
        self._estimators: dict[str, tuple[Liveliness, Any]] = {}
        node.create_subscription(msg.Topology, "topology", self._on_topology, LATCHED)

    def view(self) -> NetworkStatus:
        with self._lock:
            now, topology = time.monotonic(), self._manager.message
            members = topology.members if topology else ()
            return NetworkStatus(
                topology,
                self._manager.absence(now) or topology.state,
                tuple(MemberStatus.of(m, self._estimators[m.token][0], now) for m in members),
            )

    def _on_topology(self, topology: msg.Topology) -> None:
        tokens = {member.token for member in topology.members}
        with self._lock:
            self._manager.hear(topology, time.monotonic())
            for token in self._estimators.keys() - tokens:
                self._node.destroy_subscription(self._estimators.pop(token)[1])
            for token in tokens - self._estimators.keys():
                self._estimators[token] = self._listen(token)

    def _listen(self, token: str) -> tuple[Liveliness, Any]:
        pulse = Liveliness(self._timeout, time.monotonic())

        def hear(beat: msg.Heartbeat) -> None:
            with self._lock:
                pulse.hear(beat, time.monotonic())

        topic = f"{token}/heartbeat"
        return pulse, self._node.create_subscription(msg.Heartbeat, topic, hear, LATCHED)
