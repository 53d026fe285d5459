"""Declaring ROS parameters: described, checked, and tolerant of how YAML typed them."""

from __future__ import annotations

import math
from typing import Any, TypeVar, cast

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from pnp_estimator.errors import InputError

T = TypeVar("T", bool, int, float, str)


def declare(
    node: Node, name: str, default: T, description: str, *, least: float = 0, read_only: bool = True
) -> T:
    """Return the parameter's value. A number must be finite and at least `least`."""
    descriptor = ParameterDescriptor(
        description=description, read_only=read_only, dynamic_typing=True
    )
    return checked(name, node.declare_parameter(name, default, descriptor).value, default, least)


def checked(name: str, value: Any, like: T, least: float = 0) -> T:
    kind: Any = type(like)
    if type(value) is not kind and not (type(value) is int and kind in (float, str)):
        raise InputError(f"must be of type {kind.__name__}, but is {value!r}", "parameter", name)
    if kind in (int, float) and not least <= value < math.inf:
        raise InputError(f"must be at least {least:g}, but is {value}", "parameter", name)
    return cast(T, kind(value))


def names(text: str) -> list[str]:
    """Split a parameter that lists names with commas."""
    return text.replace(",", " ").split()
