"""The picture of a network as flat shapes: the mass array, or else the parent-child graph."""

from __future__ import annotations

import enum
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pnp_estimator.estimation.estimate import CERTIFIED
from pnp_estimator.model.arrays import Array
from pnp_estimator.nodes.clients.network_status import MemberStatus, NetworkStatus
from pnp_estimator.report.layout import arrow, place
from pnp_estimator.report.style import BROKEN, COLOURS, GREY, RED, percent

EXTENT = 20.0  # Every network is scaled into a square of this side around the origin.
BANNER = "the manager"  # No subsystem can have this name.

_SPRING, _MASS = "#6b737d", "#d8dce1"
_COLOURS = {**COLOURS, BROKEN: RED}
_FAR = 1e4  # rviz refuses infinite coordinates, and keeps the others in single precision.
_ZIGZAG = np.array(
    [[0, 0], [0.35, 0], [0.39, 1], [0.46, -1], [0.54, 1], [0.61, -1], [0.65, 0], [1, 0]]
)
_MOST_ZIGZAGS = 100
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])

Cell = tuple[int, int]


class Part(enum.IntEnum):
    """A subsystem has at most one shape of each. Later ones lie on top."""

    SPRINGS = 0
    LINKS = 1
    BODY = 2
    ERROR_BOUND = 3
    BOUND = 4
    ESTIMATE = 5
    LABEL = 6


@dataclass(frozen=True, eq=False)
class Shape:
    """Discs of diameter `size` (BODY), text of that height (LABEL), or else lines of that width.

    `points` has one (x, y) per row, with y up; lines take them in pairs.
    """

    owner: str
    part: Part
    points: Array
    size: float
    colour: str
    text: str = ""


@dataclass(frozen=True, eq=False)
class Reading:
    """An estimate with its bound and status, and the true state at the same step if it is known."""

    x: Array
    bound: Array
    status: str
    share: float
    truth: Array | None = None

    @property
    def best(self) -> Array:
        return self.x if self.truth is None else self.truth

    @property
    def broken(self) -> bool:
        return self.truth is not None and bool((np.abs(self.truth - self.x) > self.bound).any())


def is_mass_array(members: Sequence[Any]) -> bool:
    return all(len(m.grid_cells) for m in members if m.plugged) and any(m.plugged for m in members)


class Drawing:
    """The places for one topology. `spacing` is the distance of masses at rest, in metres."""

    def __init__(self, members: Sequence[Any], spacing: float) -> None:
        self._spacing = spacing
        self._cells: dict[str, list[Cell]] = {
            m.name: [(r, c) for r, c in np.reshape(m.grid_cells, (-1, 2)).tolist()] for m in members
        }
        # A mass is drawn by how far it is from its operating point.
        self._origins = {m.name: np.array(m.operating_point or 0.0) for m in members}
        self._is_array = is_mass_array(members)
        if self._is_array:
            self._taken = {cell for cells in self._cells.values() for cell in cells}
            points, margin = self._rest(list(self._taken)), 2 * spacing
        else:
            self._places = place({m.name: m.parents for m in members}, self._cells)
            points, margin = np.array([*self._places.values()] or [np.zeros(2)]) * (1, -1), 1.4
        self._centre = (points.min(axis=0) + points.max(axis=0)) / 2
        self._scale = EXTENT / float(np.ptp(points, axis=0).max() + margin)

    def draw(self, view: NetworkStatus, readings: Mapping[str, Reading]) -> list[Shape]:
        """Return the shapes. Only a mass array uses `readings`."""
        plugged = [m for m in view.members if m.member.plugged]
        shapes = self._masses(plugged, readings) if self._is_array else self._graph(plugged)
        fitted = [
            replace(
                shape,
                points=np.clip((shape.points - self._centre) * self._scale, -_FAR, _FAR),
                size=shape.size * self._scale,
            )
            for shape in shapes
            if len(shape.points) and not np.isnan(shape.points).any()
        ]
        top = np.array([[0, EXTENT / 2 + 0.6]])
        return [*fitted, Shape(BANNER, Part.LABEL, top, 0.6, GREY, f"manager: {view.state}")]

    def _graph(self, plugged: Sequence[MemberStatus]) -> Iterator[Shape]:
        for m in plugged:
            name, colour = m.member.name, COLOURS.get(m.status, GREY)
            here = self._places[name]
            lines = [line for j in m.member.parents for line in arrow(self._places[j], here, 0.33)]
            yield Shape(name, Part.LINKS, _segments(lines) * (1, -1), 0.012, GREY)
            centre = here[None] * (1, -1)
            yield Shape(name, Part.BODY, centre, 0.6, colour)
            text = _label(name, m.status, m.share)
            yield Shape(name, Part.LABEL, centre, min(0.1, 1.1 / len(name)), "#ffffff", text)

    def _masses(
        self, plugged: Sequence[MemberStatus], readings: Mapping[str, Reading]
    ) -> Iterator[Shape]:
        unit = self._spacing
        where: dict[Cell, Array] = {}
        for m in plugged:
            cells, reading = self._cells[m.member.name], readings.get(m.member.name)
            places = self._places_at(m.member.name, reading.best) if reading else self._rest(cells)
            where.update(zip(cells, places, strict=True))
        for m in plugged:
            name, cells = m.member.name, self._cells[m.member.name]
            yield Shape(name, Part.SPRINGS, self._springs(cells, where), 0.012 * unit, _SPRING)
            yield Shape(name, Part.BODY, np.array([where[c] for c in cells]), 0.13 * unit, _MASS)
            yield from self._claims(m, readings.get(name))

    def _claims(self, m: MemberStatus, reading: Reading | None) -> Iterator[Shape]:
        """Yield a group's label and, while its estimator vouches for them, estimates and bounds."""
        name, unit, status, share = m.member.name, self._spacing, m.status, m.share
        rest = self._rest(self._cells[name])
        # The heartbeat and the estimate are of different moments. Both must say `certified`.
        if reading and share is not None and status in (CERTIFIED, reading.status):
            status, share = (BROKEN, None) if reading.broken else (reading.status, reading.share)
            colour, centres = _COLOURS.get(status, GREY), self._places_at(name, reading.x)
            limits = self._boxes(centres, _moved(np.asarray(m.member.error_bound)))
            bounds = self._boxes(centres, _moved(reading.bound))
            crosses = (centres[:, None] + 0.06 * unit * _CORNERS[[0, 2, 1, 3]]).reshape(-1, 2)
            yield Shape(name, Part.ERROR_BOUND, limits, 0.008 * unit, GREY)
            yield Shape(name, Part.BOUND, bounds, 0.018 * unit, colour)
            yield Shape(name, Part.ESTIMATE, crosses, 0.02 * unit, colour)
        middle = rest.min(axis=0) + (np.ptp(rest, axis=0) / unit // 2 + 0.5) * unit
        text = _label(name, status, share)
        yield Shape(name, Part.LABEL, middle[None], 0.15 * unit, _COLOURS.get(status, GREY), text)

    def _rest(self, cells: Sequence[Cell]) -> Array:
        return np.array(cells)[:, ::-1] * (self._spacing, -self._spacing)

    def _places_at(self, name: str, state: Array) -> Array:
        return self._rest(self._cells[name]) + _moved(state - self._origins[name])

    def _boxes(self, centres: Array, half_widths: Array) -> Array:
        """Return outlines. A bound that is infinite, or far wider than the picture, gets none."""
        drawn = (half_widths < 100 * self._spacing).all(axis=1)
        return _segments(list(centres[drawn, None] + half_widths[drawn, None] * _CORNERS))

    def _springs(self, cells: Sequence[Cell], where: Mapping[Cell, Array]) -> Array:
        """Return the springs to the right of and below each mass, and those to the walls."""
        ends = []
        for r, c in cells:
            for other in ((r, c + 1), (r + 1, c), (r, c - 1), (r - 1, c)):
                if other not in self._taken:
                    ends.append((where[r, c], self._rest([other])[0]))
                elif other in where and other > (r, c):
                    ends.append((where[r, c], where[other]))
        start, end = np.reshape(ends, (-1, 2, 1, 2)).swapaxes(0, 1)
        along = end - start
        side = along[..., ::-1] * (1, -1) / np.maximum(np.hypot(*along.T).T[..., None], 1e-9)
        path = _ZIGZAG if len(where) <= _MOST_ZIGZAGS else _ZIGZAG[[0, -1]]
        return _segments(
            list(start + path[:, :1] * along + path[:, 1:] * 0.04 * self._spacing * side)
        )


def _moved(state: Array) -> Array:
    """Return the (x, y) entries, one row per mass."""
    return state.reshape(-1, 4)[:, ::2]


def _segments(polylines: Sequence[Array]) -> Array:
    return np.vstack([np.empty((0, 2)), *(np.repeat(line, 2, axis=0)[1:-1] for line in polylines)])


def _label(name: str, status: str, share: float | None) -> str:
    if share is None:
        return f"{name}\n{status}"
    return f"{name}\n{status}\n{percent(share)}{' of E' if np.isfinite(share) else ''}"
