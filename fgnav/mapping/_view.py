"""What the map keeps of one depth image."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from fgnav.core.arrays import Bools, Floats
from fgnav.mapping._depth import DepthImage

_FOCAL = 128  # pixels that are kept for each radian, at least
_LARGEST_SIGMA = 0.15  # metres; a noisier depth places nothing, and only shows empty space


@dataclass(frozen=True, eq=False)
class View:
    """A thinned depth image at its pose.

    Attributes:
        nearest: The least depth round each pixel in the full image, so that no thin thing is
            seen through. NaN if there is a hole.
        pinhole: The focal length and the principal point.
    """

    world_T_camera: Floats
    depths: NDArray[np.float32]
    nearest: NDArray[np.float32]
    pinhole: tuple[float, float, float]
    sigma: float

    @staticmethod
    def of(image: DepthImage, world_T_body: Floats, excluded: Bools) -> "View":
        camera, depths = image.camera, np.where(excluded, np.float32(np.nan), image.depths)
        stride = max(int(camera.fx / _FOCAL), 1)
        window = np.ones((2 * stride + 1,) * 2, np.uint8)
        nearest = cv2.erode(np.nan_to_num(depths), window)[::stride, ::stride]
        return View(
            world_T_body @ camera.body_T_camera.matrix(),
            depths[::stride, ::stride].copy(),
            np.where(nearest > 0, nearest, np.float32(np.nan)),
            (camera.fx / stride, camera.cx / stride, camera.cy / stride),
            image.sigma,
        )

    @property
    def centre(self) -> Floats:
        return self.world_T_camera[:3, 3]

    @property
    def reach(self) -> float:
        """The largest depth that places a point."""
        return math.sqrt(_LARGEST_SIGMA / self.sigma)

    def points(self, stride: int = 1) -> Floats:
        """(rows, columns, 3) in the world; NaN beyond the reach."""
        (focal, cx, cy), turn = self.pinhole, self.world_T_camera[:3, :3]
        depths = self.depths[::stride, ::stride, None]
        x = (stride * np.arange(depths.shape[1])[None, :, None] - cx) / focal
        y = (stride * np.arange(depths.shape[0])[:, None, None] - cy) / focal
        rays = x * turn[:, 0] + (y * turn[:, 1] + turn[:, 2])
        return np.asarray(rays * np.where(depths <= self.reach, depths, np.nan) + self.centre)
