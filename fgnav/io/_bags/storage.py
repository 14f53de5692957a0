"""A bag's files, and its messages one at a time."""

import re
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fgnav.errors import InputError
from fgnav.io._bags.messages import DEFINITIONS
from fgnav.io._bags.recovery import ScannedBag, zstd
from fgnav.io._camera.folders import image_files
from fgnav.io._files.documents import parse_yaml
from fgnav.io._files.text import MAX_TEXT_BYTES, is_file, read_head, read_text

_SIGNATURES = {b"#ROSBAG": ".bag", b"\x89MCAP": ".mcap", b"SQLite format 3": ".db3"}
_ZSTD = b"\x28\xb5\x2f\xfd"
_OLD_NAMES = {"tf/msg/tfMessage": "tf2_msgs/msg/TFMessage"}


def is_bag(path: Path) -> bool:
    return bool(_parts(path))


def _form(file: Path) -> str | None:
    """The usual suffix of this kind of bag. A recorder that was killed leaves `.bag.active`."""
    head = read_head(file, 16)
    by_content = next((form for mark, form in _SIGNATURES.items() if head.startswith(mark)), None)
    return by_content or _form_by_name(file)


def _form_by_name(file: Path) -> str | None:
    suffix = Path(file.name.removesuffix(".zstd")).suffix
    return suffix if suffix in _SIGNATURES.values() else None


def _parts(path: Path) -> list[Path]:
    """A ROS 2 folder as a whole; else the files of one recording, which may have been split."""
    if not path.is_dir():
        return [path] if _form(path) else []
    if is_file(path / "metadata.yaml") and b"rosbag2" in read_head(path / "metadata.yaml"):
        return [path]
    if files := _storage_files(path):
        with suppress(InputError):
            image_files(path, [])
            return []  # a folder of images, which also keeps the bag that they came from
    return files


def _storage_files(folder: Path) -> list[Path]:
    files = [file for file in folder.glob("*") if _form_by_name(file) and is_file(file)]
    files = [file for file in files if file.suffix != ".zstd" or file.with_suffix("") not in files]
    return sorted(files, key=lambda file: [int(n) for n in re.findall(r"[0-9]+", file.name)])


@cache
def type_store(ros1: bool) -> Any:
    """The standard messages, which have not changed within ROS 1 or within ROS 2."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.LATEST)
    for name in DEFINITIONS.keys() - store.fielddefs.keys():
        store.register(get_types_from_msg(DEFINITIONS[name], name))
    return store


class OpenBag:
    def __init__(self, path: Path, readers: list[tuple[Any, bool]]) -> None:
        self._path, self._readers = path, readers

    @property
    def parts(self) -> int:
        return len(self._readers)

    @property
    def is_cut(self) -> bool:
        return any(isinstance(reader, ScannedBag) and reader.is_cut for reader, _ in self._readers)

    def topics(self) -> dict[str, tuple[str, int]]:
        """Each topic's type, as `sensor_msgs/Imu`, and its count of messages."""
        found: dict[str, tuple[str, int]] = {}
        for connection in (c for reader, _ in self._readers for c in reader.connections):
            kind = _OLD_NAMES.get(connection.msgtype, connection.msgtype).replace("/msg/", "/")
            kind, count = found.get(connection.topic, (kind, 0))
            found[connection.topic] = kind, count + connection.msgcount
        return dict(sorted(found.items()))

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, float, Any]]:
        """The topic, the time of logging, and the message; None for one that is damaged.

        Raises:
            InputError: The bag is damaged from here on.
        """
        for reader, ros1 in self._readers:
            connections = [each for each in reader.connections if each.topic in topics]
            if not connections:
                continue
            decode = type_store(ros1).deserialize_ros1 if ros1 else type_store(ros1).deserialize_cdr
            try:
                for connection, logged, raw in reader.messages(connections):
                    kind = _OLD_NAMES.get(connection.msgtype, connection.msgtype)
                    yield connection.topic, logged / 1e9, decoded(decode, raw, kind)
            except Exception as error:  # of rosbags, SQLite, or any of three decompressors
                raise InputError(f"{self._path}: the bag is damaged ({_cause(error)})") from error


def decoded(decode: Any, raw: bytes, kind: str) -> Any:
    try:
        # A recorder can compress each message, which only the folder's metadata would tell.
        if raw[:4] == _ZSTD:
            with suppress(zstd().ZstdError):
                raw = zstd().ZstdDecompressor().decompress(raw, MAX_TEXT_BYTES)
        return decode(raw, kind)
    except Exception:
        return None


@contextmanager
def open_bag(path: Path) -> Iterator[OpenBag]:
    if not path.exists():
        raise InputError(f"{path}: No such file or directory")
    if not (parts := _parts(path)):
        raise InputError(f"{path}: expected a ROS 1 bag, a ROS 2 .db3 or MCAP, or their folder")
    with ExitStack() as stack:
        yield OpenBag(path, [reader for part in parts for reader in _open(part, stack)])


def _open(part: Path, stack: ExitStack) -> list[tuple[Any, bool]]:
    """Each reader, and whether it is of ROS 1."""
    from rosbags import rosbag1, rosbag2

    if part.is_dir():  # for the limits on YAML, which rosbags does not have
        parse_yaml(read_text(part / "metadata.yaml"), part / "metadata.yaml")
    form, stored = _form(part), part
    if read_head(part, 4) == _ZSTD:
        stored = _unpacked(part, Path(stack.enter_context(TemporaryDirectory())) / f"part{form}")
    try:
        reader = rosbag1.Reader(stored) if form == ".bag" else rosbag2.Reader(stored)
        return [(stack.enter_context(reader), form == ".bag")]
    except Exception as error:
        if files := _storage_files(part):
            return [reader for file in files for reader in _open(file, stack)]
        if form and (scanned := ScannedBag(stored, form)).connections:
            return [(scanned, scanned.is_ros1)]
        raise InputError(
            f"{part}: the bag cannot be opened; it is cut off before its first message, or damaged "
            f"({_cause(error)})"
        ) from error


def _unpacked(file: Path, target: Path) -> Path:
    """As far as it is intact."""
    try:
        with zstd().open(file) as packed, target.open("wb") as unpacked:
            while piece := packed.read1():
                unpacked.write(piece)
    except (EOFError, zstd().ZstdError):
        pass
    except OSError as error:
        raise InputError(f"{file}: it cannot be decompressed: {error.strerror}") from error
    return target


def _cause(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".")[:160] or type(error).__name__
