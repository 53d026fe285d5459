"""The launch files under the real `launch`, where it is installed."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from pnp_estimator.scenario.load import load_scenario
from support import plants

pytest.importorskip(
    "launch_ros", reason="launch_ros comes with a ROS 2 installation, not from PyPI"
)

PROGRAM = """
import sys
from launch import LaunchDescription, LaunchService
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource as Source

arguments = [word.split(":=") for word in sys.argv[2:]]
service = LaunchService()
included = IncludeLaunchDescription(Source(sys.argv[1]), launch_arguments=arguments)
service.include_launch_description(LaunchDescription([included]))
sys.exit(service.run())
"""


@pytest.fixture
def launch(rig):
    children = []

    def start(name, *arguments):
        file = Path(__file__).parents[2] / "launch" / f"{name}.launch.py"
        command = [sys.executable, "-c", PROGRAM, file, *arguments]
        environment = os.environ | rig.environment
        children.append(subprocess.Popen(command, env=environment, start_new_session=True))

    yield start
    for child in children:
        os.killpg(child.pid, signal.SIGINT)
    assert [child.wait(60) for child in children] == [0] * len(children)


def watch(rig, scenario, namespace="/pnp"):
    from support.rig import Running

    network = Running(rig, rig.client(namespace), load_scenario(scenario))
    network.await_ready()
    network.await_status("certified", count=10)
    return network


def test_the_mass_array(rig, launch):
    launch("mass_array", "speed:=10", "per_process:=4")
    watch(rig, "masses16").assert_bounds_held()


def test_a_network_adopts_an_estimator_from_another_launch_and_restarts_one_that_dies(rig, launch):
    path = plants.write(rig.folder / "ring.yaml", plants.ring())
    launch("lse", "name:=a", "namespace:=lab")
    launch("network", f"scenario:={path}", "namespace:=lab", "external:=a", "monitor:=false")
    network = watch(rig, path, "/lab")
    instance = network.beats["b"].instance
    network.signal("b", signal.SIGKILL)
    network.wait(lambda: network.beats["b"].instance != instance)
    network.await_status("certified", count=10)
    network.assert_bounds_held()
