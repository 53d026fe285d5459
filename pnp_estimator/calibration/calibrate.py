"""`calibrate`: a scenario that certifies, with its bounds taken from logs."""

from __future__ import annotations

import math
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pnp_estimator.calibration import proposals
from pnp_estimator.calibration.caveats import caveats
from pnp_estimator.calibration.channels import state_scales
from pnp_estimator.calibration.error_bounds import Choice, choose_error_bounds
from pnp_estimator.calibration.fit import Fit, fit_patch
from pnp_estimator.calibration.log import Data, Log, Progress, every_subsystem, read_logs
from pnp_estimator.calibration.proposals import Proposal
from pnp_estimator.calibration.revision import Revision, revised, shown
from pnp_estimator.calibration.windows import patches, weaknesses, windows
from pnp_estimator.errors import InputError
from pnp_estimator.model.local import LocalModel
from pnp_estimator.model.notes import likely_mistakes
from pnp_estimator.model.notes import notes as unstated
from pnp_estimator.model.scenario import Scenario
from pnp_estimator.model.subsystem import Subsystem
from pnp_estimator.scenario.load import load_draft

# A log gives a floor only. Runs of one rig have been seen to differ by a factor of 2.5.
DEFAULT_FACTOR = 2.5


@dataclass(frozen=True, eq=False)
class Calibration:
    """The answer of `calibrate`.

    Attributes
    ----------
    scenario : Scenario
        The given one with its new bounds. It certifies; `dump_scenario` gives its file.
    revisions : tuple
        Each has the `name` of a subsystem, a `key`, its `old` and `new` value and the `reason`.
    held_out : mapping
        By subsystem, the factor that the last quarter of the logs needs over bounds that were
        fitted to the rest. One above the safety factor says that the logs are too short.
    notes : tuple of str
        What the logs cannot show, and the readings that were left out.
    """

    scenario: Scenario
    revisions: tuple[Revision, ...]
    held_out: Mapping[str, float]
    notes: tuple[str, ...]


def calibrate(
    scenario: Scenario | str | os.PathLike[str],
    *logs: Data,
    factor: float = DEFAULT_FACTOR,
    choose: Collection[str] = (),
    progress: Progress | None = None,
) -> Calibration:
    """Find the bounds of a scenario from recorded runs, and error bounds that certify.

    The disturbance bounds are always found anew. Any other bound that is stated stays, unless the
    logs contradict it or the network cannot certify with it. Without logs, only E is chosen.

    Parameters
    ----------
    scenario : Scenario or path
        A file may leave out `error_bound`, to have it chosen.
    *logs : path, mapping or iterable
        As for `validate`.
    factor : float
        The safety factor on all that the logs show; at least 1.
    choose : collection of str
        The subsystems whose `error_bound` is only a placeholder, to be chosen.
    progress : callable, optional
        Called without arguments for each piece of work that is done.

    Returns
    -------
    Calibration

    Raises
    ------
    InfeasibleError
        If no error bounds certify. It names the link or the missing sensor.

    Examples
    --------
    >>> import numpy as np
    >>> from pnp_estimator import Network, Scenario, Subsystem, calibrate
    >>> level = np.cumsum(np.random.default_rng(0).uniform(-0.1, 0.1, 500))
    >>> tank = Subsystem("tank", A=1, C=1, error_bound=1, noise_bound=0.001)
    >>> scenario = Scenario(Network([tank], sample_time=1))
    >>> result = calibrate(scenario, {"tank": ([], level)}, factor=2, choose=["tank"])
    >>> result.scenario.network["tank"].disturbance_bound.half_widths.round(1)
    array([0.2])
    """
    if not (math.isfinite(factor) and factor >= 1):
        raise InputError("must be a finite number, 1 or more", "factor")
    free, advance = {choose} if isinstance(choose, str) else set(choose), progress or (lambda: None)
    if not isinstance(scenario, Scenario):
        draft = load_draft(scenario)
        scenario = draft.scenario
        free |= {name for name, keys in draft.stated.items() if "error_bound" not in keys}
    subsystems = every_subsystem(scenario)
    if unknown := sorted(free - subsystems.keys()):
        raise InputError(f"there is no subsystem {unknown[0]!r}", "choose")

    fits: dict[str, Fit] = {}
    proposed: dict[str, list[Proposal]] = {name: [] for name in subsystems}
    notes: list[str] = []
    if logs:
        fits, notes = _fit(read_logs(logs, scenario, advance), proposed, factor, advance)
    changes = {name: {p.field: p.value for p in own} for name, own in proposed.items()}
    for name in free:
        changes[name]["error_bound"] = _first_guess(subsystems[name], fits.get(name), factor)
    choice = choose_error_bounds(revised(scenario, changes), free, advance)

    revisions = []
    for name, s in every_subsystem(choice.scenario).items():
        revisions += [
            Revision(name, p.key, shown(p.old), shown(p.new), p.reason) for p in proposed[name]
        ]
        revisions.append(_error_revision(None if name in free else subsystems[name], s, choice))
    notes += [choice.note] * bool(choice.note) + likely_mistakes(scenario.network)
    notes += unstated(choice.scenario.network)
    held_out = {name: fit.held_out for name, fit in fits.items() if fit.held_out is not None}
    return Calibration(choice.scenario, tuple(revisions), held_out, tuple(notes))


def _fit(
    logs: Sequence[Log], proposed: dict[str, list[Proposal]], factor: float, progress: Progress
) -> tuple[dict[str, Fit], list[str]]:
    """Add to `proposed` what the logs say, and return the fits with the notes on them."""
    subsystems, models = logs[0].subsystems, _fullest_models(logs)
    readings = (np.hstack(signals[1:]) for log in logs for signals in log.signals.values())
    if not any((np.fmax.reduce(values) > np.fmin.reduce(values)).any() for values in readings):
        raise InputError("no reading ever changes, so there is nothing to fit", file=logs[0].label)
    for name, model in models.items():  # First, as the fit needs it wherever an input is missing.
        for proposal in proposals.input_bound(subsystems[name], logs, factor):
            proposed[name].append(proposal)
            bounded = replace(model.subsystem, input_bound=proposal.value)
            models[name] = replace(model, subsystem=bounded)
    scales, fits, pieces = state_scales(models, logs), dict[str, Fit](), patches(logs)
    for patch in pieces:
        fits |= fit_patch(patch, logs, models, scales, factor, progress)
    notes = [f"{log.label}: {note}" for log in logs for note in log.notes]
    for name, s in subsystems.items():
        if name in fits:
            proposed[name] += proposals.from_fit(models[name], s, fits[name], factor)
            notes += caveats(name, models, fits[name], logs, factor)
        else:
            notes.append(f"{name}: the logs show nothing of it, so its bounds stay as stated.")
    return fits, notes + weaknesses([w for p in pieces for log in logs for w in windows(log, p)])


def _fullest_models(logs: Iterable[Log]) -> dict[str, LocalModel]:
    """Return each subsystem's model in the stage where it has the most parents."""
    every = (model for log in logs for stage in log.stages for model in stage.models.values())
    return {m.subsystem.name: m for m in sorted(every, key=lambda model: len(model.parents))}


def _first_guess(s: Subsystem, fit: Fit | None, factor: float) -> np.ndarray:
    guess = np.zeros(len(s.A)) if fit is None else 2 * factor * fit.error
    for bound in (s.initial_error_bound, s.state_bound, s.error_bound):
        guess = guess if bound is None else np.where(guess > 0, guess, bound.half_widths)
    return guess


def _error_revision(stated: Subsystem | None, s: Subsystem, choice: Choice) -> Revision:
    old, new = shown(stated.error_bound if stated else None), shown(s.error_bound)
    if s.name not in choice.usage:
        return Revision(s.name, "error_bound", old, new, "NOT certified; see the note below")
    usage = f"the design uses {choice.usage[s.name]:.0%} of it"
    if stated is None:
        reason = f"chosen: {usage}, and the rest is room for a plug-in"
    elif np.array_equal(stated.error_bound.generators, s.error_bound.generators):
        reason = f"kept: {usage}"
    else:
        reason = f"WIDENED, as the network does not certify with the stated one: {usage}"
    return Revision(s.name, "error_bound", old, new, reason)
