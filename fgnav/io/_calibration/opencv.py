"""OpenCV's XML and its dialect of YAML, read by OpenCV itself.

A damaged file can corrupt the memory of its parser, so that runs in a process of its own.
"""

import re
import subprocess
import sys
from typing import Any

from fgnav.errors import InputError
from fgnav.io._files.documents import parse_json, parse_xml, parse_yaml
from fgnav.io._files.text import PathLike

_TO_JSON = """
import json, sys, cv2

def plain(node):
    if node.isMap() and {"dt", "data"} <= set(node.keys()):
        return [] if (matrix := node.mat()) is None else matrix.tolist()
    if node.isMap():
        return {key: plain(node.getNode(key)) for key in node.keys()}
    if node.isSeq():
        return [plain(node.at(index)) for index in range(node.size())]
    return node.string() if node.isString() else None if node.isNone() else node.real()

flags = cv2.FILE_STORAGE_READ | cv2.FILE_STORAGE_MEMORY
storage = cv2.FileStorage(sys.stdin.buffer.read().decode(), flags)
print(json.dumps(plain(storage.root())))
"""
_SECONDS = 20
# Base64, or no space after a key's colon: elsewhere OpenCV's YAML is everyone's.
_DIALECT = re.compile(r"!!binary|(^[ \t]*|[{,][ \t]*)[A-Za-z][\w.]*:[^\s]", re.MULTILINE)


def parse_any_yaml(text: str, path: PathLike) -> Any:
    plain = re.sub(r"^%YAML.*$", "", text, flags=re.MULTILINE)
    if plain != text and _DIALECT.search(plain):
        return _storage(text, path)
    try:
        return parse_yaml(plain, path)
    except InputError as error:
        if plain == text or "not valid YAML" not in str(error):
            raise
        try:
            return _storage(text, path)
        except InputError:
            raise error from None


def parse_opencv_xml(text: str, path: PathLike) -> Any:
    parse_xml(text, path)  # for its limits, and a better message
    return _storage(text, path)


def _storage(text: str, path: PathLike) -> Any:
    command, content = [sys.executable, "-P", "-c", _TO_JSON], f"{text.strip()}\n".encode()
    try:
        child = subprocess.run(command, input=content, capture_output=True, timeout=_SECONDS)
    except subprocess.TimeoutExpired as error:
        raise InputError(f"{path}: OpenCV does not finish reading it") from error
    if child.returncode:
        causes = re.findall(r"error: \((.*)", child.stderr.decode(errors="replace"))
        raise InputError(
            f"{path}: OpenCV cannot read it" + "".join(f": ({c[:160]}" for c in causes[:1])
        )
    return parse_json(child.stdout.decode(), path)
