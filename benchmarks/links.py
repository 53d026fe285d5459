"""Estimators on hosts of their own, whose links are slower than the sample time."""

import contextlib
import dataclasses
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from slow_switch import hosts

COUNT, SECONDS, LOSS = 8, 20.0, 0.02
SAMPLE_TIME = float(os.environ.get("PNP_SAMPLE_TIME", 0.02))
DELAY, JITTER, DEADLINE = 2 * SAMPLE_TIME, SAMPLE_TIME / 2, SAMPLE_TIME / 2


def links_row() -> Iterator[str]:
    """a chain of eight pendulums, one a network namespace; PNP_SAMPLE_TIME is 0.02 s by default"""
    if missing := [tool for tool in ("unshare", "nsenter", "ip") if not shutil.which(tool)]:
        yield f"skipped: needs {', '.join(missing)}"
        return
    yield f"links of {1e3 * DELAY:g} ms +- {1e3 * JITTER:g} ms that lose {LOSS:.0%} of the frames"
    inside = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else [])]
    for deadline in (0.0, DEADLINE):
        command = [*inside, sys.executable, __file__, str(deadline)]
        result = subprocess.run(command, stdout=subprocess.PIPE, text=True)
        yield from result.stdout.splitlines() or [f"failed with status {result.returncode}"]


def chain() -> dict[str, object]:
    """Neighbours are each other's parents. Only the angles are measured."""
    spring = {"A": [[0, 0], [1, 0]], "A_self": [[0, 0], [-1, 0]]}
    subsystems = {
        f"p{i}": {
            "A": [[0, 1], [-9, -1]],
            "B": [0, 1],
            "C": [1, 0],
            "D": [0, 1],
            "error_bound": [0.02, 0.2],
            "initial_error_bound": 0.01,
            "disturbance_bound": 0.05,
            "noise_bound": 1e-4,
            "state_bound": [1, 2],
            "rate_bound": [2, 15],
            "input_bound": 1,
            "parents": {f"p{j}": spring for j in (i - 1, i + 1) if 0 <= j < COUNT},
        }
        for i in range(COUNT)
    }
    signal = {"amplitude": 1.0, "frequency": 2 * SAMPLE_TIME}
    return {
        "format": 1,
        "sample_time": SAMPLE_TIME,
        "continuous": True,
        "subsystems": subsystems,
        "simulation": {"disturbance": "vertex", "physical": True, "input": signal},
    }


def measure(deadline: float, folder: Path, places: list[list[str]]) -> Iterator[str]:
    """The plant, the manager and the clock are here, and reach every estimator at once."""
    from pnp_estimator import msg
    from pnp_estimator.nodes.clients.client import Client
    from pnp_estimator.nodes.ros.topics import LATCHED, STREAM
    from pnp_estimator.nodes.startup.processes import Process, lse_process, node_process
    from pnp_estimator.nodes.startup.supervisor import Supervisor
    from pnp_estimator.scenario.load import load_scenario
    from pnp_estimator.simulation.run import simulate

    @dataclasses.dataclass(frozen=True)
    class Remote(Process):
        place: tuple[str, ...]

        @property
        def command(self) -> list[str]:
            return [*self.place, *super().command]

    (path := folder / "chain.yaml").write_text(json.dumps(chain()))
    scenario, steps = load_scenario(path), round(SECONDS / SAMPLE_TIME)
    simulation = dataclasses.replace(scenario.simulation, steps=steps + 1)
    frames = list(simulate(dataclasses.replace(scenario, simulation=simulation)))
    names = scenario.network.plugged
    processes = [
        Remote(**vars(lse_process([name], "/pnp", deadline=deadline)), place=tuple(place))
        for name, place in zip(names, places, strict=True)
    ]
    waits = {"timeout": 120.0, "startup_timeout": 300.0}
    processes.append(node_process("manager", "/pnp", scenario=str(path), **waits))
    heard: dict[str, dict[int, tuple[float, msg.Estimate]]] = defaultdict(dict)
    beats, sent = {}, []

    with Client("/pnp") as client, (folder / "log").open("wb") as log:
        writers = {
            n: client.node.create_publisher(msg.Sample, f"{n}/sample", STREAM) for n in names
        }
        for name in names:

            def record(m: msg.Estimate, info: dict, name: str = name) -> None:
                # By the time at which it was published, for this process may be slow to read it.
                heard[name].setdefault(m.step, (info["source_timestamp"] / 1e9, m))

            client.subscribe_with_info(msg.Estimate, f"{name}/estimate", record, STREAM)
            client.subscribe(
                msg.Heartbeat, f"{name}/heartbeat", lambda m: beats.update({m.name: m}), LATCHED
            )
        with Supervisor(processes, output=log) as supervisor:

            def ready() -> bool:
                if supervisor.poll() is not None:
                    raise RuntimeError((folder / "log").read_text())
                linked = len(beats) == COUNT and all(beat.linked for beat in beats.values())
                return bool(linked and client.topology and client.topology.state == "ready")

            client.wait_for(ready, 300, "the network did not come up")
            time.sleep(6)  # Discovery dies down, and the design processes end.
            began = time.monotonic()
            for frame in frames[:steps]:
                time.sleep(max(began + frame.step * SAMPLE_TIME - time.monotonic(), 0))
                sent.append(time.time())
                for name, (u, y) in frame.samples.items():
                    writers[name].publish(msg.Sample(step=frame.step, u=u.tolist(), y=y.tolist()))
            lasted, cause = time.monotonic() - began, beats[names[3]].behind
            time.sleep(3)
            end = sent[-1] + 0.5
            received = {
                name: {k: pair for k, pair in dict(estimates).items() if pair[0] < end}
                for name, estimates in heard.items()
            }

    records = [(n, k, *received[n][k]) for n in names for k in received[n] if k > steps // 10]
    lags = np.array([at - sent[k - 1] for _, k, at, _ in records])
    false = sum((np.abs(frames[k].truth[n] - m.estimate) > m.bound).any() for n, k, _, m in records)
    ratios = np.array([m.bound / frames[k].estimates[n].bound for n, k, _, m in records])
    certified = np.mean([m.status == "certified" for *_, m in records])
    reached = min(max(estimates) for estimates in received.values())
    yield f"deadline {1e3 * deadline:g} ms: {reached} of {steps} steps in {lasted:.1f} s"
    yield "  lag: " + ", ".join(
        f"{label} {1e3 * np.percentile(lags, q):.1f} ms"
        for label, q in (("median", 50), ("99th percentile", 99), ("longest", 100))
    )
    yield "  bounds against the in-process run: " + "; ".join(
        f"{state} median {np.median(r):.3f}, 99th percentile {np.percentile(r, 99):.3f} times"
        for state, r in zip(("angle", "rate"), ratios.T, strict=True)
    )
    yield f"  certified: {certified:.1%}; false bounds: {false} of {len(records)}"
    if cause:
        yield f"  {names[3]} says: {cause}"


if __name__ == "__main__":
    # The whole subnet is the namespaces that are made here.
    os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE="SUBNET", ROS_STATIC_PEERS="")
    with contextlib.ExitStack() as stack:
        there = stack.enter_context(hosts(COUNT, DELAY, JITTER, LOSS))
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        print(*measure(float(sys.argv[1]), home, there), sep="\n")
