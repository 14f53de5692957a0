"""Corners followed by optical flow, for images that differ little."""

from copy import copy
from typing import Any

import cv2
import numpy as np

from fgnav.core.arrays import Bools, Floats, Image, Ints, kernel

_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 15, 0.03)
# Weak corners are wanted too: `align` weeds out those that cannot be followed.
_QUALITY = 0.001
_WINDOW, _LEVELS, _PATCH = 13, 4, 7
_ROUND_TRIP, _MOST_SLIDE = 0.5, 1.5  # pixels
_LEAST_CORRELATION, _MOST_STRETCH = 0.8, 2.0


def flow(
    before: Image, after: Image, pixels: Floats, guess: Floats, levels: int = _LEVELS
) -> tuple[Floats, Bools]:
    """Where the pixels went, by Lucas-Kanade, and which of them were found within the image."""
    if not len(pixels):
        return pixels, np.zeros(0, dtype=bool)
    there, found, _ = cv2.calcOpticalFlowPyrLK(
        *(before, after, pixels.astype(np.float32), guess.astype(np.float32)),
        winSize=(_WINDOW, _WINDOW),
        maxLevel=levels,
        criteria=_STOP,
        flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
    )
    inside = np.all((there >= 2) & (there < np.array(after.shape[::-1]) - 3), axis=1)
    return there.astype(float), inside & (found.ravel() > 0)


def follow(
    before: Image, after: Image, pixels: Floats, guess: Floats, *, levels: int
) -> tuple[Floats, Bools]:
    """As `flow`, but only those count that flow back to where they were."""
    there, found = flow(before, after, pixels, guess, levels)
    back, returned = flow(after, before, there, pixels, 1)
    return there, found & returned & (np.linalg.norm(back - pixels, axis=1) < _ROUND_TRIP)


def corners(image: Image, allowed: Image, taken: Floats, wanted: int, spacing: float) -> Floats:
    """Up to `wanted` new corners, clear of those `taken`, and spread over the image."""
    if wanted <= 0:
        return np.zeros((0, 2))
    mask = allowed.copy()
    _blank(mask, taken, int(spacing))
    # A corner need not be found precisely, as its patch defines it: half the size will do.
    step = 2 if spacing >= 14 else 1
    found = cv2.goodFeaturesToTrack(
        cv2.pyrDown(image) if step == 2 else image,
        *(4 * wanted, _QUALITY, spacing / step),
        mask=mask[::step, ::step].copy(),
        blockSize=7 - 2 * step,
    )
    if found is None:
        return np.zeros((0, 2))
    pixels = step * found.reshape(-1, 2).astype(float)
    # The strongest of each cell come first, so that one busy patch cannot take all.
    cells = (np.vstack([taken, pixels]) // (5 * spacing)).astype(np.int64) @ [1, 1 << 16]
    order = np.argsort(cells, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
    return np.asarray(pixels[np.argsort(rank[len(taken) :], kind="stable")[:wanted]])


@kernel
def _blank(mask: Image, pixels: Floats, radius: int) -> None:
    for i in range(len(pixels)):
        x, y = int(pixels[i, 0]), int(pixels[i, 1])
        for row in range(max(y - radius, 0), min(y + radius + 1, mask.shape[0])):
            for column in range(max(x - radius, 0), min(x + radius + 1, mask.shape[1])):
                mask[row, column] = 0


def cut_patches(image: Image, pixels: Floats) -> Any:
    """Each corner's surroundings (n, side, side), with a rim for the gradients."""
    offsets = np.arange(-_PATCH - 1, _PATCH + 2)
    columns, rows = np.rint(pixels).astype(int).T[:, :, None] + offsets
    rows, columns = rows.clip(0, image.shape[0] - 1), columns.clip(0, image.shape[1] - 1)
    return image[rows[:, :, None], columns[:, None, :]]


@kernel
def align(image: Image, patches: Any, shapes: Floats, pixels: Floats) -> Floats:
    """Fit each first patch to the image under an affine warp, gain and offset, in place.

    Flow from frame to frame lets a corner slide as it grows and turns; this pins it to how it
    first looked. Returns the correlations, which are 0 where the patch leaves the image.
    """
    side = 2 * _PATCH + 1
    count, correlations = side * side, np.zeros(len(pixels))
    slopes, seen, system = np.empty((8, count)), np.empty(count), np.empty((8, 8))
    step = np.empty(8)
    for n in range(len(pixels)):
        patch, shape, centre = patches[n], shapes[n], pixels[n]
        for k in range(count):
            r, c = k // side + 1, k % side + 1
            gx = (float(patch[r, c + 1]) - float(patch[r, c - 1])) / 2
            gy = (float(patch[r + 1, c]) - float(patch[r - 1, c])) / 2
            x, y = c - _PATCH - 1, r - _PATCH - 1
            slopes[0, k], slopes[1, k], slopes[2, k], slopes[3, k] = gx * x, gx * y, gy * x, gy * y
            slopes[4, k], slopes[5, k], slopes[6, k], slopes[7, k] = gx, gy, patch[r, c], 1.0
        _factorize(slopes, system)
        for _ in range(8):
            if not _sample(image, shape, centre, seen):
                correlations[n] = 0.0
                break
            correlations[n] = _solve(slopes, system, seen, step)
            if not (step[6] > 0.2 and correlations[n] > 0):
                correlations[n] = 0.0
                break
            # Inverse composition: undo the small warp that was found on the patch's side.
            a, b = 1 + step[0] / step[6], step[1] / step[6]
            c_, d = step[2] / step[6], 1 + step[3] / step[6]
            dx, dy, det = step[4] / step[6], step[5] / step[6], a * d - b * c_
            for i in range(2):
                p, q = shape[i, 0], shape[i, 1]
                shape[i, 0], shape[i, 1] = (p * d - q * c_) / det, (q * a - p * b) / det
                centre[i] -= shape[i, 0] * dx + shape[i, 1] * dy
            if dx * dx + dy * dy < 4e-4:
                break
    return correlations


@kernel
def _factorize(slopes: Floats, system: Floats) -> None:
    for i in range(8):
        for j in range(i + 1):
            total = 0.0
            for k in range(slopes.shape[1]):
                total += slopes[i, k] * slopes[j, k]
            # Damping keeps the shape where a plain corner cannot show it.
            total += 2e4 if i == j and i < 4 else 1e-6 * (i == j)
            for k in range(j):
                total -= system[i, k] * system[j, k]
            system[i, j] = np.sqrt(total) if i == j else total / system[j, j]


@kernel
def _sample(image: Image, shape: Floats, centre: Floats, seen: Floats) -> bool:
    k = 0
    for y in range(-_PATCH, _PATCH + 1):
        for x in range(-_PATCH, _PATCH + 1):
            u = centre[0] + shape[0, 0] * x + shape[0, 1] * y
            v = centre[1] + shape[1, 0] * x + shape[1, 1] * y
            if not (0 <= u < image.shape[1] - 1 and 0 <= v < image.shape[0] - 1):
                return False
            c, r = int(u), int(v)
            u, v = u - c, v - r
            upper = (1 - u) * image[r, c] + u * image[r, c + 1]
            seen[k] = (1 - v) * upper + v * ((1 - u) * image[r + 1, c] + u * image[r + 1, c + 1])
            k += 1
    return True


@kernel
def _solve(slopes: Floats, system: Floats, seen: Floats, step: Floats) -> float:
    """Least squares for `seen` from the slopes; returns its correlation with the patch."""
    count = len(seen)
    for i in range(8):
        total = 0.0
        for k in range(count):
            total += slopes[i, k] * seen[k]
        step[i] = total
    both, seen_sum, patch_sum, seen_squares, patch_squares = step[6], step[7], 0.0, 0.0, 0.0
    for k in range(count):
        patch_sum += slopes[6, k]
        patch_squares += slopes[6, k] ** 2
        seen_squares += seen[k] ** 2
    for i in range(8):
        for j in range(i):
            step[i] -= system[i, j] * step[j]
        step[i] /= system[i, i]
    for i in range(7, -1, -1):
        for j in range(i + 1, 8):
            step[i] -= system[j, i] * step[j]
        step[i] /= system[i, i]
    spreads = (patch_squares - patch_sum**2 / count) * (seen_squares - seen_sum**2 / count)
    return float((both - patch_sum * seen_sum / count) / np.sqrt(spreads + 1e-9))


class Corners:
    """The live corners: their ids, pixels, first patches, and how those are warped by now."""

    def __init__(self) -> None:
        self.ids: Ints = np.zeros(0, np.int64)
        self.pixels: Floats = np.zeros((0, 2))
        self._steps: Floats = np.zeros((0, 2))
        self._shapes: Floats = np.zeros((0, 2, 2))
        self._patches = np.zeros((0, 2 * _PATCH + 3, 2 * _PATCH + 3), np.uint8)

    def keep(self, chosen: Bools) -> None:
        self.ids, self.pixels, self._steps = (
            self.ids[chosen],
            self.pixels[chosen],
            self._steps[chosen],
        )
        self._shapes, self._patches = self._shapes[chosen], self._patches[chosen]

    def add(self, image: Image, ids: Ints, pixels: Floats) -> None:
        step = np.median(self._steps, axis=0) if len(self.ids) else np.zeros(2)
        self.ids, self.pixels = np.append(self.ids, ids), np.vstack([self.pixels, pixels])
        self._steps = np.vstack([self._steps, np.tile(step, (len(ids), 1))])
        self._shapes = np.vstack([self._shapes, np.tile(np.eye(2), (len(ids), 1, 1))])
        self._patches = np.vstack([self._patches, cut_patches(image, pixels)])

    def moved(self, before: Image, after: Image, frames: int) -> "Corners":
        """Those that can be followed into `after`, which is `frames` later."""
        best = self._tried(before, after, self.pixels + frames * self._steps, frames)
        if len(best.ids) < 0.5 * len(self.ids) and self._steps.any():
            best = max(
                best, self._tried(before, after, self.pixels, frames), key=lambda c: len(c.ids)
            )
        return best

    def _tried(self, before: Image, after: Image, guess: Floats, frames: int) -> "Corners":
        result = copy(self)
        result.pixels, good = flow(before, after, self.pixels, guess)
        result._steps = (result.pixels - self.pixels) / frames
        result.keep(good)
        if len(result.ids) >= 3:
            # A turn of the whole image is the best first guess for each patch's.
            turn, _ = cv2.estimateAffinePartial2D(
                self.pixels[good], result.pixels, method=cv2.LMEDS
            )
            if turn is not None:
                result._shapes = turn[:, :2] @ result._shapes
        flowed = result.pixels.copy()
        correlations = align(after, result._patches, result._shapes, result.pixels)
        stretch = np.linalg.svd(np.nan_to_num(result._shapes), compute_uv=False)
        result.keep(
            (correlations > _LEAST_CORRELATION)
            & (np.linalg.norm(result.pixels - flowed, axis=1) < _MOST_SLIDE)
            & (stretch[:, 0] < _MOST_STRETCH)
            & (stretch[:, 1] > 1 / _MOST_STRETCH)
        )
        return result
