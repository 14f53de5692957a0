"""The corners that are being followed in one camera."""

from copy import copy
from functools import cached_property

import cv2
import numpy as np

from fgnav.core.arrays import Bools, Floats, Image, Ints, kernel, median_of
from fgnav.vision._flow import flow, pyramid_of
from fgnav.vision._patches import Patches, align, cut_patches

_MOST_SLIDE = 1.5  # pixels of the image in which flow ran
# Flow only has to bring a patch near enough to be aligned, so it runs on a smaller image.
_LEAST_HALVED = 200_000  # pixels
_STILL, _MOVED = 0.3, 2.0  # pixels, over a corner's whole life
_LEAST_AREA, _STILL_MOVING = 0.5, 0.8  # shares: of the cells, and of the corners that have moved
_UNWARPED = np.eye(2)[None]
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
    """Their ids, which increase, their pixels, first patches, and how those are warped by now."""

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
        steps = _of_nearest(pixels, self.pixels, self._steps)
        self.ids, self.pixels = np.append(self.ids, ids), np.concatenate([self.pixels, pixels])
        self._steps = np.concatenate([self._steps, steps])
        self._shapes = np.concatenate([self._shapes, _UNWARPED.repeat(len(ids), 0)])
        both = zip(self._patches, cut_patches(image, pixels), strict=True)
        self._patches = Patches(*map(np.concatenate, both))
        self._ways = np.concatenate([self._ways, np.zeros((len(ids), 4))])
        self._ages = np.append(self._ages, np.zeros_like(ids))

    def among(self, ids: Ints) -> tuple[Ints, Ints]:
        """The rows of those of the `ids` that are still followed, there and here."""
        rows = self.ids.searchsorted(ids)
        then = np.flatnonzero(np.append(self.ids, -1)[rows] == ids)
        return then, rows[then]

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
        result.pixels, result._shapes = _carried(self.pixels, self._shapes, step * there, good)
        result._steps = (result.pixels - turned) / frames
        good = align(after.full, self._patches, result._shapes, result.pixels, _MOST_SLIDE * step)
        shifts = (result.pixels - self.pixels).compress(good, 0)
        result._tally, result._ages = _tallied(self._tally, self._ages, good), self._ages + 1
        result.keep(good)
        result._note_ways(shifts, after.full.shape)
        return result

    def _note_ways(self, shifts: Floats, shape: tuple[int, ...]) -> None:
        """The scene moves if corners all over the image do, and none has come to rest."""
        ways = self._ways
        ways[:, :2] += shifts
        ways[:, 2] = np.maximum(ways[:, 2], np.sqrt(ways[:, 0] ** 2 + ways[:, 1] ** 2))
        if (moved := ways[:, 2] > _STILL).all():
            return
        if _are_spread(self.pixels[moved], shape):
            step = np.quantile(np.hypot(*shifts[moved].T), 1 - _STILL_MOVING)
            ways[:, 3] += step * (step > _STILL)


def _are_spread(pixels: Floats, shape: tuple[int, ...]) -> bool:
    cells = (pixels * _CELLS / shape[::-1]).astype(int) @ [1, _CELLS]
    return len(set(cells.tolist())) > _LEAST_AREA * _CELLS**2


@kernel
def _of_nearest(pixels: Floats, others: Floats, steps: Floats) -> Floats:
    found = np.zeros((len(pixels), 2))
    for n in range(len(pixels)):
        least = np.inf
        for k in range(len(others)):
            square = (others[k, 0] - pixels[n, 0]) ** 2 + (others[k, 1] - pixels[n, 1]) ** 2
            if square < least:
                least, found[n, 0], found[n, 1] = square, steps[k, 0], steps[k, 1]
    return found


@kernel
def _tallied(tally: Floats, ages: Ints, found: Bools) -> Floats:
    tally = 0.98 * tally
    for n, age in enumerate(ages):
        if age == 0 or age >= _OLD:
            tally[min(age, 1), 0] += 1
            tally[min(age, 1), 1] += found[n]
    return tally


@kernel
def _carried(before: Floats, shapes: Floats, after: Floats, found: Bools) -> tuple[Floats, Floats]:
    """`after`, with NaN where none was found; and the `shapes` under the median turn and zoom of
    lines between two corners, which is the best first guess for each patch's."""
    rows, turned, count = np.empty(len(found), np.int64), np.empty_like(shapes), 0
    for n, is_found in enumerate(found):
        rows[count], count = n, count + is_found
    half = count // 2
    ratios = np.empty((2, half))
    for n in range(half):
        i, j = rows[n], rows[half + n]
        x, y = before[i, 0] - before[j, 0], before[i, 1] - before[j, 1]
        u, v, square = after[i, 0] - after[j, 0], after[i, 1] - after[j, 1], x * x + y * y + 1e-12
        ratios[0, n], ratios[1, n] = (u * x + v * y) / square, (v * x - u * y) / square
    a, b = (median_of(ratios[0]), median_of(ratios[1])) if half > 1 else (1.0, 0.0)
    for n in range(len(found)):
        for k in range(2):
            turned[n, 0, k] = a * shapes[n, 0, k] - b * shapes[n, 1, k]
            turned[n, 1, k] = b * shapes[n, 0, k] + a * shapes[n, 1, k]
            after[n, k] = after[n, k] if found[n] else np.nan
    return after, turned
