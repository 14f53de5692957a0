"""The corners that are being followed in one camera."""

from copy import copy
from typing import NamedTuple

import cv2
import numpy as np

from fgnav.core.arrays import Bools, Floats, Image, Ints
from fgnav.vision._flow import flow
from fgnav.vision._patches import align, cut_patches

_MOST_SLIDE = 1.5  # pixels of the image in which flow ran
# Flow only has to bring a patch near enough to be aligned, so it runs on a smaller image.
_LEAST_HALVED = 200_000  # pixels
_WINDOW = 11
_STILL, _MOVED = 0.3, 2.0  # pixels, over a corner's whole life
_LEAST_AREA, _STILL_MOVING = 0.5, 0.8  # shares: of the cells, and of the corners that have moved
_CELLS = 5  # each way


class Picture(NamedTuple):
    """An image, and the same with `step` times fewer pixels each way."""

    full: Image
    coarse: Image
    step: int


def picture_of(image: Image) -> Picture:
    if image.size < _LEAST_HALVED:
        return Picture(image, image, 1)
    return Picture(image, np.asarray(cv2.pyrDown(image), np.uint8), 2)


class Corners:
    """Their ids, pixels, first patches, and how those are warped by now."""

    def __init__(self) -> None:
        self.ids: Ints = np.zeros(0, np.int64)
        self.pixels: Floats = np.zeros((0, 2))
        self._steps: Floats = np.zeros((0, 2))  # in a frame, beyond what a measured turn explains
        self._shapes: Floats = np.zeros((0, 2, 2))
        self._ways: Floats = np.zeros(
            (0, 4)
        )  # since it was found: its shift, its largest, the scene's
        self._patches = cut_patches(np.zeros((1, 1), np.uint8), self.pixels)

    def keep(self, chosen: Bools) -> None:
        self.ids, self.pixels = self.ids[chosen], self.pixels[chosen]
        self._steps, self._shapes = self._steps[chosen], self._shapes[chosen]
        self._patches, self._ways = self._patches[chosen], self._ways[chosen]

    def add(self, image: Image, ids: Ints, pixels: Floats) -> None:
        """A new corner is expected to move as its nearest neighbour does."""
        steps = np.zeros_like(pixels)
        if len(self.ids):
            distances = np.sum(self.pixels**2, axis=1) - 2 * pixels @ self.pixels.T
            steps = self._steps[distances.argmin(axis=1)]
        self.ids, self.pixels = np.append(self.ids, ids), np.vstack([self.pixels, pixels])
        self._steps = np.vstack([self._steps, steps])
        self._shapes = np.vstack([self._shapes, np.tile(np.eye(2), (len(ids), 1, 1))])
        self._patches = np.vstack([self._patches, cut_patches(image, pixels)])
        self._ways = np.vstack([self._ways, np.zeros((len(ids), 4))])

    def flow(self) -> float:
        """The usual step, in pixels a frame."""
        return float(np.median(np.hypot(*self._steps.T))) if len(self.ids) else 0.0

    def fixed(self) -> Bools:
        """Those that have kept their place in the image while the scene has moved on."""
        return np.asarray((self._ways[:, 2] < _STILL) & (self._ways[:, 3] > _MOVED))

    def moved(self, before: Picture, after: Picture, frames: int, turned: Floats) -> "Corners":
        """Those that can be followed into `after`, which is `frames` later.

        `turned` is where the camera's turn alone would take them, as far as that is known.
        """
        best = self._tried(before, after, turned + frames * self._steps, frames, turned)
        if len(best.ids) < 0.5 * len(self.ids) and self._steps.any():
            other = self._tried(before, after, turned, frames, turned)
            best = max(best, other, key=lambda corners: len(corners.ids))
        return best

    def _tried(
        self, before: Picture, after: Picture, guess: Floats, frames: int, turned: Floats
    ) -> "Corners":
        result, step = copy(self), after.step
        start, levels = self.pixels / step, 5 - step
        there, good = flow(before.coarse, after.coarse, start, guess / step, levels, _WINDOW)
        result.pixels = step * there
        result._steps = (result.pixels - turned) / frames
        result._ways = self._ways.copy()
        result._ways[:, :2] -= self.pixels
        result.keep(good)
        result._shapes = _turn_between(self.pixels[good], result.pixels) @ result._shapes
        slide = _MOST_SLIDE * step
        result.keep(align(after.full, result._patches, result._shapes, result.pixels, slide))
        result._note_ways(self._ways[np.isin(self.ids, result.ids), :2], after.full.shape)
        return result

    def _note_ways(self, before: Floats, shape: tuple[int, ...]) -> None:
        """The scene moves if corners all over the image do, and none has come to rest."""
        ways = self._ways
        ways[:, :2] += self.pixels
        ways[:, 2] = np.maximum(ways[:, 2], np.hypot(*ways[:, :2].T))
        if (moved := ways[:, 2] > _STILL).all():
            return
        cells = (self.pixels * _CELLS / shape[::-1]).astype(int) @ [1, _CELLS]
        if len(set(cells[moved].tolist())) > _LEAST_AREA * _CELLS**2:
            step = np.quantile(np.hypot(*(ways[:, :2] - before)[moved].T), 1 - _STILL_MOVING)
            ways[:, 3] += step * (step > _STILL)


def _turn_between(before: Floats, after: Floats) -> Floats:
    """The turn and zoom (2, 2) of the whole image: the best first guess for each patch's."""
    half = len(before) // 2
    a, b = ((points[:half] - points[half : 2 * half]) @ [1, 1j] for points in (before, after))
    if half < 2 or not a.all():
        return np.eye(2)
    real, imaginary = np.sort([(b / a).real, (b / a).imag])[:, half // 2]
    return np.array([[real, -imaginary], [imaginary, real]])
