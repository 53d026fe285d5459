"""One estimator without a manager, and the ends of whole networks."""

import os
import signal

import pytest
from lifecycle_msgs.srv import ChangeState, GetState
from rcl_interfaces.srv import DescribeParameters, ListParameters

from pnp_estimator.nodes.startup.processes import lse_process
from pnp_estimator.scenario.load import load_scenario
from support import plants
from support.rig import Running


def test_invalid_transitions_are_refused_and_a_failed_configure_can_be_retried(rig):
    path = plants.write(
        rig.folder / "my plant: #1.yaml", plants.ring(a=plants.member(A=[[0.5, 0], [0, 2]]))
    )
    host = rig.start(lse_process(["a"], "/pnp", scenario=path))
    network = Running(rig, rig.client(), load_scenario(path))

    def state():
        return network.call(GetState, "a/lse/get_state").current_state.label

    for label in ("deactivate", "activate", "cleanup", "dance"):
        assert not network.transition("a", label)
    for number in (4, 200):
        request = ChangeState.Request()
        request.transition.id = number
        assert not network.call(
            ChangeState, "a/lse/change_state", transition=request.transition
        ).success
    assert not network.transition("a", "configure") and state() == "unconfigured"
    network.wait(lambda: "undetectable" in network.beats["a"].reason)

    plants.write(rig.folder / "my plant: #1.yaml", plants.ring())
    assert network.transition("a", "configure") and state() == "inactive"
    assert not network.transition("a", "configure")
    assert network.transition("a", "activate") and state() == "active"
    names = network.call(ListParameters, "a/lse/list_parameters").result.names
    described = network.call(DescribeParameters, "a/lse/describe_parameters", names=names)
    assert {d.name for d in described.descriptors if d.description} >= {"patience", "scenario"}
    (child,) = host.running.values()
    rig.restarting = False
    child.terminate()
    assert child.wait(30) == 0


@pytest.mark.parametrize(
    "numbers",
    [[signal.SIGINT], [signal.SIGINT] * 2, [signal.SIGTERM], [signal.SIGKILL]],
    ids=["ctrl-c", "ctrl-c twice", "sigterm", "sigkill"],
)
def test_up_ended_during_a_design_leaves_no_process_and_no_traceback(rig, monkeypatch, numbers):
    monkeypatch.setenv("PNP_CACHE", "off")
    scenario = {"format": 1, "mass_array": {}, "design": {"method": "lq"}}
    up = rig.spawn("up", plants.write(rig.folder / "x.yaml", scenario), "--per-process", 4)
    client = rig.client()
    client.wait_for(lambda: rig.pids("pnp_estimator.design.worker"), 90, "no design began")
    for number in numbers:
        os.killpg(up.pid, number)
        client.wait_for(lambda: up.poll() is not None or not rig.pids("simulator"), 60, "no stop")
    assert up.wait(60) == (-signal.SIGKILL if numbers == [signal.SIGKILL] else 0)
    assert not rig.await_no_process()


def test_the_manager_takes_the_estimators_down_and_another_can_bring_them_up(rig):
    rig.start(lse_process(["a", "b", "c"], "/pnp"))
    first = rig.up(external=("a", "b", "c"))
    first.await_status("certified")
    first.supervisor.stop()
    first.wait(lambda: all(first.beats[name].state == "unconfigured" for name in "abc"))
    assert all(first.estimates[name][-1].status == "stale" for name in "abc")
    second = rig.up(external=("a", "b", "c"))
    second.await_status("certified", count=10)
    second.assert_bounds_held()


def test_the_demo_tells_its_story_and_ends(rig):
    status, out, err = rig.cli("demo", "--speed", 4)
    assert status == 0, out + err
    for words in ("s5 is plugged in", "s4 refuses", "s3 is unplugged", "Every error stayed inside"):
        assert words in out
    assert not rig.pids() and "s5" in (rig.folder / "demo.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["plug", "x", "--timeout", 1], 1, "no manager was found in /pnp"),
        (["up", "quadruple_tank", "--namespace", "a b"], 2, "cannot be a namespace"),
        (["up", "quadruple_tank", "--external", "x"], 2, "has no subsystem 'x'"),
        (["up", "quadruple_tank", "--speed", -1], 2, "speed: must be at least 0"),
    ],
)
def test_commands_that_cannot_begin_say_why(rig, arguments, status, words):
    result = rig.cli(*arguments)
    assert result[0] == status and words in result[2]
