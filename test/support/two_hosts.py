"""Run inside a new network namespace: estimator `a` on a second one, behind a bad cable."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

from pnp_estimator.nodes.startup.processes import Process, lse_process
from support.rig import Rig


def shell(script, *prefix):
    subprocess.run([*prefix, "sh", "-ec", script], check=True)


@contextlib.contextmanager
def second_host():
    """Yield the words that run a command there."""
    holder = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as host:
        host.stdout.readline()
        there = ["nsenter", "--target", str(host.pid), "--net"]
        shell(f"ip link add name near type veth peer name far netns {host.pid}")
        for device, number, prefix in (("near", 1, []), ("far", 2, there)):
            shell(
                f"ip link set lo up; ip address add 192.0.2.{number}/24 dev {device};"
                f"ip link set {device} up; ip route add 224.0.0.0/4 dev {device};"
                "nft add table ip cable;"
                "nft add chain ip cable in '{ type filter hook input priority 0; }'",
                *prefix,
            )
        yield there


def lose(percent, there):
    for device, prefix in (("near", []), ("far", there)):
        rule = f"iifname {device} numgen random mod 101 le {percent} counter drop"
        shell(f"nft flush chain ip cable in; nft add rule ip cable in {rule}", *prefix)


def dropped():
    rules = subprocess.check_output(["nft", "list", "ruleset"], text=True)
    return int(rules.split("packets ")[1].split()[0])


def main(folder):
    with second_host() as there, Rig(folder) as rig:

        class Remote(Process):
            @property
            def command(self):
                return [*there, *super().command]

        # The whole subnet is these two namespaces.
        rig.environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "SUBNET"
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "SUBNET"
        rig.start(Remote(**vars(lse_process(["a"], "/pnp"))))
        network = rig.up(external=("a",), per_process=2)
        network.await_status("certified", count=10)

        lose(20, there)
        network.await_step(network.step("a") + 100)
        network.await_status("certified", count=10)
        assert dropped() > 50
        reply = network.plug("d")
        assert reply.changed, reply.message

        lose(100, there)
        end = time.monotonic() + 6
        network.wait(lambda: time.monotonic() > end and "a is not heard" in rig.log)
        network.await_step(network.step("b") + 20, "bcd")
        assert network.step("a") < network.step("b") - 40

        lose(20, there)
        network.await_step(network.step("b") + 20)
        network.await_status("certified", count=20)
        network.assert_bounds_held(600)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
