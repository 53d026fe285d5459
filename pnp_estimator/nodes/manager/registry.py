"""All the nodes that the manager deals with, and the processes that it starts itself."""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from rclpy.node import Node

from pnp_estimator.coordination.protocol import Listeners
from pnp_estimator.design.result import Design
from pnp_estimator.errors import NetworkError
from pnp_estimator.nodes.manager.journal import Journal, Started
from pnp_estimator.nodes.manager.peer import Deadlines, Peer
from pnp_estimator.nodes.ros.runtime import Runtime
from pnp_estimator.nodes.ros.topics import subscribers, under
from pnp_estimator.nodes.startup.processes import inherited_arguments, lse_process
from pnp_estimator.nodes.startup.signals import started_at

T = TypeVar("T")
_UNNAMED = "_NODE_NAME_UNKNOWN_"  # What the graph calls a node whose name has yet to arrive.
_SUBSCRIBER_WAIT = 5.0  # Seconds. The graph may still list a node that is dead.


def side_by_side(names: Iterable[str], work: Callable[[str], T]) -> dict[str, T]:
    """Do the work for all at once. If any fail, the error names each of them."""
    names = list(dict.fromkeys(names))
    with ThreadPoolExecutor(min(max(len(names), 1), 32)) as pool:
        futures = {name: pool.submit(work, name) for name in names}
    errors = [future.exception() for future in futures.values()]
    if failures := [str(error) for error in errors if isinstance(error, NetworkError)]:
        raise NetworkError("; ".join(dict.fromkeys(failures)))
    return {name: future.result() for name, future in futures.items()}


class NodeRegistry:
    def __init__(
        self,
        node: Node,
        runtime: Runtime,
        journal: Journal,
        deadlines: Deadlines,
        *,
        simulated: bool,
        external: Iterable[str],
        patience: float,
    ) -> None:
        self._node, self._journal, self.deadlines = node, journal, deadlines
        self._external, self._patience = set(external), patience
        self.peers: dict[str, Peer] = {}
        self._peer = functools.partial(Peer, node, runtime, deadlines=deadlines)
        self.simulator = self._peer("the simulator", "simulator_") if simulated else None
        self._children: dict[str, subprocess.Popen[bytes]] = {}

    def __getitem__(self, name: str) -> Peer:
        if name not in self.peers:
            peer = self._peer(f"the estimator of {name}", under(name, ""))
            self.peers = {**self.peers, name: peer}
        return self.peers[name]

    def forget(self, name: str) -> None:
        if (peer := self.peers.get(name)) is not None:
            self.peers = {other: p for other, p in self.peers.items() if other != name}
            peer.close()

    def summon(self, name: str) -> None:
        """Adopt the estimator of `name` if one runs or is to run elsewhere, or else start it."""
        peer = self[name]
        if name in self._external or peer.alive or peer.announces_itself():
            peer.appear()
        else:
            if not self.runs(name):
                self.start(name)
            peer.appear(gone=lambda: not self.runs(name))

    def start(self, name: str) -> None:
        namespace, inherited = self._node.get_namespace(), inherited_arguments(sys.argv)
        process = lse_process([name], namespace, inherited, patience=self._patience)
        child = self._children[name] = subprocess.Popen(process.command, stdin=subprocess.DEVNULL)
        self._journal.note_process(name, Started(child.pid, started_at(child.pid) or ""))
        self._node.get_logger().info(f"started the estimator of {name} (pid {child.pid})")

    def runs(self, name: str) -> bool:
        """Say whether a process that this manager, or the one before it, started is running."""
        if name in self._children and self._children[name].poll() is not None:
            del self._children[name]
        started = self._journal.ledger.processes.get(name)
        return started is not None and started_at(started.pid) == started.birth

    def stop(self, name: str) -> None:
        """End the process of `name`, if it is the manager's own."""
        if (started := self._journal.ledger.processes.get(name)) is None:
            return
        for number in (signal.SIGTERM, signal.SIGKILL):
            if self.runs(name):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(started.pid, number)
            deadline = time.monotonic() + 2
            while self.runs(name) and time.monotonic() < deadline:
                time.sleep(0.02)
        self.runs(name)
        self._journal.note_process(name, None)
        self[name].beat = None

    def link(self, designs: Mapping[str, Design], change: int, timeout: float) -> None:
        """Wait until every estimate that these designs need will arrive."""
        readers: dict[str, list[str]] = {name: [] for name in designs}
        for name, design in designs.items():
            for parent in design.model.parents:
                readers.setdefault(parent, []).append(self._node_name(name))

        def link(name: str) -> None:
            listeners = Listeners({name: tuple(readers[name])}, name in designs, False)
            self[name].link(change if name in designs else 0, listeners, timeout)

        side_by_side(readers, link)

    def link_samples(self, designs: Mapping[str, Design], change: int, timeout: float) -> None:
        """The same for the simulator's samples, from both ends."""
        if self.simulator is None:
            return
        readers = defaultdict(list)
        for name, design in designs.items():
            for source in (name, *design.gains.parents):
                readers[source].append(self._node_name(name))
        nodes = {name: tuple(nodes) for name, nodes in readers.items()}
        self.simulator.link(change, Listeners(nodes), timeout)
        side_by_side(designs, lambda name: self[name].link(0, Listeners({}, False, True), timeout))

    def await_subscribers(self, names: Iterable[str]) -> None:
        """Give the subscribers to their estimates time to be matched, so they hear the first."""
        deadline = time.monotonic() + _SUBSCRIBER_WAIT

        def wait(name: str) -> None:
            topic = self._node.resolve_topic_name(under(name, "estimate"))
            nodes = tuple(n for n in subscribers(self._node, topic) if _UNNAMED not in n)
            self[name].unlinked(0, Listeners({name: nodes}), deadline - time.monotonic())

        side_by_side(names, wait)

    def step_ahead(self, names: Iterable[str], lead: float, sample_time: float) -> int:
        """Return a step that none of them will reach within `lead` seconds; 0 if none has begun."""
        replies = side_by_side(names, lambda name: self[name].step())
        beats = [beat for peer in self.peers.values() if (beat := peer.alive)]
        latest = max([*replies.values(), *(beat.step for beat in beats)], default=-1)
        rate = max([1 / sample_time, *(beat.rate for beat in beats)])
        return 0 if latest < 0 else latest + 1 + int(lead * rate)

    def _node_name(self, name: str) -> str:
        if (beat := self[name].beat) is None:
            raise NetworkError(f"{self[name].label} has never been heard")
        return str(beat.node)
