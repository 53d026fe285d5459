"""The `status` command against a real network."""

import contextlib
import json
import os
import pty
import re
import signal

import pytest


def test_table_json_and_watching_through_a_fault(rig, tmp_path, monkeypatch):
    network = rig.up(namespace="/lab", per_process=2)
    network.await_status("certified")
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    os.set_blocking(screen, False)
    shown = bytearray()

    def on_screen(pattern):
        with contextlib.suppress(BlockingIOError):
            while True:
                shown.extend(os.read(screen, 1 << 16))
        return re.search(pattern, re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", shown.decode("latin-1")))

    watch, lines = ("status", "--watch", "--namespace", "lab"), tmp_path / "lines"
    with lines.open("w") as file:
        watchers = [rig.spawn(*watch, stdout=file), rig.spawn(*watch, stdout=terminal)]

    status, out, _ = rig.cli("status", "--namespace", "lab")
    assert status == 0
    # A busy machine can hold the simulator up for a moment.
    assert re.search(r"^b +a +active +(certified +[\d.]+ %|stale +-) +\d+$", out, re.MULTILINE), out
    assert re.search(r"^d +- +- +unplugged +- +-$", out, re.MULTILINE), out
    network.wait(lambda: on_screen(r"c +b +active +certified") and "c: cert" in lines.read_text())

    network.signal("c", signal.SIGSTOP)
    status, out, _ = rig.cli("status", "--namespace", "lab", "--json")
    network.wait(lambda: on_screen(r"c +b +- +silent") and "c: silent" in lines.read_text())
    assert "\x1b" not in lines.read_text()
    assert lines.read_text().count("d: unplugged") == 1
    for watcher in watchers:
        watcher.send_signal(signal.SIGINT)
    network.wait(lambda: on_screen("") and all(w.poll() is not None for w in watchers))
    assert [watcher.returncode for watcher in watchers] == [0, 0]
    os.close(screen)
    os.close(terminal)

    network.signal("c", signal.SIGCONT)
    answer = json.loads(out, parse_constant=pytest.fail)
    b, c = (answer["subsystems"][name] for name in "bc")
    assert (status, answer["manager"]["state"]) == (0, "ready")
    assert (b["parents"], b["lifecycle"]) == (["a"], "active")
    assert b["usage"] == network.beats["b"].design.usage
    assert (c["status"], c["share"], c["lifecycle"]) == ("silent", None, None)


def test_without_a_manager(rig):
    status, out, err = rig.cli("status", "--json", "--timeout", 0.2)
    assert (status, json.loads(out)["subsystems"]) == (1, {})
    assert f"no manager was found in /pnp, in ROS domain {rig.environment['ROS_DOMAIN_ID']}" in err


def test_a_bad_namespace(rig):
    status, out, err = rig.cli("status", "--namespace", "[red]x")
    assert (status, out) == (2, "")
    assert "'[red]x' cannot be a namespace" in err
