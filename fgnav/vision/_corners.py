"""The corners that are being followed in one camera."""

from copy import copy
from functools import cached_property

import cv2
import numpy as np

from fgnav.core.arrays import Bools, Floats, Image, Ints
from fgnav.vision._flow import flow, pyramid_of
from fgnav.vision._patches import Patches, align, cut_patches

_MOST_SLIDE = 1.5  # pixels of the image in which flow ran
# Flow only has to bring a patch near enough to be aligned, so it runs on a smaller image.
_LEAST_HALVED = 200_000  # pixels
_STILL, _MOVED = 0.3, 2.0  # pixels, over a corner's whole life
_LEAST_AREA, _STILL_MOVING = 0.5, 0.8  # shares: of the cells, and of the corners that have moved
_CELLS = 5  # each way
# On a plain surface most corners are noise, which sticks to the image. That shows where a step
# loses new corners but hardly any old one. Each then counts only once it is so many steps old,
# and has come a patch's width.
_NEW_SURVIVAL, _OLD_SURVIVAL, _OLD, _WAY = 0.45, 0.9, 10, 15.0


class Picture:
    """An image, the same with `step` times fewer pixels each way, and the pyramid of that."""

    def __init__(self, image: Image) -> None:
        self.full, self.step = image, 1 if image.size < _LEAST_HALVED else 2
        self.coarse = image if self.step == 1 else np.asarray(cv2.pyrDown(image), np.uint8)

    @cached_property
    def pyramid(self) -> list[Image]:
        return pyramid_of(self.coarse, 5 - self.step)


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
        self._ages: Ints = np.zeros(0, np.int64)
        self._tally = np.array([[1.0, 1], [1, 0]])  # new and old ones: lately tried, and found
        self._patches = cut_patches(np.zeros((1, 1), np.uint8), self.pixels)

    def keep(self, chosen: Bools) -> None:
        rows = np.flatnonzero(chosen)
        self.ids, self.pixels = self.ids[rows], self.pixels.take(rows, 0)
        self._steps, self._shapes = self._steps.take(rows, 0), self._shapes.take(rows, 0)
        self._ways, self._ages = self._ways.take(rows, 0), self._ages[rows]
        self._patches = Patches(*(each.take(rows, axis=0) for each in self._patches))

    def add(self, image: Image, ids: Ints, pixels: Floats) -> None:
        """A new corner is expected to move as its nearest neighbour does."""
        steps = np.zeros_like(pixels)
        if len(self.ids):
            distances = np.sum(self.pixels**2, axis=1) - 2 * pixels @ self.pixels.T
            steps = self._steps[distances.argmin(axis=1)]
        self.ids, self.pixels = np.append(self.ids, ids), np.vstack([self.pixels, pixels])
        self._steps = np.vstack([self._steps, steps])
        self._shapes = np.vstack([self._shapes, np.tile(np.eye(2), (len(ids), 1, 1))])
        both = zip(self._patches, cut_patches(image, pixels), strict=True)
        self._patches = Patches(*map(np.concatenate, both))
        self._ways = np.vstack([self._ways, np.zeros((len(ids), 4))])
        self._ages = np.append(self._ages, np.zeros_like(ids))

    def trusted(self, shape: tuple[int, ...]) -> tuple[Ints, Floats]:
        """The ids and the pixels of those that count, in an image of this shape."""
        new, old = self._tally[:, 1] / self._tally[:, 0]
        if new < _NEW_SURVIVAL and old > _OLD_SURVIVAL:
            is_old = (self._ages >= _OLD) & (self._ways[:, 2] > _WAY)
            if _are_spread(self.pixels[is_old], shape):  # from a fast car, only far points last
                return self.ids[is_old], self.pixels[is_old]
        return self.ids, self.pixels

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
        there, good = flow(before.pyramid, after.pyramid, self.pixels / step, guess / step)
        result.pixels = np.where(good[:, None], step * there, np.nan)
        result._steps = (result.pixels - turned) / frames
        result._shapes = _turn_between(self.pixels[good], result.pixels[good]) @ self._shapes
        good = align(after.full, self._patches, result._shapes, result.pixels, _MOST_SLIDE * step)
        shifts = (result.pixels - self.pixels)[good]
        ages = np.array([self._ages == 0, self._ages >= _OLD])
        counts = np.column_stack([ages.sum(axis=1), (ages & good).sum(axis=1)])
        result._tally, result._ages = 0.98 * self._tally + counts, self._ages + 1
        result.keep(good)
        result._note_ways(shifts, after.full.shape)
        return result

    def _note_ways(self, shifts: Floats, shape: tuple[int, ...]) -> None:
        """The scene moves if corners all over the image do, and none has come to rest."""
        ways = self._ways
        ways[:, :2] += shifts
        ways[:, 2] = np.maximum(ways[:, 2], np.hypot(*ways[:, :2].T))
        if (moved := ways[:, 2] > _STILL).all():
            return
        if _are_spread(self.pixels[moved], shape):
            step = np.quantile(np.hypot(*shifts[moved].T), 1 - _STILL_MOVING)
            ways[:, 3] += step * (step > _STILL)


def _are_spread(pixels: Floats, shape: tuple[int, ...]) -> bool:
    cells = (pixels * _CELLS / shape[::-1]).astype(int) @ [1, _CELLS]
    return len(set(cells.tolist())) > _LEAST_AREA * _CELLS**2


def _turn_between(before: Floats, after: Floats) -> Floats:
    """The turn and zoom (2, 2) of the whole image: the best first guess for each patch's."""
    half = len(before) // 2
    a, b = ((points[:half] - points[half : 2 * half]) @ [1, 1j] for points in (before, after))
    if half < 2 or not a.all():
        return np.eye(2)
    real, imaginary = np.sort([(b / a).real, (b / a).imag])[:, half // 2]
    return np.array([[real, -imaginary], [imaginary, real]])
