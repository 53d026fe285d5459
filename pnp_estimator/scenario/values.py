"""Readers that turn a part of a YAML tree into a typed value, or say what is wrong with it."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from pnp_estimator.errors import InputError
from pnp_estimator.scenario.yaml_tree import Keys
from pnp_estimator.text import likely, quoted, to_float

T = TypeVar("T")
Reader = Callable[[Any], T]

_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@contextlib.contextmanager
def under(*key: str | int) -> Iterator[None]:
    """Put `key` in front of the key of any error of the block."""
    try:
        yield
    except InputError as error:
        raise error.under(*key) from None


def wrong(value: Any, wanted: str, advice: str = "") -> InputError:
    if isinstance(value, str):
        found = quoted(value)
    else:
        found = "empty" if value is None else "a list" if isinstance(value, list) else "a mapping"
    return InputError(f"must be {wanted}, but is {found}{advice}")


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise wrong(value, "text")
    return value


def number(value: Any) -> float:
    if not isinstance(value, str):
        raise wrong(value, "a number")
    if (result := to_float(value)) is not None and math.isfinite(result):
        return result
    advice = ""
    if re.fullmatch(r"-?\d+,\d+", value):
        advice = "; write a decimal point"
    elif re.search(r"\d[\s;]+-?\d", value):
        advice = "; write a matrix as [[1, 2], [3, 4]]"
    raise wrong(value, "a finite number", advice)


def integer(value: Any) -> int:
    if isinstance(value, str) and re.fullmatch(r"[+-]?[0-9]{1,40}", value):
        return int(value)
    if not (result := number(value)).is_integer() or abs(result) > 2**53:
        raise wrong(value, "a whole number")
    return int(result)


def flag(value: Any) -> bool:
    if not isinstance(value, str) or value.lower() not in _FLAGS:
        raise wrong(value, "true or false")
    return _FLAGS[value.lower()]


def optional(read: Reader[T]) -> Reader[T | None]:
    return lambda value: None if value is None else read(value)


def each(read: Reader[T]) -> Reader[tuple[T, ...]]:
    """Return a reader of lists. A single entry needs no brackets."""

    def read_list(value: Any) -> tuple[T, ...]:
        result: list[T] = []
        try:
            for item in value if isinstance(value, list) else [] if value is None else [value]:
                result.append(read(item))
        except InputError as error:
            raise (error.under(len(result)) if isinstance(value, list) else error) from None
        return tuple(result)

    return read_list


def by_name(read: Reader[T]) -> Reader[dict[str, T]]:
    """Return a reader of mappings whose keys are the user's names."""

    def read_mapping(value: Any) -> dict[str, T]:
        return record(value, dict.fromkeys(value if isinstance(value, dict) else (), read))

    return read_mapping


def record(value: Any, readers: Mapping[str, Reader[Any]], *required: str) -> dict[str, Any]:
    """Read a mapping that may have the keys of `readers`, and must have those in `required`."""
    value = Keys() if value is None else value
    if not isinstance(value, Keys):
        raise wrong(value, "lines of `key: value`")
    for key in value:
        if key not in readers:
            hint = likely(key, readers) or f"; the keys here are {', '.join(readers)}"
            shown = key if key.isprintable() and len(key) <= 60 else quoted(key)
            raise InputError(f"unknown key{hint}", shown, line=value.lines[key])
    require(value, *required)
    result = {}
    for key, item in value.items():
        with under(key):
            result[key] = readers[key](item)
    return result


def require(keys: Mapping[str, Any], *required: str) -> None:
    if missing := [key for key in required if key not in keys]:
        raise InputError(f"lacks the key{'s' * (len(missing) > 1)} {', '.join(missing)}")
