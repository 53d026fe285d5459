"""YAML as a tree of text that knows its lines, within limits on depth and size.

Scalars stay text, and the schema says what each one is. So ``1e-3`` can be a number and ``no`` a
name, which YAML's own typing rules out.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import yaml

from pnp_estimator.errors import InputError
from pnp_estimator.text import UNDECODED, quoted

MAX_DEPTH = 20

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_NULLS = ("", "~", "null", "Null", "NULL")
_TAGS = {f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "seq", "map")}


class Keys(dict[str, Any]):
    """A mapping, with the line of each key."""

    def __init__(self) -> None:
        self.lines: dict[str, int] = {}


class Items(list[Any]):
    """A sequence, with the line of each entry."""

    def __init__(self) -> None:
        self.lines: list[int] = []


def parse(text: str, max_values: int) -> Any:
    """Return Keys, Items, text or None. An alias counts as all the values that it stands for."""
    if text.count(",") + text.count("- ") > max_values:  # Far quicker than parsing that far.
        raise InputError(_too_many(max_values))
    try:
        return _Builder(text, max_values).document()
    except yaml.MarkedYAMLError as error:
        cause, line = f"not valid YAML: {error.problem}", None
        if mark := error.problem_mark:
            line = mark.line + 1
            near = "".join(text.splitlines()[max(line - 2, 0) : line])
            if "\t" in near:
                cause += "; indent with spaces, not tabs"
            elif "\xa0" in near:
                cause += "; replace the no-break space near here by a plain one"
        if error.context and error.context_mark and error.context_mark.line + 1 != line:
            cause += f" ({error.context} from line {error.context_mark.line + 1})"
        raise InputError(cause, line=line) from None
    except (yaml.YAMLError, UnicodeError):
        found = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, found.start()) + 1 if found else None
        raise InputError("not YAML text: it holds a control character", line=line) from None


@contextlib.contextmanager
def located(tree: Any, file: str) -> Iterator[None]:
    """Give the errors of the block their file, and the line that their key leads to in `tree`."""
    try:
        yield
    except InputError as error:
        error.file = error.file or file
        if error.line is None:
            for part in error.key:
                try:
                    error.line, tree = tree.lines[part], tree[part]
                except (AttributeError, LookupError, TypeError):
                    break
        raise


class _Builder:
    def __init__(self, text: str, max_values: int) -> None:
        self._events: Iterator[Any] = yaml.parse(text, _LOADER)
        self._undecoded = UNDECODED in text
        self._max_values, self._count = max_values, 0
        self._anchors: dict[str, tuple[Any, int]] = {}

    def document(self) -> Any:
        tree = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, 0)) is not None:
                if tree is not None:
                    raise _error("a second document starts here; remove the ---", event)
                tree = value
        return tree

    def _value(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise _error(f"the alias {quoted(str(event.anchor))} has no anchor above it", event)
            value, size = self._anchors[str(event.anchor)]
            self._spend(size, event)
            return value
        if event.tag is not None and event.tag not in _TAGS:
            raise _error(f"the tag {quoted(event.tag)} is not supported; write plain data", event)
        before = self._count
        self._spend(1, event)
        if isinstance(event, yaml.ScalarEvent):
            if self._undecoded and UNDECODED in event.value:
                raise _error(f"{quoted(event.value)} is not UTF-8; save the file as UTF-8", event)
            value = None if not event.style and event.value in _NULLS else event.value
        elif depth >= MAX_DEPTH:
            raise _error(f"is nested deeper than the limit of {MAX_DEPTH} levels", event)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._items(depth + 1)
        else:
            value = self._keys(depth + 1)
        if event.anchor is not None:
            self._anchors[event.anchor] = value, self._count - before
        return value

    def _items(self, depth: int) -> Items:
        items = Items()
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.lines.append(event.start_mark.line + 1)
            items.append(self._value(event, depth))
        return items

    def _keys(self, depth: int) -> Keys:
        keys = Keys()
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key = self._value(event, depth)
            key = event.value if isinstance(event, yaml.ScalarEvent) else key
            if not isinstance(key, str):
                raise _error("a key must be a name", event)
            if key in keys:
                raise _error(f"the key {quoted(key)} is on line {keys.lines[key]} already", event)
            keys.lines[key] = event.start_mark.line + 1
            keys[key] = self._value(next(self._events), depth)
        merged = keys.pop("<<", [])
        for source in merged if isinstance(merged, list) else [merged]:
            if not isinstance(source, Keys):
                raise InputError("<< takes keys, or a list of such", line=keys.lines["<<"])
            for key, value in source.items():
                keys.setdefault(key, value)
                keys.lines.setdefault(key, source.lines[key])
        return keys

    def _spend(self, count: int, event: Any) -> None:
        self._count += count
        if self._count > self._max_values:
            raise _error(_too_many(self._max_values), event)


def _too_many(limit: int) -> str:
    return f"holds more than the limit of {limit:,} values, counting aliases"


def _error(cause: str, event: Any) -> InputError:
    return InputError(cause, line=event.start_mark.line + 1)
