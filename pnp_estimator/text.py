"""Text and numbers as people save them."""

from __future__ import annotations

import codecs
import contextlib
import difflib
import io
import os
import re
from collections.abc import Iterable, Iterator
from typing import TextIO

from pnp_estimator.errors import InputError

FilePath = str | os.PathLike[str]

UNDECODED = "\ufffd"  # Stands for bytes of a legacy code page, which are harmless in a comment.
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # East Asian forms to ASCII.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TIME_UNITS = {
    name: size
    for names, size in (
        ("ns nsec nanosec nanosecond nanoseconds nanos", 1),
        ("us \u00b5s \u03bcs \ufffds usec microsecond microseconds micros", 10**3),
        ("ms msec millisecond milliseconds millis", 10**6),
        ("s sec secs second seconds", 10**9),
        ("min mins minute minutes", 60 * 10**9),
        ("h hr hrs hour hours", 3600 * 10**9),
        ("d day days", 86400 * 10**9),
    )
    for name in names.split()
}
_NUMBER = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")


@contextlib.contextmanager
def open_bytes(path: FilePath) -> Iterator[io.BufferedReader]:
    """Open a file to read. Errors of the block, and those of the system, come out naming it."""
    try:
        with open(path, "rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"cannot read: {error.strerror or error}", file=str(path)) from None
    except InputError as error:
        error.file = error.file or str(path)
        raise


def as_text(file: io.BufferedReader) -> TextIO:
    """Decode UTF-8, UTF-16 or UTF-32, with any kind of line end, as the file is read."""
    return io.TextIOWrapper(file, _encoding(file.peek(64)[:64]), errors="replace")


def read_text(path: FilePath, limit: int) -> str:
    """Return the text of a file of at most `limit` bytes."""
    with open_bytes(path) as file:
        data = file.read(limit + 1)
        check_size(len(data), limit)
    return data.decode(_encoding(data[:64]), errors="replace").lstrip("\ufeff").rstrip("\x1a\0")


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"is larger than the limit of {limit >> 20} MiB")


def to_float(text: str) -> float | None:
    """Return the decimal number that `text` spells, or None."""
    text = text.strip().replace("\u2212", "-")
    return float(text) if _NUMBER.fullmatch(text) else None


def nanoseconds_in(unit: str) -> int | None:
    """Return the length of a unit of time such as ms or minutes, or None if it is none."""
    return _TIME_UNITS.get(unit.strip().lower())


def quoted(text: str) -> str:
    """Return users' text as it may stand in a message: short, and with nothing invisible."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def likely(word: str, known: Iterable[str], question: str = "; did you mean {}?") -> str:
    """Return the end of a message that suggests the closest of `known`, if any is close."""
    spelling = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word[:100].lower(), spelling, n=1)
    return question.format(spelling[close[0]]) if close else ""


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if 4 * abs(even - odd) > len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"
