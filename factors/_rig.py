"""A rig's cameras as arrays, for the compiled kernels.

The kernels' poses are those of the first camera. Each observation names a *sensor*: with n
cameras, sensor c is camera c's pixel, and sensor n + c is the depth that it measures.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fgnav.core.arrays import Floats, Ints, inlined, kernel, positive
from fgnav.errors import InputError
from fgnav.factors._camera import Camera
from fgnav.factors._views import pixel_weights

# Structured light and stereo both measure disparity, so their error in inverse depth is the same
# at all ranges. This is a consumer depth camera's, its calibration included: 1/m, or m at 1 m.
DEPTH_SIGMA = 0.005


class Rig(NamedTuple):
    """Attributes:
    mounts: (n, 4, 4) matrices `first_T_camera`.
    adjoints: (n, 6, 6), which turn a step of the first camera into each camera's own.
    weights: (2 n, 2), which turn each sensor's residual into sigmas. A depth's second is zero.
    """

    mounts: Floats
    adjoints: Floats
    weights: Floats


def rig_of(cameras: Sequence[Camera], pixel_sigma: float, depth_sigma: float = DEPTH_SIGMA) -> Rig:
    mounts = [cameras[0].body_T_camera.between(camera.body_T_camera) for camera in cameras]
    weights = [pixel_weights(camera, pixel_sigma) for camera in cameras]
    weights += [np.array([1 / positive(depth_sigma, "depth_sigma"), 0.0])] * len(cameras)
    return Rig(
        np.array([mount.matrix() for mount in mounts]),
        np.array([mount.inverse().AdjointMap() for mount in mounts]).copy(),
        np.array(weights),
    )


def rays_by_camera(cameras: Sequence[Camera], seen_by: Ints, pixels: Floats) -> Floats:
    """Normalised coordinates (n, 2), each through its own camera's lens; NaN where it has none."""
    if len(seen_by) and seen_by.max() >= len(cameras):
        raise InputError(f"a feature names camera {seen_by.max()}, but the rig has {len(cameras)}")
    if len(cameras) == 1:
        return cameras[0].normalize(pixels)
    rays = np.empty_like(pixels)
    for index, camera in enumerate(cameras):
        rays[seen_by == index] = camera.normalize(pixels[seen_by == index])
    return rays


@kernel
def camera_poses(poses: Floats, rig: Rig) -> Floats:
    """(m n, 4, 4): the n cameras at the first of m poses, then at the second, and so on."""
    count = len(rig.mounts)
    if count == 1:
        return poses
    placed = np.zeros((len(poses) * count, 4, 4))
    for index in range(len(placed)):
        pose, mount = poses[index // count], rig.mounts[index % count]
        for i in range(4):
            for k in range(4):
                for j in range(4):
                    placed[index, i, j] += pose[i, k] * mount[k, j]
    return placed


@inlined
def camera_of(rig: Rig, sensor: int) -> int:
    count = len(rig.mounts)
    return sensor if sensor < count else sensor - count


@inlined
def to_first_camera(rig: Rig, sensor: int, rows: Floats) -> None:
    """Turn the pose columns of `rows` from a step of the sensor's camera to one of the first."""
    camera = camera_of(rig, sensor)
    if camera:
        m = rig.adjoints[camera]
        for axis in range(2):
            a, b, c = rows[axis, 0], rows[axis, 1], rows[axis, 2]
            d, e, f = rows[axis, 3], rows[axis, 4], rows[axis, 5]
            for j in range(6):
                turn = a * m[0, j] + b * m[1, j] + c * m[2, j]
                rows[axis, j] = turn + d * m[3, j] + e * m[4, j] + f * m[5, j]
