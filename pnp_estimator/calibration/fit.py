"""The least disturbance and noise that explain the logs of one patch, before any safety factor."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pnp_estimator.calibration.channels import (
    Channels,
    channels,
    ramps,
    sensitivity,
    spread,
)
from pnp_estimator.calibration.equations import Terms, equations
from pnp_estimator.calibration.least_widths import least_widths
from pnp_estimator.calibration.log import Log, Progress
from pnp_estimator.calibration.program import (
    DISTURBANCE,
    INPUT,
    NOISE,
    REFERENCE,
    START,
    Program,
    Source,
)
from pnp_estimator.calibration.validation import TOLERANCE
from pnp_estimator.calibration.variances import Smoother, Widths
from pnp_estimator.calibration.windows import Patch, Window, windows
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.local import LocalModel

FITTED_SHARE = 0.75  # Of each log, for the check on the rest.
UNSEEN = 3  # A source is unseen if the logs determine fewer of its values.
_START_COST, _STATED_COST, _LAST_RESORT = 0.3, 100.0, 1e4
_LEAST_SHARE, _MINOR_SHARE = 0.3, 0.1  # Of a source's deviation, as its width.
_STATED = (NOISE, REFERENCE, START)


class Reading(NamedTuple):
    """One value in a log. `source` names its output or reference."""

    log: Log
    source: Source
    step: int


@dataclass
class Fit:
    """One subsystem. `widths`, `deviations` and `seen` go by kind, and then by channel.

    `error` is about the bound that its estimator settles on. `states` holds, in pieces, x - x0
    in one explanation of the logs. `held_out` is the factor that the
    logs' last part needs over bounds fitted to the rest.
    """

    widths: dict[str, Array]
    deviations: dict[str, Array]
    seen: dict[str, Array]
    error: Array
    held_out: float | None
    wild: list[Reading]
    states: list[Array] = field(default_factory=list)


def fit_patch(
    patch: Patch,
    logs: Sequence[Log],
    models: Mapping[str, LocalModel],
    scales: Mapping[str, Array],
    factor: float,
    progress: Progress,
) -> dict[str, Fit]:
    """Return the fit of each subsystem in the core. Wild readings become missing in `logs`."""
    whole = [window for log in logs for window in windows(log, patch)]
    if not whole:
        return {}
    fitter = _Fitter(patch, models, scales, logs, factor, progress)
    wild = fitter.find_deviations(whole)
    for log, (name, key, column), step in wild:
        values = log.signals[name].y if key == NOISE else log.signals[name].references
        values[np.searchsorted(log.steps, step), column] = np.nan

    def cut(window: Window) -> int:
        return int(window.log.steps[int(FITTED_SHARE * len(window.log.steps))])

    early = [replace(w, end=min(w.end, cut(w))) for w in whole if w.first < cut(w)]
    late = [replace(w, first=max(w.first, cut(w))) for w in whole if w.end > cut(w)]
    trial, _ = fitter.cheapest(early, fitter.floors(early), yielding=_STATED)
    held_out = fitter.factors(late, trial)
    widths, states = fitter.cheapest(whole, fitter.floors(whole), trial, _STATED)
    if any(widths[s] > fitter.stated[s] for s in fitter.kept):
        widths, states = fitter.back_to_stated(whole, widths)
    fits = {}
    for name in patch.core:
        own, (deviations, seen) = fitter.arrays(name, widths), fitter.statistics(name)
        error = sensitivity(models[name], scales[name], own).error
        mine = [reading for reading in wild if reading.source.name == name]
        fits[name] = Fit(own, deviations, seen, error, held_out.get(name), mine, states[name])
    return {name: fit for name, fit in fits.items() if fit.states}


class _Fitter:
    """`stated` has every width that can change; those in `free` are to be found."""

    def __init__(
        self,
        patch: Patch,
        models: Mapping[str, LocalModel],
        scales: Mapping[str, Array],
        logs: Sequence[Log],
        factor: float,
        progress: Progress,
    ) -> None:
        self.models = {name: models[name] for name in patch.names}
        self.scales, self.factor, self.progress = scales, factor, progress
        self.ramping = next(iter(models.values())).continuous
        self.channels = {name: channels(model) for name, model in self.models.items()}
        self.stated: Widths = {}
        self.units: Widths = {}  # The width at which a source is as large as its states or reading.
        self.quanta: Widths = {}
        for name, model in self.models.items():
            if (start := model.subsystem.initial_error_bound) is not None:
                self.channels[name][START] = Channels.of(start)
            y, references = (np.vstack([log.signals[name][i] for log in logs]) for i in (1, 2))
            sizes = {
                DISTURBANCE: (model.D, scales[name]),
                NOISE: (np.eye(y.shape[1]), spread(y) + 1e-3 * np.abs(model.C) @ scales[name]),
                REFERENCE: (np.eye(references.shape[1]), spread(references)),
                START: (np.eye(len(model.A)), scales[name]),
            }
            for key, parts in self.channels[name].items():
                matrix, size = sizes[key]
                effects = np.abs(matrix @ parts.directions) / np.where(size > 0, size, 1)[:, None]
                for column, effect in enumerate(effects.max(axis=0, initial=0)):
                    if effect > 0:
                        self.stated[Source(name, key, column)] = parts.stated[column]
                        self.units[Source(name, key, column)] = 1 / effect
            for key, values in ((NOISE, y), (REFERENCE, references)):
                self.quanta |= {Source(name, key, i): _quantum(v) for i, v in enumerate(values.T)}
        self.free = [
            source
            for source, width in self.stated.items()
            if source.key == DISTURBANCE or (source.key != START and width == 0)
        ]
        self.kept = [source for source in self.stated if source not in self.free]

    def program(self, window: Window) -> Program:
        terms = {}
        for stage, _, _ in window.parts():
            for name in window.members(stage):
                bounds = {key: parts.directions for key, parts in self.channels[name].items()}
                if (limits := self.models[name].subsystem.input_bound) is not None:
                    bounds[INPUT] = np.diag(limits.half_widths)
                slopes = ramps(stage.models[name]) if self.ramping else {}
                terms[stage, name] = Terms(bounds, self.scales[name], slopes)
        return equations(window, terms)

    def arrays(self, name: str, widths: Mapping[Source, float]) -> dict[str, Array]:
        return {
            key: np.array([widths.get(Source(name, key, i), w) for i, w in enumerate(parts.stated)])
            for key, parts in self.channels[name].items()
        }

    def statistics(self, name: str) -> tuple[dict[str, Array], dict[str, Array]]:
        return self.arrays(name, self.smoother.deviations), self.arrays(name, self.smoother.seen)

    def find_deviations(self, pieces: Sequence[Window]) -> list[Reading]:
        """Fit the smoother, and return the readings that it has to leave out."""
        start = {s: 0.01 * unit for s, unit in self.units.items() if s.key != START}
        fixed = {s: self.units[s] + width for s, width in self.stated.items() if s.key == START}
        self.smoother = smoother = Smoother([self.program(w) for w in pieces], start, fixed)
        smoother.fit(self._prior, 4)
        for _ in range(5):
            if not smoother.drop_suspects():
                break
            smoother.fit(self._prior, 2)
            self.progress()
        if self.ramping and any(model.parents for model in self.models.values()):
            # A physical parent moves during a sample. That of a simulation may stand still.
            self.ramping = False
            held = replace(smoother, programs=[self.program(window) for window in pieces])
            self.ramping = smoother.misfit() <= held.misfit()
            self.smoother = smoother = smoother if self.ramping else held
            smoother.fit(self._prior, 2)
        smoother.keep_only_wild(self.stated)
        smoother.fit(self._prior, 16)
        self.progress()
        wild = (
            Reading(window.log, p.sources[p.row_source[row]], int(p.row_step[row]))
            for window, p, rows in zip(pieces, smoother.programs, smoother.dropped, strict=True)
            for row in np.flatnonzero(rows)
        )
        return list(dict.fromkeys(wild))

    def _prior(self, deviations: Widths, seen: Widths) -> Widths:
        """Expect what is stated; or else as much, in its own unit, as the seen sources have."""
        sources = [s for s in deviations if s.key == DISTURBANCE]
        shares = np.log([1e-3, *(deviations[s] / self.units[s] for s in sources)])
        usual = np.exp(np.average(shares, weights=[1e-3, *(seen[s] for s in sources)]))
        return {s: self.stated[s] / self.factor or usual * self.units[s] for s in deviations}

    def floors(self, pieces: Sequence[Window]) -> Widths:
        """Return the widths below which nothing goes, however little it is needed.

        No bound on a white signal is below its deviation. But a disturbance is seldom white, and a
        slow one looks like a much stronger white one. So each counts only as far as the logs
        need it, but by _LEAST_SHARE. It counts by half at most if the noise is stated, which then
        cannot take its place; and least if it is not the main cause of any state's error.
        """
        deviations, seen = self.smoother.deviations, self.smoother.seen
        needed = self.factors(pieces, self.stated | {s: deviations[s] for s in self.free})
        floors = dict(self.stated)
        for name, model in self.models.items():
            leading = sensitivity(model, self.scales[name], self.arrays(name, deviations)).leading
            own = [s for s in self.free if s.name == name]
            most = 0.5 if all(s.key == DISTURBANCE for s in own) else 1.0
            for s in own:
                minor = s.key == DISTURBANCE and s.column not in leading
                share = _MINOR_SHARE if minor else np.clip(needed.get(name, 1), _LEAST_SHARE, most)
                floors[s] = share * deviations[s]
                if seen[s] < UNSEEN:
                    floors[s] = self.stated[s] / self.factor or deviations[s]
                floors[s] = max(floors[s], self.quanta.get(s, 0) / 2)
        return floors

    def _steps_and_costs(self, widths: Widths, yielding: Collection[str]) -> tuple[Widths, Widths]:
        """Return, for each source that may grow, a step of growth and the cost of that step.

        A stated noise bound of a `yielding` kind gives way where each per cent more of it saves
        over one per cent of the subsystem's other widths.
        """
        steps, costs = dict(widths), {}
        for name, model in self.models.items():
            error, slopes, _ = sensitivity(model, self.scales[name], self.arrays(name, widths))
            own = [s for s in self.stated if s.name == name]
            found = {
                s: max(slopes[s.key][s.column] * widths[s], 1e-3) for s in own if s in self.free
            }
            for s in own:
                if s.key == START:
                    direction = np.abs(self.channels[name][START].directions[:, s.column])
                    size = np.maximum(error, 1e-6 * self.scales[name])
                    steps[s] = widths[s] + 1 / (direction / size).max()
                    costs[s] = _START_COST if START in yielding else _STATED_COST
                elif s in found:
                    costs[s] = found[s]
                else:
                    costs[s] = max(sum(found.values()), 0.1) if s.key in yielding else _STATED_COST
        return steps, costs

    def cheapest(
        self,
        pieces: Sequence[Window],
        floors: Widths,
        around: Widths | None = None,
        yielding: Collection[str] = (),
    ) -> tuple[Widths, dict[str, list[Array]]]:
        """Grow `floors` until they explain each piece, at the costs that hold `around` some widths.

        Return the widths, and the states of that explanation.
        """
        steps, costs = self._steps_and_costs(around or floors, yielding)
        widths, states = dict(floors), {name: list[Array]() for name in self.models}
        for program in map(self.program, pieces):
            growing = [s for s in program.sources if s in steps]
            growth = [
                [steps[g] * (g == s) for g in growing] + [s not in steps] for s in program.sources
            ]
            solution = least_widths(
                program,
                np.array([widths.get(s, 1.0) for s in program.sources]),
                np.array(growth, dtype=float),
                np.array([*(costs[s] for s in growing), _LAST_RESORT]),
            )
            for source, amount in zip(growing, solution.s, strict=False):
                if source in self.free or amount * steps[source] > TOLERANCE / 2 * widths[source]:
                    widths[source] += amount * steps[source]
            for track in program.tracks:
                states[track.name].append(track.deviations(solution.x))
            self.progress()
        return widths, states

    def back_to_stated(
        self, pieces: Sequence[Window], widths: Widths
    ) -> tuple[Widths, dict[str, list[Array]]]:
        """Take the noise back to what is stated, and let the safety factor make up for that.

        Only a violent disturbance explains a reading that is a little noisier than stated. The
        result has to explain it, but the factor is not put on top. A reference may stay wider,
        and so does a start that was plainly wrong.
        """
        safety = {s: self.factor if s in self.free else 1.0 for s in widths}
        floors = {s: safety[s] * w for s, w in widths.items()}
        for s in self.kept:
            if s.key != START or widths[s] < 1.25 * self.stated[s]:
                floors[s] = self.stated[s]
        grown, states = self.cheapest(pieces, floors, yielding=(REFERENCE,))
        return {s: w / safety[s] for s, w in grown.items()}, states

    def factors(self, pieces: Sequence[Window], widths: Widths) -> dict[str, float]:
        """Return by subsystem the least factor on the free `widths` that explains the pieces."""
        names, found = list(self.models), dict[str, float]()
        for program in map(self.program, pieces):
            size = np.array([widths.get(s, 1.0) for s in program.sources])
            free, start = (
                program.select(f) for f in (self.free.__contains__, lambda s: s.key == START)
            )
            owners = np.eye(len(names))[[names.index(s.name) for s in program.sources]]
            starts = start * np.array([self.units.get(s, 0) for s in program.sources])
            growth = np.column_stack(
                [owners * (free * size)[:, None], starts, ~(free | start) * size]
            )
            cost = np.array([*np.ones(len(names)), 1.0, _LAST_RESORT])
            solution = least_widths(program, ~free * size, growth, cost, gap=0.01)
            for name in {track.name for track in program.tracks}:
                found[name] = max(found.get(name, 0), float(solution.s[names.index(name)]))
            self.progress()
        return found


def _quantum(values: Array) -> float:
    """Return the step of a sensor that keeps repeating its values, or else 0."""
    values = values[~np.isnan(values)]
    levels = np.unique(values)
    return float(np.diff(levels).min()) if 2 < len(levels) < 0.8 * len(values) else 0.0
