"""Follows one target through images, by its own texture."""

from typing import Any

import cv2
import numpy as np

from fgnav.core.arrays import Floats, Image
from fgnav.vision.internal import Described, corners, follow, match, sift

_LEAST_CORNERS = 5  # two fix a similarity, and the others confirm it
_MARGIN = 16  # pixels round the outline that the template keeps, for the optical flow's window
_CORE = 0.85  # the share of a box's size in which features are sought; its rim is often background
# The shares of the corners that must agree: from image to image, and with the template.
_FLOW_INLIERS, _TEMPLATE_INLIERS = 0.3, 0.35


def _moved(transform: Floats, points: Floats) -> Floats:
    return np.asarray(points @ transform[:2, :2].T + transform[:2, 2])


def _similarity(source: Floats, target: Floats, least: float, threshold: float) -> Any:
    """The turn, scale and shift (3, 3) that at least `least` of the pairs agree on, or None."""
    if len(source) < max(least, 3):
        return None
    found, fits = cv2.estimateAffinePartial2D(source, target, ransacReprojThreshold=threshold)
    if found is None or fits.sum() < least or not 0.2 < np.hypot(*found[0, :2]) < 5:
        return None
    return np.vstack([found, [0, 0, 1]])


class Follower:
    """Keeps a template of the target, and the transform from that template to the newest image.

    Flow from image to image would drift, so each step is corrected against the template. Once the
    target is lost, the template's keypoints are looked for in each image.
    """

    def __init__(self, name: str, image: Image, outline: Floats) -> None:
        self.name = name
        self._set_template(image, outline)

    @property
    def is_textured(self) -> bool:
        return len(self._corners) >= _LEAST_CORNERS

    @property
    def outline(self) -> Floats | None:
        """Its four corners in the newest image, or None while it is lost."""
        return None if self._transform is None else _moved(self._transform, self._outline)

    def _set_template(self, image: Image, outline: Floats) -> None:
        left, top = np.maximum(outline.min(axis=0) - _MARGIN, 0).astype(int)
        right, bottom = (outline.max(axis=0) + _MARGIN).astype(int)
        self._template = image[top:bottom, left:right].copy()
        self._outline = outline - [left, top]
        self._transform: Floats | None = np.array([[1.0, 0, left], [0, 1, top], [0, 0, 1]])
        self._step = np.eye(3)
        core = _CORE * self._outline + (1 - _CORE) * self._outline.mean(axis=0)
        inside = np.zeros_like(self._template)
        cv2.fillPoly(inside, [np.rint(core).astype(np.int32)], 1)
        spacing = max(3.0, float(np.sqrt(inside.sum())) / 12)
        self._corners = corners(self._template, inside, np.zeros((0, 2)), 80, spacing)
        self._keypoints = sift(self._template, inside, 200)

    def advance(self, before: Image, image: Image) -> None:
        if self._transform is None:
            return
        pixels = _moved(self._transform, self._corners)
        pixels = pixels[np.all((pixels >= 0) & (pixels < image.shape[::-1]), axis=1)]
        there, good = follow(before, image, pixels, _moved(self._step, pixels), levels=2)
        least = max(_LEAST_CORNERS, _FLOW_INLIERS * len(pixels))
        step = _similarity(pixels[good], there[good], least, 1.5)
        flowed = (self._step if step is None else step) @ self._transform
        corrected = self._corrected(image, flowed)
        outline = _moved(flowed, self._outline)
        if corrected is not None:
            self._step, self._transform = corrected @ np.linalg.inv(self._transform), corrected
        elif step is not None and np.all((outline >= 0) & (outline < image.shape[::-1])):
            self._set_template(image, outline)  # its appearance has changed
            self._step = step
        else:
            self._transform = None if step is None else flowed

    def search(self, image: Image, keypoints: Described) -> None:
        own, found = match(self._keypoints, keypoints)
        guess = _similarity(self._keypoints.pixels[own], keypoints.pixels[found], 4, 3.0)
        self._transform = None if guess is None else self._corrected(image, guess)
        self._step = np.eye(3)

    def _corrected(self, image: Image, transform: Floats) -> Any:
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        seen = cv2.warpAffine(image, transform[:2], self._template.shape[::-1], flags=flags)
        there, good = follow(
            self._template, np.asarray(seen), self._corners, self._corners, levels=1
        )
        least = max(_LEAST_CORNERS, _TEMPLATE_INLIERS * len(self._corners))
        correction = _similarity(self._corners[good], there[good], least, 1.0)
        return None if correction is None else transform @ correction
