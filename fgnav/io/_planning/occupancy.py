"""ROS map_server files, with the values that Nav2 gives their cells."""

import math
import re
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from fgnav.errors import InputError
from fgnav.io._files.documents import parse_yaml
from fgnav.io._files.images import decode_image
from fgnav.io._files.text import PathLike, read_bytes, read_text

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_PGM = re.compile(rb"P([25])" + (_GAP + rb"(\d{1,9})") * 3 + rb"\s")


def read_occupancy(path: PathLike) -> tuple[NDArray[np.int8], dict[str, Any]]:
    """Cells from 0 (free) to 100 (occupied) or -1 (unknown), bottom row first, and their frame."""
    document = parse_yaml(read_text(path), path)
    if not isinstance(document, dict):
        raise InputError(f"{path}: this is not the YAML file of a ROS map")
    for key in ("image", "resolution", "origin", "occupied_thresh", "free_thresh"):
        if document.get(key) is None:
            raise InputError(f"{path}: the key {key!r} is missing")

    def number(key: str, value: Any) -> float:
        try:
            if math.isfinite(result := float(value)):  # YAML 1.1 takes 5e-2 for text
                return result
        except (TypeError, ValueError):
            pass
        raise InputError(f"{path}: {key} must be a finite number, not {value!r}")

    resolution, free, occupied = (
        number(key, document[key]) for key in ("resolution", "free_thresh", "occupied_thresh")
    )
    if resolution <= 0:
        raise InputError(f"{path}: resolution must be positive, not {resolution}")
    if not 0 <= free <= occupied <= 1:
        raise InputError(f"{path}: expected 0 <= free_thresh <= occupied_thresh <= 1")
    if not isinstance(document["origin"], list) or len(document["origin"]) != 3:
        raise InputError(f"{path}: origin must be [x, y, yaw], not {document['origin']!r}")
    origin = [number("origin", value) for value in document["origin"]]
    negate = number("negate", document.get("negate", 0))
    mode = str(document.get("mode", "trinary")).lower()
    if mode not in ("trinary", "scale", "raw"):
        raise InputError(f"{path}: mode must be trinary, scale or raw, not {mode!r}")
    try:
        grey, opaque = _read_grey(Path(path).parent / str(document["image"]))
    except InputError as error:
        raise InputError(f"{path}: its image {error}") from error

    shade = np.arange(256)
    if mode == "raw":
        values = np.where(shade <= 100, shade, -1)
    else:
        level = (shade if negate else 255 - shade) / 255
        between = np.floor(100 * (level - free) / max(occupied - free, 1e-9) + 0.5)
        values = np.select([level <= free, level >= occupied], [0, 100], -1)
        if mode == "scale":
            values = np.where(values < 0, between, values)
    cells = values.astype(np.int8)[grey]
    if opaque is not None and mode != "raw":
        cells[~opaque] = -1
    return cells[::-1], {"resolution": resolution, "origin": origin}


def _read_grey(path: Path) -> tuple[NDArray[np.uint8], NDArray[np.bool_] | None]:
    """The brightness from 0 to 255, and where the image is opaque if it has an alpha channel."""
    if (pgm := read_pgm(path)) is not None:
        pixels, white = pgm
    else:
        pixels = decode_image(path)
        if pixels.dtype.kind != "u":
            raise InputError(f"{path}: the pixels must be 8- or 16-bit whole numbers")
        white = np.iinfo(pixels.dtype).max
    opaque = None
    if pixels.ndim == 3:
        opaque = pixels[..., 3] == white if pixels.shape[2] == 4 else None
        pixels = cv2.cvtColor(pixels[..., :3], cv2.COLOR_BGR2GRAY)
    if white != 255:
        pixels = np.rint(pixels * (255 / white))
    return pixels.astype(np.uint8), opaque


def read_pgm(path: PathLike) -> tuple[NDArray[Any], int] | None:
    """The pixels and the value of white, which OpenCV does not tell; None for another format."""
    data = read_bytes(path)
    if not (header := _PGM.match(data)):
        return None
    kind, columns, rows, white = map(int, header.groups())
    body, count = data[header.end() :], rows * columns
    if kind == 5:
        size = 1 if white < 256 else 2
        pixels = np.frombuffer(body, f">u{size}", min(count, len(body) // size))
    else:
        try:
            pixels = np.array(re.sub(rb"#[^\r\n]*", b"", body).split(), dtype=np.int64)
        except (ValueError, OverflowError) as error:
            raise InputError(f"{path}: a pixel is not a whole number") from error
    if len(pixels) != count or not count:
        raise InputError(f"{path}: expected {columns} x {rows} pixels, found {len(pixels)}")
    if not 0 < white < 65536 or pixels.min() < 0 or pixels.max() > white:
        raise InputError(f"{path}: the pixels must lie between 0 and the header's {white}")
    return pixels.reshape(rows, columns), white
