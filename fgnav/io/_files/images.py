"""Single images. Python does the file access, so that any path works on any system."""

from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from fgnav.errors import InputError
from fgnav.io._files.text import PathLike, read_bytes, write_atomically


def decode_image(path: PathLike, flags: int = cv2.IMREAD_UNCHANGED) -> NDArray[Any]:
    """The pixels as they are stored; colours come in OpenCV's order, blue first."""
    data = np.frombuffer(read_bytes(path), np.uint8)
    try:
        image = cv2.imdecode(data, flags)
    except cv2.error:
        image = None
    if image is None:
        raise InputError(f"{path}: this is not an image that can be read")
    return np.asarray(image)


def read_image(path: PathLike) -> NDArray[np.uint8]:
    """An image as 8-bit grey (rows, columns).

    Deeper images are scaled by the bits that they use, as 10- and 12-bit cameras save to 16.
    """
    image = decode_image(path, cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH)
    if image.dtype == np.uint8:
        return image
    image = np.nan_to_num(image.astype(np.float32), posinf=0).clip(0)
    full_scale = 2.0 ** np.ceil(np.log2(max(float(image.max()), 1.0)))
    return np.asarray(cv2.convertScaleAbs(image, alpha=255 / full_scale))


def write_image(path: PathLike, image: NDArray[Any]) -> None:
    """Write an image in the format that the name's suffix asks for."""
    try:
        _, encoded = cv2.imencode(Path(path).suffix, image)
    except cv2.error as error:
        raise InputError(f"{path}: the image cannot be written in this format") from error
    write_atomically(path, encoded.tobytes())
