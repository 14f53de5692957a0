"""Finds one camera's features in another's image, to a fraction of a pixel.

Both images are rectified at a low resolution, and each feature is sought along its row by
normalised correlation, and then back again. The match is refined in the images as they were taken.
"""

from typing import Any

import cv2
import numpy as np

from fgnav.core.arrays import Bools, Floats, Image, inlined, kernel
from fgnav.core.simd import load, store
from fgnav.factors import Camera
from fgnav.vision._corners import Picture
from fgnav.vision._patches import align, cut_patches

# The cameras must look the same way to within this, and so far from along their baseline.
_WIDEST_ANGLE = np.radians(45)
_WIDEST_RAY = 2.0  # tangent; a rectified image cannot show half of the sphere
# Disparities are searched up to this angle, in radians: a point 3.3 baselines away.
_NEAREST = 0.3
_RADIUS = 3  # of the window that is correlated, in pixels
_LANES = 16  # columns that are scored at once; a rectified image has so many to spare
_KNOT = 4  # pixels
_LEAST_CORRELATION = 0.7
# Another peak along the row must be this many times further from a perfect match.
_UNIQUE = 1.5
_MOST_OFF_ROW = 1.5  # pixels


def overlap(first: Camera, second: Camera) -> bool:
    """Whether the two can be matched as a stereo pair."""
    between = first.body_T_camera.between(second.body_T_camera)
    baseline, axis = between.translation(), between.rotation().matrix()[:, 2]
    length = np.linalg.norm(baseline)
    return bool(
        axis[2] > np.cos(_WIDEST_ANGLE) and abs(baseline[2]) < length * np.sin(_WIDEST_ANGLE)
    )


class Stereo:
    """For images of these shapes, the first of them as a picture with this `step`."""

    def __init__(self, cameras: tuple[Camera, Camera], shape: tuple[int, ...], step: int) -> None:
        between = cameras[0].body_T_camera.between(cameras[1].body_T_camera)
        first_R_second = between.rotation().matrix()
        x = between.translation() / np.linalg.norm(between.translation())
        y = np.cross(first_R_second[:, 2] + [0, 0, 1], x)
        y /= np.linalg.norm(y)
        first_R_rectified = np.column_stack([x, y, np.cross(x, y)])
        self._rotations = first_R_rectified, first_R_second.T @ first_R_rectified
        self._cameras, self._step, self._focal = cameras, step, cameras[0].fx / step
        self._origin = np.zeros(2)
        rim = np.stack(np.meshgrid(*(np.linspace(0, n - 1, 9) for n in shape[::-1])), -1)
        reach = self._rectified(0, rim.reshape(-1, 2)).clip(
            *_WIDEST_RAY * self._focal * np.array([-1, 1])
        )
        self._origin = np.floor(np.nanmin(reach, axis=0))
        self._size = np.ceil(np.nanmax(reach, axis=0) - self._origin).astype(int) + 1
        self._size[0] += _LANES
        self._maps: dict[int, Any] = {}

    def match(self, first: Picture, second: Picture, pixels: Floats) -> tuple[Bools, Floats]:
        """Which of the first picture's pixels are found in the second, and where those are."""
        whole = np.rint(pixels)
        places = self._rectified(0, whole)
        images = self._remapped(0, first), self._remapped(1, second)
        shifts = np.outer(_disparities(*images, places, int(_NEAREST * self._focal)), [1.0, 0.0])
        found = np.isfinite(shifts[:, 0])
        whole, shifts, places = whole[found], shifts[found], places[found]
        around = (whole + np.array([[[0, 0]], [[1, 0]], [[0, 1]]])).reshape(-1, 2)
        there, right, down = np.split(
            self._raw(1, self._rectified(0, around) - np.tile(shifts, (3, 1))), 3
        )
        shapes = np.stack([right - there, down - there], axis=2)
        good = align(second.full, cut_patches(first.full, whole), shapes, there, 2.0 * self._step)
        off_row = self._rectified(1, there[good])[:, 1] - places[good, 1]
        good[good] = np.abs(off_row) * self._step < _MOST_OFF_ROW
        there += np.einsum("nij,nj->ni", shapes, pixels[found] - whole)
        found[found] = good
        return found, there[good]

    def _rectified(self, side: int, pixels: Floats) -> Floats:
        rays = self._cameras[side].normalize(pixels)
        turned = rays @ self._rotations[side][:2] + self._rotations[side][2]
        ahead = np.where(turned[:, 2:] > 0, turned[:, 2:], np.nan)
        return np.asarray(self._focal * turned[:, :2] / ahead - self._origin)

    def _raw(self, side: int, places: Floats) -> Floats:
        rays = np.column_stack(
            [np.nan_to_num(places + self._origin), np.full(len(places), self._focal)]
        )
        return self._cameras[side].project(rays @ self._rotations[side].T)

    def _remapped(self, side: int, picture: Picture) -> Image:
        if side not in self._maps:
            # Rays bend slowly, so the map is found at knots and interpolated.
            knots = (_KNOT * np.arange(-1, n // _KNOT + 2) + (_KNOT - 1) / 2 for n in self._size)
            grid = np.stack(np.meshgrid(*knots), -1)
            sources = np.nan_to_num(self._raw(side, grid.reshape(-1, 2)), nan=-1e4) / picture.step
            table = sources.reshape(grid.shape).astype(np.float32)
            table = cv2.resize(table, None, fx=_KNOT, fy=_KNOT)[_KNOT:, _KNOT:]
            self._maps[side] = cv2.split(table[: self._size[1], : self._size[0]])
        return np.asarray(cv2.remap(picture.coarse, *self._maps[side], cv2.INTER_LINEAR), np.uint8)


@kernel
def _disparities(left: Image, right: Image, places: Floats, most: int) -> Floats:
    """How far to the left each place lies in `right`; NaN unless the way back agrees."""
    height, width = left.shape
    disparities, scores = np.full(len(places), np.nan), np.empty((2, most + 2 * _LANES), np.float32)
    for n in range(len(places)):
        x, y = places[n, 0] + 0.5, places[n, 1] + 0.5
        if not (_RADIUS <= x < width - _LANES - _RADIUS and _RADIUS <= y < height - _RADIUS):
            continue
        column, row = int(x), int(y)
        there = _best_column(left, right, row, column, column - most, column + 1, scores)
        if there >= 0:
            whole = round(there)
            back = _best_column(right, left, row, whole, whole - 1, whole + most, scores)
            if abs(back - column) < 1.5:
                disparities[n] = column - there
    return disparities


@inlined
def _best_column(
    source: Image, target: Image, row: int, column: int, first: int, last: int, scores: Any
) -> float:
    """Where along its row the source's patch is in the target; -1 unless that is clear.

    With n pixels, the zero-mean patch T and a window I:  score = sum(T I) / sqrt(sum(T^2) var),
    var = sum(I^2) - sum(I)^2 / n.
    """
    first, last = max(first, _RADIUS), min(last, source.shape[1] - _LANES - 1 - _RADIUS)
    count, size = last - first + 1, (2 * _RADIUS + 1) ** 2
    products, spreads = scores[0], scores[1]
    own_sum = own_squares = 0.0
    middle = np.float32(source[row, column])  # taken out, so that single precision will do
    for r in range(row - _RADIUS, row + _RADIUS + 1):
        for c in range(column - _RADIUS, column + _RADIUS + 1):
            own_sum += source[r, c] - middle
            own_squares += (source[r, c] - middle) ** 2
    for k in range(0, count, _LANES):
        product = summed = square = 0 * load(target[row], first + k, _LANES)
        for r in range(row - _RADIUS, row + _RADIUS + 1):
            for c in range(-_RADIUS, _RADIUS + 1):
                seen = load(target[r], first + k + c, _LANES) - middle
                product += (np.float32(source[r, column + c]) - middle) * seen
                summed, square = summed + seen, square + seen * seen
        store(products, k, product - own_sum / size * summed)
        store(spreads, k, square - 1 / size * summed * summed)
    best, own = 0, np.float32(own_squares - own_sum**2 / size + 1e-6)
    for k in range(count):
        products[k] /= np.sqrt(own * max(spreads[k], np.float32(1)))
    for k in range(count):
        best = k if products[k] > products[best] else best
    if not products[best] > _LEAST_CORRELATION:
        return -1.0
    for k in range(count):
        if abs(k - best) > 2 and 1 - products[k] < _UNIQUE * (1 - products[best]):
            return -1.0
    if best in (0, count - 1):
        return float(first + best)
    before, after = products[best - 1], products[best + 1]
    # The vertex of the parabola through the three scores.
    curvature = 2 * products[best] - before - after
    return float(first + best + (after - before) / (2 * curvature + 1e-9))
