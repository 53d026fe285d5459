"""`subscriber.py TOPIC FILE` makes FILE once the manager knows it, then notes the first step."""

import sys
from pathlib import Path

from pnp_estimator import msg, srv
from pnp_estimator.nodes.clients.client import Client
from pnp_estimator.nodes.ros.topics import STREAM


def main(topic, file):
    steps = []
    with Client("/pnp") as client:
        client.subscribe(msg.Estimate, topic, lambda m: steps.append(m.step), STREAM)
        # A reply shows that the manager knows this node, and so its earlier subscription.
        client.call(srv.GetScenario, "get_scenario", srv.GetScenario.Request(), 90)
        Path(file).touch()
        client.wait_for(lambda: steps, 90, "no estimate came")
    Path(file).write_text(str(steps[0]))


if __name__ == "__main__":
    main(*sys.argv[1:])
