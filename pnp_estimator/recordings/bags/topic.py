"""A topic of a bag, and how its bytes become messages."""

from __future__ import annotations

import contextlib
import functools
import importlib
import io
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

from pnp_estimator.errors import InputError
from pnp_estimator.optional import require

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
LOSS = ("", 0, b"")  # Stands among the raw messages for any number of them that are lost.
SAMPLE_TYPE = "pnp_estimator/msg/Sample"
# For bags that hold no definitions. A test ties it to msg/Sample.msg.
SAMPLE_DEFINITION = """std_msgs/Header header
int64 step
float64[] u
float64[] y
uint64 run
bool initial
uint32 wiring"""

_PURPOSE = "reading a bag"
_BLOCK = 1 << 16


class BagTopic(NamedTuple):
    """`definition` is the text of the type as the recorder stored it, in `encoding`, if it did."""

    type: str
    encoding: str
    definition: str


class Decoder:
    """Decodes each topic by the definition in the bag, and else by that of ROS 2 Jazzy."""

    def __init__(self, topics: dict[str, BagTopic]) -> None:
        self._typesys, self._topics = require("rosbags.typesys", _PURPOSE), topics
        self._stores: dict[BagTopic, Any] = {}

    def prepare(self, name: str) -> None:
        """Raise InputError if the topic's messages cannot be decoded."""
        topic, typesys = self._topics[name], self._typesys
        if topic in self._stores:
            return
        try:
            types = self._parsed(topic)
        except Exception as error:  # The parsers raise several kinds.
            raise InputError(f"the definition of {topic.type} cannot be read: {error}") from None
        if topic.type not in (types := {**known_types(), **types}):
            raise InputError(
                f"{name} is of type {topic.type}, which is neither defined in the bag nor a part "
                "of ROS 2 Jazzy; record it with Iron or later, which stores definitions"
            )
        self._stores[topic] = typesys.get_typestore(typesys.Stores.EMPTY)
        self._stores[topic].register(_needed(types, topic.type))

    def __call__(self, name: str, data: bytes) -> Any:
        """Return the message, or None if the bytes are not one of its type."""
        topic = self._topics[name]
        try:
            return self._stores[topic].deserialize_cdr(data, topic.type)
        except Exception:  # Damaged bytes fail in any way.
            return None

    def _parsed(self, topic: BagTopic) -> dict[str, Any]:
        if topic.encoding == "ros2msg" and topic.definition:
            return dict(self._typesys.get_types_from_msg(topic.definition, topic.type))
        types: dict[str, Any] = {}
        if topic.encoding.endswith("idl"):
            for part in filter(str.strip, topic.definition.split("=" * 80 + "\n")):
                idl = part.partition("\n")[2] if part.startswith("IDL: ") else part
                types.update(self._typesys.get_types_from_idl(idl))
        return types


@functools.cache
def known_types(purpose: str = _PURPOSE) -> dict[str, Any]:
    """Return the definitions of ROS 2 Jazzy's messages and of our Sample, as rosbags has them."""
    typesys = require("rosbags.typesys", purpose)
    standard = typesys.get_typestore(typesys.Stores.ROS2_JAZZY).fielddefs
    return {**standard, **typesys.get_types_from_msg(SAMPLE_DEFINITION, SAMPLE_TYPE)}


def _needed(types: dict[str, Any], kind: str) -> dict[str, Any]:
    """Return a type with all that it contains."""
    needed = {kind: types[kind]}
    for _, (form, detail) in types[kind][1]:
        form, detail = detail[0] if form.name in ("ARRAY", "SEQUENCE") else (form, detail)
        if form.name == "NAME" and detail in types:
            needed.update(_needed(types, detail))
    return needed


@functools.cache
def _zstd() -> Any:
    """Return the library for zstd that rosbags brings, which differs between its versions."""
    require("rosbags", _PURPOSE)
    for name in ("compression.zstd", "backports.zstd"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    return require("zstandard", _PURPOSE)


def zstd_stream(file: IO[bytes]) -> Iterator[bytes]:
    """Decompress piece by piece, as far as the data are whole."""
    zstd = _zstd()
    with zstd.open(file, "rb") as stream:
        try:
            while block := stream.read1(_BLOCK):
                yield block
        except (EOFError, zstd.ZstdError):
            return


def unzstd(data: bytes) -> bytes:
    return b"".join(zstd_stream(io.BytesIO(data)))


def unlz4(data: bytes) -> bytes:
    """Decompress as far as the data are whole."""
    try:
        return bytes(require("lz4.frame", _PURPOSE).LZ4FrameDecompressor().decompress(data))
    except RuntimeError:
        return b""
