"""The reconciler's network as the message on `topology`."""

from __future__ import annotations

import math

from pnp_estimator import msg
from pnp_estimator.design.result import Verdict
from pnp_estimator.model.codec import encode
from pnp_estimator.model.names import ros_token
from pnp_estimator.model.signal_bounds import bounded_sensors
from pnp_estimator.nodes.manager.reconciler import Reconciler
from pnp_estimator.nodes.ros.messages import packed, verdict_message


def topology_message(reconciler: Reconciler, state: str, reason: str) -> msg.Topology:
    network, decided = reconciler.network, reconciler.journal.ledger.decided
    beats = [peer.beat for peer in reconciler.registry.peers.values()]
    topology = msg.Topology(
        state=state,
        reason=reason,
        sample_time=network.sample_time,
        started=any(beat and beat.step >= 0 for beat in beats),
        revision=len(decided),
    )
    if decided:
        topology.last_change, topology.switch_step = decided[-1].what.change.name, decided[-1].step
    for s in network.subsystems:
        verdict = reconciler.verdicts.get(s.name) if s.plugged else None
        unknown = Verdict(s.name, False, "not designed", math.inf, math.inf, math.inf, False)
        member = msg.Member(
            name=s.name,
            token=ros_token(s.name),
            plugged=s.plugged,
            design=verdict_message(verdict or unknown),
            error_bound=packed(s.error_bound.half_widths),
            state_names=list(s.state_names),
            state_units=list(s.state_units),
            grid_cells=[index for cell in s.grid_cells for index in cell],
            sensors=encode(bounded_sensors(s, network.sample_time, network.continuous))
            if s.sensors and s.sensors.has_topics
            else "",
            starts_known=s.starts_known,
        )
        if s.plugged:
            member.parents = list(network.parents(s.name))
            used = reconciler.outputs_from.get(s.name, ())
            member.outputs_from = [j for j in used if j in member.parents]
        topology.members.append(member)
    return topology
