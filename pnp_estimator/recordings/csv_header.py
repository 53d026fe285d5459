"""The header of a CSV log: where it is, what separates the cells, and which column is which."""

from __future__ import annotations

import csv
import re
from collections.abc import Mapping
from dataclasses import dataclass

from pnp_estimator.errors import InputError
from pnp_estimator.recordings.roster import Entry
from pnp_estimator.text import likely, quoted

_UNIT = re.compile(r"\s*[\[(]([^\[\]()]*)[\])]$")
_SECONDS = {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class Header:
    """`clock` is the column of the step, or else of the time in units of `seconds`."""

    delimiter: str
    titles: list[str]
    clock: int
    seconds: float | None
    signals: dict[str, tuple[list[int], list[int]]]

    def check_units(self, cells: list[str]) -> None:
        """Refuse a row of units that gives the time another unit than the header does."""
        unit = cells[self.clock].strip("[]()").lower()
        if self.seconds is not None and _SECONDS.get(unit) != self.seconds and unit:
            raise InputError(f"the time is in {quoted(unit)}; put the unit as in `time [ms]`")


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"not valid CSV: {error}") from None
    return [cell.strip() for cell in cells]


def parse_header(line: str, entries: Mapping[str, Entry]) -> Header | None:
    """Return the header that `line` is, or None for a line that can only be a title."""
    for delimiter in ",;\t| ":
        titles = split(line.lstrip("\ufeff#%"), delimiter)
        while titles and not titles[-1]:
            titles.pop()
        names = [_UNIT.sub("", title[:200]) for title in titles]
        folded = [name.lower() for name in names]
        clock = next((key for key in ("step", "time") if key in folded), None)
        if clock and any(re.fullmatch(r"\w+\.[uy]\d+", name) for name in folded):
            if folded.count(clock) > 1:
                raise InputError(f"there are two columns {clock}")
            column = folded.index(clock)
            seconds = _seconds(titles[column]) if clock == "time" else None
            return Header(delimiter, titles, column, seconds, _signals(names, entries))
    return None


def _seconds(title: str) -> float:
    unit = match[1].strip().lower() if (match := _UNIT.search(title)) else ""
    if unit not in _SECONDS:
        raise InputError(f"the time must be in s, ms, us or ns, but is in {quoted(unit)}")
    return _SECONDS[unit]


def _signals(
    names: list[str], entries: Mapping[str, Entry]
) -> dict[str, tuple[list[int], list[int]]]:
    owners: dict[str, list[str]] = {}
    for name in entries:
        owners.setdefault(name.lower(), []).append(name)
    columns: dict[str, dict[str, int]] = {name: {} for name in entries}
    others = []
    for index, title in enumerate(names):
        match = re.fullmatch(r"(\w+)\.([uyUY][0-9]+)", title)
        if not match or match[1].lower() not in owners:
            others.append(title)
            continue
        candidates = [match[1]] if match[1] in entries else owners[match[1].lower()]
        if len(candidates) > 1:
            raise InputError(f"{title} could belong to {' or '.join(candidates)}; mind the case")
        if columns[candidates[0]].setdefault(match[2].lower(), index) != index:
            raise InputError(f"there are two columns {title}")
    signals = {}
    for name, entry in entries.items():
        u, y = [f"u{i}" for i in range(entry.inputs)], [f"y{i}" for i in range(entry.outputs)]
        found = columns[name]
        if extra := [key for key in found if key not in u + y]:
            raise InputError(
                f"there is a column {name}.{extra[0]}, but {name} has {len(u)} inputs and "
                f"{len(y)} outputs, counted from 0"
            )
        if not found and not entry.from_start:
            continue
        if missing := [f"{name}.{key}" for key in u + y if key not in found]:
            hint = likely(missing[0], filter(str.isprintable, others), "; is it {}?")
            raise InputError(f"there is no column {missing[0]}{hint}")
        signals[name] = [found[key] for key in u], [found[key] for key in y]
    return signals
