"""A table in a text file, as loggers, spreadsheets, LabVIEW and pandas write it."""

from __future__ import annotations

import csv
import gzip
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TextIO, cast

from pnp_estimator.errors import InputError
from pnp_estimator.recordings.tables.cells import is_empty, is_value
from pnp_estimator.recordings.tables.table import Table
from pnp_estimator.text import as_text

MAX_LINE = 16 << 20
MAX_TITLE_LINES = 100

_DELIMITERS = "\t;,| "
_SAMPLE = 30  # Rows from which the layout is told.
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[\[(][^\s\d][^\])]*[\])])?')  # With its unit.
_COMMENT = re.compile(r"\s*(%|#\s)")  # A row may well begin with #N/A or #5.
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip file",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"TDSm": "a TDMS file",
}

Line = tuple[int, str]


def read_text_table(file: io.BufferedReader, recognised: Callable[[list[str]], int]) -> Table:
    """Find the delimiter, the header and the rows. `recognised` counts the titles of interest."""
    for start, kind in _NOT_TEXT.items():
        if file.peek(8).startswith(start):
            raise InputError(f"is {kind}; save the table as plain CSV")
    if file.peek(2).startswith(b"\x1f\x8b"):
        file = cast(io.BufferedReader, gzip.GzipFile(fileobj=file))
    lines = _lines(as_text(file))
    head = list(itertools.islice(lines, MAX_TITLE_LINES + 1 + _SAMPLE))
    layouts = [
        _Layout(head, delimiter, recognised)
        for delimiter in _DELIMITERS
        if delimiter == "\t" or any(delimiter in text for _, text in head)
    ]
    return max(layouts, key=lambda layout: layout.merit).table(lines)


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _lines(file: TextIO) -> Iterator[Line]:
    """Yield the lines that are not blank."""
    number = 0
    with file:
        try:
            while line := file.readline(MAX_LINE + 1):
                number += 1
                if len(line) > MAX_LINE:
                    raise InputError(f"a line is longer than {MAX_LINE >> 20} MiB", line=number)
                if (line := line.strip("\n\x1a\0\ufeff")).strip(" "):
                    yield number, line
        except EOFError:
            raise InputError("is compressed, and ends too early", line=number) from None


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _most_common(numbers: list[int]) -> int:
    counts = Counter(numbers)
    return max(counts, key=lambda number: (counts[number], number), default=0)


@dataclass
class _Line:
    number: int
    text: str
    cells: list[str]
    values: int  # How many of its cells are numbers or times.
    wordy: set[int]  # The cells that hold other text.


def _numbers_the_columns(lines: list[_Line]) -> bool:
    """Say whether the first of two lines is 0, 1, 2 and so on, as pandas titles unnamed columns."""
    if len(lines) < 2:
        return False
    indexed = not lines[0].cells[0]
    titles = lines[0].cells[indexed:]
    spelt_otherwise = indexed or any(cell.endswith(".0") for cell in lines[1].cells)
    return spelt_otherwise and titles == [str(index) for index in range(len(titles))]


def _count_up(lines: list[_Line]) -> bool:
    fronts = [line.cells[0] for line in lines[:_SAMPLE]]
    return any(fronts == [str(first + k) for k in range(len(fronts))] for first in (0, 1))


class _Layout:
    """How the first lines of a file look if they are split at one delimiter."""

    def __init__(
        self, head: list[Line], delimiter: str, recognised: Callable[[list[str]], int]
    ) -> None:
        self._delimiter = delimiter
        self._head = [self._line(*line) for line in head]
        # The rows are at the end of the first lines, and whatever precedes them is unlike them.
        last = [x for x in self._head if x.values and not _COMMENT.match(x.text)][-_SAMPLE:]
        last = last[len(last) // 3 :] if len(last) < _SAMPLE else last
        self._width = _most_common([len(line.cells) for line in last])
        usual = [line for line in last if len(line.cells) == self._width]
        self._filled = max((len(_trimmed(line.cells)) for line in usual), default=0)
        self._wordy = {
            column
            for column, count in Counter(c for line in usual for c in line.wordy).items()
            if 2 * count >= len(usual)
        }
        start = next((i for i, line in enumerate(self._head) if self._is_row(line)), len(head))
        self._header, found = self._find_header(start, recognised)
        if self._header is None and _numbers_the_columns(self._head[start : start + 2]):
            self._header = start
        self._start = start if self._header is None else self._header + 1
        values = sum(line.values for line in usual)
        fits = self._header is not None and len(self._titles(self._header)) >= self._filled
        self.merit = found, fits and found > 0, values, values / max(self._width, 1)

    def table(self, rest: Iterator[Line]) -> Table:
        head, header = self._head, self._header
        titles = [] if header is None else self._titles(header)
        # R and pandas give row numbers no title. After commas, the extra cell may be decimals.
        one_short = titles and len(titles) == self._filled - 1 and self._delimiter != ","
        if one_short and _count_up(head[self._start :]):
            titles = ["", *titles]
        if header is not None and self.merit[0] and len(titles) < self._filled:
            raise InputError(
                f"the rows have {self._filled} cells, but the header has {len(titles)}",
                line=head[header].number,
            )
        titles, start, units = _trimmed(titles), self._start, []
        if titles and start < len(head) and not head[start].values and head[start].wordy:
            start, units = start + 1, [cell.strip("[]()") for cell in head[start].cells]
        lines = itertools.chain(((line.number, line.text) for line in head[start:]), rest)
        stated = [line.cells for line in head[:start] if line.cells[:1] == ["Delta_X"]]
        return Table(
            titles,
            [line.cells for line in head[start:] if line.values and len(line.cells) == self._width],
            self._rows(lines, titles),
            None if header is None else head[header].number,
            units,
            stated[-1][1] if stated and len(stated[-1]) > 1 else "",
        )

    def _rows(
        self, lines: Iterator[Line], titles: list[str]
    ) -> Iterator[tuple[int, list[str] | None]]:
        most = max(len(titles), self._filled) if titles else self._width
        least, padding = min(most, self._width), [""] * max(most, self._width)
        for number, text in lines:
            cells = split(text, self._delimiter)
            is_comment = _COMMENT.match(text)
            if is_comment or (titles and cells[: len(titles)] == titles):
                continue
            if not any(cells) or (len(cells) >= least and not any(cells[most:])):
                yield number, cells + padding[len(cells) :]
            elif not text.startswith("#"):
                yield number, None if any(map(is_value, cells)) else []

    def _line(self, number: int, text: str) -> _Line:
        cells = split(text, self._delimiter)
        values = {index for index, cell in enumerate(cells) if is_value(cell)}
        wordy = {i for i, cell in enumerate(cells) if i not in values and not is_empty(cell)}
        return _Line(number, text, cells, len(values), wordy)

    def _is_row(self, line: _Line) -> bool:
        odd = line.wordy - self._wordy  # A line above the table begins with a word.
        fits = len(line.cells) == self._width and line.values > len(odd)
        return fits and 0 not in odd

    def _titles(self, index: int) -> list[str]:
        return split(self._head[index].text.lstrip("#% "), self._delimiter)

    def _find_header(
        self, start: int, recognised: Callable[[list[str]], int]
    ) -> tuple[int | None, int]:
        """Return the line with most titles of interest; or else the first that looks like one."""
        best, found = None, 0
        for index, line in enumerate(self._head[: MAX_TITLE_LINES + 1]):
            if line.wordy and (index < start or not (found or line.values)):
                titles = self._titles(index)
                count = recognised(titles)
                # A line such as "Time, 10:30" above the table is no header.
                if count >= max(found, 1) and (count > 1 or len(titles) >= self._filled):
                    best, found = index, count
        if best is None:
            for index in range(start - 1, -1, -1):
                titles = _trimmed(self._titles(index))
                if not self._filled <= len(titles) <= self._width + 1 or self._head[index].values:
                    break
                best = index
        return best, found
