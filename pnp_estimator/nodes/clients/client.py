"""A client of a running network, for commands and tests. It listens on a thread of its own."""

from __future__ import annotations

import os
import threading
import time
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

from rclpy.node import Node
from rclpy.qos import QoSProfile

from pnp_estimator import msg
from pnp_estimator.errors import NetworkError
from pnp_estimator.nodes.ros.runtime import Runtime
from pnp_estimator.nodes.ros.topic_executor import Callback
from pnp_estimator.nodes.ros.topics import LATCHED
from pnp_estimator.nodes.startup.namespaces import check_namespace

T = TypeVar("T")
_ASK_AGAIN = 5.0


class Client:
    """Use it in a `with`. `topology` is the manager's latest, or None.

    `check` is called during every wait, and may raise to end it.
    """

    def __init__(
        self, namespace: str, *, domain: int | None = None, check: Callable[[], None] = lambda: None
    ) -> None:
        self.namespace, self._check = check_namespace(namespace), check
        self._runtime = Runtime(domain=domain)
        self.node = Node(
            f"_client_{os.getpid()}_{uuid.uuid4().hex[:6]}",
            namespace=self.namespace,
            context=self._runtime.context,
            start_parameter_services=False,
            enable_rosout=False,
        )
        self.topology: msg.Topology | None = None
        self._news = threading.Event()
        self._clients: dict[str, Any] = {}
        self.subscribe(msg.Topology, "topology", lambda m: setattr(self, "topology", m), LATCHED)
        self._runtime.add(self.node)
        self._runtime.topic_executor.after_messages = self._news.set
        self._thread = threading.Thread(target=self._runtime.spin, daemon=True)
        self._thread.start()

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self._runtime.finish()
        self._thread.join()
        self._runtime.close()

    def subscribe(
        self, kind: type, topic: str, callback: Callable[[Any], object], qos: QoSProfile
    ) -> Any:
        """`callback` runs on the client's thread."""

        def heard(message: Any, _: object) -> None:
            callback(message)

        return self.subscribe_with_info(kind, topic, heard, qos)

    def subscribe_with_info(
        self, kind: type, topic: str, callback: Callback, qos: QoSProfile
    ) -> Any:
        """The same, but `callback` also gets the middleware's facts about each message."""
        with self._runtime.lock:
            return self._runtime.topic_executor.subscribe(self.node, kind, topic, callback, qos)

    def wait_for(self, condition: Callable[[], T | None], timeout: float, failure: str) -> T:
        """Return the first true value of `condition`, or raise NetworkError with `failure`."""
        deadline = time.monotonic() + timeout
        while True:
            self._news.clear()
            if value := condition():
                return value
            self._check()
            if time.monotonic() >= deadline:
                raise NetworkError(f"{failure} within {timeout:g} s")
            self._news.wait(0.05)
            time.sleep(0.005)  # Or a busy topic would keep this loop busy too.

    def manager(self, timeout: float) -> msg.Topology:
        """Wait for the manager, and return its topology."""
        domain = self._runtime.context.get_domain_id()
        failure = f"no manager was found in {self.namespace}, in ROS domain {domain},"
        return self.wait_for(lambda: self.topology, timeout, failure)

    def send(self, kind: Any, service: str, request: Any, timeout: float) -> Any:
        """Wait for the service, send the request and return its future."""
        if service not in self._clients:
            self._clients[service] = self.node.create_client(kind, service)
        client = self._clients[service]
        self.wait_for(client.service_is_ready, timeout, f"{client.service_name} was not found")
        future = client.call_async(request)
        future.add_done_callback(lambda _: self._news.set())
        return future

    def call(self, kind: Any, service: str, request: Any, timeout: float) -> Any:
        """Return the reply to a request that is safe to repeat.

        DDS drops a reply to a client that the server has not discovered yet, and a manager that
        was killed forgets its requests. So the request goes again while the manager seems idle.
        """
        futures, busy = [self.send(kind, service, request, timeout)], time.monotonic()

        def reply() -> Any:
            nonlocal busy
            if done := [future for future in futures if future.done()]:
                return done[0].result()
            topology = self.topology
            if topology and topology.state != topology.READY:
                busy = time.monotonic()
            elif time.monotonic() - busy > _ASK_AGAIN and self._clients[service].service_is_ready():
                futures.append(self.send(kind, service, request, timeout))
                busy = time.monotonic()
            return None

        return self.wait_for(
            reply, timeout, f"{self._clients[service].service_name} did not answer"
        )
