"""The keys that say where a rig's signals are: a subsystem's `sensors`, and the section `log`."""

from __future__ import annotations

import re
from typing import Any

from pnp_estimator.errors import InputError
from pnp_estimator.model.field_path import parse_field
from pnp_estimator.model.sensors import HEADER, RECEIPT, Channel, LogOptions, Reference, Sensors
from pnp_estimator.model.subsystem import Subsystem
from pnp_estimator.scenario.values import (
    Reader,
    each,
    flag,
    integer,
    number,
    optional,
    record,
    require,
    text,
    wrong,
)
from pnp_estimator.text import nanoseconds_in

_TOKEN = "[A-Za-z_][A-Za-z0-9_]*"


def check_tolerance(s: Subsystem, sample_time: float) -> None:
    """Check what `sensors` alone cannot show: its tolerance, and the states that it names."""
    if s.sensors is None:
        return
    if (s.sensors.tolerance or 0) > sample_time / 2:
        cause = f"can be at most half the sample time, {sample_time / 2:g} s"
        raise InputError(cause, "sensors", "tolerance")
    for index, reference in enumerate(s.sensors.reference):
        if not 0 <= reference.state < len(s.A):
            cause = f"must be 0 to {len(s.A) - 1}, as states count from 0, but is {reference.state}"
            raise InputError(cause, "sensors", "reference", index, "state")


def read_log_options(value: Any) -> LogOptions:
    return LogOptions(**record(value, {"time": _column, "unit": _unit}))


def read_sensors(value: Any) -> Sensors:
    readers: dict[str, Reader[Any]] = {
        "u": each(lambda entry: Channel(**_entry(entry, hold=flag))),
        "y": each(lambda entry: Channel(**_entry(entry))),
        "reference": each(_reference),
        "tolerance": optional(number),
    }
    sensors = Sensors(**record(value, readers))
    if sensors.tolerance is not None and sensors.tolerance <= 0:
        raise InputError("must be a positive number of seconds", "tolerance")
    return sensors


def _entry(value: Any, **further: Reader[Any]) -> dict[str, Any]:
    readers: dict[str, Reader[Any]] = {
        "topic": _topic,
        "type": _type,
        "field": _field,
        "column": _column,
        "scale": number,
        "offset": number,
        "hold": _never_held,
        "wrap": optional(_period),
        "stamp": _stamp,
    }
    keys = record(value, {**readers, **further})
    if keys.keys() & {"topic", "type", "field"}:
        require(keys, "topic", "type", "field")
    elif "column" not in keys:
        raise InputError("needs a `column`, or a `topic` with its `type` and `field`")
    return keys


def _reference(value: Any) -> Reference:
    keys = _entry(value, state=integer, noise_bound=number)
    require(keys, "state")
    if keys.get("noise_bound", 0) < 0:
        raise InputError("cannot be negative", "noise_bound")
    return Reference(**keys)


def _never_held(value: Any) -> bool:
    if flag(value):
        raise InputError(
            "is for inputs only: an old measurement would make the bounds false, while a step "
            "without one only widens them"
        )
    return False


def _period(value: Any) -> float:
    if str(value).lower() in ("true", "yes", "on") or number(value) <= 0:
        raise wrong(value, "the angle's period, such as 6.283185307179586 or 360")
    return number(value)


def _stamp(value: Any) -> str:
    if value not in (HEADER, RECEIPT):
        raise wrong(value, f"{HEADER} or {RECEIPT}")
    return text(value)


def _column(value: Any) -> str:
    if not isinstance(value, str) or not value.strip() or re.fullmatch(r"-[0-9]+", value):
        raise wrong(value, "a column's name, or its index from 0")
    return value.strip()


def _unit(value: Any) -> str:
    if nanoseconds_in(text(value)) is None:
        raise wrong(value, "ns, us, ms, s, min, h or d")
    return text(value)


def _topic(value: Any) -> str:
    if len(text(value)) > 200 or not re.fullmatch(rf"/?{_TOKEN}(/{_TOKEN})*", value):
        raise wrong(value, "a ROS topic such as /rig/joint_states")
    return text(value)


def _type(value: Any) -> str:
    if not (match := re.fullmatch(r"([a-z][a-z0-9_]*)/(?:msg/)?([A-Z][A-Za-z0-9]*)", text(value))):
        raise wrong(value, "a message type such as sensor_msgs/msg/JointState")
    return f"{match[1]}/msg/{match[2]}"


def _field(value: Any) -> str:
    parse_field(text(value))
    return text(value)
