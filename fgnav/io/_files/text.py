"""Bytes to text and back: every file that fgnav reads or writes passes through here."""

import codecs
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, Protocol

from fgnav.errors import InputError

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 1 << 30
_PIECE = 1 << 16

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_XML_ENCODING = re.compile(rb"""^\s*<\?xml[^>]*encoding=["']([\w-]+)""")
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5][\x80-\xbf]")
# Western words have no three such letters in a row; other scripts, misread, have little else.
_FOREIGN = re.compile(r"[^\x00-\x7f\xa0]{3}")


def read_bytes(path: PathLike, *, limit: int = MAX_TEXT_BYTES) -> bytes:
    """The file's content; a file that is missing, unreadable or too large is an `InputError`."""
    with opened(path) as file:
        # `read(limit)` would reserve all of the limit. A pipe has no size, and comes in pieces.
        size = os.fstat(file.fileno()).st_size
        pieces, total = [], size if size > limit else 0
        while total <= limit and (piece := file.read(max(size - total, _PIECE))):
            pieces.append(piece)
            total += len(piece)
    if total > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit >> 20} MiB")
    return b"".join(pieces)


def read_head(path: PathLike, count: int = 4096) -> bytes:
    """The first bytes, by which a file's kind is told. A folder or a pipe has none."""
    if not is_file(path):
        return b""
    with opened(path) as file:
        return file.read(count)


def is_file(path: PathLike) -> bool:
    """Unlike `Path.is_file`, this takes a name that is too long for one that is absent."""
    return os.path.isfile(path)  # noqa: PTH113


def require_present(path: Path) -> Path:
    """`Path.is_dir` and the like may raise for a name that is too long; after this they do not."""
    if not os.path.exists(path):  # noqa: PTH110
        with opened(path):
            pass
    return path


@contextmanager
def opened(path: PathLike) -> Iterator[BinaryIO]:
    """The file, for reading. The system's errors become an `InputError`."""
    if "\0" in os.fspath(path):
        raise InputError(f"{os.fspath(path)!r} is no name of a file")
    try:
        with Path(path).open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error


@contextmanager
def located(place: object) -> Iterator[None]:
    """Puts `place` before the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def read_text(path: PathLike, *, limit: int = MAX_TEXT_BYTES) -> str:
    """The file as text with plain line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return decode_text(read_bytes(path, limit=limit), path)


def decode_text(data: bytes, path: PathLike) -> str:
    encodings = [name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)][:1]
    if not encodings:
        head = data[:200]
        # Without a byte-order mark, UTF-16 shows by the zero half of each ASCII character.
        if head[1::2].count(0) > len(head) // 4:
            encodings = ["utf-16-le"]
        elif head[0::2].count(0) > len(head) // 4:
            encodings = ["utf-16-be"]
    declared = [name.decode() for name in _XML_ENCODING.findall(data[:200])]
    for encoding in encodings or ["utf-8", *declared, "cp1252"]:
        try:
            text = data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
        if encoding == "cp1252" and (foreign := _FOREIGN.search(text)):
            line = text.count("\n", 0, foreign.start()) + 1
            raise InputError(f"{path}, line {line}: the code page is unknown; save it as UTF-8")
        if encoding == "cp1252" and _UTF8_LETTER.search(data):
            line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
            raise InputError(f"{path}, line {line}: a byte here is not UTF-8, as the rest is")
        if "\0" not in text:
            del data
            if "\r" in text:
                text = text.replace("\r\n", "\n").replace("\r", "\n")
            return text.replace("\ufeff", "").rstrip("\x1a")
    raise InputError(f"{path}: this is not a text file in UTF-8, UTF-16 or Windows-1252")


class WriteObserver(Protocol):
    def before_write(self, path: Path) -> None: ...

    def after_write(self, path: Path, content: bytes, *, growing: bool = False) -> None: ...


write_observer: ContextVar[WriteObserver | None] = ContextVar("write_observer", default=None)
"""How a command learns which files it wrote, whichever writer it called."""


def write_atomically(path: PathLike, content: str | bytes, *, growing: bool = False) -> None:
    """Write the whole file or leave the old one, creating its folder if need be.

    Args:
        growing: Whether this is only the beginning, and `append_text` will add to it.
    """
    target, observer = Path(path), write_observer.get()
    data = content.encode() if isinstance(content, str) else content
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    with _writing(target):
        try:
            partial.write_bytes(data)
            if observer is not None:
                observer.before_write(target)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    if observer is not None:
        observer.after_write(target, data, growing=growing)


def append_text(path: PathLike, text: str) -> None:
    """Add to a file, so that the text is there even if the process is killed next."""
    with _writing(Path(path)), Path(path).open("ab") as file:
        file.write(text.encode())


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
