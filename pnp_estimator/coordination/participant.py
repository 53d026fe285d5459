"""An estimator's part in a plug change: what each of the manager's verbs does to its runner.

A verb that cannot be obeyed raises InputError with the reason.
"""

from __future__ import annotations

from pnp_estimator.coordination.protocol import Forecast, Preparation, Timing
from pnp_estimator.coordination.runner import Membership, Runner
from pnp_estimator.coordination.switch import Stage, Switch
from pnp_estimator.design.result import Design
from pnp_estimator.errors import InputError
from pnp_estimator.estimation.forecast import newcomer_stays_inside
from pnp_estimator.estimation.window import widest_share


def make_room(runner: Runner, subject: str) -> None:
    """A change can be prepared beside another only to take that one back."""
    for switch in runner.links.switches:
        if switch.stage is Stage.PREPARED and switch.before is not None:
            runner.links.drop(switch)
        elif not (switch.decided and switch.subject == subject):
            raise InputError("it is in the middle of another change")


def hold(runner: Runner, change: int, given: Preparation, design: Design | None) -> None:
    """Keep a prepared design ready, and listen to the parents that it needs."""
    links = runner.links
    switch = Switch(change, given.subject, links.designs[-1], design, forced=given.forced)
    if links.switch is None:
        links.switch = switch
    else:
        links.undo = switch
    runner.listen()


def forecast(runner: Runner, change: int = 0, timing: Timing | None = None) -> Forecast:
    """Say how far the samples are, and what the bound would do in a change at this time."""
    estimator, inside, widest = runner.estimator, True, 0.0
    if change and timing is not None:
        switch = _prepared(runner, change)
        if timing.window:
            inside = False
            widest = widest_share(switch.linked.model.subsystem, runner.outbox.latest)
        elif switch.after is not None and estimator is not None:
            inside = estimator.stays_inside(switch.after, step=max(timing.step, runner.step))
        elif switch.after is not None:
            inside = switch.is_own and newcomer_stays_inside(switch.after)
    latest = max(runner.inbox.newest, runner.step - 1) if estimator else -1
    return Forecast(latest, runner.pace.unclocked, inside, widest)


def arm(runner: Runner, change: int, timing: Timing, wall: float) -> Forecast:
    switch = _prepared(runner, change)
    if runner.step > timing.step:
        raise InputError(f"it has passed step {timing.step}")
    if runner.membership is Membership.LEFT or switch.decided:
        raise InputError("it has made another change meanwhile")
    switch.arm(timing, wall)
    return forecast(runner, change, timing)


def commit(runner: Runner, change: int, timing: Timing) -> None:
    """The change may be made already by the plant's word, or a forced one go on without it."""
    if (switch := runner.links.find(change)) is None or switch.decided:
        return
    if switch.stage is Stage.PREPARED:
        abort(runner, change)
        return
    switch.commit(timing)
    if switch is runner.links.undo:
        runner.links.take_back()
    if runner.estimator is None and not (timing.step or timing.notice):
        runner.make_switch()  # The plant has yet to begin.
    runner.advance()


def abort(runner: Runner, change: int) -> None:
    if (switch := runner.links.find(change)) is not None:
        if switch.decided:
            raise InputError("the change is decided")
        runner.links.drop(switch)
        runner.listen()
        runner.advance()


def _prepared(runner: Runner, change: int) -> Switch:
    if (switch := runner.links.find(change)) is None:
        raise InputError("it has not prepared this change; it may have been restarted")
    return switch
