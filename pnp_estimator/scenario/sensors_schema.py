"""The keys that say where a rig's signals are: a subsystem's `sensors`, and the section `log`."""

from __future__ import annotations

import re
from typing import Any

from pnp_estimator.errors import InputError
from pnp_estimator.model.field_path import parse_field
from pnp_estimator.model.sensors import Channel, LogOptions, Sensors
from pnp_estimator.model.subsystem import Subsystem
from pnp_estimator.scenario.values import (
    each,
    number,
    optional,
    record,
    text,
    wrong,
)

_TOKEN = "[A-Za-z_][A-Za-z0-9_]*"


def check_tolerance(s: Subsystem, sample_time: float) -> None:
    if s.sensors is not None and (s.sensors.tolerance or 0) > sample_time / 2:
        cause = f"can be at most half the sample time, {sample_time / 2:g} s"
        raise InputError(cause, "sensors", "tolerance")


def read_log_options(value: Any) -> LogOptions:
    return LogOptions(**record(value, {"time": text, "unit": text}))


def read_sensors(value: Any) -> Sensors:
    keys = record(value, {"u": each(_channel), "y": each(_channel), "tolerance": optional(number)})
    if (tolerance := keys.get("tolerance")) is not None and tolerance <= 0:
        raise InputError("must be a positive number of seconds", "tolerance")
    return Sensors(keys.get("u", ()), keys.get("y", ()), tolerance)


def _channel(value: Any) -> Channel:
    readers = {"topic": _topic, "type": _type, "field": _field, "scale": number, "offset": number}
    return Channel(**record(value, readers, "topic", "type", "field"))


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
