"""Progress and tables: live on a terminal, plain lines in a pipe. Users' text is never markup."""

from __future__ import annotations

import contextlib
import shutil
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

_PLAIN_EVERY = 2.0


@contextlib.contextmanager
def progress(label: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Yield a function to call for each item done. The display goes to standard error."""
    if not sys.stderr.isatty():
        done, said = 0, time.monotonic()

        def count(*_: object) -> None:
            nonlocal done, said
            done += 1
            if time.monotonic() - said >= _PLAIN_EVERY:
                said = time.monotonic()
                print(f"{label}: {done}{f' of {total}' if total else ''}", file=sys.stderr)

        yield count
        return

    from rich import console, progress

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as display:
        task = display.add_task(label, total=total)
        yield lambda *_: display.advance(task)


def printable(text: str) -> str:
    """Return the text without control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else " " for c in text)


def say(text: str = "", *, indent: str = "") -> None:
    """Print each line as a paragraph: wrapped on a terminal, and left whole in a pipe."""
    for line in text.split("\n"):
        line = indent + printable(line)
        if sys.stdout.isatty():
            width = min(shutil.get_terminal_size().columns, 100)
            hanging = line[: len(line) - len(line.lstrip())]
            line = textwrap.fill(line, width, subsequent_indent=hanging, break_on_hyphens=False)
        print(line, flush=True)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip(), flush=True)
