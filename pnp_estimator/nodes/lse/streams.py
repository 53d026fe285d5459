"""An estimator's topics. Its subscriptions follow its parent edges, and nothing else."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.qos import ReliabilityPolicy
from rclpy.subscription import Subscription
from std_msgs.msg import Float64MultiArray, MultiArrayDimension

from pnp_estimator import msg
from pnp_estimator.coordination.inbox import Sample
from pnp_estimator.coordination.runner import Runner
from pnp_estimator.coordination.switch import Switch
from pnp_estimator.design.result import Design
from pnp_estimator.estimation.estimate import STALE, Estimate
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.local import Advert
from pnp_estimator.nodes.ros import messages
from pnp_estimator.nodes.ros.topic_executor import Callback, TopicExecutor
from pnp_estimator.nodes.ros.topics import STREAM, under, unmatched

_LAST_STEP = 2**62
_NO_INPUT = np.zeros(0)


class Sources:
    """Numbers a topic's publishers. Messages do not name theirs, but each counts its own."""

    def __init__(self) -> None:
        self._expected: dict[int, int] = {}
        self._latest = self._count = 0

    def of(self, number: int | None, subscription: Subscription) -> int:
        if number is None:  # This middleware does not count.
            return 0
        if (source := self._expected.pop(number, None)) is None:
            if subscription.get_publisher_count() > 1:
                self._count += 1
                self._latest = self._count
            source = self._latest
            if len(self._expected) > 8:
                del self._expected[next(iter(self._expected))]
        self._latest = self._expected[number + 1] = source
        return source


class Streams:
    """Connects a Runner to ROS, from `configure` to `cleanup`."""

    def __init__(
        self,
        node: Node,
        topic_executor: TopicExecutor,
        namespace: str,
        design: Design,
        joining: Switch | None,
        patience: float,
        note: Callable[[str], None],
    ) -> None:
        self._node, self._topic_executor, self._namespace, self._note = (
            node,
            topic_executor,
            namespace,
            note,
        )
        s = design.model.subsystem
        self._name, self.malformed = s.name, 0
        self._estimate = msg.Estimate(advert=design.model.advert.digest)
        self._state = Float64MultiArray()
        self._state.layout.dim = [
            MultiArrayDimension(label="estimate,bound", size=2, stride=2 * len(s.A)),
            MultiArrayDimension(label="state", size=len(s.A), stride=len(s.A)),
        ]
        self._estimates = node.create_publisher(
            msg.Estimate, self._topic(s.name, "estimate"), STREAM
        )
        self._states = node.create_publisher(Float64MultiArray, self._topic(s.name, "state"), 10)
        self._subscriptions: dict[tuple[str, str], Subscription] = {}
        self.runner = Runner(
            design, patience=patience, publish=self._publish, note=note, joining=joining
        )
        self.follow()

    def follow(self) -> None:
        """Subscribe to what the runner listens for, and to nothing else."""
        runner = self.runner
        wanted = {(self._name, "sample"), *((j, "estimate") for j in runner.parents)}
        wanted |= {(j, "sample") for j, parent in runner.parents.items() if parent.samples}
        for key in self._subscriptions.keys() - wanted:
            self._topic_executor.unsubscribe(self._node, self._subscriptions.pop(key))
        for name, leaf in sorted(wanted - self._subscriptions.keys()):
            kind, make = (
                (msg.Sample, self._on_sample)
                if leaf == "sample"
                else (msg.Estimate, self._on_parent)
            )
            self._subscriptions[name, leaf] = self._topic_executor.subscribe(
                self._node, kind, self._topic(name, leaf), make(name), STREAM
            )

    def silent_topics(self, *, estimates: bool = True, samples: bool = True) -> list[str]:
        """Return the subscriptions that have no publisher."""
        return [
            subscription.topic_name
            for (_, leaf), subscription in self._subscriptions.items()
            if (samples if leaf == "sample" else estimates)
            and not subscription.get_publisher_count()
        ]

    def explain_silence(self) -> None:
        for topic in self.silent_topics(estimates=False):
            writers = self._node.get_publishers_info_by_topic(topic)
            if any(w.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT for w in writers):
                self._note(f"the publisher of {topic} is best-effort, and must be reliable")

    def unreached(self, listeners: tuple[str, ...]) -> list[str]:
        return unmatched(self._node, self._estimates, listeners)

    def repeat(self) -> None:
        if self.runner.latest is not None:
            self._estimates.publish(self._estimate)

    def close(self) -> None:
        self.runner.active = False
        for subscription in self._subscriptions.values():
            self._topic_executor.unsubscribe(self._node, subscription)
        self._node.destroy_publisher(self._estimates)
        self._node.destroy_publisher(self._states)

    def _topic(self, name: str, leaf: str) -> str:
        return f"{self._namespace}/{under(name, leaf)}"

    def _advert(self, name: str) -> Advert:
        runner = self.runner
        coming = runner.switch and runner.switch.design
        design = coming if coming and name in coming.model.parents else runner.design
        return design.model.parents[name].advert

    def _on_sample(self, name: str) -> Callback:
        model, own, sources = self.runner.design.model, name == self._name, Sources()
        inputs, outputs = model.B.shape[1], len((model.subsystem if own else self._advert(name)).C)

        def callback(message: msg.Sample, info: dict[str, Any]) -> None:
            subscription = self._subscriptions[name, "sample"]
            source = sources.of(info.get("publication_sequence_number"), subscription)
            if not 0 <= message.step < _LAST_STEP:
                self._refuse(f"a sample of {name} has an impossible step")
                return
            sample = Sample(
                message.step,
                self._values(message.u, inputs, "u", name) if own else _NO_INPUT,
                self._values(message.y, outputs, "y", name),
                message.run,
                message.initial,
                message.wiring,
                messages.nanoseconds(message.header.stamp),
                source,
            )
            if own:
                self.runner.hear_sample(sample)
            else:
                self.runner.hear_output(name, sample)

        return callback

    def _on_parent(self, name: str) -> Callback:
        advert = self._advert(name)
        digest, shape = advert.digest, advert.error_bound.generators.shape

        def callback(message: msg.Estimate, _: object) -> None:
            if message.advert != digest or (len(message.estimate), len(message.extent)) != shape:
                self._refuse(f"{name} runs on another model than it advertised, and is ignored")
            else:
                self.runner.hear_estimate(name, message.run, messages.read_estimate(message))

        return callback

    def _values(self, values: Any, size: int, key: str, name: str) -> Array:
        if len(values) == size:
            return messages.unpacked(values)
        self._refuse(f"a sample of {name} has a {key} of the wrong length; it must have {size}")
        return np.full(size, np.nan)

    def _refuse(self, cause: str) -> None:
        self.malformed += 1
        self._note(cause)

    def _publish(self, estimate: Estimate, run: int, stamp: int) -> None:
        message = self._estimate
        messages.write_estimate(message, estimate)
        messages.set_stamp(message.header.stamp, stamp)
        message.run = run
        self._estimates.publish(message)
        if self._states.get_subscription_count():
            # This message has no step, so the bound of an earlier one must not pass for today's.
            behind = estimate.status == STALE or self.runner.inbox.newest > estimate.step
            bound = np.full(len(estimate.x), np.inf) if behind else estimate.bound
            self._state.data = messages.packed(np.append(estimate.x, bound))
            self._states.publish(self._state)
