"""Bags that `rosbags` refuses, read from their beginning: one that was cut off before its index
was written, and an MCAP of another profile than ROS 2's."""

import bz2
import re
import sqlite3
import struct
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, suppress
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from fgnav.io._files.text import MAX_TEXT_BYTES, opened

_Topics = dict[int, tuple[str, str]]
"""By its number, each connection's topic and type. A scan fills it as it goes."""
_Messages = Iterator[tuple[int, int, bytes]]
"""Each one's connection, its time of logging in nanoseconds, and its content."""


# The codes of the records that are read, as the two formats' specifications give them.
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"
_MCAP_FOOTER = b"\x02"
_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK = b"\x03", b"\x04", b"\x05", b"\x06"


class Connection(NamedTuple):
    id: int
    topic: str
    msgtype: str
    msgcount: int


class ScannedBag:
    """It has what `OpenBag` needs of a reader of `rosbags`."""

    def __init__(self, path: Path, form: str) -> None:
        self._path, self._scan = path, _SCANS[form]
        self.is_ros1, self.is_cut, self._has_ended = form == ".bag", True, False
        topics: _Topics = {}
        counts = Counter(number for number, _, _ in self._whole(topics))
        self.connections = [Connection(n, *topics[n], counts[n]) for n in counts if n in topics]
        if form == ".mcap" and self.connections:
            with opened(path) as file:
                magic, profile = file.read(8), file.read(17)[9:]
                file.seek(-8, 2)
                is_whole = self._has_ended and file.read() == magic
            self.is_ros1, self.is_cut = profile == b"\4\0\0\0ros1", not is_whole
            self.is_cut |= profile.endswith(b"ros2")  # or `rosbags` would have opened it

    def messages(
        self, connections: Collection[Connection]
    ) -> Iterator[tuple[Connection, int, bytes]]:
        wanted = {connection.id: connection for connection in connections}
        return ((wanted[n], time, content) for n, time, content in self._whole({}) if n in wanted)

    def _whole(self, topics: _Topics) -> _Messages:
        with suppress(Exception):  # the cut, as a record, SQLite or a decompressor meets it
            yield from self._scan(self._path, topics)
            self._has_ended = True


def _take(file: BinaryIO, size: int) -> bytes:
    if size > MAX_TEXT_BYTES or len(content := file.read(size)) < size:
        raise EOFError
    return content


def _number(file: BinaryIO, size: int) -> int:
    return int.from_bytes(_take(file, size), "little")


def _sized(file: BinaryIO) -> bytes:
    return _take(file, _number(file, 4))


def _unpacked(content: bytes, compression: str) -> bytes:
    """As much as there is."""
    if compression == "bz2":
        return bz2.BZ2Decompressor().decompress(content, MAX_TEXT_BYTES)
    if compression == "lz4":
        from lz4.frame import LZ4FrameDecompressor

        return bytes(LZ4FrameDecompressor().decompress(content, MAX_TEXT_BYTES))
    return bytes(zstd().ZstdDecompressor().decompress(content, MAX_TEXT_BYTES))


def zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd as module
    else:
        from backports import zstd as module
    return module


def _fields(content: bytes) -> dict[bytes, bytes]:
    """ROS 1's header: `name=value`, each with its length before it."""
    file, fields = BytesIO(content), {}
    while file.tell() < len(content):
        name, _, value = _sized(file).partition(b"=")
        fields[name] = value
    return fields


def _ros1(path: Path, topics: _Topics) -> _Messages:
    with opened(path) as file:
        file.readline(20)
        yield from _ros1_records(file, topics)


def _ros1_records(file: BinaryIO, topics: _Topics) -> _Messages:
    while start := file.read(4):
        header = _fields(_take(file, int.from_bytes(start, "little")))
        if header.get(b"compression") == b"none":  # a chunk; its records follow, finished or not
            _take(file, 4)
            continue
        if header[b"op"] == _ROS1_CHUNK:
            packed = file.read(min(_number(file, 4), MAX_TEXT_BYTES))
            unpacked = _unpacked(packed, header[b"compression"].decode())
            yield from _ros1_records(BytesIO(unpacked), topics)
            continue
        content, connection = _sized(file), int.from_bytes(header.get(b"conn", b""), "little")
        if header[b"op"] == _ROS1_CONNECTION:
            kind = _fields(content)[b"type"].decode().replace("/", "/msg/")
            topics[connection] = header[b"topic"].decode(), kind
        elif header[b"op"] == _ROS1_MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            yield connection, seconds * 10**9 + nanoseconds, content


def _mcap(path: Path, topics: _Topics) -> _Messages:
    with opened(path) as file:
        _take(file, 8)
        yield from _mcap_records(file, topics, {})


def _mcap_records(file: BinaryIO, topics: _Topics, schemas: dict[int, str]) -> _Messages:
    while (code := file.read(1)) not in (b"", _MCAP_FOOTER):
        size = _number(file, 8)
        if code == _MCAP_CHUNK:  # its times, size and checksum, and then its records
            _take(file, 28)
            compression, size = _sized(file).decode(), _number(file, 8)
            if compression:
                unpacked = _unpacked(file.read(min(size, MAX_TEXT_BYTES)), compression)
                yield from _mcap_records(BytesIO(unpacked), topics, schemas)
            continue
        record = BytesIO(_take(file, size))
        if code == _MCAP_SCHEMA:
            number = _number(record, 2)
            schemas[number] = re.sub(r"^(\w+)/(\w+)$", r"\1/msg/\2", _sized(record).decode())
        elif code == _MCAP_CHANNEL:
            number, schema = _number(record, 2), _number(record, 2)
            topics[number] = _sized(record).decode(), schemas.get(schema, "")
        elif code == _MCAP_MESSAGE:
            number, _, logged, _ = struct.unpack("<HIQQ", _take(record, 22))
            yield number, logged, record.read()


def _sqlite(path: Path, topics: _Topics) -> _Messages:
    address = f"{path.resolve().as_uri()}?mode=ro&immutable=1"
    with closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as database:
        # This only makes SQLite accept a file that is shorter than its header says.
        database.execute("PRAGMA writable_schema = ON")
        for number, name, kind in database.execute("SELECT id, name, type FROM topics"):
            topics[number] = str(name), str(kind)
        for number, logged, content in database.execute(
            "SELECT topic_id, timestamp, data FROM messages"
        ):
            yield number, int(logged), content


_SCANS: dict[str, Callable[[Path, _Topics], _Messages]] = {
    ".bag": _ros1,
    ".mcap": _mcap,
    ".db3": _sqlite,
}
