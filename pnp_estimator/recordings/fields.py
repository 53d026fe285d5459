"""Reading numbers and stamps out of the messages of rclpy and of rosbags."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from pnp_estimator.errors import InputError
from pnp_estimator.model.field_path import parse_field


def read_field(message: Any, path: str) -> float | None:
    """Return the number at `path`, or None if this message lacks the entry.

    Raises InputError for a path that no message of the type can have.
    """
    value = message
    for field, entry in parse_field(path):
        owner = value
        if field not in (known := _fields(owner)):
            others = f"; it has {', '.join(known)}" if known else ""
            raise InputError(f"{type(owner).__name__} has no field {field}{others}")
        value = getattr(owner, field)
        if entry is None:
            continue
        if isinstance(value, str) or not hasattr(value, "__len__"):
            raise InputError(f"{field} is not a list")
        if isinstance(entry, str):
            names = _names(owner, field)
            entry = names.index(entry) if entry in names else len(value)
        if entry >= len(value):
            return None
        value = value[entry]
    if not isinstance(value, numbers.Real | np.bool_):
        inner = ", ".join(_fields(value))
        advice = f"go on with one of {inner}" if inner else "a list needs an [index] or a [name]"
        raise InputError(f"{path} is not a number; {advice}")
    return float(value)


def stamp_of(message: Any) -> int:
    """Return the message's own stamp in nanoseconds, or 0 if it has none."""
    stamp = getattr(getattr(message, "header", message), "stamp", None)
    return int(getattr(stamp, "sec", 0)) * 10**9 + int(getattr(stamp, "nanosec", 0))


def _fields(message: Any) -> list[str]:
    """Return the fields of a message of rclpy or of rosbags."""
    if hasattr(message, "get_fields_and_field_types"):
        return list(message.get_fields_and_field_types())
    return [name for name in getattr(message, "__dataclass_fields__", ()) if name[0].islower()]


def _names(owner: Any, field: str) -> list[str]:
    for key in ("name", "names", "joint_names"):
        if isinstance(names := getattr(owner, key, None), list):
            return names
    raise InputError(f"{type(owner).__name__} does not name the entries of {field}; use an index")
