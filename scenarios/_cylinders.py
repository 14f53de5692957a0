"""How cylinders look to a camera: their outlines, and rendered images. The lens is OpenCV's."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy.interpolate import RectBivariateSpline

from fgnav.core.arrays import Floats
from fgnav.factors import Camera

_BLUR, _NOISE = 0.9, 2.0
_LIGHT = np.array([0.35, -0.45, -0.82]) / np.linalg.norm([0.35, -0.45, -0.82])
# A Fibonacci lattice in the pixel: no two of its samples share a row or a column.
_SAMPLES = np.column_stack([np.arange(21), (13 * np.arange(21) + 2) % 21]) / 21 - 10 / 21


def _size(camera: Camera) -> tuple[int, int]:
    return camera.size or (round(2 * camera.cx), round(2 * camera.cy))


def _coefficients(camera: Camera) -> Floats:
    return np.array(camera.distortion or [0.0] * 4)


def _project(camera: Camera, points: Floats) -> Floats:
    lens = cv2.fisheye if camera.model == "fisheye" else cv2
    still = np.zeros(3), np.zeros(3), np.eye(3), _coefficients(camera)
    flat = lens.projectPoints(points.reshape(-1, 1, 3), *still)[0].reshape(*points.shape[:-1], 2)
    return np.asarray(flat @ camera.matrix[:2, :2].T + [camera.cx, camera.cy])


def _unproject(camera: Camera, pixels: Floats) -> Floats:
    flat = (pixels - [camera.cx, camera.cy]) @ np.linalg.inv(camera.matrix[:2, :2]).T
    arguments = flat.reshape(-1, 1, 2), np.eye(3), _coefficients(camera)
    if camera.model == "fisheye":
        return np.asarray(cv2.fisheye.undistortPoints(*arguments).reshape(pixels.shape))
    exactly = (cv2.TERM_CRITERIA_COUNT, 100, 0)
    # OpenCV 5 has merged the two functions.
    undistort = getattr(cv2, "undistortPointsIter", cv2.undistortPoints)
    return np.asarray(undistort(*arguments, R=None, P=None, criteria=exactly).reshape(pixels.shape))


def outline(ends: Floats, radius: float, shares: Floats) -> Floats:
    """(n, 2, k, 3): the points on both edges of rods (n, 2, 3), at shares (n, k) of the length."""
    span = ends[:, 1] - ends[:, 0]
    axis = span / np.linalg.norm(span, axis=1, keepdims=True)
    to_eye = np.cross(axis, np.cross(axis, ends[:, 0]))
    distance = np.linalg.norm(to_eye, axis=1, keepdims=True)
    angles = np.arccos(np.minimum(radius / distance, 1))[:, None] * [[1], [-1]]
    toward, aside = (to_eye / distance)[:, None], np.cross(axis, to_eye / distance)[:, None]
    surface = radius * (np.cos(angles) * toward + np.sin(angles) * aside)
    centres = ends[:, :1] + shares[..., None] * span[:, None]
    return np.asarray(centres[:, None] + surface[:, :, None])


def edge_pixels(camera: Camera, ends: Floats, radius: float) -> Floats:
    """(n, 2, 2, 2): both ends of the visible part of each edge; NaN for a rod out of view."""
    shares = np.linspace(0.08, 0.92, 22)
    points = outline(ends, radius, np.tile(shares, (len(ends), 1)))
    pixels, size = _project(camera, points), _size(camera)
    # Beyond the corners' rays, the lens's polynomial can fold points back into the image.
    corners = _unproject(camera, np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]]) * size)
    ahead = np.hypot(points[..., 0], points[..., 1]) < np.hypot(*corners.T).max() * points[..., 2]
    seen = (ahead & np.all((pixels > 0) & (pixels < size), axis=3)).all(axis=1)
    extremes = np.column_stack(
        [seen.argmax(axis=1), len(shares) - 1 - seen[:, ::-1].argmax(axis=1)]
    )
    chosen = np.take_along_axis(pixels, extremes[:, None, :, None], axis=2)
    return np.where((seen.sum(axis=1) >= 4)[:, None, None, None], chosen, np.nan)


class Renderer:
    """Casts rays at glossy rods before a mottled floor, then adds blur, noise and 8-bit steps."""

    def __init__(self, camera: Camera, random: np.random.Generator) -> None:
        self._camera, self._random = camera, random
        width, height = _size(camera)
        columns, rows = np.linspace(0, width, 65), np.linspace(0, height, 49)
        coarse = _unproject(camera, np.stack(np.meshgrid(columns, rows), axis=2))
        lens = [RectBivariateSpline(rows, columns, coarse[..., axis]) for axis in (0, 1)]
        # For each pixel, its ray (x, y, 1) and how that changes along the row and the column.
        self._rays, self._by_column, self._by_row = (
            np.stack([part(np.arange(height), np.arange(width), **by) for part in lens], axis=2)
            .reshape(-1, 2)
            .astype(np.float32)
            for by in ({}, {"dy": 1}, {"dx": 1})
        )
        mottle = random.normal(55, 10, (12, 16)).astype(np.float32)
        self._floor = cv2.resize(mottle, (width, height), interpolation=cv2.INTER_CUBIC)
        for one, other in random.integers(0, (width, height), (5, 2, 2)).tolist():
            cv2.line(self._floor, one, other, random.uniform(20, 110), int(random.integers(3, 14)))

    def render(self, ends: Floats, radii: Sequence[float]) -> np.ndarray:
        """Rods (n, 2, 3) in the optical frame, and the plate that joins their second ends."""
        image = self._floor.copy()
        if np.all(ends[:, 1, 2] > 0):
            corners = _project(self._camera, ends[:, 1].copy()).clip(-1e4, 1e4).astype(np.int32)
            cv2.fillConvexPoly(image, cv2.convexHull(corners), 95.0)
        for rod in np.argsort(-np.linalg.norm(ends.mean(axis=1), axis=1)):
            self._draw(image.reshape(-1), ends[rod], radii[rod])
        image = cv2.GaussianBlur(image, (0, 0), _BLUR)
        image += _NOISE * self._random.standard_normal(image.shape, np.float32)
        return np.asarray(image.round().clip(0, 255).astype(np.uint8))

    def _draw(self, image: np.ndarray, ends: Floats, radius: float) -> None:
        length = float(np.linalg.norm(ends[1] - ends[0]))
        axis = (ends[1] - ends[0]) / length
        nearest = ends[0] - ends[0] @ axis * axis
        distance = float(np.linalg.norm(nearest))
        frame = np.array([np.cross(axis, nearest) / distance, nearest / distance, axis], np.float32)
        light, start = frame @ _LIGHT.astype(np.float32), float(ends[0] @ axis)

        def shade(rays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Whether each ray meets the rod, and the brightness there."""
            x, y, z = (a * rays[..., 0] + b * rays[..., 1] + c for a, b, c in frame)
            flat = x * x + y * y
            room = radius**2 * flat - (distance * x) ** 2
            depth = (distance * y - np.sqrt(np.maximum(room, 0))) / flat
            hit = (room > 0) & (depth > 0) & (np.abs(depth * z - start - length / 2) < length / 2)
            nx, ny = depth * x / radius, (depth * y - distance) / radius
            lit = nx * light[0] + ny * light[1]
            mirrored = 2 * lit * (nx * x + ny * y) - (light[0] * x + light[1] * y + light[2] * z)
            gloss = np.clip(-mirrored / np.sqrt(flat + z * z), 0.2, 1) ** 20
            return hit, 105 + 100 * np.maximum(lit, 0) + 45 * gloss

        margin = 1.5 / self._camera.fx
        x, y = (self._rays @ frame[row, :2] + frame[row, 2] for row in (0, 1))
        beyond = np.abs(x) - y * (radius / np.sqrt(max(distance**2 - radius**2, 1e-12)))
        body, rim = np.flatnonzero(beyond <= -margin), np.flatnonzero(np.abs(beyond) < margin)
        hit, grey = shade(self._rays[body])
        image[body[hit]] = grey[hit]
        right, down = _SAMPLES.T[..., None, None].astype(np.float32)
        hit, grey = shade(self._rays[rim] + right * self._by_column[rim] + down * self._by_row[rim])
        image[rim] = np.where(hit, grey, image[rim]).mean(axis=0)
