"""Descriptors as a user would write them."""

import cv2
import numpy as np


def thumbnail(image):
    small = np.log1p(cv2.resize(image, (24, 18), interpolation=cv2.INTER_AREA).astype(float))
    return small - cv2.blur(small, (5, 5))


def upside_down(image):
    return thumbnail(image[::-1])


def broken(image):
    raise RuntimeError("no weights")
