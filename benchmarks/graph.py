"""Mass arrays on a private ROS graph."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pnp_estimator.model.network import Network
from pnp_estimator.nodes.clients.client import Client
from pnp_estimator.nodes.startup.namespaces import private_domain
from pnp_estimator.nodes.startup.processes import RunOptions, network_processes
from pnp_estimator.nodes.startup.supervisor import Supervisor
from pnp_estimator.scenario.load import load_scenario

DEADLINE = 600.0


def array(groups: int, **keys: object) -> dict[str, object]:
    """The paper's array for 4 groups; larger ones measure every displacement."""
    side = 2 * round(groups**0.5)
    return {
        "rows": side,
        "columns": side,
        "sensors": "paper" if groups == 4 else "displacement",
        **keys,
    }


@contextlib.contextmanager
def domain() -> Iterator[Client]:
    with private_domain() as environment:
        os.environ.update(environment)
        with Client("/pnp") as client:
            yield client


@contextlib.contextmanager
def running(client: Client, masses: dict, **options: Any) -> Iterator[tuple[Network, Supervisor]]:
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("wb") as log:
        path = Path(folder, "array.yaml")
        path.write_text(json.dumps({"format": 1, "mass_array": masses}))
        network = load_scenario(path).network
        chosen = RunOptions(
            monitor=False, patience=60, timeout=60, startup_timeout=DEADLINE, **options
        )
        processes = [
            p for p in network_processes(str(path), network, chosen) if p.label != "bridge"
        ]
        with Supervisor(processes, output=log) as supervisor:

            def ready() -> bool:
                if supervisor.poll() is not None:
                    raise RuntimeError(Path(folder, "log").read_text())
                return bool(client.topology and client.topology.state == "ready")

            client.wait_for(ready, DEADLINE, "the network did not come up")
            yield network, supervisor


@contextlib.contextmanager
def bare(*arguments: str, program: str = "bare.py") -> Iterator[int]:
    with subprocess.Popen([sys.executable, Path(__file__).with_name(program), *arguments]) as child:
        try:
            yield child.pid
        finally:
            child.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(5)
            child.kill()


def estimator_pids(supervisor: Supervisor) -> list[int]:
    return [child.pid for p, child in supervisor.running.items() if p.executable == "lse"]
