"""What all nodes share: the clock, the end after an exception, parameter files and profiles."""

import os
import re
import subprocess
import sys

import pytest
import yaml

pytest.importorskip("rclpy", reason="needs ROS 2")

from rcl_interfaces.srv import GetParameters, ListParameters
from rclpy.node import Node
from rclpy.parameter import Parameter, parameter_value_to_python
from rosgraph_msgs.msg import Clock

from pnp_estimator.errors import InputError
from pnp_estimator.nodes.ros import distribution
from pnp_estimator.nodes.ros.clock import RosClock
from pnp_estimator.nodes.ros.runtime import Runtime
from pnp_estimator.nodes.startup.processes import inherited_arguments, lse_process, node_process
from pnp_estimator.shipped import CONFIG

FAILS_AFTER_AWAIT = """
import sys
from rclpy.node import Node
from rclpy.task import Future
from pnp_estimator.nodes.ros.runtime import serve

def build(runtime):
    node, later = Node("failing", context=runtime.context), Future(executor=runtime.executor)

    async def fail():
        timer.cancel()
        runtime.executor.create_task(later.set_result, None)
        await later
        raise RuntimeError("after the await")

    timer = node.create_timer(0.01, fail)
    runtime.add(node)

sys.exit(serve(sys.argv, build))
"""


def test_an_exception_after_an_await_ends_the_process(rig):
    child = rig.spawn_python("-c", FAILS_AFTER_AWAIT, stderr=subprocess.PIPE, text=True)
    assert "RuntimeError: after the await" in child.communicate(timeout=60)[1]
    assert child.returncode == 1


def test_simulated_time_is_read_without_an_executor(rig):
    client = rig.client()
    ticks = client.node.create_publisher(Clock, "/clock", 1)
    arguments = ["test", "--ros-args", "-p", "use_sim_time:=true"]
    runtime = Runtime(arguments, domain=int(rig.environment["ROS_DOMAIN_ID"]))
    try:
        runtime.add(node := Node("reader", context=runtime.context))
        assert not list(node.subscriptions)
        clock = RosClock(node)
        assert (clock.simulated, clock.now()) == (True, 0)
        for seconds in (5, 3):  # A simulation may start again.
            tick = Clock()
            tick.clock.sec, tick.clock.nanosec = seconds, 7

            def arrived(tick=tick):
                ticks.publish(tick)
                return clock.now() == tick.clock.sec * 10**9 + 7

            client.wait_for(arrived, 60, "the time did not arrive")
        for wanted in (False, True):
            node.set_parameters([Parameter("use_sim_time", value=wanted)])
            assert (clock.simulated, len(list(node.subscriptions))) == (wanted, wanted)
            assert (clock.now() < 10**10) == wanted
    finally:
        runtime.close()


def test_the_shipped_file_has_every_parameter_at_its_default(rig):
    path = CONFIG / "parameters.yaml"
    documented = yaml.safe_load(re.sub(r"(?m)^    # ", "    ", path.read_text()))
    others = ("simulator", "bridge", "monitor")
    rig.start(lse_process(["a"], "/pnp"), *(node_process(node, "/pnp") for node in others))
    rig.start(node_process("manager", "/other", scenario="quadruple_tank", external="pump1,pump2"))
    client = rig.client()
    # The manager takes these from `up`, which must tell the other nodes the same.
    from_up = {"scenario", "session", "simulator", "external", "patience", "deadline"}
    for node in ("/pnp/a/lse", "/other/manager", *(f"/pnp/{node}" for node in others)):
        kind = node.rpartition("/")[2]
        expected = documented[f"/**/{kind}"]["ros__parameters"]
        listed = client.call(
            ListParameters, f"{node}/list_parameters", ListParameters.Request(), 60
        )
        unlisted = set(listed.result.names) - {"use_sim_time", "start_type_description_service"}
        assert unlisted - expected.keys() == (from_up if kind == "manager" else set()), node
        request = GetParameters.Request(names=list(expected))
        values = client.call(GetParameters, f"{node}/get_parameters", request, 60).values
        assert dict(zip(expected, map(parameter_value_to_python, values), strict=True)) == expected


def test_a_parameter_file_reaches_an_estimator_that_the_manager_starts(rig):
    file = rig.folder / "my parameters.yaml"
    file.write_text(
        (CONFIG / "parameters.yaml").read_text().replace("# patience: 2.0", "patience: 7")
    )
    network = rig.up(params_file=str(file), deadline=30.0, per_process=3)
    assert network.plug("d").changed
    for name in "ad":
        names = ["patience", "deadline"]
        reply = network.call(GetParameters, f"{name}/lse/get_parameters", names=names)
        assert list(map(parameter_value_to_python, reply.values)) == [7, 30]


def test_an_estimator_inherits_neither_the_managers_name_nor_its_scenario():
    first = "manager own --ros-args -r __node:=m -p scenario:=x -e /lab -- own"
    second = "--ros-args --remap manager:__ns:=/lab --params-file f -r /a:=/b --log-level warn"
    inherited = inherited_arguments(f"{first} {second}".split())
    assert " ".join(inherited) == "-e /lab --params-file f -r /a:=/b --log-level warn"


def test_the_middleware_accepts_the_profile(rig):
    program = "from pnp_estimator.nodes.clients.client import Client\nwith Client('/'): pass"
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_PROFILES_FILE")}
    result = subprocess.run(
        [sys.executable, "-c", program], env=environment | rig.environment, capture_output=True
    )
    assert result.returncode == 0
    assert not re.search(rb"XML|PROFILES_FILE", result.stdout + result.stderr)


@pytest.mark.parametrize(
    ("rmw", "given", "expected"),
    [
        ((8, 4, 3), {}, {"FASTRTPS": str(CONFIG / "fastdds.xml")}),
        ((9, 3, 3), {}, {"FASTDDS": str(CONFIG / "fastdds3.xml")}),
        ((8, 4, 3), {"FASTRTPS": "mine"}, {"FASTRTPS": "mine"}),
        ((9, 3, 3), {"FASTRTPS": "mine"}, {"FASTRTPS": "mine"}),
        ((9, 3, 3), {"FASTDDS": "mine"}, {"FASTDDS": "mine"}),
    ],
)
def test_the_profile_suits_the_version_and_yields_to_the_users(monkeypatch, rmw, given, expected):
    def variables(values):
        return {f"{name}_DEFAULT_PROFILES_FILE": value for name, value in values.items()}

    monkeypatch.setattr(os, "environ", variables(given))
    monkeypatch.setattr(distribution, "version", lambda _: rmw)
    distribution.choose_profile()
    assert os.environ == variables(expected)


def test_humble_is_refused_by_name(monkeypatch):
    assert distribution.version("rclpy") >= (7, 1)
    monkeypatch.setattr(distribution, "version", lambda _: (3, 3, 21))
    with pytest.raises(InputError, match=r"need ROS 2 Jazzy or later, but this is rclpy 3\.3\.21"):
        distribution.check_distribution()
