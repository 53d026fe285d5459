"""Plug changes on a running network. Each leaves it consistent, and ready for the next."""

import json
import os
import signal
from pathlib import Path

import pytest
import yaml

from pnp_estimator import srv
from pnp_estimator.model.names import wiring
from pnp_estimator.nodes.startup.processes import lse_process
from pnp_estimator.scenario.load import load_scenario
from support import plants


def definition(*parents, children=(), **keys):
    return yaml.safe_dump({**plants.member(*parents, **keys), "children": dict(children)})


def assert_consistent(network, plugged):
    """The topology, every estimator and the plant agree, and the bounds have held."""

    def agreed():
        topology = network.client.topology
        if topology.state != "ready" or sorted(network.plugged) != list(plugged):
            return False
        beats = {m.name: network.beats.get(m.name) for m in topology.members if m.plugged}
        edges = {name for name, topics in network.edges().items() if topics}
        return edges >= set(plugged) and all(
            (beat := beats[m.name]) and not beat.change and beat.wiring == wiring(m.parents)
            for m in topology.members
            if m.plugged
        )

    network.wait(agreed, f"the network did not settle on {plugged}")
    # An estimator whose plant is wired otherwise is never certified.
    network.await_status("certified", count=5)
    network.assert_bounds_held()


def assert_takes_the_next(network, plugged):
    assert_consistent(network, plugged)
    reply = network.unplug("c")
    assert reply.changed, reply.message
    assert_consistent(network, plugged.replace("c", ""))


def send(network, kind, service, **fields):
    return network.client.send(kind, service, kind.Request(**fields), 60)


def await_phase(network, phase):
    network.wait(lambda: phase in network.client.topology.reason, f"it did not get to {phase}")


def test_refused_and_malformed_requests_change_nothing(rig):
    network = rig.up(per_process=3)
    for name, text, words in (
        ("x", definition("a", C=[[1, 0, 0]]), "C: must be a matrix of any x 2"),
        ("x", definition("a", children={"b": {"A": [[1]]}}), "must be a matrix of 2 x 2"),
        ("x", definition("nobody"), "no subsystem 'nobody'"),
        ("a", definition(), "plugged in already, with another definition"),
        ("x; reboot", definition(), "cannot name a subsystem"),
        ("dd", "", "did you mean d?"),
        ("x", "#" * 5_000_000, "limit"),
    ):
        reply = network.plug(name, definition=text)
        assert reply.bad_request and not reply.accepted and words in reply.message, reply.message

    blind = network.plug("x", definition=definition("a", A=[[0.5, 0], [0, 1.5]]))
    assert not blind.accepted and "x refuses" in blind.message and "undetectable" in blind.message
    heavy = network.plug("x", definition=definition(children={"b": plants.link(0.9)}))
    assert not heavy.accepted and "b refuses" in heavy.message and "parent x takes" in heavy.message
    assert {v.name: v.usage < 1 for v in heavy.verdicts} == {"x": True, "b": False}
    assert network.client.topology.revision == 0 and not rig.pids("lse", "x")
    assert all(beat.missed == 0 for beat in network.beats.values())
    assert_takes_the_next(network, "abc")


def test_the_commands_rehearse_plug_repeat_save_and_unplug(rig):
    network = rig.up(per_process=3)
    network.record("e")
    (rig.folder / "e.yaml").write_text(definition("b", children={"c": plants.link()}))
    status, rehearsal, _ = rig.cli("plug", "e", "--from", "e.yaml", "--dry-run")
    assert status == 0 and "would be plugged in" in rehearsal
    assert network.client.topology.revision == 0 and not rig.pids("lse", "e")
    status, out, _ = rig.cli("plug", "e", "--from", "e.yaml")
    assert status == 0 and out.splitlines()[:3] == rehearsal.splitlines()[:3]
    again = network.plug("e", definition=(rig.folder / "e.yaml").read_text())
    assert again.accepted and not again.changed
    assert_consistent(network, "abce")

    assert rig.cli("save", "now.yaml")[0] == 0
    saved = load_scenario(rig.folder / "now.yaml").network
    assert saved.plugged == ("a", "b", "c", "e") and saved.children("e") == ("c",)
    assert rig.cli("unplug", "e", "--redesign")[0] == 0
    status, _, err = rig.cli("unplug", "nobody")
    assert status == 2 and "no subsystem 'nobody'" in err
    assert_consistent(network, "abc")
    network.wait(lambda: not rig.pids("lse", "e"), "the manager did not end its own process")


def test_requests_at_once_are_taken_in_turn_down_to_the_last_subsystem(rig):
    network = rig.up(per_process=3)
    futures = [send(network, srv.PlugIn, "plug_in", name="d") for _ in range(2)]
    futures += [send(network, srv.Unplug, "unplug", name=name) for name in "ac"]
    network.wait(lambda: all(future.done() for future in futures))
    assert all(future.result().accepted for future in futures)
    assert [future.result().changed for future in futures] == [True, False, True, True]
    assert_consistent(network, "bd")
    assert network.unplug("b").changed and network.unplug("d").changed
    network.wait(lambda: not network.plugged and not any(network.edges().values()))
    assert network.plug("a").changed
    assert_consistent(network, "a")


def test_a_node_that_never_starts_is_named_and_one_from_elsewhere_is_adopted(rig):
    network = rig.up(per_process=3, external=("d",), startup_timeout=10.0)
    reply = network.plug("d")
    assert not reply.accepted and "estimator of d did not appear" in reply.message
    rig.start(lse_process(["d"], "/pnp"))
    network.wait(lambda: "d" in network.beats)
    assert network.plug("d").changed and len(rig.pids("lse", "d")) == 1
    assert_takes_the_next(network, "abcd")


@pytest.mark.parametrize(("patience", "status"), [(600.0, "certified"), (2.0, "stale")])
def test_a_newcomer_gets_the_estimate_that_its_parent_published_before_it_listened(
    rig, patience, status
):
    network = rig.up(per_process=3, steps=20, patience=patience)
    network.await_step(20)
    network.wait(lambda: network.estimates["a"][-1].status == status)
    assert network.plug("d").step == 20
    network.simulator(steps=30)
    network.wait(lambda: "d" in network.beats and network.beats["d"].step == 30)
    assert network.beats["d"].missed == 0
    network.assert_bounds_held()


def test_a_reply_after_its_deadline_is_of_no_consequence(rig):
    network = rig.up(timeout=5.0)
    network.await_step(5)
    network.signal("b", signal.SIGSTOP)
    reply = network.unplug("a")
    network.signal("b", signal.SIGCONT)
    assert not reply.accepted and "estimator of b" in reply.message
    network.wait(lambda: network.beats["b"].designs == 2, "b never answered")
    assert_takes_the_next(network, "abc")


@pytest.mark.parametrize("victim", ["d", "b", "manager"])
def test_a_process_killed_after_the_designs_leaves_the_old_network(rig, victim):
    network = rig.up(timeout=6.0)
    network.await_step(5)
    network.signal("a", signal.SIGSTOP)  # The newcomer's parent: linking cannot finish.
    future = send(network, srv.PlugIn, "plug_in", name="d")
    await_phase(network, "linking")
    network.signal(victim, signal.SIGKILL)
    network.signal("a", signal.SIGCONT)
    if victim == "manager":
        network.wait(lambda: rig.log.count("estimating: a, b, c") == 2)
    else:
        network.wait(future.done)
        assert not future.result().accepted and f"estimator of {victim}" in future.result().message
    network.wait(lambda: not rig.pids("lse", "d"))
    assert_takes_the_next(network, "abc")


@pytest.mark.parametrize("victim", ["d", "b", "manager"])
def test_a_process_killed_after_the_decision_leaves_the_new_network(rig, victim):
    network = rig.up(steps=20)
    network.await_step(20)
    assert network.plug("d", step=40).step == 40
    network.signal(victim, signal.SIGKILL)
    network.simulator(steps=-1)
    network.await_step(50, "abcd")
    if victim == "manager":
        network.wait(lambda: "estimating: a, b, c, d" in rig.log)
    assert_takes_the_next(network, "abcd")


@pytest.mark.parametrize(("writes", "plugged"), [(0, "abc"), (1, "bc")])
def test_a_manager_killed_on_either_side_of_the_decision(
    rig, monkeypatch, request, writes, plugged
):
    monkeypatch.setenv("ROS_HOME", str(rig.folder))
    network = rig.up(patience=30.0)
    network.await_step(5)
    # With a pipe for its ledger, the manager stands still wherever it writes.
    (ledger,) = Path(rig.folder).glob("pnp_estimator/*.ledger.json")
    text = ledger.read_text()
    ledger.unlink()
    os.mkfifo(ledger)
    send(network, srv.Unplug, "unplug", name="a")
    await_phase(network, "deciding")
    if writes:
        pipe = ledger.open()
        request.addfinalizer(pipe.close)
        os.mkfifo(rig.folder / "next")
        os.replace(rig.folder / "next", ledger)
        text = json.dumps(json.JSONDecoder().raw_decode(pipe.read())[0])  # Its first write.
        network.wait(lambda: network.beats["b"].wiring == wiring([]), "b did not follow the plant")
    rig.restarting = False
    network.signal("manager", signal.SIGKILL)
    network.await_step(network.step("c") + 50, "bc")  # Estimation goes on without it.
    ledger.unlink()
    ledger.write_text(text)
    rig.restarting = True
    network.wait(lambda: rig.log.count("estimating: ") == 2)
    assert all(network.beats[name].missed == 0 for name in "bc")
    assert_takes_the_next(network, plugged)


def test_force_records_a_subsystem_that_is_gone_and_marks_who_is_uncertified(rig):
    scenario = plants.ring()
    # Without a's pull, b's unmeasured state answers its disturbance too slowly for E.
    scenario["subsystems"]["b"] = plants.member(
        parents={"a": plants.link(0.0, A_self=[[0, 0], [0, -0.5]])},
        A=[[0.6, 0], [0, 0.995]],
        state_bound=50.0,
    )
    network = rig.up(scenario)
    refusal = network.unplug("a")
    assert not refusal.accepted and "b refuses" in refusal.message
    rig.restarting = False
    network.signal("a", signal.SIGKILL)
    network.wait(lambda: "estimator of a is silent" in rig.log)
    assert "unplug it by force" in network.unplug("a").message
    forced = network.unplug("a", force=True)
    assert forced.changed and "b is left UNCERTIFIED" in forced.message
    network.await_step(forced.step + 20, "bc")
    members = {member.name: member for member in network.client.topology.members}
    assert [members[name].design.feasible for name in "bc"] == [False, True]
    network.assert_bounds_held()
