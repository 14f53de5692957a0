"""Images as the front ends take them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Image
from fgnav.errors import InputError


class Deferred(NamedTuple):
    """An image that is decoded only if it is needed. `read` gives None if it cannot be."""

    read: Callable[[], Any]


def loaded(image: Any) -> Any:
    return image.read() if isinstance(image, Deferred) else image


def grey(image: ArrayLike) -> Image:
    """An image as 8-bit grey. Colours are in OpenCV's order; other depths scale by their peak."""
    import cv2

    array: Any = np.asarray(image)
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    shaped = array.ndim == 2 or (array.ndim == 3 and array.shape[2] in (3, 4))
    if not shaped or array.dtype.kind not in "uif" or min(array.shape[:2]) < 16:
        raise InputError(
            "an image must be an array of numbers, (rows, columns) or (rows, columns, 3), of at "
            f"least 16 x 16 pixels; this one is {array.dtype} with the shape {array.shape}"
        )
    if array.dtype != np.uint8:
        if not np.isfinite(array).all() or array.min() < 0:
            raise InputError("an image's pixels must be finite and not negative")
        array = np.rint(array * (255 / (float(array.max()) or 1))).astype(np.uint8)
    return np.ascontiguousarray(
        array if array.ndim == 2 else cv2.cvtColor(array, cv2.COLOR_BGR2GRAY)
    )
