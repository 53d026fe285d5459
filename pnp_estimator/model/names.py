"""What a subsystem may be called, and what that becomes in ROS."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterable, Sequence

from pnp_estimator.errors import InputError

MAX_NAME_LENGTH = 64


def check_name(name: str) -> str:
    """Return `name` if it is letters, digits and single underscores between them."""
    if (
        not isinstance(name, str)
        or len(name) > MAX_NAME_LENGTH
        or not re.fullmatch(r"[A-Za-z0-9]+(_[A-Za-z0-9]+)*", name)
    ):
        raise InputError(
            f"{str(name)[: 2 * MAX_NAME_LENGTH]!r} cannot name a subsystem: use at most "
            f"{MAX_NAME_LENGTH} ASCII letters and digits, with single underscores between them"
        )
    return name


def listed(names: Sequence[str]) -> str:
    """Return the first few names, for a message."""
    return ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")


def ros_token(name: str) -> str:
    """Return the name as ROS takes it: no token may start with a digit, so ``1`` is ``s_1``."""
    return f"s_{name}" if name[:1].isdigit() else name


def wiring(parents: Iterable[str]) -> int:
    """Return a digest of a set of parents that is never zero."""
    return zlib.crc32(",".join(sorted(parents)).encode()) | 1
