"""The rows of a CSV log, as programs and spreadsheets write them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TextIO

import numpy as np

from pnp_estimator.errors import InputError
from pnp_estimator.estimation.frame import Row
from pnp_estimator.recordings.csv_header import Header, parse_header, split
from pnp_estimator.recordings.replay import MAX_GAP
from pnp_estimator.recordings.roster import Entry
from pnp_estimator.text import FilePath, as_text, open_bytes, quoted, to_float

MAX_LINE = 16 << 20
MAX_TITLE_LINES = 100
CALENDAR = 1e8  # Seconds. A time past this is a date, and says nothing of the step.

_JITTER = 0.2  # Times the sample time.
_SPARSE = 10  # So many rows, and no two of them one step apart, mean another unit or sample time.
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "nan", "inf", "infinity"}
_PACKED = {b"PK\x03\x04": "a workbook or a zip file", b"\x1f\x8b": "compressed"}


def read_csv(path: FilePath, entries: Mapping[str, Entry], sample_time: float) -> Iterator[Row]:
    with open_bytes(path) as file:
        for start, kind in _PACKED.items():
            if file.peek(4).startswith(start):
                raise InputError(f"is {kind}; save the table as plain CSV")
        table = None
        for number, line in _lines(as_text(file)):
            try:
                if table is None:
                    if header := parse_header(line, entries):
                        table = _Table(header, sample_time)
                    elif number > MAX_TITLE_LINES:
                        break
                elif row := table.row(line):
                    yield row
            except InputError as error:
                error.line = number
                raise
        if table is None:
            raise InputError("has no header with `step` or `time`, and NAME.u0, NAME.y0 and so on")
        table.finish()


def _lines(file: TextIO) -> Iterator[tuple[int, str]]:
    with file:
        for number, line in enumerate(iter(lambda: file.readline(MAX_LINE + 1), ""), 1):
            if len(line) > MAX_LINE:
                raise InputError(f"a line is longer than {MAX_LINE >> 20} MiB", line=number)
            yield number, line.rstrip("\n\x1a")


class _Table:
    def __init__(self, header: Header, sample_time: float) -> None:
        self._header, self._sample_time = header, sample_time
        self._mark = ""  # The decimal mark, once a cell has shown it.
        self._count, self._step, self._closest = 0, 0, math.inf
        self._origin = 0, 0.0

    def row(self, line: str) -> Row | None:
        """Return the row, or None for an empty line, a comment, units or the header again."""
        header, width = self._header, len(self._header.titles)
        cells = split(line, header.delimiter)
        if not any(cells) or line.lstrip().startswith("# ") or cells[:width] == header.titles:
            return None
        if len(cells) < width or any(cells[width:]):
            if line.startswith("#"):
                return None
            raise InputError(f"has {len(cells)} cells, but the header has {width}")
        if not self._count and all(to_float(cell.replace(",", ".")) is None for cell in cells):
            header.check_units(cells)
            return None
        step = self._step_of(cells)
        if self._count:
            self._check_order(step)
        self._count, self._step = self._count + 1, step
        if self._count == _SPARSE:
            self._check_rate()
        samples = {
            name: (
                np.array([self._number(cells, column) for column in u]),
                np.array([self._number(cells, column) for column in y]),
            )
            for name, (u, y) in header.signals.items()
        }
        return Row(step, samples)

    def finish(self) -> None:
        if not self._count:
            raise InputError("has a header, but no rows")
        if self._count > 2:
            self._check_rate()

    def _number(self, cells: list[str], column: int) -> float:
        cell, title = cells[column], self._header.titles[column]
        if (value := to_float(cell.replace(",", "."))) is None:
            if cell.lower().lstrip("+-") in _MISSING:
                return math.nan
            raise InputError(f"{quoted(cell)} is not a number", title)
        if mark := "," if "," in cell else "." if "." in cell else "":
            if self._mark not in ("", mark):
                raise InputError(
                    f"{quoted(cell)} has {mark!r} where earlier cells have {self._mark!r}; use one "
                    "decimal mark, and no thousands separator",
                    title,
                )
            self._mark = mark
        return value if math.isfinite(value) else math.nan

    def _step_of(self, cells: list[str]) -> int:
        header = self._header
        value, title = self._number(cells, header.clock), header.titles[header.clock]
        if header.seconds is None:
            if not (value.is_integer() and 0 <= value <= 2**53):
                cause = f"must be a whole number from 0 up, but is {quoted(cells[header.clock])}"
                raise InputError(cause, title)
            return int(value)
        time = value * header.seconds
        if not abs(time / self._sample_time) <= 2**53:
            raise InputError(f"must be a time, but is {quoted(cells[header.clock])}", title)
        if not self._count:
            self._origin = round(time / self._sample_time) if 0 < time < CALENDAR else 0, time
        steps = (time - self._origin[1]) / self._sample_time
        if abs(steps - round(steps)) > _JITTER:
            raise InputError(
                f"{cells[header.clock]} lies between two steps of {self._sample_time:g} s; "
                "the log must have the scenario's sample time",
                title,
            )
        return self._origin[0] + round(steps)

    def _check_order(self, step: int) -> None:
        if step <= self._step:
            cause = f"step {step} follows step {self._step}; sort the rows, and keep to one run"
            raise InputError(cause)
        if step > self._step + MAX_GAP:
            cause = f"step {step} follows step {self._step}; a gap can be {MAX_GAP:,} steps at most"
            raise InputError(cause)
        self._closest = min(self._closest, step - self._step)

    def _check_rate(self) -> None:
        if self._header.seconds is not None and self._closest > 1:
            raise InputError(
                f"the rows are {self._closest * self._sample_time:g} s apart or more, not "
                f"{self._sample_time:g} s; state the unit as in `time [ms]`, or give `step`"
            )
