"""The pixels of a camera's messages, as grey or as depth."""

import re
import struct
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from fgnav.errors import InputError
from fgnav.io._bags.video import VideoDecoder, codec_of
from fgnav.io._files.images import SENSOR_GREY, decode_bytes

# Each encoding's type, its channels, and OpenCV's conversion to grey. OpenCV names a Bayer
# pattern by its second row and column.
_BAYER = {"rggb": "BG", "bggr": "RG", "gbrg": "GR", "grbg": "GB"}
_COLOURS = {"rgb": "RGB", "bgr": "BGR", "rgba": "RGBA", "bgra": "BGRA"}
_ENCODINGS: dict[str, tuple[str, int, str | None]] = {
    **dict.fromkeys(("mono8", "8uc1"), ("u1", 1, None)),
    **dict.fromkeys(("mono16", "16uc1"), ("u2", 1, None)),
    **dict.fromkeys(("yuv422", "uyvy"), ("u1", 2, "YUV2GRAY_UYVY")),
    **dict.fromkeys(("yuv422_yuy2", "yuyv"), ("u1", 2, "YUV2GRAY_YUY2")),
    **dict.fromkeys(("nv12", "nv21", "nv24"), ("u1", 1, None)),  # brightness is the first plane
    "32fc1": ("f4", 1, None),
    "8uc3": ("u1", 3, "BGR2GRAY"),
    "8uc4": ("u1", 4, "BGRA2GRAY"),
}
for _bits in (8, 16):
    for _name, _code in _COLOURS.items():
        _ENCODINGS[f"{_name}{_bits}"] = f"u{_bits // 8}", len(_name), f"{_code}2GRAY"
    for _name, _code in _BAYER.items():
        _ENCODINGS[f"bayer_{_name}{_bits}"] = f"u{_bits // 8}", 1, f"Bayer{_code}2GRAY"


def encoding_of(message: Any) -> str:
    return str(message.format if hasattr(message, "format") else message.encoding).strip()


def is_depth(topic: str, message: Any) -> bool | None:
    """By REP 118, depth is `16UC1` in millimetres or `32FC1` in metres. Cameras have 16 bits too,
    so there the name decides; None if it says nothing of a `16UC1`."""
    encoding = encoding_of(message).lower()
    if encoding.startswith("32fc1") or "compresseddepth" in encoding:
        return True
    if not encoding.startswith(("16uc1", "mono16")):
        return False
    own_name = re.sub(r"_to_[a-z0-9]+", "", topic.lower())  # less what it is aligned to
    if words := re.findall(r"depth|infra|thermal|(?<![a-z])(?:ir|mono)(?![a-z])", own_name):
        return bool(words[-1] == "depth")
    return None if encoding.startswith("16uc1") else False


class ImageDecoder:
    """One topic's messages to pixels, or to the reason why there are none: one result for each.

    A video's results may come some messages late, and the last when None is given.
    """

    def __init__(self, first: Any, place: object) -> None:
        codec, self._place = codec_of(encoding_of(first)), place
        self._video = VideoDecoder(codec, place) if codec else None

    def decode(self, message: Any | None) -> list[NDArray[Any] | InputError]:
        if self._video is not None:
            return self._video.decode(None if message is None else message.data)
        try:
            return [] if message is None else [_pixels(message, self._place)]
        except InputError as error:
            return [error]


def _pixels(message: Any, place: object) -> NDArray[Any]:
    """One channel, in the message's own type."""
    encoding = encoding_of(message)
    if "compressedDepth" in encoding:
        return _compressed_depth(message, encoding, place)
    if hasattr(message, "format"):
        image = decode_bytes(message.data, place, SENSOR_GREY)
        pattern = _ENCODINGS.get(encoding.partition(";")[0].lower(), ("", 1, None))[2]
        is_mosaic = encoding.startswith("bayer") and "compressed bgr" not in encoding
        return _converted(image, pattern if is_mosaic else None, place)
    if encoding.lower() not in _ENCODINGS:
        raise InputError(f"{place}: the encoding {encoding[:40]!r} is not supported")
    kind, channels, conversion = _ENCODINGS[encoding.lower()]
    stored = np.dtype((">" if message.is_bigendian else "<") + kind)
    height, used = message.height, message.width * channels * stored.itemsize
    if not 0 < used <= message.step or not 0 < height * message.step <= len(message.data):
        raise InputError(f"{place}: an image has fewer bytes than its size says")
    rows = message.data[: height * message.step].reshape(height, -1)[:, :used]
    image = np.ascontiguousarray(rows).view(stored).astype(kind)
    return _converted(
        image.reshape(height, -1, channels) if channels > 1 else image, conversion, place
    )


def _converted(image: NDArray[Any], conversion: str | None, place: object) -> NDArray[Any]:
    try:
        return cv2.cvtColor(image, getattr(cv2, f"COLOR_{conversion}")) if conversion else image
    except cv2.error as error:
        raise InputError(f"{place}: an image does not fit its encoding") from error


def _compressed_depth(message: Any, encoding: str, place: object) -> NDArray[Any]:
    """A header of 12 bytes and a PNG. Metres are stored as `a / depth + b`, and 0 is none."""
    if "rvl" in encoding.lower():
        raise InputError(f"{place}: depth in the RVL format is not supported, only in PNG")
    image = decode_bytes(message.data[12:], place, SENSOR_GREY)
    if not encoding.startswith("32FC1"):
        return image
    _, a, b = struct.unpack("<iff", message.data[:12].tobytes())
    with np.errstate(all="ignore"):
        return np.where(image > 0, a / (image.astype(np.float32) - b), 0).astype(np.float32)
