"""The time from samples in to all estimates out."""

import contextlib
import threading
import time
from collections.abc import Iterator

import numpy as np
from graph import DEADLINE, array, bare, domain, running

from pnp_estimator import msg
from pnp_estimator.model.network import Network
from pnp_estimator.nodes.clients.client import Client
from pnp_estimator.nodes.ros.topics import STREAM

WARM_UP = 50


def round_row() -> Iterator[str]:
    """one round on ROS, against a bare rclpy relay with the same topics and processes"""
    for groups, size, rounds in ((4, 1, 1000), (16, 2, 500), (64, 8, 200)):
        with (
            domain() as client,
            running(client, array(groups), simulator=False, per_process=size) as (network, _),
        ):
            ours = time_rounds(client, network, rounds)
        relays = [f"{name}:{','.join(network.parents(name))}" for name in network.plugged]
        with domain() as client, contextlib.ExitStack() as stack:
            for first in range(0, groups, size):
                stack.enter_context(bare(*relays[first : first + size]))
            theirs = time_rounds(client, network, rounds)
        yield f"{groups} estimators, {size} a process: " + "; ".join(
            f"{label} {a:.2f} ms against {b:.2f} ms ({a / b:.2f} times)"
            for label, a, b in zip(("median", "99th percentile"), ours, theirs, strict=True)
        )


def time_rounds(client: Client, network: Network, rounds: int) -> np.ndarray:
    """Play a plant at rest. A round starts once the machine has finished with the one before."""
    sample, names = msg.Sample(u=[0.0] * 8, y=[0.0] * 8), network.plugged
    missing, done = 0, threading.Event()

    def heard(estimate: msg.Estimate) -> None:
        nonlocal missing
        if estimate.step == sample.step + 1 and estimate.status != "stale":
            missing -= 1
            if not missing:
                done.set()

    readers = [client.subscribe(msg.Estimate, f"{name}/estimate", heard, STREAM) for name in names]
    writers = [client.node.create_publisher(msg.Sample, f"{name}/sample", STREAM) for name in names]

    def matched() -> bool:
        return all(
            reader.get_publisher_count()
            and writer.get_subscription_count() > len(network.children(name))
            for name, reader, writer in zip(names, readers, writers, strict=True)
        )

    client.wait_for(matched, DEADLINE, "the topics did not match")
    time.sleep(6)  # Discovery dies down, and the design processes end.
    times = []
    for step in range(WARM_UP + rounds):
        sample.step, missing = step, len(names)
        done.clear()
        began = time.perf_counter()
        for writer in writers:
            writer.publish(sample)
        # A writer that has yet to discover its reader loses a round, so the warm-up may fail.
        if not done.wait(2 if step < WARM_UP else 60) and step >= WARM_UP:
            raise RuntimeError(f"{missing} estimates of step {step} never came")
        times.append(time.perf_counter() - began)
        time.sleep(min(times[-1], 0.1))
    return 1e3 * np.percentile(times[WARM_UP:], [50, 99])
