"""The dots of a depth camera's projector, which move with the camera and hide the scene's motion.

A scene's fine detail is about as often darker than its surroundings as brighter. Dots are all
brighter, so they skew it in every part of the image. A morphological opening takes them out.
"""

import cv2
import numpy as np

from fgnav.core.arrays import Floats, Image

_WIDTH, _CELLS = 7, 5  # pixels that no dot fills; cells each way
_SKEWNESS = 1.2  # in three quarters of the cells; seventeen real sets reach 0.8 at most
_NOISE = 4.0  # a variance in grey levels, so that a plain cell has no skewness
# Of the detail. If less is left, the dots are all that there is to follow, as stars are.
_LEAST_LEFT = 0.12
_ELEMENT = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (_WIDTH, _WIDTH))


def has_dots(image: Image) -> bool:
    variances, thirds = _moments(image)
    if np.quantile(thirds / (variances + _NOISE) ** 1.5, 0.25) < _SKEWNESS:
        return False
    left = _moments(without_dots(image))[0] / (variances + _NOISE)
    return bool(np.quantile(left, 0.75) > _LEAST_LEFT**2)


def without_dots(image: Image) -> Image:
    return np.asarray(cv2.morphologyEx(image, cv2.MORPH_OPEN, _ELEMENT), np.uint8)


def _moments(image: Image) -> tuple[Floats, Floats]:
    """The second and the third of the fine detail, in each cell."""
    detail = cv2.subtract(image, cv2.blur(image, (_WIDTH, _WIDTH)), dtype=cv2.CV_32F)[::2, ::2]
    squares, size = detail * detail, (_CELLS, _CELLS)
    second, third = (
        np.asarray(cv2.resize(each, size, interpolation=cv2.INTER_AREA), float)
        for each in (squares, squares * detail)
    )
    return second, third
