"""From a fit to the bounds of a scenario: the safety factor, and the reason for each value."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pnp_estimator.calibration.channels import Channels, channels
from pnp_estimator.calibration.equations import drift
from pnp_estimator.calibration.fit import UNSEEN, Fit
from pnp_estimator.calibration.log import Log
from pnp_estimator.calibration.program import (
    DISTURBANCE,
    INPUT,
    NOISE,
    RATE,
    REFERENCE,
    START,
    STATE,
)
from pnp_estimator.calibration.ranges import is_box, shares
from pnp_estimator.calibration.revision import rounded_up, shown
from pnp_estimator.calibration.turning import periods
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.local import LocalModel
from pnp_estimator.model.subsystem import Outliers, Subsystem
from pnp_estimator.model.zonotope import Range, Zonotope

_LONGEST_WITHIN = 50


class Proposal(NamedTuple):
    """`value` goes into the argument `field` of a Subsystem. The rest is for the reader."""

    field: str
    value: Any
    key: str
    old: Any
    new: Any
    reason: str


def _simple(s: Subsystem, key: str, value: Any, reason: str) -> Proposal:
    old = getattr(s, key)
    unstated = key in (DISTURBANCE, NOISE) and not old.generators.any()
    return Proposal(key, value, key, None if unstated else old, value, reason)


def input_bound(s: Subsystem, logs: Sequence[Log], factor: float) -> Iterator[Proposal]:
    u = np.vstack([log.signals[s.name].u for log in logs]) - s.input_centre
    peaks = np.nan_to_num(np.abs(u)).max(axis=0)
    if peaks.any() or (len(peaks) and s.input_bound is not None):
        # An input that never moved gets the range of the widest, as zero would be an alarm to come.
        yield _range(s, INPUT, u, factor * np.where(peaks > 0, peaks, peaks.max()), factor)


def _range(s: Subsystem, key: str, points: Array, found: Array, factor: float) -> Proposal:
    """Keep a stated range that holds `points`, as it may be a hard stop. Else go by `found`."""
    stated, peaks = getattr(s, key), np.nan_to_num(np.abs(points)).max(axis=0, initial=0)
    reached = f"{factor:g} times what the logs reach, {shown(peaks)}"
    if stated is None:
        return _simple(s, key, Zonotope(np.diag(rounded_up(found))), reached)
    share = shares(stated, points, 1e-9 * peaks).max(initial=0)
    if share <= 1:
        return _simple(s, key, stated, f"kept: the logs reach {share:.0%} of it")
    widths = np.where(peaks > stated.half_widths, rounded_up(found), stated.half_widths)
    wider = Zonotope(np.diag(widths))
    if isinstance(stated, Range):
        wider = Range(stated.centre - widths, stated.centre + widths)
    elif not is_box(stated) and share < np.inf:
        wider = Zonotope(stated.generators * factor * share)
    return _simple(s, key, wider, f"WIDENED, as the logs leave it: {reached}")


def from_fit(model: LocalModel, s: Subsystem, fit: Fit, factor: float) -> Iterator[Proposal]:
    """Yield all bounds but `input_bound` and E."""
    parts, widths = channels(model), fit.widths
    W = parts[DISTURBANCE]
    acts = (model.D @ W.directions).any(axis=0)
    needed = np.where(acts, widths[DISTURBANCE], 0)
    reason = f"{factor:g} times {shown(needed)}, which explains the logs with the tightest estimate"
    if (unseen := np.flatnonzero(acts & (fit.seen[DISTURBANCE] < UNSEEN))).size:
        reason += f"; entry {', '.join(map(str, unseen))} is a GUESS, as the logs do not show it"
    yield _simple(
        s, DISTURBANCE, W.bound(np.where(acts, rounded_up(factor * needed), W.stated)), reason
    )
    if len(s.C):
        new, reason = _measured(parts[NOISE].stated, widths[NOISE], factor)
        yield _simple(s, NOISE, parts[NOISE].bound(new), reason)
    if s.sensors is not None and s.sensors.reference:
        old = parts[REFERENCE].stated
        new, reason = _measured(old, widths[REFERENCE], factor)
        pairs = zip(s.sensors.reference, new.tolist(), strict=True)
        sensors = replace(s.sensors, reference=tuple(replace(r, noise_bound=v) for r, v in pairs))
        yield Proposal("sensors", sensors, REFERENCE, old if old.any() else None, new, reason)
    if s.initial_error_bound is not None:
        start = Channels.of(s.initial_error_bound)
        new, reason = _measured(start.stated, widths[START], factor)
        yield _simple(s, START, start.bound(new), reason)

    # The explanation is one of many, so the true states may lie an error bound away from it.
    states = (np.vstack(fit.states) + (s.x0 - s.state_centre)) * (periods(model) == 0)
    yield _range(s, STATE, states, factor * (np.abs(states).max(axis=0) + fit.error), factor)
    rates = np.vstack([np.diff(piece, axis=0) for piece in fit.states]) / model.sample_time
    pushes = np.abs(model.D @ W.directions) @ needed / model.sample_time
    found = factor * np.maximum(np.abs(rates).max(axis=0, initial=0), pushes)
    if s.rate_bound is not None and model.continuous and s.disturbance_per_step:
        jumps = Zonotope(drift(model)).half_widths / model.sample_time - s.rate_bound.half_widths
        rates = np.sign(rates) * np.maximum(np.abs(rates) - np.minimum(jumps, pushes), 0)
    yield _range(s, RATE, rates, found, factor)
    yield from _outliers(s, fit, factor)


def _measured(stated: Array, needed: Array, factor: float) -> tuple[Array, str]:
    """Keep the widths that are stated and suffice."""
    grown = needed > stated
    new = np.where(grown, rounded_up(stated + factor * (needed - stated)), stated)
    if not grown.any():
        return new, "kept: the logs can be explained with it"
    if stated[grown].any():
        return new, f"WIDENED by {factor:g} times what it lacks, as the logs need {shown(needed)}"
    return new, f"{factor:g} times what the logs need, {shown(needed[grown])}"


def _outliers(s: Subsystem, fit: Fit, factor: float) -> Iterator[Proposal]:
    """Allow wild readings to come `factor` times as close together as they did."""
    by_log: dict[Log, set[int]] = {}
    for log, source, step in fit.wild:
        if source.key == NOISE:
            by_log.setdefault(log, set()).add(step)
    runs = [np.array(sorted(steps)) for steps in by_log.values()]
    if not runs:
        return

    def span(count: int) -> float:
        """The longest stretch in which there are never more than `count`."""
        gaps = ((run[count:] - run[:-count]).min() for run in runs if len(run) > count)
        return min(gaps, default=math.inf)

    reason = f"wild readings at {sum(map(len, runs))} steps, which are left out of the other bounds"
    if s.outliers is not None and span(s.outliers.at_most) >= s.outliers.within:
        yield _simple(s, "outliers", s.outliers, f"kept: it covers the {reason}")
        return
    counts = range(1, max(map(len, runs)) + 1)
    choices = [(c, int(min(span(c) / factor, _LONGEST_WITHIN * c))) for c in counts]
    roomy = (choice for choice in choices if choice[1] >= 10 * choice[0])
    yield _simple(s, "outliers", Outliers(*next(roomy)), reason)
