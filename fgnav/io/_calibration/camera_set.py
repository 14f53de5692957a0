"""What every calibration file comes to: cameras, and what it says of their mountings."""

from dataclasses import dataclass, replace
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors import Camera


@dataclass(frozen=True)
class CameraSet:
    """The cameras of one file, in its order.

    Attributes:
        on_body: Whether the mountings are on a body or an IMU. Otherwise they are relative to the
            first camera.
        placed: Whether the file says where each further camera is.
        rectified: The cameras of the rectified images, if the file has those too.
        topics, time_shifts: For each camera, where the file states them: its ROS topic, and the
            seconds by which the IMU's clock is ahead of its own.
    """

    cameras: tuple[Camera, ...]
    on_body: bool = False
    placed: bool = True
    rectified: tuple[Camera, ...] = ()
    topics: tuple[str, ...] = ()
    time_shifts: tuple[float, ...] = ()

    def unmounted(self, index: int) -> tuple[Camera, gtsam.Pose3 | None]:
        """One camera at the origin, and apart from it its mounting on the body, if there is one."""
        camera = self.cameras[index]
        mounting = camera.body_T_camera if self.on_body else None
        return replace(camera, body_T_camera=gtsam.Pose3()), mounting


def camera_from_matrix(matrix: Floats, **lens: Any) -> Camera:
    if not np.allclose([matrix[1, 0], *matrix[2]], [0, 0, 0, 1], atol=1e-9):
        hint = "; is it transposed?" if np.allclose(matrix[:, 2], [0, 0, 1]) else ""
        raise InputError(f"a camera matrix is [fx skew cx; 0 fy cy; 0 0 1], and this is not{hint}")
    (fx, skew, cx), (_, fy, cy) = matrix[:2].tolist()
    return Camera(fx, fy, cx, cy, skew=skew, **lens)


def camera_from_projection(projection: Floats, **lens: Any) -> Camera:
    """`P = K [I | t]` of a rectified camera. It is mounted at `-t` in the rectified frame."""
    camera = camera_from_matrix(projection[:, :3], **lens)
    place = -np.linalg.solve(camera.matrix, projection[:, 3])
    return replace(camera, body_T_camera=gtsam.Pose3(gtsam.Rot3(), place))


def mounted(cameras: list[Camera], body_T_first: gtsam.Pose3) -> tuple[Camera, ...]:
    """The cameras, moved as one until the first is at `body_T_first`."""
    move = body_T_first * cameras[0].body_T_camera.inverse()
    return tuple(replace(camera, body_T_camera=move * camera.body_T_camera) for camera in cameras)


def image_size(sides: Floats) -> tuple[int, int] | None:
    """Zeros stand for an unknown size."""
    if len(sides) != 2 or np.any(sides % 1) or not 0 <= sides.min() <= sides.max() < 1e6:
        raise InputError(f"the image size must be a width and a height, not {sides.tolist()}")
    return (int(sides[0]), int(sides[1])) if sides.all() else None
