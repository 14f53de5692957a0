"""An archive of plain arrays and a JSON header. Nothing in it is pickled."""

import io
import json
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from fgnav.core.arrays import finite_array
from fgnav.errors import InputError
from fgnav.io._files.text import PathLike, read_bytes, write_atomically
from fgnav.io._results.summary import plain

_MAX_BYTES = 1 << 30
_Found = TypeVar("_Found")


def write_archive(
    path: PathLike, form: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    content, whole = io.BytesIO(), {"format": form, "format_version": version, **header}
    np.savez(content, header=json.dumps(plain(whole)), **arrays)
    write_atomically(path, content.getvalue())


def read_archive(
    path: PathLike,
    form: str,
    version: int,
    what: str,
    make: Callable[[Mapping[str, Any], Mapping[str, Any]], _Found],
) -> _Found:
    """`make` is given the header and the arrays. Whatever it raises, the file is damaged."""
    content = read_bytes(path, limit=_MAX_BYTES)
    try:
        arrays = _arrays(content)
        header = json.loads(str(arrays["header"]))
        if header["format"] != form:
            raise ValueError("it is of another format")
        if (stated := header["format_version"]) == version:
            return make(header, arrays)
    except Exception as error:  # zipfile and NumPy have a dozen ways to object
        raise InputError(f"{path}: not {what}, or a damaged one ({error})") from error
    raise InputError(f"{path}: format version {str(stated)[:20]} needs a newer fgnav")


def _arrays(content: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
            raise ValueError("it unpacks to more than 1 GiB")
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        return dict(stored)


def checked_poses(given: Any) -> Any:
    poses = finite_array(given, "poses", (None, 4, 4))
    turns = poses[:, :3, :3]
    is_rigid = np.allclose(turns @ turns.mT, np.eye(3), atol=1e-6) and all(np.linalg.det(turns) > 0)
    if not is_rigid:
        raise ValueError("a pose is no rigid motion")
    return poses
