"""Simulated networks on ROS: plugging, what a process takes, the highest rate, and a long run."""

import os
import statistics
import time
from collections.abc import Iterator

from graph import DEADLINE, array, bare, domain, estimator_pids, running
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from usage import cpu_seconds, megabytes

from pnp_estimator import msg, srv
from pnp_estimator.nodes.clients.client import Client
from pnp_estimator.nodes.ros.topics import LATCHED
from pnp_estimator.nodes.startup.processes import lse_process


class HeartbeatClock:
    """The latest heartbeat of one estimator."""

    def __init__(self, client: Client, name: str = "s1") -> None:
        self.client, self.beat, self.heard = client, msg.Heartbeat(step=-1), 0.0
        client.subscribe(msg.Heartbeat, f"{name}/heartbeat", self.hear, LATCHED)

    def hear(self, beat: msg.Heartbeat) -> None:
        self.beat, self.heard = beat, time.perf_counter()

    def reach(self, step: int) -> tuple[int, float]:
        self.client.wait_for(lambda: self.beat.step >= step, 10 * DEADLINE, f"no step {step}")
        return self.beat.step, self.heard


def plug_row() -> Iterator[str]:
    """a corner group joins a plant in real time, and three estimators design; medians of seven"""
    os.environ["PNP_CACHE"] = "off"
    times = []
    for groups in (4, 64):
        masses = array(groups, sensors="displacement", unplugged=["s1"])
        with domain() as client, running(client, masses) as (_, supervisor):
            started = time_plugging(client)
            supervisor.start(lse_process(["s1"], "/pnp"))
            times.append((started, time_plugging(client)))
    for label, small, large in zip(("is started", "runs already"), *times, strict=True):
        yield f"node {label}: {small:.2f} s in 4, {large:.2f} s in 64, {large / small:.2f} times"


def time_plugging(client: Client) -> float:
    """From the request to the newcomer's first estimate."""
    heard: list[float] = []
    client.subscribe(msg.Estimate, "s1/estimate", lambda _: heard.append(time.perf_counter()), 10)
    times = []
    for _ in range(7):
        time.sleep(7)  # The design processes end, as they would between real requests.
        heard.clear()
        began = time.perf_counter()
        reply = client.call(srv.PlugIn, "plug_in", srv.PlugIn.Request(name="s1"), DEADLINE)
        times.append(client.wait_for(lambda: heard, 60, reply.message)[0] - began)
        client.call(srv.Unplug, "unplug", srv.Unplug.Request(name="s1"), DEADLINE)
    return statistics.median(times)


def process_row() -> Iterator[str]:
    """one estimator of the 16 masses in a process of its own, against a bare lifecycle node"""

    def load(pid: int) -> str:
        before = cpu_seconds(pid)
        time.sleep(10)
        return f"{10 * (cpu_seconds(pid) - before):.2f} % of a core"

    with domain() as client, running(client, array(4)) as (_, supervisor):
        pid = estimator_pids(supervisor)[0]
        HeartbeatClock(client).reach(150)
        ours = megabytes(pid)
        yield f"estimating at 5 Hz: {ours:.0f} MB, {load(pid)}"
        hold = SetParameters.Request(parameters=[Parameter("steps", value=0).to_parameter_msg()])
        client.call(SetParameters, "simulator/set_parameters", hold, 60)
        yield f"idle: {load(pid)}"
    with domain(), bare() as pid:
        time.sleep(3)
        theirs = megabytes(pid)
        yield f"bare: {theirs:.0f} MB, {load(pid)}; ours has {ours / theirs:.2f} times the memory"


def rate_row() -> Iterator[str]:
    """steps a second that the estimators keep up, with the simulator on the same cores"""
    for groups, sizes in ((4, (1, 2, 4)), (64, (8, 32, 64))):
        for size in sizes:
            with (
                domain() as client,
                running(client, array(groups), speed=0.0, per_process=size) as (_, supervisor),
            ):
                pulse = HeartbeatClock(client)
                first, began = pulse.reach(50)
                time.sleep(10)
                last, ended = pulse.reach(0)
                memory = sum(map(megabytes, estimator_pids(supervisor)))
            rate = (last - first) / (ended - began)
            yield f"{groups} estimators, {size} a process: {rate:.0f} Hz, {memory:.0f} MB in all"


def soak_row() -> Iterator[str]:
    """the memory of each process in MB, over 100,000 steps of the 16 masses"""
    with domain() as client, running(client, array(4), speed=0.0, per_process=2) as (_, supervisor):
        pulse = HeartbeatClock(client)
        for step in (5_000, 25_000, 50_000, 75_000, 100_000):
            pulse.reach(step)
            sizes = [f"{p.label} {megabytes(c.pid):.1f}" for p, c in supervisor.running.items()]
            health = f"s1 is {pulse.beat.status}, and has missed {pulse.beat.missed}"
            yield f"step {step}: {', '.join(sizes)}; {health}"
