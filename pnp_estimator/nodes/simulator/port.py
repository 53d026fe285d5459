"""One simulated subsystem's topics."""

from __future__ import annotations

from collections.abc import Callable

from rclpy.node import Node

from pnp_estimator import msg
from pnp_estimator.errors import InputError
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.subsystem import Subsystem
from pnp_estimator.nodes.ros.messages import packed, set_stamp, unpacked
from pnp_estimator.nodes.ros.topic_executor import TopicExecutor
from pnp_estimator.nodes.ros.topics import STREAM, under
from pnp_estimator.nodes.simulator.inputs import InputSchedule
from pnp_estimator.simulation.plant import SimulatedPlant


class Port:
    """Publishes samples and truth, takes inputs, and knows how far the estimator has come."""

    def __init__(
        self,
        node: Node,
        topic_executor: TopicExecutor,
        plant: SimulatedPlant,
        subsystem: Subsystem,
        run: int,
        note: Callable[[str], None],
    ) -> None:
        self._node, self._topic_executor, self._plant = node, topic_executor, plant
        self._name, self._note = subsystem.name, note
        self.samples = node.create_publisher(msg.Sample, under(self._name, "sample"), STREAM)
        self._truths = node.create_publisher(msg.Truth, under(self._name, "truth"), STREAM)
        self.sample, self._truth = msg.Sample(run=run), msg.Truth(run=run)
        self._truth.header = self.sample.header
        self.expect(subsystem)
        subscribe = topic_executor.subscribe
        self._subscriptions = [
            subscribe(node, msg.Estimate, under(self._name, "estimate"), self._on_estimate, STREAM),
            subscribe(node, msg.Input, under(self._name, "input"), self._on_input, STREAM),
        ]

    def expect(self, subsystem: Subsystem) -> None:
        """Be ready for a subsystem that is about to start. One that returns may have changed."""
        self._size = subsystem.B.shape[1]
        self.rest()

    def rest(self) -> None:
        """Forget the estimator and the controller, for the subsystem is not plugged in."""
        self.sample.initial = True
        self.reached: int | None = None  # The estimator's step. None: nobody waits for it.
        self._inputs = InputSchedule(self._size)

    @property
    def lacks_input(self) -> bool:
        """Whether this step's input is still to come. The first step has no estimate to answer."""
        return bool(self._size and not (self.sample.initial or self._inputs.has(self._plant.step)))

    def drive(self) -> None:
        if (u := self._inputs.take(self._plant.step)) is not None:
            self._plant.drive(self._name, u)

    def publish(self, u: Array, y: Array, x: Array, stamp: int) -> None:
        sample, step = self.sample, self._plant.step
        sample.step, sample.u, sample.y = step, packed(u), packed(y)
        set_stamp(sample.header.stamp, stamp)
        self.samples.publish(sample)
        if sample.initial:
            sample.initial, self.reached = False, step
        if self._truths.get_subscription_count():
            self._truth.step, self._truth.state = step, packed(x)
            self._truths.publish(self._truth)

    def close(self) -> None:
        self._node.destroy_publisher(self.samples)
        self._node.destroy_publisher(self._truths)
        for subscription in self._subscriptions:
            self._topic_executor.unsubscribe(self._node, subscription)

    def _on_estimate(self, estimate: msg.Estimate, _: object) -> None:
        if estimate.run == self.sample.run and estimate.status != estimate.STALE:
            self.reached = estimate.step

    def _on_input(self, given: msg.Input, _: object) -> None:
        try:
            if given.run not in (0, self.sample.run):
                raise InputError("it belongs to another run")
            self._inputs.add(given.step, unpacked(given.u), self._plant.step)
        except InputError as error:
            self._note(f"an input for {self._name} is ignored: {error}")
        else:
            if 0 < given.step < self._plant.step:
                self._note(f"an input for {self._name} came late; the one before it was held")
