"""Bytes to text and back: every file that fgnav reads or writes passes through here."""

import codecs
import os
import re
import uuid
from pathlib import Path

from fgnav.errors import InputError

PathLike = str | os.PathLike[str]

MAX_TEXT_BYTES = 1 << 30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western words have no three such letters in a row; other scripts, misread, have little else.
_FOREIGN = re.compile(r"[^\x00-\x7f\xa0]{3}")


def read_bytes(path: PathLike, *, limit: int = MAX_TEXT_BYTES) -> bytes:
    """The file's content; a file that is missing, unreadable or too large is an `InputError`."""
    try:
        with Path(path).open("rb") as file:
            data = (
                b"" if (large := os.fstat(file.fileno()).st_size > limit) else file.read(limit + 1)
            )
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    if large or len(data) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit >> 20} MiB")
    return data


def read_text(path: PathLike, *, limit: int = MAX_TEXT_BYTES) -> str:
    """The file as text with plain line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    data = read_bytes(path, limit=limit)
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings:
        head = data[:200]
        # Without a byte-order mark, UTF-16 shows by the zero half of each ASCII character.
        if head[1::2].count(0) > len(head) // 4:
            encodings = ["utf-16-le"]
        elif head[0::2].count(0) > len(head) // 4:
            encodings = ["utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252" and (foreign := _FOREIGN.search(text)):
            line = text.count("\n", 0, foreign.start()) + 1
            raise InputError(f"{path}, line {line}: the code page is unknown; save it as UTF-8")
        if "\0" not in text:
            return (
                text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
            )
    raise InputError(f"{path}: this is not a text file in UTF-8, UTF-16 or Windows-1252")


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write the whole file or leave the old one, creating its folder if need be."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content.encode() if isinstance(content, str) else content)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
