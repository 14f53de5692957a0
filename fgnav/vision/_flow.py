"""Optical flow between images that differ little, by Lucas-Kanade from coarse to fine.

With the window T about a pixel, its gradient g, and the other image's window I, each step is

    d = (sum g g')^-1 sum g (T - I)

At a coarse level the windows of neighbours are nearly the same, so one of them is followed for all.
"""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from fgnav.core.arrays import Bools, Floats, Image, Ints, inlined, kernel
from fgnav.core.simd import load, store, total

_WINDOW = 12
_RIM = 16  # pixels that are mirrored about each level, so that a window may cross its edge
_MOST_STEPS, _CONVERGED, _NEAR_ENOUGH = 15, 0.03, 0.1  # pixels; the last is for coarse levels
_LEAST_TEXTURE = 0.1  # the mean square of the gradient across its strongest direction
_FIRST_SHARED, _CELL = 2, _WINDOW // 2  # a level; the pixels within which its windows are one
_ROUND_TRIP = 0.5  # pixels


def pyramid_of(image: Image, levels: int) -> list[Image]:
    """The image and up to so many halvings of it, each with a rim."""
    halved: list[Any] = [image]
    while len(halved) <= levels and min(halved[-1].shape) > 2 * _WINDOW:
        halved.append(cv2.pyrDown(halved[-1]))
    return [cv2.copyMakeBorder(each, *[_RIM] * 4, cv2.BORDER_REFLECT_101) for each in halved]


def flow(
    before: Sequence[Image], after: Sequence[Image], pixels: Floats, guess: Floats
) -> tuple[Floats, Bools]:
    """Where the pixels went, between two pyramids; and which were found within the image."""
    pixels, there = np.ascontiguousarray(pixels), np.array(guess, order="C")
    for level in reversed(range(min(len(before), len(after)))):
        found = _track(before[level], after[level], pixels, there, level)
    height, width = after[0].shape
    x, y = there.T
    return there, found & (x >= 2) & (y >= 2) & (x < width - 2 * _RIM - 3) & (
        y < height - 2 * _RIM - 3
    )


def follow(
    before: Image, after: Image, pixels: Floats, guess: Floats, *, levels: int
) -> tuple[Floats, Bools]:
    """As `flow`, for images; but only those count that flow back to where they were."""
    first, second = pyramid_of(before, levels), pyramid_of(after, levels)
    there, found = flow(first, second, pixels, guess)
    back, returned = flow(second[:2], first[:2], there, pixels)
    return there, found & returned & (np.linalg.norm(back - pixels, axis=1) < _ROUND_TRIP)


@kernel
def _track(before: Image, after: Image, pixels: Floats, there: Floats, level: int) -> Bools:
    """Improves `there` at one level. Both it and the `pixels` are in those of the finest."""
    found, window = np.zeros(len(pixels), np.bool_), np.empty((3, _WINDOW + 2, 16), np.float32)
    height, width = before.shape if level >= _FIRST_SHARED else (0, 0)
    leaders = np.full((height // _CELL + 1, width // _CELL + 1), -1)
    _track_all(before, after, pixels, there, level, window, leaders, found)
    return found


@inlined
def _track_all(
    before: Image,
    after: Image,
    pixels: Floats,
    there: Floats,
    level: int,
    window: Any,
    leaders: Ints,
    found: Bools,
) -> None:
    zoom, corner = 0.5**level, _RIM - (_WINDOW - 1) / 2
    enough, is_shared = (_NEAR_ENOUGH if level else _CONVERGED) ** 2, level >= _FIRST_SHARED
    for n in range(len(pixels)):
        u, v = zoom * pixels[n, 0] + corner - 1, zoom * pixels[n, 1] + corner - 1
        if not _is_inside(before, u, v):
            continue
        row, column = int(v / _CELL) * is_shared, int(u / _CELL) * is_shared
        leader = leaders[row, column]
        guessed = zoom * there[n, 0] + corner, zoom * there[n, 1] + corner
        if is_shared and leader >= 0 and _is_inside(after, guessed[0], guessed[1]):
            there[n, 0] = pixels[n, 0] + there[leader, 0] - pixels[leader, 0]
            there[n, 1] = pixels[n, 1] + there[leader, 1] - pixels[leader, 1]
            continue
        xx, xy, yy = _cut_window(before, u, v, window)
        if (xx + yy - np.sqrt((xx - yy) ** 2 + 4 * xy * xy)) / 2 < _LEAST_TEXTURE * _WINDOW**2:
            continue
        u, v = guessed
        gain, du, dv = 1 / (xx * yy - xy * xy), 0.0, 0.0
        for _ in range(_MOST_STEPS if _is_inside(after, u, v) else 0):
            x, y = _pull(after, u, v, window)
            x, y = gain * (yy * x - xy * y), gain * (xx * y - xy * x)
            if (x + du) ** 2 + (y + dv) ** 2 < enough:  # it swings about the solution
                x, y = x / 2, y / 2
            u, v, du, dv = u + x, v + y, x, y
            found[n] = _is_inside(after, u, v)
            if not found[n] or x * x + y * y < enough:
                break
        if found[n]:
            there[n, 0], there[n, 1] = (u - corner) / zoom, (v - corner) / zoom
            leaders[row, column] = n


@inlined
def _is_inside(image: Image, u: float, v: float) -> bool:
    """For the first pixel of a window with a rim of one, which is read sixteen columns wide."""
    return bool(0 <= u < image.shape[1] - 17 and 0 <= v < image.shape[0] - _WINDOW - 3)


@inlined
def _cut_window(image: Image, u: float, v: float, window: Any) -> tuple[float, float, float]:
    """Sample T, take Scharr's gradient of it, and give sum g g'."""
    column, row, (seen, by_x, by_y) = int(u), int(v), (window[0], window[1], window[2])
    a, b = u - column, v - row
    upper = (1 - a) * load(image[row], column, 16) + a * load(image[row], column + 1, 16)
    for r in range(_WINDOW + 2):
        line = image[row + r + 1]
        lower = (1 - a) * load(line, column, 16) + a * load(line, column + 1, 16)
        store(seen[r], 0, upper + b * (lower - upper))
        upper = lower
    xx = xy = yy = 0 * load(seen[0], 0, _WINDOW)
    for r in range(_WINDOW):
        above, middle, below = seen[r], seen[r + 1], seen[r + 2]
        falling = load(below, 2, _WINDOW) - load(above, 0, _WINDOW)
        rising = load(above, 2, _WINDOW) - load(below, 0, _WINDOW)
        across = load(middle, 2, _WINDOW) - load(middle, 0, _WINDOW)
        down = load(below, 1, _WINDOW) - load(above, 1, _WINDOW)
        gx = 3 / 32 * (falling + rising) + 10 / 32 * across
        gy = 3 / 32 * (falling - rising) + 10 / 32 * down
        store(by_x[r], 0, gx)
        store(by_y[r], 0, gy)
        xx, xy, yy = xx + gx * gx, xy + gx * gy, yy + gy * gy
    return np.float64(total(xx)), np.float64(total(xy)), np.float64(total(yy))


@inlined
def _pull(image: Image, u: float, v: float, window: Any) -> tuple[float, float]:
    """sum g (T - I), with the first pixel of I at (u, v)."""
    column, row = int(u), int(v)
    a, b = u - column, v - row
    upper = (1 - a) * load(image[row], column, _WINDOW) + a * load(image[row], column + 1, _WINDOW)
    x = y = 0 * upper
    for r in range(_WINDOW):
        line = image[row + r + 1]
        lower = (1 - a) * load(line, column, _WINDOW) + a * load(line, column + 1, _WINDOW)
        miss = load(window[0, r + 1], 1, _WINDOW) - (upper + b * (lower - upper))
        x, y = x + miss * load(window[1, r], 0, _WINDOW), y + miss * load(window[2, r], 0, _WINDOW)
        upper = lower
    return total(x), total(y)
