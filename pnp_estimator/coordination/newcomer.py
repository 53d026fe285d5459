"""Where a newcomer's estimate starts, and what it may claim while it might still be held there."""

from __future__ import annotations

import math

import numpy as np

from pnp_estimator.coordination.inbox import WINDOW, Inbox
from pnp_estimator.coordination.switch import Stage, Switch
from pnp_estimator.estimation.estimator import Estimator


def first_step(switch: Switch, inbox: Inbox) -> tuple[int, str] | None:
    """Return the step at which it starts, once that has come, and why its state is unknown there.

    That is the agreed step, or the one at which the plant says that it is there. The reason is
    empty if the usual rule for a start applies.
    """
    if switch.stage is Stage.PREPARED or (first := inbox.first) is None:
        return None
    agreed, newest = switch.timing.step, inbox.following(inbox.newest)
    reported = newest.wiring == switch.new_wiring != switch.old_wiring
    if first.initial and (first.step >= agreed or (reported and first is newest)):
        return first.step, ""
    if newest.step < agreed and not reported:
        return None
    step = min(max(agreed, inbox.evicted + 1), newest.step)
    if first.step > step + WINDOW:  # A few samples that are missing can be stepped over.
        step = first.step
    if not switch.vouched or step > agreed:
        return step, "it joined at an unknown state"
    if switch.linked.model.subsystem.state_bound is not None and not switch.in_service(step):
        return step, switch.doubt(step)
    return step, ""


def allow_for_start(estimator: Estimator, reason: str) -> None:
    """Widen the bound so that it also holds if the subsystem is held at its start."""
    s, now = estimator.design.model.subsystem, estimator.estimate
    if s.state_bound is not None:
        estimator.lose_track(reason)
    elif now.share < math.inf:
        start = s.start_set.half_widths
        low = np.minimum(now.x - now.bound, s.initial_estimate - start)
        high = np.maximum(now.x + now.bound, s.initial_estimate + start)
        rounding = 4 * np.spacing(np.abs(low) + np.abs(high))
        estimator.reset(estimate=(low + high) / 2, bound=(high - low) / 2 + rounding)
