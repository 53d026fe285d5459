"""A rig behind the bridge: the delay to a controller, and the cost of a simulator's clock."""

import contextlib
import json
import os
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from graph import bare, domain
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import JointState
from usage import cpu_seconds, stolen_seconds

from pnp_estimator import msg
from pnp_estimator.nodes.clients.client import Client
from pnp_estimator.nodes.ros.messages import nanoseconds, set_stamp
from pnp_estimator.nodes.ros.topics import STREAM
from pnp_estimator.nodes.startup.processes import RunOptions, network_processes
from pnp_estimator.nodes.startup.supervisor import Supervisor
from pnp_estimator.scenario.load import load_scenario
from pnp_estimator.threads import cores

DEADLINE = 90.0
PERIOD = round(1e9 * float(os.environ.get("PNP_SAMPLE_TIME", 0.002)))  # Nanoseconds.
JOINTS = ("left", "right")
WARM_UP, STEPS, TURNS = 4 * 10**9 // PERIOD, 6 * 10**9 // PERIOD, 6
MOST_STOLEN = 0.02  # Of the cores' time, in a turn that counts as undisturbed.


def pendulum(name: str, other: str) -> dict[str, object]:
    def sensor(field: str) -> list[dict[str, str]]:
        kind = "sensor_msgs/msg/JointState"
        return [{"topic": "/joint_states", "type": kind, "field": f"{field}[{name}]"}]

    return {
        "A": [[0, 1], [-20, -1]],
        "B": [0, 5],
        "C": [1, 0],
        "parents": {other: {"A": [[0, 0], [2, 0]]}},
        "error_bound": [0.05, 3],
        "disturbance_bound": [0, 5],
        "noise_bound": 0.002,
        "initial_error_bound": [0.01, 0.5],
        "state_bound": [2, 20],
        "rate_bound": [20, 300],
        "input_bound": 2,
        "sensors": {"u": sensor("effort"), "y": sensor("position")},
    }


@contextlib.contextmanager
def pendulums(client: Client, **options: bool) -> Iterator[Supervisor]:
    """Two coupled pendulums, started as `up --no-simulator` starts them."""
    subsystems = {a: pendulum(a, b) for a, b in (JOINTS, JOINTS[::-1])}
    scenario = {"format": 1, "sample_time": PERIOD / 1e9, "continuous": True}
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("wb") as log:
        path = Path(folder, "pendulums.yaml")
        path.write_text(json.dumps({**scenario, "subsystems": subsystems}))
        chosen = RunOptions(simulator=False, **options)
        processes = network_processes(str(path), load_scenario(path).network, chosen)
        with Supervisor(processes, output=log) as supervisor:
            client.wait_for(
                lambda: client.topology and client.topology.state == "ready", DEADLINE, "no start"
            )
            yield supervisor


def paced(count: int, period: int) -> Iterator[int]:
    """Yield multiples of `period` on the system's clock, each when it has come."""
    first = time.time_ns() // period + 1
    for instant in range(first * period, (first + count) * period, period):
        time.sleep(max(instant - time.time_ns(), 0) / 1e9)
        yield instant


def delays(client: Client) -> tuple[np.ndarray, float]:
    """Return milliseconds from each sensor message to the later of its two current estimates.

    Also return the share of the cores' time that a hypervisor stole meanwhile.
    """
    sent, arrived = {}, defaultdict(list)

    def heard(current: msg.Estimate) -> None:
        if current.status == "certified":
            arrived[nanoseconds(current.header.stamp)].append(time.perf_counter())

    readers = [client.subscribe(msg.Estimate, f"{name}/current", heard, STREAM) for name in JOINTS]
    sensor = client.node.create_publisher(JointState, "/joint_states", 10)
    client.wait_for(
        lambda: sensor.get_subscription_count() and all(r.get_publisher_count() for r in readers),
        DEADLINE,
        "the topics did not match",
    )
    joints, noise = JointState(name=JOINTS, effort=[0.0, 0.0]), np.random.default_rng(0)
    stolen = -stolen_seconds()
    for instant in paced(WARM_UP + STEPS, PERIOD):
        set_stamp(joints.header.stamp, instant)
        joints.position = noise.uniform(-0.001, 0.001, 2).tolist()
        sent[instant] = time.perf_counter()
        sensor.publish(joints)
    stolen = (stolen + stolen_seconds()) / (cores() * len(sent) * PERIOD / 1e9)
    time.sleep(1)
    # An estimate that never came, or was not certified, is infinitely late.
    return np.array(
        [
            1e3 * (max(arrived[instant]) - began) if len(arrived[instant]) >= 2 else np.inf
            for instant, began in list(sent.items())[WARM_UP:]
        ]
    ), stolen


@contextlib.contextmanager
def relay(_: Client) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for arguments in (("bridge", *JOINTS), *(("estimator", name) for name in JOINTS)):
            stack.enter_context(bare(*arguments, program="bare_hops.py"))
        yield


def percentiles(turns: list[np.ndarray]) -> np.ndarray:
    return np.percentile(np.concatenate(turns), (50, 99), method="higher")


def latency_row() -> Iterator[str]:
    """from a sensor's message to NAME/current, against plain rclpy over as many hops"""
    yield f"{1e9 / PERIOD:g} Hz; PNP_SAMPLE_TIME sets another rate"
    turns = []
    for _ in range(TURNS):
        results = []
        for system in (pendulums, relay):
            with domain() as client, system(client):
                results.append(delays(client))
        turns.append((*(d for d, _ in results), max(stolen for _, stolen in results)))
        yield "; ".join(
            "{}: {:.2f} and {:.2f} ms, {:.1%} stolen".format(label, *percentiles([d]), stolen)
            for label, (d, stolen) in zip(("ours", "relay"), results, strict=True)
        )
    undisturbed = [turn for turn in turns if turn[2] < MOST_STOLEN]
    for label, chosen in (("all", turns), ("undisturbed", undisturbed)):
        if chosen:
            ours, theirs = (percentiles([turn[side] for turn in chosen]) for side in (0, 1))
            for what, a, b in zip(("median", "99th percentile"), ours, theirs, strict=True):
                figures = f"{a:.2f} ms against {b:.2f} ms ({a / b:.2f} times)"
                yield f"{label} {len(chosen)} turns, {what}: {figures}"
    lost = sum(np.isinf(turn[0]).sum() for turn in turns)
    yield f"lost or not certified: {lost} of {TURNS * STEPS} steps"


def clock_row() -> Iterator[str]:
    """the share of a core that a 1 kHz /clock adds to each process, against a bare subscriber"""
    with (
        domain() as client,
        pendulums(client, use_sim_time=True) as supervisor,
        bare("clock", program="bare_hops.py") as listener,
    ):
        pids = {p.label: child.pid for p, child in supervisor.running.items()}
        pids = {"monitor": pids["monitor"], "bridge": pids["bridge"], "bare subscriber": listener}
        ticks, tick = client.node.create_publisher(Clock, "/clock", 10), Clock()
        client.wait_for(lambda: ticks.get_subscription_count() >= len(pids), DEADLINE, "no match")

        def load(ticking: bool) -> np.ndarray:
            before, began = np.array([*map(cpu_seconds, pids.values())]), time.monotonic()
            for instant in paced(10_000, 10**6):
                if ticking:
                    set_stamp(tick.clock, instant)
                    ticks.publish(tick)
            return 100 * ([*map(cpu_seconds, pids.values())] - before) / (time.monotonic() - began)

        for label, idle, busy in zip(pids, load(False), load(True), strict=True):
            yield f"{label}: {busy:.1f} % with the clock, {idle:.1f} % without"
