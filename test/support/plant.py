"""A plant that a test publishes by hand, as a rig's own driver would: only step, u and y."""

from pnp_estimator import msg
from pnp_estimator.nodes.ros.topics import STREAM
from pnp_estimator.simulation.plant import SimulatedPlant


class HandPlant:
    def __init__(self, network):
        self.network, self.samples = network, {}
        self.restart()
        node = network.client.node
        self.publishers = {
            s.name: node.create_publisher(msg.Sample, f"{s.name}/sample", STREAM)
            for s in network.scenario.network.subsystems
        }
        self.await_listeners()

    def await_listeners(self):
        def matched():
            members = [m for m in self.network.client.topology.members if m.plugged]
            readers = [j for m in members for j in (m.name, *m.outputs_from)]
            beats = self.network.beats
            return all(m.name in beats and beats[m.name].linked for m in members) and all(
                self.publishers[j].get_subscription_count() >= readers.count(j) for j in readers
            )

        self.network.wait(matched, "the estimators did not match the plant's topics")

    def restart(self):
        scenario = self.network.scenario
        self.plant = SimulatedPlant(scenario.network, scenario.simulation)

    def measure(self, count):
        """Simulate further steps, and return their numbers."""
        first = self.plant.step
        for step in range(first, first + count):
            self.samples[step] = self.plant.samples()
            for name, state in self.plant.states.items():
                self.network.truths[name][0, step] = state
            self.plant.advance()
        return range(first, first + count)

    def publish(self, steps, spoiled="a", **fields):
        """`fields` replace those of the subsystem `spoiled`."""
        for step in steps:
            for name, (u, y) in self.samples[step].items():
                values = {"step": step, "u": u.tolist(), "y": y.tolist()}
                self.publishers[name].publish(
                    msg.Sample(**values | (fields if name == spoiled else {}))
                )

    def run(self, count, **fields):
        """Publish further steps, and wait for their estimates."""
        self.publish(self.measure(count), **fields)
        names = list(self.plant.states)
        self.network.wait(lambda: all(self.network.step(n) == self.plant.step for n in names))
        return [self.network.estimates[name][-1] for name in names]
