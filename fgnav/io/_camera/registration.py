"""A depth camera's images, as another camera would have measured them."""

import cv2
import numpy as np
from numpy.typing import NDArray

from fgnav.factors import Camera

_Size = tuple[int, int]
_Depths = NDArray[np.float32]
_BORDER = 1.1  # beyond its field of view, a lens's polynomial can turn back into the image


class Registration:
    """Each depth becomes a point, and each pixel of `camera` gets the nearest point that it sees.

    Args:
        sensor: The depth camera, whose mounting is relative to `camera`.
    """

    def __init__(self, sensor: Camera, sensor_size: _Size, camera: Camera, size: _Size) -> None:
        pixels = np.mgrid[: sensor_size[1], : sensor_size[0]][::-1].reshape(2, -1).T
        rays = np.column_stack([sensor.normalize(pixels), np.ones(len(pixels))])
        self._rays = rays @ sensor.body_T_camera.rotation().matrix().T
        self._origin, self._camera = sensor.body_T_camera.translation(), camera
        # A grid that is finer than the depths would be full of holes.
        self._size = np.maximum(np.multiply(size, min(sensor.fx / camera.fx, 1)), 1).astype(int)
        self._zoom = self._size / size
        corners = camera.normalize(np.multiply([[0, 0], [1, 0], [0, 1], [1, 1]], size))
        self._widest = _BORDER * np.nan_to_num(np.hypot(*corners.T), nan=np.inf).max()

    def __call__(self, depths: _Depths) -> _Depths:
        """Metres to metres, NaN for none. The result may be smaller than the camera's images."""
        points = self._rays * depths.reshape(-1, 1) + self._origin
        points = points[np.hypot(points[:, 0], points[:, 1]) < self._widest * points[:, 2]]
        u, v = np.floor((self._camera.project(points) + 0.5) * self._zoom).T
        width, height = self._size.tolist()
        inside = (u >= 0) & (u < width) & (v >= 0) & (v < height)
        nearest = np.full(height * width, np.inf, np.float32)
        cells = (v[inside] * width + u[inside]).astype(np.intp)
        np.minimum.at(nearest, cells, points[inside, 2].astype(np.float32))
        seen = np.where(nearest < np.inf, nearest, np.float32(0)).reshape(height, width)
        # Rounding leaves cracks that are one pixel wide. Closing fills those and no larger hole.
        closed = cv2.morphologyEx(seen, cv2.MORPH_CLOSE, np.ones((3, 3), np.uint8))
        seen = np.where(seen > 0, seen, closed)
        return np.where(seen > 0, seen, np.float32(np.nan))
