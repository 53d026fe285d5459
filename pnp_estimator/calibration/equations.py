"""The model's equations over a window of a log, subsystem by subsystem and step by step."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from pnp_estimator.calibration.log import Signals, Stage
from pnp_estimator.calibration.program import (
    DISTURBANCE,
    HOLD,
    INPUT,
    NOISE,
    RATE,
    REFERENCE,
    ROUNDING,
    START,
    STATE,
    Indices,
    Program,
    Source,
    Track,
)
from pnp_estimator.calibration.turning import periods, unwrapped
from pnp_estimator.calibration.windows import Window
from pnp_estimator.design.gains import side_by_side
from pnp_estimator.model.arrays import Array
from pnp_estimator.model.local import LocalModel

# Each equation may be off by these shares of the states' scale, and of the measured values in it.
SCALE_TOLERANCE = 1e-8
VALUE_TOLERANCE = 1e-12
_FAR = 1e9

Term = tuple[Indices, Array]  # Places in x, one row a step and -1 for none; and their matrix.


@dataclass(frozen=True, eq=False)
class Terms:
    """What the equations of one subsystem take from its bounds, and from its parents' motion.

    `bounds` has the generators by kind; a kind that is left out constrains nothing. `scale` is a
    typical size of each state. `ramps` multiplies each parent's change over a sample.
    """

    bounds: Mapping[str, Array]
    scale: Array
    ramps: Mapping[str, Array] = field(default_factory=dict)


def stated_terms(model: LocalModel, ranges: Collection[str]) -> Terms:
    """Return the assumptions as they are stated. Of STATE and RATE, only those in `ranges`."""
    s = model.subsystem
    bounds = {
        DISTURBANCE: s.disturbance_bound.generators,
        NOISE: s.noise_bound.generators,
        REFERENCE: np.diag(reference_noise(model)),
        HOLD: np.hstack([np.zeros((len(s.A), 0)), *(k.hold_error for k in model.parents.values())]),
    }
    if s.initial_error_bound is not None or s.state_bound is None:
        bounds[START] = (s.initial_error_bound or s.error_bound).generators
    if s.input_bound is not None:
        bounds[INPUT] = np.diag(s.input_bound.half_widths)
    if s.state_bound is not None and STATE in ranges:
        bounds[STATE] = s.state_bound.generators
    if s.rate_bound is not None and RATE in ranges:
        bounds[RATE] = drift(model)
    return Terms(bounds, s.error_bound.half_widths)


def reference_noise(model: LocalModel) -> Array:
    sensors = model.subsystem.sensors
    return np.array([r.noise_bound for r in (sensors.reference if sensors else ())], dtype=float)


def reference_matrix(model: LocalModel) -> Array:
    """Return the rows that pick each reference's state."""
    sensors = model.subsystem.sensors
    return np.eye(len(model.A))[[r.state for r in (sensors.reference if sensors else ())]]


def drift(model: LocalModel) -> Array:
    """Return generators around ``x(k + 1) - x(k)``, for a subsystem with a rate bound."""
    s = model.subsystem
    assert s.rate_bound is not None and model.advert.drift is not None
    if model.continuous and s.disturbance_per_step:
        return np.diag(model.advert.drift)
    return model.sample_time * s.rate_bound.generators


def equations(window: Window, terms: Mapping[tuple[Stage, str], Terms]) -> Program:
    """Return the program of a window. The states in it are deviations from the operating point."""
    builder = _Builder()
    ends: dict[str, Indices] = {}
    for stage, first, last in window.parts():
        steps = np.arange(first, last + 1)  # One beyond the data: the next stage starts there.
        places = {}
        for name in window.members(stage):
            known = ends.get(name) if name not in stage.newcomers else None
            places[name] = builder.track(name, steps, terms[stage, name].scale, known)
        for name in places:
            signals = window.log.between(name, first, last)
            starts = first == stage.first and name in stage.newcomers
            rows = _Rows(builder, stage.models[name], terms[stage, name], steps[:-1], places)
            rows.add(signals, starts=starts)
        ends = {name: x[-1] for name, x in places.items()}
    return builder.program()


@dataclass
class _Rows:
    """Adds the equations of one subsystem, while its links stay the same."""

    builder: _Builder
    model: LocalModel
    terms: Terms
    steps: Indices
    places: Mapping[str, Indices]

    def add(self, signals: Signals, *, starts: bool) -> None:
        model, s, bounds = self.model, self.model.subsystem, self.terms.bounds
        x, after, identity = self.places[s.name][:-1], self.places[s.name][1:], np.eye(len(s.A))
        signals, slips = unwrapped(model, signals)
        u, unknown_u = self._inputs(signals.u)

        # y - y0 = C (x - x0) + feedthrough (u - u0) + sum C_ij (x_j - x0_j) + v
        left, unseen = [(x, model.C), (unknown_u, s.feedthrough)], model.blind
        for j, link in model.parents.items():
            if j in self.places:
                left.append((self.places[j][:-1], link.C))
            else:
                unseen = unseen | link.C.any(axis=1)
        y = np.where(unseen, np.nan, signals.y)
        self._bounded(NOISE, left, y, model.y0 + u @ s.feedthrough.T)
        picks = reference_matrix(model)
        self._bounded(REFERENCE, [(x, picks)], signals.references, picks @ s.x0)
        turning = np.where(periods(model) > 0, np.nan, np.zeros(x.shape))
        self._bounded(STATE, [(x, identity)], turning + s.state_centre, s.x0)
        changes = [(after[:-1], identity), (x[:-1], -identity)]
        self._bounded(RATE, changes, np.where(slips, np.nan, 0.0)[:-1], 0.0)
        if starts:
            self._bounded(START, [(x[:1], identity)], turning[:1] + s.initial_estimate, s.x0)

        # x+ - x0 = A (x - x0) + B (u - u0) + sum A_ij (x_j - x0_j) + D w + the hold error
        left = [(after, identity), (x, -model.A), (unknown_u, -model.B)]
        for j in (j for j in model.parents if j in self.places):
            A_ij = model.parents[j].A
            ramp = self.terms.ramps.get(j, 0 * A_ij)
            left += [(self.places[j][:-1], ramp - A_ij), (self.places[j][1:], -ramp)]
        left.append(self._outsiders())
        left.append((self.builder.unknowns(self.steps, self.terms.scale, slips), identity))
        unknowns = {
            DISTURBANCE: model.D @ bounds[DISTURBANCE],
            HOLD: bounds.get(HOLD, identity[:, :0]),
        }
        self.builder.rows(s.name, self.steps, left, unknowns, u @ model.B.T, 0.0)

    def _outsiders(self) -> Term:
        """Return free unknowns in all directions in which parents beyond the patch can push."""
        scale = self.terms.scale[:, None]
        pushes = side_by_side(
            len(scale), *(k.A for j, k in self.model.parents.items() if j not in self.places)
        )
        pushes = pushes / scale / np.abs(pushes / scale).max(axis=0)
        directions = orth(pushes, rcond=1e-13) if pushes.size else pushes
        count = directions.shape[1]
        wanted = np.ones((len(self.steps), count), dtype=bool)
        return self.builder.unknowns(self.steps, np.ones(count), wanted), scale * directions

    def _inputs(self, measured: Array) -> tuple[Array, Indices]:
        """Return u - u0 with zeros where it is missing, and the unknowns that stand in there."""
        s, missing = self.model.subsystem, np.isnan(measured)
        effect = np.abs(self.model.B / self.terms.scale[:, None]).max(axis=0)
        places = self.builder.unknowns(self.steps, 1 / np.where(effect > 0, effect, 1), missing)
        centre = np.where(missing, s.input_centre, np.nan)
        self._bounded(INPUT, [(places, np.eye(len(s.u0)))], centre, s.u0)
        return np.where(missing, 0.0, measured - s.u0), places

    def _bounded(self, key: str, left: Sequence[Term], value: Array, offset: Array | float) -> None:
        if key in self.terms.bounds:
            name, unknowns = self.model.subsystem.name, {key: self.terms.bounds[key]}
            self.builder.rows(name, self.steps[: len(value)], left, unknowns, value, offset)


class _Entries:
    """The entries of a sparse matrix, as they are collected."""

    def __init__(self) -> None:
        none = np.zeros(0, dtype=int)
        self._blocks: list[tuple[Array, Indices, Indices]] = [(np.zeros(0), none, none)]

    def repeat(self, matrix: Array, rows: Indices, columns: Indices) -> None:
        """Put `matrix` at each row of places in `rows` and `columns`, leaving out the places -1."""
        i, j = np.nonzero(matrix)
        at = (rows[:, i] >= 0) & (columns[:, j] >= 0)
        values = np.broadcast_to(matrix[i, j], at.shape)
        self._blocks.append((values[at], rows[:, i][at], columns[:, j][at]))

    def matrix(self, rows: int, columns: int) -> sparse.csr_matrix:
        values, i, j = map(np.concatenate, zip(*self._blocks, strict=True))
        return sparse.csr_matrix((values, (i, j)), (rows, columns))


class _Numbering:
    """Hands out places, and keeps some values for each."""

    def __init__(self) -> None:
        self.count = 0
        self._values: list[list[Array]] = []

    def take(self, wanted: np.ndarray, *values: Array | Indices | float) -> Indices:
        places = np.where(wanted, self.count - 1 + wanted.cumsum().reshape(wanted.shape), -1)
        self.count += int(wanted.sum())
        self._values.append([np.broadcast_to(value, wanted.shape)[wanted] for value in values])
        return places

    def values(self) -> list[np.ndarray]:
        return [np.concatenate(parts) for parts in zip(*self._values, strict=True)]


class _Builder:
    def __init__(self) -> None:
        self._A, self._G = _Entries(), _Entries()
        self._x, self._z, self._rows = _Numbering(), _Numbering(), _Numbering()
        self._sources: dict[Source, int] = {}
        self._tracks: list[Track] = []

    def unknowns(self, steps: Indices, scale: Array, wanted: np.ndarray) -> Indices:
        return self._x.take(wanted, steps[:, None], scale)

    def track(self, name: str, steps: Indices, scale: Array, known: Indices | None) -> Indices:
        """Return the places of a subsystem's states. The first ones may be `known` already."""
        wanted = np.ones((len(steps), len(scale)), dtype=bool)
        wanted[0] = known is None
        places = self.unknowns(steps, scale, wanted)
        if known is not None:
            places[0] = known
        self._tracks.append(Track(name, int(steps[0]), places[:-1], scale))
        return places

    def rows(
        self,
        name: str,
        steps: Indices,
        left: Sequence[Term],
        unknowns: Mapping[str, Array],
        value: Array,
        offset: Array | float,
    ) -> None:
        """Add ``left + unknowns = value - offset`` at each step, wherever `value` is a number."""
        key, at = next(iter(unknowns)), steps[:, None]
        rows = self._rows.take(
            ~np.isnan(value),
            value - offset,
            np.abs(value) + np.abs(offset),
            self._numbers(name, key, range(value.shape[1])),
            self._numbers(name, ROUNDING, [0]),
            at,
            2 if key in (DISTURBANCE, RATE) else 1,  # These reach over to the next step.
        )
        for places, matrix in left:
            self._A.repeat(matrix, rows, places)
        for kind, G in unknowns.items():
            sources = self._numbers(name, kind, range(G.shape[1]))
            self._G.repeat(G, rows, self._z.take((rows >= 0) @ (G != 0), sources, at))

    def _numbers(self, name: str, key: str, columns: Sequence[int]) -> Indices:
        known = self._sources
        return np.array([known.setdefault(Source(name, key, c), len(known)) for c in columns], int)

    def program(self) -> Program:
        x_step, scale = self._x.values()
        z_source, z_step = self._z.values()
        d, size, row_source, rounding, row_step, phase = self._rows.values()
        A = self._A.matrix(len(d), len(scale)) @ sparse.diags(scale)
        G = self._G.matrix(len(d), len(z_step))
        row_scale = abs(A) @ np.ones(len(scale))
        row_scale = np.where(row_scale > 0, row_scale, np.where(size > 0, size, 1.0))
        # A sentinel such as 1e30 would drown the rest, and is no less wild for being cut down.
        far = row_scale * max(_FAR, _FAR * np.median(np.abs(d) / row_scale) if len(d) else 0)
        cut = (phase == 1) & (np.abs(d) > far)
        d, size = np.where(cut, np.sign(d) * far, d), np.where(cut, far, size)
        tolerance = sparse.diags(SCALE_TOLERANCE * row_scale + VALUE_TOLERANCE * size)
        scaled = sparse.diags(1 / row_scale)
        return Program(
            A=(scaled @ A).tocsr(),
            G=(scaled @ sparse.hstack([G, tolerance])).tocsr(),
            d=d / row_scale,
            sources=tuple(self._sources),
            z_source=np.append(z_source, rounding),
            z_step=np.append(z_step, row_step),
            row_source=row_source,
            row_step=row_step,
            row_scale=row_scale,
            order=np.append(3 * row_step + phase, 3 * x_step),
            tracks=tuple(self._tracks),
        )
