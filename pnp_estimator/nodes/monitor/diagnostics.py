"""The state of a network as /diagnostics entries: one for the manager, one per subsystem."""

from __future__ import annotations

import math
from collections.abc import Mapping

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from pnp_estimator.estimation.estimate import CERTIFIED, INCONSISTENT
from pnp_estimator.nodes.clients.network_status import (
    RESIDUAL_WARNING,
    SILENT,
    UNKNOWN,
    UNPLUGGED,
    MemberStatus,
    NetworkStatus,
)
from pnp_estimator.rounding import at_most

_LEVELS = {
    **dict.fromkeys((CERTIFIED, UNPLUGGED, "ready", "changing"), DiagnosticStatus.OK),
    **dict.fromkeys((INCONSISTENT, "failed"), DiagnosticStatus.ERROR),
    **dict.fromkeys((SILENT, UNKNOWN), DiagnosticStatus.STALE),
}


def diagnose(
    view: NetworkStatus, namespace: str, residual_warning: float = RESIDUAL_WARNING
) -> list[DiagnosticStatus]:
    """Return the entries, named after the nodes under `namespace`."""
    prefix = namespace.rstrip("/")
    values = {"state": view.state}
    if (topology := view.topology) is not None:
        values |= {
            "plugged": ", ".join(m.name for m in topology.members if m.plugged),
            "revision": str(topology.revision),
            "last change": topology.last_change,
            "switch step": str(topology.switch_step),
        }
    level = _LEVELS.get(view.state, DiagnosticStatus.WARN)
    manager = _entry(f"{prefix}/manager", namespace, level, (view.state, view.reason), values)
    return [manager, *(_estimator(m, namespace, residual_warning) for m in view.members)]


def _estimator(m: MemberStatus, namespace: str, residual_warning: float) -> DiagnosticStatus:
    level = _LEVELS.get(m.status, DiagnosticStatus.WARN)
    values = {"status": m.status, "parents": ", ".join(m.member.parents)}
    if m.share is not None:
        values["share of E"] = at_most(m.share)
        if not math.isfinite(m.share):
            level = DiagnosticStatus.ERROR
    if design := m.design:
        values["certificate"] = "feasible" if design.feasible else "infeasible"
        values |= {key: at_most(getattr(design, key)) for key in ("usage", "beta", "gamma")}
        if not design.feasible:
            level = max(level, DiagnosticStatus.WARN)
    if beat := m.heartbeat:
        values |= {
            "lifecycle state": beat.state,
            "step": str(beat.step),
            "steps per second": f"{beat.rate:.1f}",
            "lag": str(beat.lag),
            "dropped messages": str(beat.dropped),
            "steps with missing data": str(beat.missed),
            "steps on a parent's older estimate": str(beat.carried),
            "seconds from sample to estimate": f"{beat.delay:.3g}",
        }
    values |= {f"residual use of {y}": at_most(share) for y, share in m.residual_use.items()}
    warning = m.warning(residual_warning)
    if warning or (beat and beat.behind):
        level = max(level, DiagnosticStatus.WARN)
    name = f"{namespace.rstrip('/')}/{m.member.token}/lse"
    reason = "; ".join(filter(None, (m.reason, warning)))
    return _entry(name, namespace, level, (m.status, reason), values)


def _entry(
    name: str, namespace: str, level: bytes, words: tuple[str, str], values: Mapping[str, str]
) -> DiagnosticStatus:
    return DiagnosticStatus(
        level=level,
        name=name,
        message=": ".join(filter(None, words)),
        hardware_id=namespace,
        values=[KeyValue(key=key, value=value) for key, value in values.items()],
    )
