"""The rules of a plug change: who designs, what decides it, and how the answer reads."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pnp_estimator.design.explain import in_lines
from pnp_estimator.design.result import Outcome, Verdict
from pnp_estimator.model.network import Change, Network, PlugIn
from pnp_estimator.model.notes import start_note


def touched(after: Network, change: Change) -> tuple[str, ...]:
    """Return who needs a certificate for the network `after`: the newcomer and the children.

    A definition may make a child's output see the newcomer. The child's own children can then no
    longer use that output, so they need a certificate too.
    """
    children = after.children(change.name)
    if not isinstance(change, PlugIn):
        return children
    seeing = [i for i in children if i in change.children and change.children[i].C is not None]
    grandchildren = [k for i in seeing for k in after.children(i)]
    return tuple(dict.fromkeys((change.name, *children, *grandchildren)))


def keeps_gains(change: Change) -> bool:
    """Say whether the children keep their gains for as long as those still certify."""
    return not isinstance(change, PlugIn) and not change.redesign


def is_forced(change: Change) -> bool:
    return not isinstance(change, PlugIn) and change.force


def admitted(change: Change, verdicts: Iterable[Verdict]) -> bool:
    return is_forced(change) or all(verdict.feasible for verdict in verdicts)


def unchanged(change: Change) -> Outcome:
    """Answer a request for what is so already."""
    plug_in = isinstance(change, PlugIn)
    message = f"{change.name} is {'plugged in' if plug_in else 'unplugged'} already"
    return Outcome(change.name, plug_in, accepted=True, changed=False, message=message)


def refused(change: Change, verdicts: Sequence[Verdict] = (), cause: str = "") -> Outcome:
    """Answer with `cause`, or else with who refused and why."""
    plug_in = isinstance(change, PlugIn)
    cause = cause or "\n".join(
        in_lines(f"{v.name} refuses", v.reason) for v in verdicts if not v.feasible
    )
    verb = "plugged in" if plug_in else "unplugged"
    message = f"{change.name} cannot be {verb}, and nothing has changed.\n{cause}"
    return Outcome(change.name, plug_in, False, False, message, verdicts=tuple(verdicts))


def accepted(
    change: Change,
    verdicts: Sequence[Verdict],
    step: int,
    e_guaranteed: bool,
    *,
    dry_run: bool = False,
) -> Outcome:
    plug_in = isinstance(change, PlugIn)
    verb = "plugged in" if plug_in else "unplugged"
    sentences = [f"{change.name} {'would be' if dry_run else 'is'} {verb} at step {step}."]
    for label, names in (
        ("New gains", [v.name for v in verdicts if v.feasible and not v.kept_gain]),
        ("Old gains, certified again", [v.name for v in verdicts if v.feasible and v.kept_gain]),
    ):
        if names:
            sentences.append(f"{label}: {', '.join(names)}.")
    e_guaranteed = e_guaranteed and all(verdict.feasible for verdict in verdicts)
    sentences.append(
        "Every error stays inside E throughout the switch."
        if e_guaranteed
        else "The published bounds hold throughout, but may reach outside E."
    )
    lines = [" ".join(sentences)]
    lines += [
        in_lines(f"{v.name} is left UNCERTIFIED", v.reason) for v in verdicts if not v.feasible
    ]
    if isinstance(change, PlugIn) and change.subsystem and (note := start_note([change.subsystem])):
        lines.append(f"Note: {note}.")
    message = "\n".join(lines)
    return Outcome(
        change.name, plug_in, True, not dry_run, message, step, e_guaranteed, tuple(verdicts)
    )
