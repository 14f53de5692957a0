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
from fgnav.io._files.notes import counted, note
from fgnav.io._files.text import PathLike, read_bytes, read_text
from fgnav.io._planning.grids import CellGrid

_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_NETPBM = re.compile(rb"P([2356])" + (_GAP + rb"(\d{1,9})") * 3 + rb"\s")
_LEADING_ZEROS = re.compile(r"(?<=[\s\[,])([-+]?)0+(?=\d+\s*(?:[,\]#]|$))", re.MULTILINE)
_UNKNOWN_GREY = 205  # as map_saver writes it


def read_occupancy(path: PathLike, *, mask: bool = False) -> tuple[NDArray[np.int8], CellGrid]:
    """Cells from 0 (free) to 100 (occupied) or -1 (unknown), bottom row first, and their grid."""
    document = parse_yaml(_as_yaml_cpp_reads(read_text(path)), path)
    if not isinstance(document, dict):
        raise InputError(f"{path}: this is not the YAML file of a ROS map")
    mode = str(document.get("mode") or "trinary").lower()
    if mode not in ("trinary", "scale", "raw"):
        raise InputError(f"{path}: mode must be trinary, scale or raw, not {mode!r}")
    if mode == "raw":  # it has no use for them
        document |= {"free_thresh": 0, "occupied_thresh": 1}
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
    origin = tuple(number("origin", value) for value in document["origin"])
    negate = number("negate", document.get("negate", 0))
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
    frees_unknown = not mask and values[_UNKNOWN_GREY] == 0
    if frees_unknown and (count := np.count_nonzero(grey == _UNKNOWN_GREY)):
        note(
            f"{path}: {counted(int(count), 'cell')} grey {_UNKNOWN_GREY}, which means unknown, but "
            f"free_thresh {free:g} makes that free, as in Nav2; 0.196 would keep it unknown"
        )
    if mask and (count := np.count_nonzero(cells < 0)):
        advice = "; `mode: scale` would read greys as costs" if mode == "trinary" else ""
        note(f"{path}: {counted(int(count), 'cell')} unknown, and without effect{advice}")
    return cells[::-1], CellGrid(cells.shape, (resolution, resolution), origin)


def _as_yaml_cpp_reads(text: str) -> str:
    """map_server's parser allows tabs and OpenCV's first line, and reads 010 as ten."""
    text = re.sub(r"\A%YAML:.*", "", text.replace("\t", " "))
    return _LEADING_ZEROS.sub(r"\1", text)


def _read_grey(path: Path) -> tuple[NDArray[np.uint8], NDArray[np.bool_] | None]:
    """The brightness from 0 to 255, and where the image is opaque if any of it may not be."""
    if (netpbm := read_netpbm(path)) is not None:
        pixels, white = netpbm
    else:
        pixels = decode_image(path)
        if pixels.dtype.kind != "u":
            raise InputError(f"{path}: the pixels must be 8- or 16-bit whole numbers")
        white = np.iinfo(pixels.dtype).max
    opaque = None
    if pixels.ndim == 3:
        opaque = pixels[..., 3] == white if pixels.shape[2] == 4 else None
        pixels = cv2.cvtColor(pixels[..., :3], cv2.COLOR_BGR2GRAY)
    elif netpbm is None and (share := _transparent_grey(read_bytes(path))) is not None:
        opaque = pixels != round(share * white)
    if white != 255:
        pixels = np.rint(np.arange(white + 1) * (255 / white)).astype(np.uint8)[pixels]
    return pixels.astype(np.uint8, copy=False), opaque


def _transparent_grey(data: bytes) -> float | None:
    """The shade from 0 to 1 that a grey PNG declares transparent, which OpenCV does not tell."""
    if not data.startswith(b"\x89PNG") or data[25] != 0:
        return None
    at = 8
    while (kind := data[at + 4 : at + 8]) not in (b"IDAT", b""):
        if kind == b"tRNS":
            return int.from_bytes(data[at + 8 : at + 10]) / ((1 << data[24]) - 1)
        at += 12 + int.from_bytes(data[at : at + 4])
    return None


def read_netpbm(path: PathLike) -> tuple[NDArray[Any], int] | None:
    """A PGM's or PPM's pixels and its value of white, which OpenCV does not tell; else None."""
    data = read_bytes(path)
    if not (header := _NETPBM.match(data)):
        return None
    kind, columns, rows, white = map(int, header.groups())
    body, channels = data[header.end() :], 3 if kind in (3, 6) else 1
    count = rows * columns * channels
    if kind >= 5:
        size = 1 if white < 256 else 2
        pixels = np.frombuffer(body, f">u{size}", min(count, len(body) // size))
    else:
        try:
            pixels = np.array(re.sub(rb"#[^\r\n]*", b"", body).split(), dtype=np.int64)
        except (ValueError, OverflowError) as error:
            raise InputError(f"{path}: a pixel is not a whole number") from error
    if len(pixels) != count or not count:
        raise InputError(
            f"{path}: expected {columns} x {rows} pixels, found {len(pixels) // channels}"
        )
    if not 0 < white < 65536 or pixels.min() < 0 or pixels.max() > white:
        raise InputError(f"{path}: the pixels must lie between 0 and the header's {white}")
    if channels == 3:
        return pixels.reshape(rows, columns, 3)[..., ::-1].astype(np.uint16), white  # blue first
    return pixels.reshape(rows, columns), white
