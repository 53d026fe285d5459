"""A user's node that subscribes before an estimator exists, and is slow to be discovered."""

import signal

import pytest

from pnp_estimator import srv
from support import subscriber


@pytest.fixture
def frozen(rig, tmp_path):
    """A running ring, a suspended subscriber to d, and the file of its first step."""
    network, heard = rig.up(speed=1.0, per_process=3), tmp_path / "first_step"
    child = rig.spawn_python(subscriber.__file__, "/pnp/d/estimate", heard)
    network.wait(heard.exists, "the subscriber did not start")
    child.send_signal(signal.SIGSTOP)
    return network, child, heard


def test_a_slow_subscriber_hears_a_newcomer_from_the_step_of_the_switch(frozen):
    network, child, heard = frozen
    reply = network.client.send(srv.PlugIn, "plug_in", srv.PlugIn.Request(name="d"), 60)
    network.wait(lambda: "subscribers" in network.client.topology.reason or reply.done())
    child.send_signal(signal.SIGCONT)
    network.wait(reply.done)
    assert int(network.wait(heard.read_text)) == reply.result().step


def test_a_subscriber_that_never_answers_does_not_prevent_the_change(frozen):
    network, _, heard = frozen
    assert network.plug("d").changed
    network.await_status("certified", names=["d"], count=5)
    assert not heard.read_text()
