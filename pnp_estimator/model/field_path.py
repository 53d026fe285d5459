"""Paths to a number inside a message, such as ``pose.position.x`` or ``position[elbow]``."""

from __future__ import annotations

import functools
import re

from pnp_estimator.errors import InputError
from pnp_estimator.text import quoted

_PART = r"([A-Za-z][A-Za-z0-9_]*)(?:\[([^\[\]]+)\])?"


@functools.lru_cache(maxsize=4096)
def parse_field(path: str) -> tuple[tuple[str, int | str | None], ...]:
    """Return the parts of `path`: each a field, with an index, an entry's name or neither."""
    if not re.fullmatch(rf"{_PART}(\.{_PART})*", path):
        raise InputError(
            f"{quoted(path)} is not a field such as data[2], position[elbow] or pose.position.x"
        )
    return tuple(
        (field, int(entry) if re.fullmatch("[0-9]{1,9}", entry) else entry.strip("'\"") or None)
        for field, entry in re.findall(_PART, path)
    )
