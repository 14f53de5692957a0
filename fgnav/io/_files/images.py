"""Single images. Python does the file access, so that any path works on any system."""

import warnings
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from fgnav.errors import InputError
from fgnav.io._files.text import PathLike, read_bytes, read_head, write_atomically

IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".pnm", ".bmp", ".tif", ".tiff", ".webp"}
_ORIENTATION = 0x0112
_GREY = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH
SENSOR_GREY = _GREY | cv2.IMREAD_IGNORE_ORIENTATION


def decode_image(path: PathLike, flags: int = cv2.IMREAD_UNCHANGED) -> NDArray[Any]:
    """The pixels as they are stored; colours come in OpenCV's order, blue first."""
    return decode_bytes(read_bytes(path), path, flags)


def decode_bytes(content: Any, path: object, flags: int) -> NDArray[Any]:
    data = np.frombuffer(content, np.uint8)
    try:
        image = cv2.imdecode(data, flags)
    except cv2.error:
        image = None
    if image is None:
        raise InputError(f"{path}: this is not an image that can be read")
    return np.asarray(image)


def read_image(path: PathLike) -> NDArray[np.uint8]:
    """An image as 8-bit grey (rows, columns), turned upright as its EXIF tag says.

    Deeper images are scaled by the bits that they use, as 10- and 12-bit cameras save to 16.

    Raises:
        InputError: The file is missing, or is no image that OpenCV can decode.
    """
    return eight_bit(decode_image(path, _GREY))


def read_frame(path: PathLike) -> NDArray[np.uint8]:
    """As `read_image`, but as the sensor saw it: a calibration belongs to the sensor's pixels."""
    return eight_bit(decode_image(path, SENSOR_GREY))


def image_turns(path: Path) -> int:
    """The quarter turns clockwise that its EXIF tag asks for."""
    if path.suffix.lower() not in IMAGE_SUFFIXES or b"Exif" not in read_head(path, 1 << 16):
        return 0
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            return {6: 1, 3: 2, 8: 3}.get(image.getexif().get(_ORIENTATION, 1), 0)
    except Exception:  # Pillow has no one error for a damaged file
        return 0


def full_scale_of(image: NDArray[Any]) -> float:
    """The power of two that holds the brightest pixel."""
    brightest = float(np.max(image, initial=1, where=np.isfinite(image)))
    return float(2.0 ** np.ceil(np.log2(brightest)))


def eight_bit(image: NDArray[Any], full_scale: float | None = None) -> NDArray[np.uint8]:
    """The frames of one camera need one `full_scale`, or they flicker."""
    if image.dtype == np.uint8:
        return image
    clean = np.nan_to_num(image.astype(np.float32), posinf=0).clip(0)
    return np.asarray(cv2.convertScaleAbs(clean, alpha=255 / (full_scale or full_scale_of(clean))))


def write_image(path: PathLike, image: NDArray[Any]) -> None:
    """Write an image in the format that the name's suffix asks for."""
    try:
        _, encoded = cv2.imencode(Path(path).suffix, image)
    except cv2.error as error:
        raise InputError(f"{path}: the image cannot be written in this format") from error
    write_atomically(path, encoded.tobytes())
