"""What a fixed camera sees when no rod is in the way."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from fgnav.core.arrays import Image

_THINNING = 16


def exposure(image: Image, background: Any) -> float:
    """By what factor the image is brighter than the background."""
    own, other = (x[::_THINNING, ::_THINNING].astype(float) + 1 for x in (image, background))
    return float(np.median(own / other))


def well_exposed(images: Sequence[Image]) -> list[int]:
    """The numbers of the images that are about as bright as most."""
    few = np.array([image[::_THINNING, ::_THINNING].mean() + 1 for image in images])
    return [at for at, level in enumerate(few / np.sort(few)[len(few) // 2]) if 0.5 < level < 2]


def background(images: Sequence[Image], masks: Sequence[Image] | None = None) -> Any:
    """Each pixel's median over the images, as floats, leaving out where `masks` are 255.

    What is masked in all images is filled in from around it.
    """
    if masks is None:
        if len(images) < 3:
            return cv2.medianBlur(images[0], 81).astype(np.float32)
        masks = [np.zeros_like(images[0])] * len(images)
    few = np.median([image[::_THINNING, ::_THINNING] for image in images], axis=0)
    gains = [
        float(np.median((few + 1) / (image[::_THINNING, ::_THINNING] + 1.0))) for image in images
    ]
    levels = [
        cv2.max(cv2.convertScaleAbs(image, alpha=gain), mask)
        for image, gain, mask in zip(images, gains, masks, strict=True)
    ]
    # An insertion sort of whole images is many times faster than NumPy's, pixel by pixel.
    for last in range(1, len(levels)):
        for at in range(last, 0, -1):
            pair = levels[at - 1], levels[at]
            levels[at - 1], levels[at] = cv2.min(*pair), cv2.max(*pair)
    counts = len(masks) - np.sum([mask & 1 for mask in masks], axis=0, dtype=np.int16)
    stack = np.array(levels)
    lower, upper = (
        np.take_along_axis(stack, (np.maximum(rank, 0) // 2)[None], axis=0)[0]
        for rank in (counts - 1, counts)
    )
    median = np.asarray((lower + upper.astype(np.float32)) / 2)
    known = np.asarray(counts > 0, np.float32)
    for size in (11, 31, 101):
        if known.all():
            break
        weight, total = (cv2.blur(x, (size, size)) for x in (known, known * median))
        filled = (known == 0) & (weight > 0.05)
        median[filled], known[filled] = total[filled] / weight[filled], 1
    return median


def foreground(image: Image, behind: Any) -> Any:
    """How much each pixel differs from the background. The root evens out bright and faint rods."""
    difference = cv2.absdiff(image.astype(np.float32), np.float32(exposure(image, behind)) * behind)
    return cv2.sqrt(np.minimum(difference, 64))
